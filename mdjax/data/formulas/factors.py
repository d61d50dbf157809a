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
from mdjax.data.formulas.expressions import Expression, holds_times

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
        state: Knots, centres and the like, by call. ``None`` if they could not be saved.
        rowwise: Whether a row's value is the same whichever rows come with it.
    """

    label: str
    code: str
    levels: tuple[Level, ...] | None
    state: dict[int, Any] | None
    rowwise: bool = True


def learn(label: str, code: str, expression: Expression, columns: Columns, index: Any) -> Any:
    """A ``Factor`` fitted to the training rows, and its values there."""
    state: dict[int, Any] = {}
    value = evaluate(label, expression, columns, state, index)
    factor = Factor(label, code, _find_levels(label, value), state)
    value = _checked(factor, value)
    if not expression.allowed:
        factor = factor._replace(rowwise=_is_rowwise(factor, expression, columns, index, value))
    return factor, value


def reuse(factor: Factor, expression: Expression, columns: Columns, index: Any) -> Any:
    """A factor's values on new rows, coded as in training."""
    state = copy.deepcopy(factor.state or {})
    return _checked(factor, evaluate(factor.label, expression, columns, state, index))


def learn_response(
    label: str, code: str, expression: Expression, columns: Columns, index: Any
) -> Any:
    """As ``learn``, for a response, whose values are checked with the rest of ``y``."""
    state: dict[int, Any] = {}
    value = evaluate(label, expression, columns, state, index)
    factor = Factor(label, code, None, state)
    if not expression.allowed:
        factor = factor._replace(rowwise=_is_rowwise(factor, expression, columns, index, value))
    return factor, value


def reuse_response(factor: Factor, expression: Expression, columns: Columns, index: Any) -> Any:
    """A response's values on new rows."""
    return evaluate(factor.label, expression, columns, copy.deepcopy(factor.state or {}), index)


def evaluate(
    label: str, expression: Expression, columns: Columns, state: dict[int, Any], index: Any
) -> Any:
    """An expression's value, which has one entry for each row."""
    try:
        value = expression.evaluate(columns, state)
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
        if pd.api.types.infer_dtype(values) not in (
            "string",
            "categorical",
            "mixed",
            "mixed-integer",
        ):
            return None
        _refuse_numbers_as_text(label, pd.Series(values))
    found = pd.Categorical(values).remove_unused_categories().categories
    if len(found) > MAX_LEVELS:
        raise ValueError(
            f"{label} has {len(found):,} categories, and the limit is {MAX_LEVELS:,}. Group them, "
            "or convert the column to numbers."
        )
    levels = tuple(dict.fromkeys(map(as_level, found)))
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
    return value if isinstance(value, FactorValues | dict | pd.DataFrame) else numbers


def _is_rowwise(
    factor: Factor, expression: Expression, columns: Columns, index: Any, value: Any
) -> bool:
    """Try parts of the data alone, to catch the likes of ``x - x.mean()``."""
    for rows in (slice(0, 1), slice(-1, None), slice(len(index) // 2, None)):
        some = {name: columns[name].iloc[rows] for name in expression.columns}
        try:
            again = reuse(factor, expression, some, index[rows])
        except (TypeError, ValueError):
            return False
        same = np.allclose if factor.levels is None else np.array_equal
        pairs = zip(_parts(value), _parts(again), strict=False)
        if not all(same(np.asarray(whole)[rows], np.asarray(part)) for whole, part in pairs):
            return False
    return True
