"""The likelihood of gaps in their order: a product of one small matrix for each.

The matrices lie along the last axis, so that all the work on them runs along the sequence.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import dot, safe_log
from mdjax._rules import with_pullback
from mdjax.queues import gaps
from mdjax.queues.gaps import Rows, Slopes, Tables
from mdjax.queues.scaled import Scaled, inverse_of_inner, product, row_times, times_column, unit

# The most numbers in the matrices that are held at a time.
_HELD = 1 << 17

Inputs = tuple[Array, Array, Array, Array]  # alpha, D0, D1 and the gaps, in chunks
Flags = tuple[Array | None, Array]  # censored and used


def log_total(
    alpha: Array, D0: Array, D1: Array, y: Array, censored: Array | None, used: Array
) -> Array:
    """``log(alpha M_1 ... M_n 1)`` over the ``used`` gaps, by products of pairs."""
    rows = jax.tree.map(lambda x: _reversed(x, 1), _chunks(len(alpha), y, censored, used))
    total = _total((alpha, D0, D1, rows.y), (rows.censored, rows.used))
    return jnp.where(jnp.any(used & ((y < 0) | (y == jnp.inf))), -jnp.inf, total)


def filtered(
    alpha: Array, D0: Array, D1: Array, y: Array, censored: Array | None
) -> tuple[Array, Array]:
    """The law of the phase as each gap begins, and each gap's log-density, given those before."""
    rows = _chunks(len(alpha), y, censored, jnp.ones(y.shape, bool))
    tables = gaps.tables_of(gaps.step_of(D0, D1, censored is not None), None)

    def gap(law: Array, matrix: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = jnp.sum(law[:, None] * matrix, 0)
        total = moved.sum()
        return jnp.where(total > 0, moved / jnp.where(total > 0, total, 1), law), (law, total)

    def chunk(law: Array, rows: Rows) -> tuple[Array, tuple[Array, Array]]:
        log_size, matrices = gaps.matrices(tables, rows)
        law, found = lax.scan(gap, law, jnp.moveaxis(matrices, -1, 0))
        return law, (found[0], log_size + safe_log(found[1]))

    laws, logs = lax.scan(jax.checkpoint(chunk), alpha, rows)[1]
    logs = jnp.where((y < 0) | (y == jnp.inf), -jnp.inf, logs.ravel()[: len(y)])
    return laws.reshape(-1, len(alpha))[: len(y)], logs


@jax.custom_jvp
def _total(inputs: Inputs, flags: Flags) -> Array:
    alpha, D0, D1, y = inputs
    tables = gaps.tables_of(gaps.step_of(D0, D1, flags[0] is not None), y.max())
    return _value(alpha, _levels_of_chunks(tables, Rows(y, *flags))[-1])


@_total.defjvp
def _total_jvp(primals: tuple[Inputs, Flags], tangents: tuple[Inputs, Any]) -> tuple[Array, Array]:
    like = jnp.zeros((), primals[0][0].dtype), primals[0]
    value, slopes = with_pullback(_value_and_slopes, _curvature, like, *primals)
    return value, jnp.stack(jax.tree.map(lambda a, b: jnp.sum(a * b), slopes, tangents[0])).sum()


def _curvature(args: tuple[Inputs, Flags], cotangent: tuple[Array, Inputs], wanted: tuple) -> list:
    """The Hessian is symmetric, so the reverse pass of the slopes is their forward derivative."""
    slopes, bends = jax.jvp(lambda x: _value_and_slopes(x, args[1])[1], args[:1], cotangent[1:])
    return [cotangent[0] * a + b for a, b, w in zip(slopes, bends, wanted[0], strict=True) if w]


def _value_and_slopes(inputs: Inputs, flags: Flags) -> tuple[Array, Inputs]:
    """Products go up the tree of pairs, and the vectors on either side of each come down it."""
    alpha, D0, D1, y = inputs
    step, pull = jax.vjp(partial(gaps.step_of, censored=flags[0] is not None), D0, D1)
    tables, rows = gaps.tables_of(step, y.max()), Rows(y, *flags)

    def chunk(slopes: Slopes, given: tuple[Rows, Array, Array]) -> tuple[Slopes, tuple]:
        levels = _levels(gaps.matrices(tables, given[0]))
        left, right = _sides(levels, given[1][:, None], given[2][:, None])
        moved = times_column(levels[0].value, right)
        in_y = jnp.sum(left * dot(D0, moved), 0) * inverse_of_inner(left, moved, given[0].used)
        return gaps.add_slopes(slopes, tables, given[0], left, right), (levels[-1], in_y)

    left, right = alpha[:, None], jnp.ones_like(alpha)[:, None]
    if len(y) > 1:
        levels = _levels_of_chunks(tables, rows)
        left, right = (_reversed(x, 1)[:, : len(y)] for x in _sides(levels, left, right))
    slopes, (parts, in_y) = lax.scan(chunk, gaps.no_slopes(tables), (rows, left.T, right.T))
    whole = levels[-1] if len(y) > 1 else Scaled(*(x[0] for x in parts))
    in_step = jax.tree.map(jnp.zeros_like, step)._replace(
        matrix=gaps.slope_of_matrix(tables, slopes), series=slopes.series
    )
    column = whole.value.sum(1)
    in_alpha = column[:, 0] * inverse_of_inner(alpha[:, None], column, True)
    in_D0, in_D1 = pull(in_step)
    value = _value(alpha, whole)
    # Without a finite value the sides of some gaps are lost, and what the others give is no slope.
    blank = jnp.where(jnp.isnan(value), jnp.nan, 0)
    found = in_alpha, in_D0, in_D1, in_y
    return value, jax.tree.map(lambda x: jnp.where(jnp.isfinite(value), x, blank), found)


def _value(alpha: Array, whole: Scaled) -> Array:
    return whole.log_size[0] + safe_log(dot(alpha, whole.value[..., 0].sum(1)))


def _levels_of_chunks(tables: Tables, rows: Rows) -> list[Scaled]:
    """The levels above the chunks' own products, which identities fill up to a power of two."""
    log_sizes, parts = lax.map(lambda rows: _levels(gaps.matrices(tables, rows))[-1], rows)
    count, p = len(parts), len(tables.step.matrix)
    spare = (1 << (count - 1).bit_length()) - count
    parts = jnp.concatenate([parts[..., 0], jnp.tile(jnp.eye(p, dtype=parts.dtype), (spare, 1, 1))])
    log_sizes = _reversed(jnp.pad(log_sizes[:, 0], (0, spare)), 0)
    return _levels(Scaled(log_sizes, jnp.moveaxis(_reversed(parts, 0), 0, -1)))


def _levels(matrices: Scaled) -> list[Scaled]:
    """The matrices, the products of their pairs, and so on up to the product of all."""
    levels = [matrices]
    while (half := len(levels[-1].log_size) // 2) > 0:
        parts = (Scaled(*(x[..., at] for x in levels[-1])) for at in (np.s_[:half], np.s_[half:]))
        levels.append(product(*parts))
    return levels


def _sides(levels: list[Scaled], left: Array, right: Array) -> tuple[Array, Array]:
    """The row before each of the lowest matrices and the column after it, from those of the top."""
    for level in reversed(levels[:-1]):
        first, second = jnp.split(level.value, 2, -1)
        left = jnp.concatenate([left, unit(row_times(left, first))], -1)
        right = jnp.concatenate([unit(times_column(second, right)), right], -1)
    return left, right


def _chunks(p: int, y: Array, censored: Array | None, used: Array) -> Rows:
    """The rows in chunks whose size is a power of two, filled up with unused ones."""
    most = 1 << max((_HELD // p**2).bit_length() - 1, 4)
    size = min(1 << (len(y) - 1).bit_length(), most)
    rows = Rows(jnp.where(used & ~(y < 0) & (y != jnp.inf), y, 0), censored, used)
    return jax.tree.map(lambda x: jnp.pad(x, (0, -len(y) % size)).reshape(-1, size), rows)


def _reversed(x: Array, axis: int) -> Array:
    """With the bits of each place reversed, so that neighbours are always in opposite halves."""
    size = x.shape[axis]
    order = np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()
    return jnp.take(x, order, axis, unique_indices=True, mode="clip")
