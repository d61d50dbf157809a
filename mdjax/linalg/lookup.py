"""Work on each row with its own entry of a table: a polynomial, or a matrix.

Both are written term by term, which lets the compiler fuse the look-ups with the arithmetic, and
so both need a reverse pass of their own that adds into the table once per row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._arrays import dot
from mdjax.linalg.rules import with_pullback

# Numbers handled at a time: few enough to stay in the processor's cache.
_BLOCK = 1 << 16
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
    series: Float[Array, "terms c"], x: Float[Array, " n"]
) -> Float[Array, "n c"]:
    """``sum_m series[m] x^m``."""
    return dot(monomials(x[:, None], np.arange(len(series)), len(series)), series)


@shared_polynomial.defjvp
def _shared_polynomial_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    series, x = primals
    orders = np.arange(len(series))
    weights = monomials(x[:, None], orders, len(series))
    slopes = jnp.roll(series * orders.astype(x.dtype)[:, None], -1, 0)
    change = dot(weights, tangents[0]) + dot(weights, slopes) * tangents[1][:, None]
    return dot(weights, series), change


def product(
    table: Float[Array, "entries p q"], index: Int[Array, " n"], vector: Float[Array, "n q"]
) -> Float[Array, "n p"]:
    """``table[index] @ vector``."""
    like = jax.ShapeDtypeStruct((len(index), table.shape[1]), table.dtype)
    return with_pullback(_multiply, _multiply_pullback, like, table, index, vector)


def take(table: Array, index: Array) -> Array:
    """``table[index]`` for indices known to be in range."""
    rest = tuple(range(1, table.ndim))
    numbers = lax.GatherDimensionNumbers(rest, (0,), (0,))
    return lax.gather(table, index[:, None], numbers, (1, *table.shape[1:]), mode=_IN_RANGE)


_IN_RANGE = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _column(table: Array, index: Array, j: int) -> Array:
    return take(lax.index_in_dim(table, j, 1, keepdims=False), index)


def blocks(rows: PyTree, width: int) -> PyTree:
    """Rows in equal blocks, filled up with zeros."""
    n = len(rows[0])
    count = min(-(-n * width // _BLOCK), n)
    size = -(-n // count)

    def fill(x: Array) -> Array:
        padding = [(0, count * size - n)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(count, size, *x.shape[1:])

    return jax.tree.map(fill, rows)


def _add_into(table: Array, index: Array, update: Callable[..., Array], *rows: Array) -> Array:
    """The sum of ``update(*rows)`` over the rows of each entry. A row of zeros must add nothing."""
    rest = tuple(range(1, table.ndim))
    numbers = lax.ScatterDimensionNumbers(rest, (0,), (0,))

    def add(total: Array, block: PyTree) -> tuple[Array, None]:
        index, *rows = block
        return lax.scatter_add(total, index[:, None], update(*rows), numbers, mode=_IN_RANGE), None

    return lax.scan(add, jnp.zeros_like(table), blocks((index, *rows), table[0].size))[0]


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

        def update(x: Array, cotangent: Array) -> Array:
            return monomials(x[:, None], np.arange(terms), terms) * cotangent[:, None]

        result.append(_add_into(table, index, update, x, cotangent))
    if wanted[2]:
        slopes = table[:, 1:] * np.arange(1, terms, dtype=table.dtype)
        result.append(_horner(slopes, index, x) * cotangent)
    return result


def _multiply(table: Array, index: Array, vector: Array) -> Array:
    columns = table.swapaxes(1, 2)
    q = vector.shape[1]
    if q > _UNROLLED:

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + take(pair[0], index) * pair[1][:, None], None

        zero = jnp.zeros((len(index), table.shape[1]), table.dtype)
        return lax.scan(add, zero, (columns.swapaxes(0, 1), vector.T))[0]
    terms = [
        _column(columns, index, j) * lax.slice_in_dim(vector, j, j + 1, 1, 1) for j in range(q)
    ]
    return sum(terms[1:], terms[0])


def _multiply_pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> list[Array]:
    table, index, vector = args
    result = []
    if wanted[0]:
        result.append(
            _add_into(table, index, lambda c, v: c[..., None] * v[:, None], cotangent, vector)
        )
    if wanted[2]:
        result.append(_multiply(table.swapaxes(1, 2), index, cotangent))
    return result
