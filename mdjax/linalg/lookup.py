"""Work on each row with its own entry of a table: a polynomial, or a matrix.

Both are written term by term, which lets the compiler fuse the look-ups with the arithmetic, and
so both need a reverse pass of their own that adds into the table once per row.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._arrays import dot
from mdjax.linalg.blocks import over_blocks
from mdjax.linalg.rules import largest, with_pullback

# More terms than this would take too long to compile one by one.
_UNROLLED = 48


def monomials(x: Array, exponents: Array | np.ndarray, limit: int) -> Array:
    """``x ** exponents`` for whole exponents below ``limit``, with exact derivatives at zero."""
    result = jnp.ones_like(x)
    for bit in range((limit - 1).bit_length()):
        result = lax.select(*jnp.broadcast_arrays(exponents & (1 << bit) > 0, result * x, result))
        x = x * x
    return result


def polynomial(
    table: Float[Array, "entries terms"], index: Int[Array, " n"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """``sum_m table[index, m] x^m``."""
    if table.shape[1] == 1:
        return take(table[:, 0], index)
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
    tables: Sequence[Float[Array, "entries q p"]],
    indices: Sequence[Int[Array, " n"]],
    make: Callable[[PyTree, PyTree], Float[Array, "q block"]],
    shared: PyTree,
    rows: PyTree,
    width: int,
) -> Float[Array, "n p"]:
    """``vector @ near[i] @ far[j]``, where ``make(shared, rows)`` has the vectors as its columns.

    The vectors are made a block at a time, in both passes, with ``width`` numbers of scratch for
    each row. ``make`` must not close over tracers. A square ``far`` must begin with the identity,
    and is skipped in blocks that use no other entry.
    """
    (_, q, _), (_, _, p) = (table.shape for table in tables)

    def if_far(j: Array, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        if p != q:
            return function(x)
        # Unlike a cond, a loop that does not run copies nothing.
        return lax.fori_loop(0, jnp.minimum(largest(j), 1), lambda _, x: function(x), x)

    def forward(tables: PyTree, indices: PyTree, shared: PyTree, rows: PyTree) -> Array:
        def body(_: None, __: Array, block: PyTree) -> PyTree:
            (i, j), rows = block
            moved = _multiply(tables[0], i, make(shared, rows))
            return None, if_far(j, lambda x: _multiply(tables[1], j, x.T), moved)

        return over_blocks(body, None, indices[0], (indices, rows), max(width, q))[1]

    def pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> PyTree:
        tables, indices, shared, rows = args
        turned = [table.swapaxes(1, 2) for table in tables]

        def body(totals: PyTree, cotangent: Array, block: PyTree) -> PyTree:
            (i, j), rows = block
            moving, still = eqx.partition((shared, rows), wanted[2:])
            vectors, pull = jax.vjp(lambda m: make(*eqx.combine(m, still)), moving)

            def back(level: int, index: Array, vectors: Array, carry: PyTree) -> PyTree:
                total, cotangent = carry
                if total is not None:
                    total = _add_into(total, index, vectors[..., None] * cotangent[:, None])
                return total, _multiply(turned[level], index, cotangent.T)

            def back_far(carry: PyTree) -> PyTree:
                return back(1, j, _multiply(tables[0], i, vectors), carry)

            for_far, cotangent = if_far(j, back_far, (totals[0][1], cotangent))
            for_near, cotangent = back(0, i, vectors.T, (totals[0][0], cotangent))
            ((for_shared, for_rows),) = pull(cotangent.T)
            return ([for_near, for_far], jax.tree.map(jnp.add, totals[1], for_shared)), for_rows

        zeros = jax.tree.map(jnp.zeros_like, eqx.filter((tables, shared), (wanted[0], wanted[2])))
        return over_blocks(body, zeros, cotangent, (indices, rows), max(width, q * q))

    like = jax.ShapeDtypeStruct((len(indices[0]), p), tables[0].dtype)
    return with_pullback(forward, pullback, like, list(tables), indices, shared, rows)


def take(table: Array, index: Array) -> Array:
    """``table[index]`` for indices known to be in range."""
    rest = tuple(range(1, table.ndim))
    numbers = lax.GatherDimensionNumbers(rest, (0,), (0,))
    return lax.gather(table, index[:, None], numbers, (1, *table.shape[1:]), mode=_IN_RANGE)


_IN_RANGE = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _column(table: Array, index: Array, j: int) -> Array:
    return take(lax.index_in_dim(table, j, 1, keepdims=False), index)


def _add_into(table: Array, index: Array, rows: Array) -> Array:
    """``table.at[index].add(rows)`` for indices known to be in range."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
    return lax.scatter_add(table, index[:, None], rows, numbers, mode=_IN_RANGE)


def _horner(table: Array, index: Array, x: Array) -> Array:
    def extend(result: Array, table: Array) -> tuple[Array, None]:
        for m in reversed(range(table.shape[1])):
            result = result * x + _column(table, index, m)
        return result, None

    # Even a short polynomial goes in two parts. The loop keeps the compiler from working it out
    # afresh for each use of the result.
    parts = max(2, -(-table.shape[1] // _UNROLLED))
    table = jnp.pad(table, ((0, 0), (0, -table.shape[1] % parts)))
    table = table.reshape(len(table), parts, -1).swapaxes(0, 1)
    return lax.scan(extend, jnp.zeros_like(x), table, reverse=True)[0]


def _horner_pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> list[Array]:
    table, index, x = args
    terms = table.shape[1]
    result = []
    if wanted[0]:

        def add(total: Array, cotangent: Array, block: PyTree) -> tuple[Array, None]:
            powers = monomials(block[1][:, None], np.arange(terms), terms)
            return _add_into(total, block[0], powers * cotangent[:, None]), None

        result.append(over_blocks(add, jnp.zeros_like(table), cotangent, (index, x), terms)[0])
    if wanted[2]:
        slopes = table[:, 1:] * np.arange(1, terms, dtype=table.dtype)
        result.append(_horner(slopes, index, x) * cotangent)
    return result


def _multiply(table: Array, index: Array, vectors: Float[Array, "q n"]) -> Float[Array, "n p"]:
    if len(vectors) > _UNROLLED:

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + take(pair[0], index) * pair[1][:, None], None

        zero = jnp.zeros((len(index), table.shape[2]), table.dtype)
        return lax.scan(add, zero, (table.swapaxes(0, 1), vectors))[0]
    terms = [_column(table, index, j) * row[:, None] for j, row in enumerate(vectors)]
    return sum(terms[1:], terms[0])
