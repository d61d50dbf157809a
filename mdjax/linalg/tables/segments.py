"""Adding rows into the entries of a table, in an order that is the same on every run."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from mdjax._arrays import dot
from mdjax.linalg.layout import accelerated

IN_RANGE = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def add_into(
    table: Array, index: Int[Array, " n"], make: Callable[[PyTree], Array], rows: PyTree
) -> Array:
    """``table.at[index].add(make(rows))``, for indices known to be in range.

    ``make`` works row by row and gives zero for a row of zeros.
    """
    if not accelerated():
        numbers = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
        return lax.scatter_add(table, index[:, None], make(rows), numbers, mode=IN_RANGE)

    # The rows of each entry are dealt into blocks of their own. Each block is a plain sum, and the
    # blocks are few enough for a product with a matrix of zeros and ones.
    entries, n = len(table), len(index)
    size = max(1 << (n // (4 * entries)).bit_length(), 8)
    keys, order = lax.sort((index, lax.iota(jnp.int32, n)), num_keys=1, is_stable=True)
    bounds = _rows_below(keys, entries + 1)
    entry, block = lax.iota(jnp.int32, entries), lax.iota(jnp.int32, n // size + min(entries, n))
    counts = lax.div(bounds[1:] - bounds[:-1] + (size - 1), jnp.int32(size))
    first = jnp.sum(counts * (entry < entry[:, None]), 1, dtype=jnp.int32)
    owner = jnp.sum(first <= block[:, None], 1, dtype=jnp.int32) - 1
    start = _at(bounds, owner) + (block - _at(first, owner)) * size
    place = (start[:, None] + lax.iota(jnp.int32, size)).ravel()
    real = place < jnp.repeat(_at(bounds, owner + 1), size)
    source = _at(order, jnp.where(real, place, 0))

    def dealt(x: Array) -> Array:
        return jnp.where(real.reshape(-1, *[1] * (x.ndim - 1)), _at(x, source), 0)

    sums = make(jax.tree.map(dealt, rows)).reshape(len(block), size, -1).sum(1)
    return table + dot((owner == entry[:, None]).astype(table.dtype), sums).reshape(table.shape)


def _rows_below(keys: Int[Array, " n"], count: int) -> Int[Array, " count"]:
    """For each whole number below ``count``, the sorted keys below it: a search in two steps."""
    stride, levels = math.isqrt(len(keys)), lax.iota(jnp.int32, count)[:, None]
    whole = jnp.sum(keys[stride - 1 :: stride] < levels, 1, dtype=jnp.int32) * stride
    place = whole[:, None] + lax.iota(jnp.int32, stride)
    below = (place < len(keys)) & (_at(keys, jnp.minimum(place, len(keys) - 1)) < levels)
    return whole + below.sum(1, dtype=jnp.int32)


def _at(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
