"""Pytrees whose arrays share extra leading axes, as ``vmap`` and ``scan`` leave them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


def over_stack(
    function: Callable[[Any, Array], Array], tree: Any, depth: int, x: Array, core: int
) -> Array:
    """``function(member, x)`` for each member of a stack, whose axes broadcast against ``x``.

    The parameters of a model have different numbers of batch axes, so stacking them all does not
    give a batch of models. An axis of length one is not mapped: its rows still share one matrix.

    Args:
        function: Keeps the leading axes of its argument.
        tree: The stack.
        depth: The number of stacked axes.
        x: The argument.
        core: The number of axes of ``x`` that come after the stacked ones.
    """
    if depth <= 0:
        return function(tree, x)
    arrays, rest = eqx.partition(tree, eqx.is_array)

    def inner(member: Any, x: Array) -> Array:
        return over_stack(function, eqx.combine(member, rest), depth - 1, x, core)

    x = x.reshape((1,) * (depth + core - x.ndim) + x.shape)
    size, axis = len(jax.tree.leaves(arrays)[0]), x.ndim - core - depth
    if size == 1:
        return inner(jax.tree.map(lambda leaf: leaf[0], arrays), x)
    x = jnp.broadcast_to(x, (*x.shape[:axis], size, *x.shape[axis + 1 :]))
    return jax.vmap(inner, (0, axis), axis)(arrays, x)
