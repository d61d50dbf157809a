"""Arithmetic on a formula's integers that neither wraps nor loses digits.

A column of integers is held as int64, or as Python's own integers where that is too narrow.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

# Up to here floats hold every integer, and int64 has room to spare for an estimate's rounding.
_FLOAT_LIMIT, _INT_LIMIT = 2**53, 2**62

_BITWISE = (operator.and_, operator.or_, operator.xor, operator.lshift, operator.rshift)
_INEXACT = (operator.truediv, operator.matmul)


def holds_integers(value: Any) -> bool:
    """Whether this is a series or an array of integers. Booleans are none."""
    if not isinstance(value, pd.Series | np.ndarray | np.integer):
        return False
    if value.dtype == object:
        return pd.api.types.infer_dtype(np.ravel(np.asarray(value)), skipna=False) == "integer"
    return isinstance(value.dtype, np.dtype) and value.dtype.kind in "iu"


def exact(value: Any) -> Any:
    """Whole numbers of any type as integers, in the narrower form that holds them all."""
    if _size(value) < _INT_LIMIT:
        return _cast(value, np.int64)
    return np.frompyfunc(int, 1, 1)(_cast(value, object))


def whole(value: Any) -> Any:
    """Floats as integers, if they all are. Anything else as it is."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "f":
        numbers = np.asarray(value)
        if np.all(np.isfinite(numbers) & (numbers == np.floor(numbers))):
            return exact(value)
    return value


def operate(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """A binary operator: exact where the result is an integer, and otherwise in floats."""
    if function in _BITWISE:
        left, right = whole(left), whole(right)
    pair = left, right
    if not any(map(holds_integers, pair)) and not _scales_flags(left, right):
        return function(left, right)
    floats = [_cast(value, float) if _counts(value) else value for value in pair]
    if function in _INEXACT or not all(map(_counts, pair)):
        return function(*floats)
    if function is operator.lshift:
        estimate = floats[0] * np.exp2(floats[1])
    else:
        estimate = 0 if function in _BITWISE else function(*floats)
    if not np.isfinite(_size(estimate)) or (function is operator.pow and np.any(floats[1] < 0)):
        return estimate
    kind = np.int64 if max(map(_size, (estimate, *pair))) < _INT_LIMIT else object
    left, right = (value if _is_flags(value) else _cast(value, kind) for value in pair)
    series = [value for value in pair if isinstance(value, pd.Series)]
    aligned = bool(series) and series[0].index.equals(series[-1].index)
    if function in _BITWISE and aligned and not any(map(_is_flags, pair)):
        # pandas has no shifts, and would make booleans of Python's integers.
        return exact(pd.Series(function(np.asarray(left), np.asarray(right)), series[0].index))
    value = function(left, right)
    return value if _is_flags(value) else exact(value)


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function or a method, inside which integers of a fixed width could wrap unseen.

    It gets floats if they hold its integers exactly, and Python's integers if they do not. A
    function that cannot take the one form gets the next.
    """
    if function in (np.power, pow) and len(arguments) == 2 and not keywords:
        return operate(operator.pow, *arguments)
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    integers = [value for value in (owner, *arguments, *keywords.values()) if _is_column(value)]
    if not integers or (_is_column(owner) and name == "astype"):
        return function(*arguments, **keywords)

    def attempt(kind: Any) -> Any:
        convert = partial(as_kind, kind=kind)
        target = getattr(convert(owner), name) if _is_column(owner) else function
        value = target(*map(convert, arguments), **{k: convert(v) for k, v in keywords.items()})
        return value.infer_objects() if kind is object and isinstance(value, pd.Series) else value

    # A power of Python's integers may never end.
    if name in ("pow", "power", "rpow"):
        return attempt(float)
    for kind in (object, float) if max(map(_size, integers)) > _FLOAT_LIMIT else (float, object):
        try:
            return attempt(kind)
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError):
            continue
    return function(*arguments, **keywords)


def as_kind(value: Any, kind: Any) -> Any:
    """A column of integers in another type. Anything else as it is."""
    return _cast(value, kind) if _is_column(value) else value


def _is_column(value: Any) -> bool:
    return holds_integers(value) and value.ndim > 0


def _is_flags(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype == bool


def _scales_flags(left: Any, right: Any) -> bool:
    """Whether booleans meet a literal integer, which makes integers of them."""
    return (_is_flags(left) and type(right) is int) or (_is_flags(right) and type(left) is int)


def _counts(value: Any) -> bool:
    return isinstance(value, int) or holds_integers(value) or _is_flags(value)


def _size(value: Any) -> Any:
    numbers = np.asarray(value)
    if numbers.dtype.kind in "iuO":
        return max(-int(numbers.min(initial=0)), int(numbers.max(initial=0)))
    return float(np.abs(numbers).max(initial=0))


def _cast(value: Any, kind: Any) -> Any:
    is_array = isinstance(value, pd.Series | np.ndarray)
    return value.astype(kind) if is_array else np.asarray(value).astype(kind)[()]
