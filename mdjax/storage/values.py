"""Numbers and arrays as strict JSON, and a checked way to read any part of a document."""

import math
import re
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

Result = TypeVar("Result")

_FLOATS = {name: jnp.dtype(name) for name in ("bfloat16", "float16", "float32", "float64")}
_WHOLE = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = _FLOATS | {name: np.dtype(name) for name in ("bool", *_WHOLE)}
_KINDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    bool: "true or false",
    int: "a whole number",
}


class InvalidError(ValueError):
    """A document that is JSON, but does not describe a valid model or result."""


def write_array(array: Any) -> dict[str, Any] | None:
    """An array with its type and shape. Python prints a float so that it reads back exactly."""
    if array is None:
        return None
    array = np.asarray(array)
    if array.dtype.name not in _DTYPES:
        raise TypeError(f"an array of type {array.dtype} cannot be saved")
    flat = array.ravel()
    values = flat.tolist()
    if array.dtype.name in _FLOATS:
        for i in np.flatnonzero(~np.isfinite(flat)):
            values[i] = _spelt(flat[i : i + 1])
    return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}


def write_number(number: float) -> float | str:
    number = number.item() if isinstance(number, np.generic) else number
    return number if math.isfinite(number) else _spelt(np.array([number]))


def _spelt(one: np.ndarray) -> str:
    """A value that JSON has no number for. An unusual NaN is given by its bits."""
    if np.isinf(one[0]):
        return "inf" if one[0] > 0 else "-inf"
    if one.tobytes() == np.array([np.nan], one.dtype).tobytes():
        return "nan"
    return f"nan:{one.view(f'u{one.itemsize}')[0]:x}"


class Node(NamedTuple):
    """A part of a document, and its place there for error messages."""

    value: Any
    path: str = ""

    def invalid(self, problem: str) -> InvalidError:
        return InvalidError(f"{self.path or 'the document'} {problem}")

    def of(self, kind: type[Result]) -> Result:
        """The value, which must be of this JSON type."""
        if type(self.value) is not kind:
            raise self.invalid(f"is {reprlib.repr(self.value)}, but it must be {_KINDS[kind]}")
        return self.value

    def field(self, name: str) -> "Node":
        if name not in self.of(dict):
            raise self.invalid(f"has no field {name!r}")
        return Node(self.value[name], f"{self.path}.{name}".lstrip("."))

    def fields(self) -> dict[str, "Node"]:
        return {name: self.field(name) for name in self.of(dict)}

    def entries(self, length: int | None = None) -> list["Node"]:
        if len(self.of(list)) != length and length is not None:
            raise self.invalid(f"has {len(self.value)} entries, but it needs {length}")
        return [Node(value, f"{self.path}[{i}]") for i, value in enumerate(self.value)]

    def optional(self, read: Callable[["Node"], Result]) -> Result | None:
        return None if self.value is None else read(self)

    def natural(self) -> int:
        if self.of(int) < 0:
            raise self.invalid(f"is {self.value}, but it cannot be negative")
        return self.value

    def number(self) -> float:
        return float(Node([self.value], self.path)._floats(_FLOATS["float64"])[0])

    def array(self) -> np.ndarray:
        """The inverse of `write_array`."""
        name = self.field("dtype")
        if name.of(str) not in _DTYPES:
            raise name.invalid(f"is {name.value!r:.40}; it must be one of {', '.join(_DTYPES)}")
        shape = tuple(size.natural() for size in self.field("shape").entries())
        values, dtype = self.field("values"), _DTYPES[name.value]
        if len(values.of(list)) != math.prod(shape):
            raise self.invalid(f"has {len(values.value)} values, which do not fill shape {shape}")
        try:
            flat = values._floats(dtype) if name.value in _FLOATS else values._whole(dtype)
            return flat.reshape(shape)
        except InvalidError:
            raise
        except (OverflowError, ValueError) as error:
            raise self.invalid(f"is no array of {dtype}: {error}") from None

    def floats(self) -> np.ndarray:
        """An array in one of the two precisions that a model computes in."""
        array = self.array()
        if array.dtype not in (np.float32, np.float64):
            raise self.invalid(f"holds {array.dtype}, but it must hold float32 or float64")
        return array

    def flags(self, shape: tuple[int, ...]) -> np.ndarray:
        array = self.array()
        if array.dtype != bool or array.shape != shape:
            raise self.invalid(
                f"holds {array.dtype} in shape {array.shape}, but it needs bool in shape {shape}"
            )
        return array

    def _whole(self, dtype: np.dtype) -> np.ndarray:
        kind = bool if dtype.kind == "b" else int
        if set(map(type, self.value)) - {kind}:
            for node in self.entries():
                node.of(kind)
        return np.array(self.value, dtype)

    def _floats(self, dtype: np.dtype) -> np.ndarray:
        numbers, special = list(self.value), {}
        if set(map(type, numbers)) - {float, int}:
            for i, value in enumerate(numbers):
                if type(value) not in (float, int):
                    numbers[i], special[i] = 0.0, self._special(value, dtype)
        try:
            with np.errstate(over="ignore"):
                array = np.array(numbers, float).astype(dtype)
        except OverflowError:
            array = np.array([np.inf])
        if not np.isfinite(array).all():
            raise self.invalid(f"holds a number that is too large for {dtype}")
        for i, one in special.items():
            array[i : i + 1] = one
        return array

    def _special(self, text: Any, dtype: np.dtype) -> np.ndarray:
        if text in ("inf", "-inf", "nan"):
            return np.array([float(text)], dtype)
        if isinstance(text, str) and re.fullmatch(f"nan:[0-9a-f]{{{2 * dtype.itemsize}}}", text):
            one = np.array([int(text[4:], 16)], f"u{dtype.itemsize}").view(dtype)
            if np.isnan(one[0]):
                return one
        raise self.invalid(f"holds {reprlib.repr(text)}, which is not a number")
