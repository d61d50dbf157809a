"""Work on each row with its own entry of a table: a polynomial, or a matrix.

Both are written term by term, which lets the compiler fuse the look-ups with the arithmetic, and
so both need a reverse pass of their own that adds into the table once per row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._arrays import dot
from mdjax._rules import largest, with_pullback
from mdjax.linalg.layout import accelerated
from mdjax.linalg.tables.blocks import over_blocks
from mdjax.linalg.tables.segments import IN_RANGE, add_into

Level = tuple[Float[Array, "entries p p"], Int[Array, " n"]]  # a table, and each row's entry

# More terms than this would take too long to compile one by one.
_UNROLLED = 48


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def monomials(x: Array, exponents: Array | np.ndarray, limit: int) -> Array:
    """``x ** exponents`` for whole exponents below ``limit``, with exact derivatives at zero."""
    result = jnp.ones_like(x)
    for bit in range((limit - 1).bit_length()):
        result = lax.select(*jnp.broadcast_arrays(exponents & (1 << bit) > 0, result * x, result))
        x = x * x
    return result


@monomials.defjvp
def _monomials_jvp(limit: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    x, exponents = primals
    slopes = monomials(x, jnp.maximum(exponents - 1, 0), limit) * exponents.astype(x.dtype)
    return monomials(x, exponents, limit), slopes * tangents[0]


def entry(table: Array, index: Int[Array, " n"]) -> Array:
    """``table[index]``."""

    def pullback(args: PyTree, cotangent: Array, _: PyTree) -> Array:
        return add_into(jnp.zeros_like(args[0]), args[1], lambda rows: rows, cotangent)

    like = jax.ShapeDtypeStruct((len(index), *table.shape[1:]), table.dtype)
    return with_pullback(take, pullback, like, table, index)


def polynomial(
    table: Float[Array, "entries terms"], index: Int[Array, " n"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """``sum_m table[index, m] x^m``."""
    if table.shape[1] == 1:
        return entry(table[:, 0], index)
    return with_pullback(_horner, _horner_pullback, x, table, index, x)


@jax.custom_jvp
def shared_polynomial(
    series: Float[Array, "c terms"], x: Float[Array, " n"]
) -> Float[Array, "c n"]:
    """``sum_m series[:, m] x^m``."""
    terms = series.shape[1]
    return dot(series, monomials(x[None], np.arange(terms)[:, None], terms))


@shared_polynomial.defjvp
def _shared_polynomial_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    series, x = primals
    orders = np.arange(series.shape[1])
    weights = monomials(x[None], orders[:, None], len(orders))
    slopes = jnp.roll(series * orders.astype(x.dtype), -1, 1)
    change = dot(tangents[0], weights) + dot(slopes, weights) * tangents[1]
    return dot(series, weights), change


def product(
    near: Level,
    far: Level,
    make: Callable[[PyTree, PyTree], Float[Array, "p block"]],
    shared: PyTree,
    rows: PyTree,
    width: int,
) -> Float[Array, "n p"]:
    """``vector @ near[i] @ far[j]``, where ``make(shared, rows)`` has the vectors as its columns.

    The vectors are made a block at a time, in both passes, with ``width`` numbers of scratch for
    each row. ``make`` must not close over tracers. The far table must begin with the identity,
    and is skipped in blocks that use no other entry.
    """
    tables, indices = zip(near, far, strict=True)
    p = near[0].shape[1]

    def forward(tables: PyTree, indices: PyTree, shared: PyTree, rows: PyTree) -> Array:
        def body(_: None, __: Array, block: PyTree) -> PyTree:
            (i, j), rows = block
            moved = _multiply(tables[0], i, make(shared, rows))
            return None, _if_far(lambda _, j, x: _multiply(tables[1], j, x.T), i, j, moved)

        # This pass reads its scratch only once, so it gains more from few blocks than from cache.
        return over_blocks(body, None, indices[0], (indices, rows), -(-max(width, p) // 4))[1]

    def pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> PyTree:
        tables, indices, shared, rows = args
        turned = jax.tree.map(jnp.matrix_transpose, tables)

        def back(level: int, index: Array, vectors: Array, total: Any, cotangent: Array) -> PyTree:
            if total is not None:
                total = add_into(total, index, _outer, (vectors, cotangent))
            return total, _multiply(turned[level], index, cotangent.T)

        def body(totals: PyTree, cotangent: Array, block: PyTree) -> PyTree:
            ((for_near, for_far), for_shared), ((i, j), rows) = totals, block
            moving, still = eqx.partition((shared, rows), wanted[2:])
            vectors, pull = jax.vjp(lambda m: make(*eqx.combine(m, still)), moving)

            def back_far(i: Array, j: Array, carry: PyTree) -> PyTree:
                return back(1, j, _multiply(tables[0], i, vectors), *carry)

            for_far, cotangent = _if_far(back_far, i, j, (for_far, cotangent))
            for_near, cotangent = back(0, i, vectors.T, for_near, cotangent)
            ((extra, for_rows),) = pull(cotangent.T)
            return ((for_near, for_far), jax.tree.map(jnp.add, for_shared, extra)), for_rows

        zeros = jax.tree.map(jnp.zeros_like, eqx.filter((tables, shared), (wanted[0], wanted[2])))
        return over_blocks(body, zeros, cotangent, (indices, rows), max(width, p * p))

    like = jax.ShapeDtypeStruct((len(near[1]), p), near[0].dtype)
    return with_pullback(forward, pullback, like, tables, indices, shared, rows)


def _outer(rows: tuple[Array, Array]) -> Array:
    return rows[0][..., None] * rows[1][:, None]


def _if_far(function: Callable[..., PyTree], i: Array, j: Array, x: PyTree) -> PyTree:
    """``function(i, j, x)`` if some ``j`` is above zero, and else ``x``.

    Unlike a cond, an idle loop copies nothing. Adding its counter, which is zero, keeps the
    compiler from lifting the look-ups out of it.
    """
    if accelerated():
        return function(i, j, x)
    count = jnp.minimum(largest(j), 1)
    return lax.fori_loop(jnp.int32(0), count, lambda zero, x: function(i + zero, j + zero, x), x)


def take(table: Array, index: Array) -> Array:
    """``table[index]`` for indices known to be in range."""
    rest = tuple(range(1, table.ndim))
    numbers = lax.GatherDimensionNumbers(rest, (0,), (0,))
    return lax.gather(table, index[:, None], numbers, (1, *table.shape[1:]), mode=IN_RANGE)


def _column(table: Array, index: Array, j: int) -> Array:
    return take(lax.index_in_dim(table, j, 1, keepdims=False), index)


def _horner(table: Array, index: Array, x: Array, slope: bool = False) -> Array:
    """Each row's polynomial, or its derivative."""
    terms, numbers = table.shape[1], table.ravel()
    # Even a short polynomial goes in two parts. The loop keeps the compiler from working it out
    # afresh for each use of the result.
    parts = next(k for k in range(2, terms + 1) if terms % k == 0 and terms // k <= _UNROLLED)

    def extend(result: Array, low: Array) -> tuple[Array, None]:
        for m in reversed(range(terms // parts)):
            order = low + m
            term = take(numbers, index * terms + order)
            if slope:
                term = result * x + order.astype(x.dtype) * term
                result = jnp.where(order > 0, term, result) if m == 0 else term
            else:
                result = result * x + term
        return result, None

    lows = jnp.arange(0, terms, terms // parts, dtype=np.int32)
    return lax.scan(extend, jnp.zeros_like(x), lows, reverse=True, unroll=accelerated())[0]


def _horner_pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> list[Array]:
    table, index, x = args
    terms = table.shape[1]
    result = []
    if wanted[0]:

        def powers(rows: tuple[Array, Array]) -> Array:
            return monomials(rows[0][:, None], np.arange(terms), terms) * rows[1][:, None]

        def add(total: Array, cotangent: Array, block: PyTree) -> tuple[Array, None]:
            return add_into(total, block[0], powers, (block[1], cotangent)), None

        result.append(over_blocks(add, jnp.zeros_like(table), cotangent, (index, x), terms)[0])
    if wanted[2]:
        result.append(_horner(table, index, x, slope=True) * cotangent)
    return result


def _multiply(table: Array, index: Array, vectors: Float[Array, "q n"]) -> Float[Array, "n p"]:
    if len(vectors) > _UNROLLED:

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + take(pair[0], index) * pair[1][:, None], None

        zero = jnp.zeros((len(index), table.shape[2]), table.dtype)
        return lax.scan(add, zero, (table.swapaxes(0, 1), vectors))[0]
    terms = [_column(table, index, j) * row[:, None] for j, row in enumerate(vectors)]
    # Merged with its uses, the sum would leave each look-up to a pass of its own.
    return lax.optimization_barrier(sum(terms[1:], terms[0]))
