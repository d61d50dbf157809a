"""Passing over many rows in blocks that stay in the processor's cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mdjax.linalg import layout


def over_blocks(
    body: Callable[[PyTree, Array, PyTree], tuple[PyTree, PyTree]],
    totals: PyTree,
    weights: Array,
    rows: PyTree,
    width: int,
) -> tuple[PyTree, PyTree]:
    """``body(totals, weights, rows)``, which gives new totals and results by row, block by block.

    The last block reaches back to be full. The rows that it repeats have their weights set to
    zero, which must add nothing to the totals. ``width`` is the numbers that a row needs at once.
    """
    n = len(weights)
    count = layout.blocks(n, width)
    if count == 1:
        return body(totals, weights, rows)
    size, body = -(-n // count), jax.jit(body)

    def visit(i: Array | int, totals: PyTree) -> tuple[Array, PyTree]:
        start = jnp.minimum(i * size, n - size)
        part, block = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, start, size), (weights, rows)
        )
        if n % size:
            fresh = start + jnp.arange(size) >= i * size
            part = jnp.where(fresh.reshape(-1, *[1] * (part.ndim - 1)), part, 0)
        return start, body(totals, part, block)

    def advance(done: Array, carry: PyTree) -> PyTree:
        # Backwards, so that the results of repeated rows are written over.
        start, (totals, found) = visit(count - 1 - done, carry[0])
        return totals, jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, 0), carry[1], found
        )

    shapes = jax.eval_shape(lambda: visit(0, totals)[1][1])
    results = jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, count, advance, (totals, results))
