"""The factors of a formula, such as ``np.log(x)`` or ``C(kind)``, and what each remembers."""

import copy
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues

from mdjax._containers import DURATIONS
from mdjax.data.arguments import Argument, as_argument, check_alignment, row_number
from mdjax.data.formulas.expressions import Expression, OtherRowsError, holds_times
from mdjax.data.formulas.rowwise import is_rowwise

MAX_LEVELS = 1000

_LEVELS_SHOWN = 20
_NUMBER_LIKE = re.compile(r"\s*[-+]?[$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%€]?\s*")

Level = str | bool | int | float
Columns = Mapping[str, pd.Series]


class Factor(NamedTuple):
    """An expression, and what it learnt from the training rows.

    Attributes:
        label: Its name in the design's columns.
        code: The expression.
        levels: Its categories in order, or ``None`` if it is numeric.
        state: Knots, centres, medians and the like. ``None`` if they could not be saved.
        rowwise: Whether a row's value is the same whichever rows come with it.
    """

    label: str
    code: str
    levels: tuple[Level, ...] | None
    state: dict[Any, Any] | None
    rowwise: bool = True


def learn(
    label: str, code: str, expression: Expression, columns: Columns, index: Any, response: bool
) -> tuple[Factor, Any]:
    """A ``Factor`` fitted to the training rows, and its values there.

    Those of a ``response`` are left to be checked with the rest of ``y``.
    """
    state: dict[Any, Any] = {}
    value = _evaluate(label, expression, columns, state, index, learning=True)
    factor = Factor(label, code, None if response else _find_levels(label, value), state)
    checked = value if response else _checked(factor, value)
    return factor._replace(rowwise=_is_rowwise(factor, expression, columns, index, value)), checked


def reuse(
    factor: Factor, expression: Expression, columns: Columns, index: Any, response: bool
) -> Any:
    """A factor's values on new rows, coded as in training."""
    value = _evaluate(factor.label, expression, columns, copy.deepcopy(factor.state or {}), index)
    checked = value if response else _checked(factor, value)
    # The training rows may not have shown it, as when a cap on outliers was never reached.
    if not _is_rowwise(factor, expression, columns, index, value):
        raise OtherRowsError(factor.label)
    return checked


def _evaluate(
    label: str,
    expression: Expression,
    columns: Columns,
    state: dict[Any, Any],
    index: Any,
    learning: bool = False,
) -> Any:
    """An expression's value, which has one entry for each row."""
    try:
        value = expression.evaluate(columns, state, learning)
    except OtherRowsError:
        raise OtherRowsError(label) from None
    except Exception as error:
        for name in expression.columns:
            _refuse_numbers_as_text(name, columns[name])
        message = f"{label} cannot be evaluated: {type(error).__name__}: {error}"
        for name in expression.columns:
            if holds_times(columns[name]):
                message += f"\nColumn {name!r} holds durations or dates. {DURATIONS}"
        raise ValueError(message) from error
    if isinstance(value, list | tuple):
        value = pd.Series(value, index=index if len(value) == len(index) else None)
    for part in _parts(value):
        if np.shape(part)[:1] != (len(index),):
            raise ValueError(
                f"{label} has shape {np.shape(part)}, but must give a value for each of the "
                f"{len(index):,} rows."
            )
        check_alignment({"data": pd.Series(False, index=index), label: part})
    return value


class _Shown:
    """A name that starts with two underscores. formulaic would skip its column, were it text."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __eq__(self, other: object) -> bool:
        return self.text == (other.text if isinstance(other, _Shown) else other)

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return self.text


def _shown(name: Any) -> Any:
    return _Shown(name) if isinstance(name, str) and name.startswith("__") else name


def as_level(value: Any) -> Level:
    """A category as plain JSON, such that 2 and 2.0 are one category."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int) else str(value)


def as_categories(label: str, values: Any, levels: tuple[Level, ...]) -> pd.Categorical:
    """Values as an ordered categorical with exactly these levels."""
    codes, found = pd.factorize(pd.Series(values))
    for row in np.flatnonzero(codes < 0):
        raise ValueError(f"{label} is missing at row {row_number(row)}. Give every row a category.")
    positions = {level: position for position, level in enumerate(levels)}
    recoded = np.array([positions.get(as_level(value), -1) for value in found])[codes]
    for row in np.flatnonzero(recoded < 0):
        raise ValueError(
            f"{label} has the category {as_level(found[codes[row]])!r} at row "
            f"{row_number(row)}, which was not seen in training. The known ones are "
            f"{list(levels[:_LEVELS_SHOWN])}"
            f"{' and more' * (len(levels) > _LEVELS_SHOWN)}."
        )
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object), ordered=True)


