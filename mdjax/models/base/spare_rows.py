"""Filling the rows of a prediction up to one of few sizes, so that other rows share its program."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import always_compiled, shapes_of
from mdjax._platform import accelerated
from mdjax._programs.calls import is_outermost
from mdjax._sealed import is_tracer
from mdjax.models.base.batches import picked

# With more rows, copying them would slow each call by too much.
_MOST = 1 << 16


def with_spare_rows(function: Callable[..., Any], model: Any, *values: Any) -> Any:
    """``function(model, *values)``, which has an entry for each member and each value.

    The rows are the members of a model with one batch axis, or else the entries of a lone value.
    """
    leaves, structure = jax.tree.flatten(model)
    if not on_host(model, values):
        return function(model, *values)
    shapes = [x.shape for x in leaves if eqx.is_array(x) and x.ndim]
    n = max((shape[0] for shape in shapes), default=0)
    square = any(n in shape[1:] for shape in shapes)
    if not square and n != room_for(n) and all(x.shape[-1:] in ((), (1,), (n,)) for x in values):
        marks = tuple(eqx.is_array(x) and x.shape[:1] == (n,) for x in leaves)
        filled = [_filled(x, 0) if mark else x for x, mark in zip(leaves, marks, strict=True)]
        if shapes_of(_holds_rows, larger := jax.tree.unflatten(structure, filled), marks):
            values = tuple(_filled(x, -1) if x.shape[-1:] == (n,) else x for x in values)
            return _cut(function(larger, *values), lambda x: x[..., :n])
    shape = values[0].shape if len(values) == 1 else ()
    if (n := math.prod(shape)) != room_for(n) and not model._batch_shape:
        found = function(model, _filled(np.ravel(np.asarray(values[0])), 0))
        return _cut(found, lambda x: x[:n].reshape(shape))
    return function(model, *values)


def _cut(found: Any, part: Callable[[np.ndarray], np.ndarray]) -> Any:
    """On the host, since JAX would compile a slice for each size."""
    return part(found) if isinstance(found, np.ndarray) else jax.device_put(part(np.asarray(found)))


def on_host(*trees: Any) -> bool:
    """Whether NumPy may handle these arrays: none is traced or has been placed on a device."""
    placed = (
        is_tracer(x) or x.committed for x in jax.tree.leaves(trees) if isinstance(x, jax.Array)
    )
    return not accelerated() and is_outermost() and not any(placed)


def room_for(n: int) -> int:
    """The next power of two, or for more rows the next of four or eight sizes in each doubling."""
    if not 2 < n <= _MOST:
        return n
    bits = (n - 1).bit_length()
    step = 1 << bits - (0 if bits <= 7 else 3 if bits <= 12 else 4)
    return -(-n // step) * step


def _filled(x: Any, axis: int) -> np.ndarray:
    """With copies of the last row."""
    return np.asarray(x).take(np.arange(room_for(x.shape[axis])), axis, mode="clip")


@always_compiled
def _holds_rows(model: Any, marks: tuple[bool, ...]) -> bool:
    """Whether the model has one batch axis, and it leads just the marked arrays."""
    try:
        if len(model._batch_shape) != 1:
            return False
        pairs = zip(*map(jax.tree.leaves, (model, picked(model, slice(1)))), strict=True)
        return marks == tuple(np.shape(x)[:1] != np.shape(one)[:1] for x, one in pairs)
    except (IndexError, TypeError, ValueError):
        return False  # an axis that was filled up has another meaning
