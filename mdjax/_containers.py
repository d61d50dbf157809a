"""The numbers inside a list, an array, a series or a frame, and why an entry is not one."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

DURATIONS = (
    "Convert durations to numbers in a unit of your choice: x / np.timedelta64(1, 'D') for days, "
    "or x.dt.total_seconds() / 86400 in polars."
)


def is_from(library: str, value: Any, *classes: str) -> bool:
    """``isinstance`` for a library's classes, without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def _is_number(entry: Any) -> bool:
    real = isinstance(entry, numbers.Real | decimal.Decimal | np.bool_)
    return real and not isinstance(entry, np.timedelta64)


def as_array(value: Any) -> np.ndarray:
    """A NumPy array in which numbers stay numbers, and nothing else becomes one."""
    if isinstance(value, range):
        return np.arange(value.start, value.stop, value.step)
    if is_from("polars", value, "DataFrame") and value.width:
        # Beside a column of numbers, polars would give a duration as its count of microseconds.
        columns = [as_array(column) for column in value.get_columns()]
        if all(column.dtype.kind in "biuf" for column in columns):
            return np.column_stack(columns)
        return np.column_stack([np.fromiter(column, object) for column in columns])
    if is_from("polars", value, "Series") and value.dtype.is_numeric():
        return (value if value.dtype.is_float() else value.cast(float)).to_numpy()
    if is_from("pandas", value, "Series", "Index") and value.dtype.kind in "iuf":
        return value.to_numpy(np.float32 if value.dtype == np.float32 else float, na_value=np.nan)
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biufO" and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    array = np.asarray(value)
    if array.dtype.kind in "US" and isinstance(value, list | tuple):
        # NumPy turns the numbers beside a text into text, which would hide the row at fault.
        return np.asarray(value, dtype=object)
    return array


def as_floats(name: str, raw: np.ndarray, place: Callable[[tuple[int, ...]], str]) -> np.ndarray:
    """An array in float64, with NaN for what is missing. ``place`` words an index for errors."""
    if raw.dtype.names:
        raise TypeError(f"{name} is a record array. Pass its fields, or a frame.")
    if raw.size == 0 or raw.dtype.kind in "biufV":
        return raw.real.astype(float, copy=False)
    if raw.dtype == object:
        # One entry of each type is enough to judge it, which keeps long columns quick.
        examples = dict(zip(map(type, raw.flat), raw.flat, strict=True))
        if all(map(_is_number, examples.values())):
            return raw.astype(float)
        if raw.ndim == 0 and not _is_time(raw.item()):
            hint = " Call .collect() on it." if is_from("polars", raw.item(), "LazyFrame") else ""
            raise TypeError(
                f"{name} must be a list, array, series or frame of real numbers, not "
                f"{type(raw.item()).__name__}.{hint}"
            )
    values = np.empty(raw.shape)
    for index, entry in np.ndenumerate(raw):
        if _is_number(entry) or (isinstance(entry, np.ndarray | jax.Array) and entry.ndim == 0):
            values[index] = entry
        elif entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant"):
            values[index] = np.nan
        else:
            raise TypeError(f"{place(index)} {_not_a_number(entry, name)}")
    return values


def _is_time(entry: Any) -> bool:
    return isinstance(entry, datetime.timedelta | np.timedelta64 | datetime.date | np.datetime64)


def _not_a_number(entry: Any, name: str) -> str:
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return f"is a duration. {DURATIONS}"
    if _is_time(entry):
        return f"is a date. Subtract a start to get durations. {DURATIONS}"
    if isinstance(entry, str | bytes):
        text = f"is text ({str(entry)!r})."
        if name == "censored":
            return f"{text} Pass booleans, such as status == 'alive'."
        if name == "covariates":
            return f"{text} Convert it to numbers, or for categories use a formula with data=."
        return f"{text} Convert it to real numbers, as with pandas.to_numeric."
    if isinstance(entry, numbers.Complex):
        return f"is complex ({entry}). Pass real numbers."
    return f"is of type {type(entry).__name__}. Pass real numbers."