def _unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _parts(value: Any) -> list[Any]:
    """The arrays of a value. A spline basis is a dict of columns."""
    value = _unwrapped(value)
    return list(value.values()) if isinstance(value, dict) else [value]


def _find_levels(label: str, value: Any) -> tuple[Level, ...] | None:
    declared = (
        isinstance(value, FactorValues) and value.__formulaic_metadata__.kind.value == "categorical"
    )
    values = _parts(value)[0]
    if not declared:
        kind = pd.api.types.infer_dtype(values) if np.ndim(values) == 1 else ""
        if kind not in ("string", "categorical", "mixed", "mixed-integer"):
            return None
        _refuse_numbers_as_text(label, pd.Series(values))
    found = pd.Categorical(values).remove_unused_categories().categories
    if len(found) > MAX_LEVELS:
        raise ValueError(
            f"{label} has {len(found):,} categories, and the limit is {MAX_LEVELS:,}. Group them, "
            "or convert the column to numbers."
        )
    levels = tuple(dict.fromkeys(map(as_level, found)))
    if len(set(map(str, levels))) < len(levels):
        text = next(v for v in map(str, levels) if list(map(str, levels)).count(v) > 1)
        raise ValueError(f"{label} holds {text} both as text and as a number. Use one of the two.")
    if len(levels) == 1:
        raise ValueError(f"{label} is constant ({levels[0]!r} in every row). Remove it.")
    return levels


def _refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    """Text that is mostly numbers is far likelier a badly read file than a set of categories."""
    if column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
        return
    codes, found = pd.factorize(column)
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(str(text))) for text in found] + [False])[codes]
    if numeric.mean() > 0.5:
        row = int(np.argmin(numeric))
        raise TypeError(
            f"Column {name!r} holds numbers as text ({column.iloc[row]!r} at row "
            f"{row_number(row)}). Convert it, as with pandas.to_numeric, or write C({name}) if "
            "these are categories."
        )


def _checked(factor: Factor, value: Any) -> Any:
    """The value in the form that formulaic takes: finite floats, or known categories."""
    if factor.levels is not None:
        categories = as_categories(factor.label, _unwrapped(value), factor.levels)
        shown = pd.Index(list(map(_shown, factor.levels)), dtype=object)
        categories = categories.rename_categories(shown)
        if isinstance(value, FactorValues):
            return FactorValues(pd.Series(categories), metadata=value.__formulaic_metadata__)
        return pd.Series(categories)
    for part in map(np.asarray, _parts(value)):
        numbers = part if part.dtype.kind == "f" else as_argument(factor.label, part).values
        Argument(factor.label, numbers).refuse(
            ~np.isfinite(numbers),
            "is not finite",
            "Check that row's columns: a logarithm, for one, needs positive values.",
        )
    if isinstance(value, FactorValues):
        return value
    if isinstance(value, dict | pd.DataFrame):
        return {_shown(name): np.asarray(part, dtype=float) for name, part in value.items()}
    return numbers


def _is_rowwise(
    factor: Factor, expression: Expression, columns: Columns, index: Any, value: Any
) -> bool:
    """Whether each row has the value that it would have alone, given what was learnt."""

    def as_numbers(value: Any) -> list[np.ndarray]:
        if factor.levels is not None:
            return [as_categories(factor.label, _unwrapped(value), factor.levels).codes * 1.0]
        tables = (np.asarray(part, dtype=float) for part in _parts(value))
        return [column for table in tables for column in table.reshape(len(table), -1).T]

    def compute(rows: np.ndarray) -> list[np.ndarray]:
        some = {name: columns[name].iloc[rows] for name in expression.columns}
        state = copy.deepcopy(factor.state or {})
        return as_numbers(_evaluate(factor.label, expression, some, state, index[rows]))

    if expression.surely_rowwise:
        return True
    try:
        outputs = as_numbers(value)
    except (TypeError, ValueError):  # A response that is no number has its own error to come.
        return True
    return is_rowwise(compute, [columns[name] for name in expression.columns], outputs)
