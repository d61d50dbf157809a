"""Picking members from a batch of models, whose arrays may each lack some of its axes."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdjax._arrays import ENABLE_X64, is_traced, replace
from mdjax.transforms.clocks import Piecewise


def picked(model: Any, index: Any) -> Any:
    """The members at an index into the batch axes, by NumPy's rules."""
    batch = model._batch_shape
    if not batch:
        raise TypeError(f"this {type(model).__name__} has no batch axes, so it has no members")
    xp: Any = jnp if is_traced(index) else np
    try:
        flat = xp.arange(math.prod(batch)).reshape(batch)[index]
    except IndexError as error:
        raise IndexError(f"the model has batch axes {batch}: {error}") from None
    places = [flat // math.prod(batch[k + 1 :]) % size for k, size in enumerate(batch)]

    def pick(x: Any, axes: int) -> Any:
        if not axes:
            return x
        own = tuple(place % size for place, size in zip(places[-axes:], x.shape, strict=False))
        return (_whole(x) if xp is jnp else x)[own]

    def walk(node: Any) -> Any:
        if not _is_part(node) or not node._batch_shape:
            return node
        changes = {}
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            if field.metadata.get("static"):
                continue
            if isinstance(node, Piecewise) and field.name == "stack":
                changes["stack"] = eqx.filter_vmap(walk)(value)
            elif field.name in ("_atom", "_exits", "_rest") and value is not None:
                axes = value.value.ndim
                if field.name == "_exits":
                    # Exits lie beside their matrix, so they have one axis fewer than it.
                    matrix = node._blocks[-1].matrix
                    axes -= getattr(node, matrix).ndim - _batch_axes(node, matrix) - 1
                changes[field.name] = replace(value, value=pick(value.value, axes))
            elif eqx.is_array(value):
                changes[field.name] = pick(value, _batch_axes(node, field.name))
            else:
                changes[field.name] = jax.tree.map(walk, value, is_leaf=_is_part)
        return replace(node, **changes)

    return walk(model)


def _whole(x: Any) -> Any:
    """A JAX array, unless that would turn some number into zero or infinity."""
    info = np.finfo(jnp.result_type(float))
    if isinstance(x, np.ndarray) and x.dtype.itemsize > info.dtype.itemsize:
        size = np.abs(x[np.isfinite(x) & (x != 0)])
        if ((size < info.tiny) | (size > info.max)).any():
            raise ValueError(
                "the model holds numbers beyond the range of float32, which a traced index would "
                f"lose; index it outside jit and vmap, or {ENABLE_X64}"
            )
    return jnp.asarray(x)


def _is_part(node: Any) -> bool:
    """Whether this is a model or a transform."""
    return hasattr(type(node), "_batch_shape")


def _batch_axes(node: Any, name: str) -> int:
    """How many axes of an array are batch axes, as the batch shape shows when it gets more."""
    value, extra = getattr(node, name), len(node._batch_shape) + 1
    if not value.ndim:
        return 0
    try:
        longer = replace(node, **{name: value[(None,) * extra]})._batch_shape
    except (TypeError, ValueError):
        return 0  # A user's transform need not take batches of every field.
    return max(len(longer) - extra, 0)
