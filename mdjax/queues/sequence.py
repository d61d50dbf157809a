"""The likelihood of gaps in their order: a product of one small matrix for each.

The matrices lie along the last axis, so that all the work on them runs along the sequence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot, safe_log, with_value
from mdjax._platform import accelerated
from mdjax._rules import largest
from mdjax.linalg.chain import BACKENDS, Chain
from mdjax.linalg.step import prepare, split

# The whole steps of a gap are read in digits of this many bits, each from a table of powers.
_BITS, _DIGITS = 7, 9
# The most numbers in the matrices that are held at a time.
_HELD = 1 << 17
_SPELT_OUT = 8


class Scaled(NamedTuple):
    """The matrices ``exp(log_size) * value``. All of the derivative is in ``value``."""

    log_size: Float[Array, " n"]
    value: Float[Array, "p p n"]


def log_total(
    alpha: Array, D0: Array, D1: Array, y: Array, censored: Array | None, used: Array
) -> Array:
    """``log(alpha M_1 ... M_n 1)`` over the ``used`` gaps, by products of pairs."""
    size, rows = _chunks(len(alpha), y, censored, used)

    def chunk(rows: tuple) -> Scaled:
        # With the bits of each place reversed, neighbours are always in opposite halves.
        return _halved(_matrices(D0, D1, *jax.tree.map(lambda x: x[_reversed(size)], rows)))

    if len(rows[0]) == 1:
        log_size, whole = chunk(jax.tree.map(lambda x: x[0], rows))
    else:
        log_sizes, parts = lax.map(jax.checkpoint(chunk), rows)
        count = 1 << (len(parts) - 1).bit_length()
        spare = jnp.broadcast_to(
            jnp.eye(len(alpha), dtype=y.dtype), (count - len(parts), *D0.shape)
        )
        parts = jnp.concatenate([parts[..., 0], spare])[_reversed(count)]
        log_size, whole = _halved(Scaled(jnp.zeros(count, y.dtype), jnp.moveaxis(parts, 0, -1)))
        log_size += log_sizes.sum()
    total = log_size[0] + safe_log(dot(alpha, whole[..., 0].sum(1)))
    return jnp.where(jnp.any(used & ((y < 0) | (y == jnp.inf))), -jnp.inf, total)


def filtered(
    alpha: Array, D0: Array, D1: Array, y: Array, censored: Array | None
) -> tuple[Array, Array]:
    """The law of the phase as each gap begins, and each gap's log-density, given those before."""
    _, rows = _chunks(len(alpha), y, censored, jnp.ones(y.shape, bool))

    def gap(law: Array, matrix: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = jnp.sum(law[:, None] * matrix, 0)
        total = moved.sum()
        return jnp.where(total > 0, moved / jnp.where(total > 0, total, 1), law), (law, total)

    def chunk(law: Array, rows: tuple) -> tuple[Array, tuple[Array, Array]]:
        log_size, matrices = _matrices(D0, D1, *rows)
        law, found = lax.scan(gap, law, jnp.moveaxis(matrices, -1, 0))
        return law, (found[0], log_size + safe_log(found[1]))

    laws, logs = lax.scan(jax.checkpoint(chunk), alpha, rows)[1]
    logs = jnp.where((y < 0) | (y == jnp.inf), -jnp.inf, logs.ravel()[: len(y)])
    return laws.reshape(-1, len(alpha))[: len(y)], logs


def _chunks(p: int, y: Array, censored: Array | None, used: Array) -> tuple[int, tuple]:
    """The rows in chunks whose size is a power of two, filled up with unused ones."""
    most = 1 << max((_HELD // p**2).bit_length() - 1, 4)
    size = min(1 << (len(y) - 1).bit_length(), most)
    rows = jnp.where(used & ~(y < 0) & (y != jnp.inf), y, 0), censored, used
    return size, jax.tree.map(lambda x: jnp.pad(x, (0, -len(y) % size)).reshape(-1, size), rows)


def _reversed(size: int) -> np.ndarray:
    return np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


def _matrices(D0: Array, D1: Array, y: Array, censored: Array | None, used: Array) -> Scaled:
    """``exp(D0 y) D1`` for each gap, and the identity for those that are not used."""
    chain, p = Chain(D0, D1, BACKENDS[0]), len(D0)
    ends = D1[None] if censored is None else jnp.stack([D1, dot(chain.occupation(), D1)])
    step = prepare(chain, ends)
    whole, fraction = split(y, step.length)
    orders = jnp.arange(step.series.shape[1], dtype=y.dtype)[:, None]
    # The powers of the fraction, as a product that has every derivative at zero.
    powers = jnp.ones_like(orders * fraction)
    for bit in range(len(orders).bit_length()):
        powers *= jnp.where((np.arange(len(orders))[:, None] >> bit) & 1, fraction ** (1 << bit), 1)
    series = step.series * jnp.exp(step.log_size - step.log_size.max())[:, None, None, None]
    rest = dot(series.reshape(len(ends), -1, p * p).mT, powers).reshape(len(ends), p, p, -1)
    rest = rest[0] if censored is None else jnp.where(censored, rest[1], rest[0])
    gaps = Scaled(step.log_size.max() - fraction, rest)

    def apply(state: tuple) -> tuple:
        gaps, power, absorbed, whole = state
        table, power, absorbed = _table(power, absorbed)
        higher = jnp.floor(whole / (1 << _BITS))
        digit = whole - higher * (1 << _BITS)
        index = digit.astype(jnp.int32)
        picked = Scaled(table.log_size[index], _picked(table.value, index))
        return _product(picked, gaps), power, absorbed, higher

    start = gaps, Scaled(jnp.zeros(1, y.dtype), step.matrix[..., None]), step.absorbed, whole
    gaps, _, _, whole = _digits(apply, start)
    value = jnp.where(used, gaps.value, jnp.eye(p, dtype=y.dtype)[..., None])
    return Scaled(jnp.where(used, jnp.where(whole == 0, gaps.log_size, jnp.nan), 0), value)


def _digits(apply: Callable[[tuple], tuple], start: tuple) -> tuple:
    """``apply`` for as long as any gap has digits left. Often none has after the first."""

    def digit(state: tuple, _: None) -> tuple[tuple, None]:
        return lax.cond(largest(state[3] > 0) > 0, apply, lambda x: x, state), None

    def rest(state: tuple) -> tuple:
        return lax.scan(jax.checkpoint(digit), state, length=_DIGITS - 1)[0]

    state = apply(start)
    return lax.cond(largest(state[3] > 0) > 0, jax.checkpoint(rest), lambda x: x, state)


def _picked(table: Array, index: Array) -> Array:
    """The table's matrices at these places. On an accelerator the reverse pass must not scatter."""
    p, _, count = table.shape
    flat = table.reshape(p * p, count)
    if accelerated():
        return dot(flat, (index == jnp.arange(count)[:, None]).astype(table.dtype)).reshape(
            p, p, -1
        )
    return flat.T[index].T.reshape(p, p, -1)


def _table(power: Scaled, absorbed: Array) -> tuple[Scaled, Scaled, Array]:
    """The powers of a matrix for one digit, the next digit's matrix, and what that one absorbs."""
    p = len(absorbed)
    table = Scaled(jnp.zeros_like(power.log_size), jnp.eye(p, dtype=absorbed.dtype)[..., None])
    for _ in range(_BITS):
        both = _product(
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
    return table, power._replace(value=with_value(power.value, power.value * factor)), absorbed


def _halved(matrices: Scaled) -> Scaled:
    """The product of matrices that are in bit-reversed order."""
    while (half := len(matrices.log_size) // 2) > 0:
        parts = (Scaled(*(x[..., at] for x in matrices)) for at in (np.s_[:half], np.s_[half:]))
        matrices = _product(*parts)
    return matrices


def _product(a: Scaled, b: Scaled) -> Scaled:
    p = len(a.value)
    if p <= _SPELT_OUT:
        value = jnp.sum(a.value[:, :, None] * b.value, 1)
    else:
        value = jnp.moveaxis(dot(*(jnp.moveaxis(x.value, -1, 0) for x in (a, b))), 0, -1)
    value = lax.optimization_barrier(value)
    size = lax.stop_gradient(value).sum((0, 1))
    size = jnp.where(size > 0, size, 1)
    return Scaled(a.log_size + b.log_size + jnp.log(size), value / size)
