"""A polynomial of its own for each row, looked up in a table."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax.linalg.rules import with_pullback

# Numbers scattered at a time in the reverse pass: few enough to stay in the processor's cache.
_BLOCK = 1 << 16
# Longer polynomials would take too long to compile term by term.
_UNROLLED = 48


def monomials(x: Array, exponents: Array | np.ndarray, limit: int) -> Array:
    """``x ** exponents`` for whole exponents below ``limit``, with exact derivatives at zero."""
    result = jnp.ones_like(x)
    for bit in range((limit - 1).bit_length()):
        result = result * jnp.where(exponents & (1 << bit), x, 1)
        x = x * x
    return result


def lookup(
    table: Float[Array, "entries terms c"], index: Int[Array, " n"], x: Float[Array, " n"]
) -> Float[Array, "n c"]:
    """``sum_m table[index, m] x^m``."""
    if table.shape[1] == 1:
        return _rows(table[:, 0], index)
    like = jnp.zeros((len(x), table.shape[2]), table.dtype)
    return with_pullback(_evaluate, _pullback, like, table, index, x)


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _evaluate(table: Array, index: Array, x: Array) -> Array:
    terms = table.shape[1]

    def horner(rows: Array, result: Array) -> Array:
        for m in reversed(range(rows.shape[1])):
            result = result * x[:, None] + lax.index_in_dim(rows, m, 1, keepdims=False)
        return result

    zero = jnp.zeros((len(x), table.shape[2]), table.dtype)
    if terms <= _UNROLLED:
        return horner(_rows(table, index), zero)
    table = jnp.pad(table, ((0, 0), (0, -terms % 16), (0, 0)))
    blocks = table.reshape(len(table), -1, 16, table.shape[2]).swapaxes(0, 1)
    return lax.scan(lambda r, b: (horner(_rows(b, index), r), None), zero, blocks, reverse=True)[0]


def _pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> list[Array]:
    table, index, x = args
    _, terms, c = table.shape
    result = []
    if wanted[0]:

        def scatter(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            index, x, cotangent = block
            update = monomials(x[:, None], np.arange(terms), terms)[:, None] * cotangent[..., None]
            where = total.at[index]
            return where.add(update, mode="promise_in_bounds", wrap_negative_indices=False), None

        count = -(-len(x) * terms * c // _BLOCK)
        size = -(-len(x) // count)
        blocks = tuple(
            jnp.pad(a, [(0, count * size - len(x))] + [(0, 0)] * (a.ndim - 1)).reshape(
                count, size, *a.shape[1:]
            )
            for a in (index, x, cotangent)
        )
        total, _ = lax.scan(scatter, jnp.zeros((len(table), c, terms), table.dtype), blocks)
        result.append(total.swapaxes(1, 2))
    if wanted[2]:
        slopes = table[:, 1:] * np.arange(1, terms, dtype=table.dtype)[:, None]
        result.append(jnp.sum(_evaluate(slopes, index, x) * cotangent, -1))
    return result
