"""The matrix ``exp(D0 y) D1`` of each gap, and the derivative of ``log(row matrix column)``.

A gap is a whole number of steps and a fraction. The fraction comes from a series, and each digit of
the whole number from a table of powers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot, with_value
from mdjax._platform import accelerated
from mdjax._rules import largest
from mdjax.linalg.chain import BACKENDS, Chain
from mdjax.linalg.step import Step, prepare, split
from mdjax.queues.scaled import Scaled, inverse_of_inner, product, row_times, times_column, unit

_BITS, _DIGITS = 7, 9
_BASE = 1 << _BITS


class Rows(NamedTuple):
    y: Array
    censored: Array | None
    used: Array


class Tables(NamedTuple):
    """What all gaps share.

    Attributes:
        step: Its series is for a gap whose end was seen and, second, for one whose end was not.
        digits: How many of the tables are filled.
        log_size, value: The scaled powers, for each digit.
        bases: The matrix that each table holds the powers of, and what that matrix absorbs.
    """

    step: Step
    digits: Array | int
    log_size: Float[Array, "digits base"]
    value: Float[Array, "digits base pp"]
    bases: tuple[Scaled, Array]


class Slopes(NamedTuple):
    """The derivatives in the series and in the tables."""

    series: Float[Array, "ends terms p p"]
    value: Float[Array, "digits base pp"]


def step_of(D0: Array, D1: Array, censored: bool) -> Step:
    chain = Chain(D0, D1, BACKENDS[0])
    step = prepare(chain, jnp.stack([D1, dot(chain.occupation(), D1)]) if censored else D1[None])
    most = step.log_size.max()
    series = step.series * jnp.exp(step.log_size - most)[:, None, None, None]
    return step._replace(series=series, log_size=most)


def tables_of(step: Step, longest: Array | None) -> Tables:
    """Those that the ``longest`` gap needs. Without one all, by a loop that has a reverse mode."""
    p, dtype = len(step.matrix), step.matrix.dtype
    places = (float(_BASE) ** np.arange(_DIGITS)).astype(dtype)
    digits = _DIGITS if longest is None else largest(jnp.sum(longest / step.length >= places))

    def digit(d: Array, state: tuple) -> tuple:
        base, kept = state
        table, higher = _table(*base)
        found = table.log_size, table.value.reshape(p * p, -1).T, base
        return higher, jax.tree.map(lambda whole, x: whole.at[d].set(x), kept, found)

    base = Scaled(jnp.zeros(1, dtype), step.matrix[..., None]), step.absorbed
    shapes = jnp.zeros(_BASE, dtype), jnp.zeros((_BASE, p * p), dtype), base
    blank = jax.tree.map(lambda x: jnp.zeros((_DIGITS, *x.shape), dtype), shapes)
    return Tables(step, digits, *lax.fori_loop(0, digits, digit, (base, blank))[1])


def matrices(tables: Tables, rows: Rows) -> Scaled:
    """The matrix of each gap, and the identity for those that are not used."""
    whole, fraction = split(rows.y, tables.step.length)

    def digit(d: Array, gaps: Scaled) -> Scaled:
        index = _digit(whole, d)
        return product(Scaled(tables.log_size[d][index], _picked(tables, d, index)), gaps)

    rest = _rest(tables.step, _powers(tables.step, fraction), rows)
    gaps = lax.fori_loop(0, tables.digits, digit, Scaled(tables.step.log_size - fraction, rest))
    value = jnp.where(rows.used, gaps.value, jnp.eye(len(rest), dtype=rest.dtype)[..., None])
    log_size = jnp.where(whole < float(_BASE) ** _DIGITS, gaps.log_size, jnp.nan)
    return Scaled(jnp.where(rows.used, log_size, 0), value)


def no_slopes(tables: Tables) -> Slopes:
    return Slopes(jnp.zeros_like(tables.step.series), jnp.zeros_like(tables.value))


def add_slopes(slopes: Slopes, tables: Tables, rows: Rows, left: Array, right: Array) -> Slopes:
    """``slopes`` plus those of ``log(left matrix right)`` for each gap.

    The slope in any factor of a matrix is the row before it times the column after it, so only
    vectors pass through the factors.
    """
    whole, fraction = split(rows.y, tables.step.length)
    powers = _powers(tables.step, fraction)
    column = unit(times_column(_rest(tables.step, powers, rows), right))

    def rise(d: Array, columns: Array) -> Array:
        picked = _picked(tables, d, _digit(whole, d))
        return columns.at[d + 1].set(unit(times_column(picked, columns[d])))

    columns = jnp.zeros((_DIGITS, *column.shape), column.dtype).at[0].set(column)
    columns = lax.fori_loop(0, tables.digits - 1, rise, columns)

    def fall(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (row, value), d = state, tables.digits - 1 - k
        index = _digit(whole, d)
        moved = lax.optimization_barrier(row_times(row, _picked(tables, d, index)))
        outer = _outer(row, columns[d], inverse_of_inner(moved, columns[d], rows.used))
        if accelerated():  # where a scatter would add in no fixed order
            return unit(moved), value.at[d].add(dot(_one_hot(index, outer), outer.T))
        return unit(moved), value.at[d, index].add(outer.T, mode="promise_in_bounds")

    row, value = lax.fori_loop(0, tables.digits, fall, (left, slopes.value))
    rest = times_column(_rest(tables.step, powers, rows), right)
    outer = _outer(row, right, inverse_of_inner(row, rest, rows.used))
    ends = [True] if rows.censored is None else [~rows.censored, rows.censored]
    series = jnp.stack([dot(powers, lax.optimization_barrier((end * outer).T)) for end in ends])
    return Slopes(slopes.series + series.reshape(slopes.series.shape), value)


def slope_of_matrix(tables: Tables, slopes: Slopes) -> Float[Array, "p p"]:
    """The derivative in the matrix of one step, through all the tables."""

    def fall(k: Array, higher: Array) -> Array:
        d = tables.digits - 1 - k
        base, absorbed = jax.tree.map(lambda x: x[d], tables.bases)

        def built(value: Array) -> tuple[Array, Array]:
            table, (power, _) = _table(base._replace(value=value), absorbed)
            return table.value.reshape(-1, _BASE).T, power.value

        return jax.vjp(built, base.value)[1]((slopes.value[d], higher))[0]

    start = jnp.zeros_like(tables.step.matrix)[..., None]
    return lax.fori_loop(0, tables.digits, fall, start)[..., 0]


def _digit(whole: Array, d: Array) -> Array:
    places = (float(_BASE) ** -np.arange(_DIGITS)).astype(whole.dtype)
    higher = jnp.floor(whole * jnp.asarray(places)[d])
    digit = higher - jnp.floor(higher / _BASE) * _BASE
    return lax.optimization_barrier(jnp.where(digit < _BASE, digit, 0).astype(jnp.int32))


def _powers(step: Step, fraction: Array) -> Float[Array, "terms n"]:
    """As a product, which has every derivative at zero."""
    orders = np.arange(step.series.shape[1])[:, None]
    powers = jnp.ones((len(orders), len(fraction)), fraction.dtype)
    for bit in range(len(orders).bit_length()):
        powers *= jnp.where((orders >> bit) & 1, fraction ** (1 << bit), 1)
    return powers


def _rest(step: Step, powers: Array, rows: Rows) -> Float[Array, "p p n"]:
    ends, terms, p, _ = step.series.shape
    rest = dot(step.series.swapaxes(0, 1).reshape(terms, -1).T, powers).reshape(ends, p, p, -1)
    return rest[0] if rows.censored is None else jnp.where(rows.censored, rest[1], rest[0])


def _outer(rows: Array, columns: Array, weights: Array) -> Float[Array, "pp n"]:
    rows = lax.optimization_barrier(rows * weights)
    return (rows[:, None] * columns).reshape(-1, len(weights))


def _picked(tables: Tables, d: Array, index: Array) -> Float[Array, "p p n"]:
    p = len(tables.step.matrix)
    picked = tables.value[d].at[index].get(mode="promise_in_bounds")
    return lax.optimization_barrier(picked.T.reshape(p, p, -1))


def _one_hot(index: Array, like: Array) -> Array:
    return (index == jnp.arange(_BASE)[:, None]).astype(like.dtype)


def _table(power: Scaled, absorbed: Array) -> tuple[Scaled, tuple[Scaled, Array]]:
    """The powers of a matrix for one digit; the next digit's matrix, and what that one absorbs."""
    p = len(absorbed)
    table = Scaled(jnp.zeros_like(power.log_size), jnp.eye(p, dtype=absorbed.dtype)[..., None])
    for _ in range(_BITS):
        both = product(
            Scaled(*(jnp.concatenate(x, -1) for x in zip(table, power, strict=True))), power
        )
        table = Scaled(
            *(jnp.concatenate([a, b[..., :-1]], -1) for a, b in zip(table, both, strict=True))
        )
        power = Scaled(*(x[..., -1:] for x in both))
    sums = lax.stop_gradient(jnp.sum(table.value * jnp.exp(table.log_size), -1))
    absorbed = dot(sums, absorbed)
    # Rows that keep their sum keep a slow leak alive through any number of squarings.
    kept = lax.stop_gradient(power.value.sum(1, keepdims=True) * jnp.exp(power.log_size))
    factor = jnp.where(absorbed[:, None, None] < 0.5, (1 - absorbed[:, None, None]) / kept, 1)
    return table, (power._replace(value=with_value(power.value, power.value * factor)), absorbed)
