"""Lists, arrays, series and frames as arrays of numbers that can say where they are wrong."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_ROWS = 10**8

MISSING_REMEDY = "Remove or fill in the rows with missing values; none is dropped for you."
_DURATIONS = "Convert them to numbers in a unit of your choice: x / np.timedelta64(1, 'D') for days"
_POLARS_DURATIONS = "or x.dt.total_seconds() / 86400 in polars."


class Argument(NamedTuple):
    """The numbers of one argument, with the names that its errors use.

    Attributes:
        name: The keyword that it was given as.
        values: A NumPy array, or a tracer.
        columns: The names of its columns, if it has any.
    """

    name: str
    values: Any
    columns: tuple[str, ...] = ()

    @property
    def concrete(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def place(self, index: tuple[int, ...]) -> str:
        """An entry in words. Rows count from 0, by position."""
        column = index[1] if len(index) > 1 else 0
        label = self.name
        if self.columns:
            label += f" (column {self.columns[column]!r})"
        elif len(index) > 1 and self.values.shape[1] > 1:
            label += f" (column {column})"
        return f"{label} at row {index[0]}" if index else label

    def refuse(self, bad: Any, problem: str, remedy: str) -> None:
        """Raise at the first entry where ``bad`` holds, unless that is unknown under tracing."""
        if isinstance(bad, jax.core.Tracer) or not bad.any():
            return
        index = first(bad)
        value = self.values[index]
        shown = "" if np.isnan(value) else f" ({float(value)!r})"
        count = np.count_nonzero(bad)
        others = f", the first of {count:,} such values" if count > 1 else ""
        raise ValueError(f"{self.place(index)} {problem}{shown}{others}. {remedy}")


def first(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def is_from(library: str, value: Any, *classes: str) -> bool:
    """``isinstance`` for a library's classes, without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or polars frame, or a mapping of columns."""
    return isinstance(value, Mapping) or any(
        is_from(library, value, "DataFrame") for library in ("pandas", "polars")
    )


def check_size(name: str, value: Any) -> None:
    """Refuse too many rows, before anything is copied."""
    try:
        rows = len(value)
    except TypeError:
        return
    if rows > MAX_ROWS:
        raise ValueError(
            f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}. Take a sample, or group "
            "equal rows and pass their counts as weights."
        )


def check_alignment(arguments: Mapping[str, Any]) -> None:
    """Refuse pandas arguments that pair up differently by label and by position."""
    indexes = {
        name: value.index
        for name, value in arguments.items()
        if is_from("pandas", value, "Series", "DataFrame")
    }
    for (one, left), (other, right) in combinations(indexes.items(), 2):
        comparable = len(left) == len(right) and left.nlevels == right.nlevels
        if comparable and not left.equals(right) and left.isin(right).all():
            raise ValueError(
                f"{one} and {other} have the same index labels in a different order, and rows "
                f"are paired by position. Pass {other}.loc[{one}.index] to pair them by label, "
                f"or {other}.to_numpy() to pair them as they stand."
            )


def as_argument(name: str, value: Any, *, booleans: bool = True) -> Argument:
    """Read float64 numbers, none of them missing. A float64 array is not copied.

    Args:
        name: The keyword, for errors.
        value: Anything that holds numbers.
        booleans: Whether true and false count as 1 and 0.
    """
    if isinstance(value, Argument):
        return value
    check_size(name, value)
    if is_frame(value):
        return _from_frame(name, value, booleans)
    label = getattr(value, "name", None)
    columns = (label,) if isinstance(label, str) and label else ()
    try:
        raw = _as_array(value)
    except jax.errors.TracerArrayConversionError:
        traced = jnp.asarray(value)
        if jnp.iscomplexobj(traced):
            raise TypeError(f"{name} must hold real numbers, not {traced.dtype}.") from None
        return Argument(name, traced.astype(jnp.result_type(float)))
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from error
    if raw.ndim == 0 and raw.dtype == object and not _is_number(raw.item()):
        raise TypeError(
            f"{name} must be a list, array, series or frame of numbers, not {type(value).__name__}."
        )
    argument = Argument(name, raw, columns)
    if raw.dtype == bool and raw.size and not booleans:
        raise TypeError(
            f"{argument.place((0,) * raw.ndim)} is a boolean, not a number. Flags of censoring "
            "go in censored."
        )
    argument = argument._replace(values=_as_floats(argument))
    missing = np.isnan(argument.values)
    if np.ma.isMaskedArray(value):
        missing = missing | np.ma.getmaskarray(value)
    argument.refuse(missing, "is missing", MISSING_REMEDY)
    return argument


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """The labels and columns of anything that ``is_frame``."""
    if is_from("polars", frame, "DataFrame"):
        return [(column.name, column) for column in frame.get_columns()]
    return list(frame.items())


def _from_frame(name: str, frame: Any, booleans: bool) -> Argument:
    series = columns_of(frame)
    if not series:
        return Argument(name, np.empty((len(frame), 0)))
    if isinstance(frame, Mapping):
        check_alignment({f"{name}[{label!r}]": column for label, column in series})
        parts = [as_argument(f"{name}[{k!r}]", v, booleans=booleans) for k, v in series]
    else:
        parts = [as_argument(name, _named(v, k), booleans=booleans) for k, v in series]
    shapes = {label: part.values.shape for (label, _), part in zip(series, parts, strict=True)}
    if len(set(shapes.values())) > 1 or parts[0].values.ndim > 1:
        raise ValueError(f"The columns of {name} must be vectors of one length, but have {shapes}.")
    stack = np.column_stack if all(part.concrete for part in parts) else jnp.column_stack
    labels = tuple(str(label) for label, _ in series)
    return Argument(name, stack([part.values for part in parts]), labels)


def _named(series: Any, label: Any) -> Any:
    return series if isinstance(label, str) else series.rename(str(label))


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, range):
        return np.arange(value.start, value.stop, value.step)
    if is_from("polars", value, "Series") and value.dtype.is_numeric():
        return value.cast(float).to_numpy()
    if is_from("pandas", value, "Series", "Index") and value.dtype.kind in "iuf":
        return value.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "US" and isinstance(value, list | tuple):
        # NumPy turns the numbers beside a text into text, which would hide the row at fault.
        return np.asarray(value, dtype=object)
    return array


def _is_number(entry: Any) -> bool:
    real = isinstance(entry, numbers.Real | decimal.Decimal | np.bool_)
    return real and not isinstance(entry, np.timedelta64)


def _as_floats(argument: Argument) -> np.ndarray:
    raw = argument.values
    if raw.dtype.names:
        raise TypeError(f"{argument.name} is a record array. Pass its fields, or a frame.")
    if raw.size == 0 or raw.dtype.kind in "biufV":
        return raw.real.astype(float, copy=False)
    if raw.dtype == object:
        # One entry of each type is enough to judge it, which keeps long columns quick.
        examples = dict(zip(map(type, raw.flat), raw.flat, strict=True))
        if all(map(_is_number, examples.values())):
            return raw.astype(float)
    values = np.empty(raw.shape)
    for index, entry in np.ndenumerate(raw):
        if _is_number(entry) or (isinstance(entry, np.ndarray | jax.Array) and entry.ndim == 0):
            values[index] = entry
        elif entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant"):
            values[index] = np.nan
        else:
            raise TypeError(f"{argument.place(index)} {_not_a_number(entry, argument.name)}")
    return values


def _not_a_number(entry: Any, name: str) -> str:
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return f"is a duration. {_DURATIONS}, {_POLARS_DURATIONS}"
    if isinstance(entry, datetime.date | np.datetime64):
        return f"is a date. Subtract a start to get durations. {_DURATIONS}, {_POLARS_DURATIONS}"
    if isinstance(entry, str | bytes):
        text = f"is text ({str(entry)!r})."
        if name == "censored":
            return f"{text} Pass booleans, such as status == 'alive'."
        if name == "covariates":
            return f"{text} Convert it to numbers, or for categories use a formula with data=."
        return f"{text} Convert it to numbers, as with pandas.to_numeric."
    if isinstance(entry, numbers.Complex):
        return f"is complex ({entry}). Pass real numbers."
    return f"is of type {type(entry).__name__}. Pass real numbers."
