"""The sure way to a probability: repeated squaring in log space, for any time and stiffness.

A non-negative matrix is held as the logarithm of each row's sum, and the rows divided by their
sums: for ``exp(S t)``, the log-survival from each phase and the law of the phase given survival.
The logarithms are only scale factors and carry no derivative. All of the derivative travels in
the divided rows, which is why repairing a logarithm changes no gradient.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._arrays import dot, safe_log
from mdjax.linalg.binary import exponent, two_to
from mdjax.linalg.loops import repeat
from mdjax.linalg.step import Clock, Step, split


class Laws(NamedTuple):
    """The vectors ``exp(log_mass) * law``, one per column so that work runs along the rows."""

    log_mass: Float[Array, " n"]
    law: Float[Array, "p n"]


def log_paths(alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]]) -> Array:
    """The kernel's result for every row."""
    n, p = clocks[0][0][0].shape[0], alpha.shape[-1]
    alpha = jnp.broadcast_to(alpha, (n, p)).T
    if len(steps) == 1:
        log_mass, rest = _follow(alpha, steps[0], clocks[0])
        return _read(log_mass, rest[0])
    log_scale = jnp.zeros_like(alpha)
    for branch, times in zip(steps, clocks, strict=True):
        log_mass, law = from_starts(jnp.eye(p, dtype=alpha.dtype), branch, times)
        alpha, log_scale = alpha * law, log_scale + log_mass
    shift, weighted = weigh(alpha, log_scale)
    return _read(shift, weighted.sum(0))


def from_starts(starts: Float[Array, "s p"], steps: list[Step], clocks: list[Clock]) -> Laws:
    """One branch from each of some starts, as logarithms and factors of shape ``(s, n)``."""
    s, n = len(starts), clocks[0][0].shape[0]
    tiled = [(jnp.tile(t, s), None if c is None else jnp.tile(c, s)) for t, c in clocks]
    log_mass, law = _normalise(*_follow(jnp.repeat(starts.T, n, axis=1), steps, tiled))
    return Laws(log_mass.reshape(s, n), law.reshape(s, n))


def effort(steps: list[list[Step]], clocks: list[list[Clock]]) -> Int[Array, " n"]:
    """One more than the squarings that each row needs."""
    total = jnp.int32(1)
    for branch, times in zip(steps, clocks, strict=True):
        for step, (time, _) in zip(branch, times, strict=True):
            total += _bits(time, step.length)
    return total


def _bits(time: Array, length: Array) -> Array:
    """The binary digits of the number of whole steps."""
    return jnp.where(time >= length, exponent(time) - exponent(length) + 1, 0).astype(jnp.int32)


def _floor(dtype: np.dtype) -> float:
    """Logarithms stop here, so that their sums stay finite; a result this low reads ``-inf``."""
    return float(jnp.finfo(dtype).min) / 16


def _ceiling(dtype: np.dtype) -> float:
    """The largest log-ratio that a derivative with respect to a zero entry is followed to.

    Beyond it the derivative would soon overflow and spread NaN, so it is left finite instead.
    """
    return float(np.log(jnp.finfo(dtype).max)) / 5


def weigh(law: Array, log_weights: Array) -> tuple[Array, Array]:
    """``law * exp(log_weights)`` as a shift and a rest, scaled to the phases in use."""
    fixed = lax.stop_gradient(log_weights)
    shift = jnp.max(jnp.where(law > 0, fixed, -jnp.inf), 0)
    shift = jnp.where(shift > -jnp.inf, shift, fixed.max(0))
    excess = log_weights - shift
    return shift, law * jnp.exp(jnp.where(excess > _ceiling(law.dtype), 0, excess))


def _normalise(log_mass: Array | float, vectors: Array) -> Laws:
    total = lax.stop_gradient(vectors.sum(0))
    total = jnp.where(total > 0, total, 1)
    return Laws(jnp.maximum(log_mass + jnp.log(total), _floor(total.dtype)), vectors / total)


def _follow(law: Array, steps: list[Step], clocks: list[Clock]) -> Laws:
    """Carry starting laws through a series of stages. The result is not divided by its sums."""
    log_mass: Array | float = 0.0
    for step, (time, choice) in zip(steps, clocks, strict=True):
        law = jnp.pad(law, ((0, len(step.matrix) - len(law)), (0, 0)))
        log_whole, law = _whole_steps(law, step, lax.stop_gradient(time))
        log_rest, law = _rest_of_step(law, step, split(time, step.length)[1], choice)
        log_mass += log_whole + log_rest
    return Laws(jnp.asarray(log_mass), law)


def _whole_steps(law: Array, step: Step, time: Array) -> Laws:
    """Each law after the whole steps of its time.

    The power of the step goes along as the first ``p`` columns, the laws from each phase. One
    product then both squares it and moves the rows whose bit is set.
    """
    p = len(law)
    log_mass, laws = _normalise(0.0, jnp.concatenate([step.matrix.T, law], 1))
    lost = jnp.pad(step.absorbed, (0, time.shape[0]), constant_values=1)
    log_mass = jnp.where(lost < 0.5, jnp.log1p(-lost), log_mass)
    count, aside = _bits(time.max(), step.length), (log_mass, step.length)
    advance = _MORTAL if step.series.shape[1] == 1 else _LASTING
    laws, (log_mass, _) = repeat(advance, _undo_bit, count, laws, aside, jnp.pad(time, (p, 0)))
    return Laws(log_mass[p:], laws[:, p:])


def _next_bit(laws: Array, aside: PyTree, time: Array, mortal: bool) -> PyTree:
    """Move the laws whose bit is set. With ``mortal``, a phase may be left for certain."""
    (log_mass, span), p = aside, len(laws)
    fixed, scales = lax.stop_gradient(laws), log_mass[:p, None]
    change = jnp.expm1(scales)
    if mortal:
        # A phase that nothing survives from has the lowest scale, so that it never sets a shift.
        alive = fixed[:, :p].sum(0)[:, None] > 0
        scales = jnp.where(alive, scales, jnp.where(alive, scales, 0).min())
        change = jnp.where(alive, change, -1)

    # In a long series both a law and its scale are tiny, so the shift is that of their product.
    bits, used = scales / math.log(2), fixed > 0
    whole = jnp.round(bits)
    shift = jnp.where(used, whole + exponent(fixed), 2 * _floor(span.dtype)).max(0)
    # An unused phase has only a derivative to scale, as far as that is safe.
    beyond = ~used & (whole - shift > 2 * _ceiling(span.dtype) / math.log(2))
    factor = two_to(jnp.where(beyond, 0, whole - shift)) * jnp.exp2(bits - whole)
    moved = dot(laws[:, :p], laws * factor)
    total = lax.stop_gradient(moved).sum(0)
    some, total = total > 0, jnp.where(total > 0, total, 1)

    # While most survive, what is lost is a sum of small terms of one sign. Taking the logarithm
    # from it keeps a slow leak alive beside fast rates.
    lost = jnp.sum(fixed * change, 0)
    near = some & (lost > -0.5)
    kept = jnp.where(near, jnp.log1p(lost), shift * math.log(2) + jnp.log(total))
    spans = jnp.floor(time / span)
    odd = (spans - 2 * jnp.floor(spans / 2) == 1) | (jnp.arange(time.shape[0]) < p)
    log_mass = jnp.where(odd, jnp.maximum(log_mass + kept, _floor(span.dtype)), log_mass)
    note = jnp.stack([laws, jnp.where(odd, factor / total, -1)])
    return jnp.where(odd, moved / total, laws), (log_mass, 2 * span), note


_MORTAL, _LASTING = (jax.jit(partial(_next_bit, mortal=flag)) for flag in (True, False))


def _undo_bit(note: Array, cotangent: Array) -> Array:
    """Given its factors, a step is a plain product. Those of a column that stood still are -1."""
    (laws, factor), p = note, len(cotangent)
    for_power = dot(cotangent, lax.optimization_barrier((laws * jnp.maximum(factor, 0)).T))
    for_laws = jnp.where(factor < 0, cotangent, dot(laws[:, :p].T, cotangent) * factor)
    return for_laws + jnp.pad(for_power, ((0, 0), (0, laws.shape[1] - p)))


def _rest_of_step(law: Array, step: Step, fraction: Array, choice: Array | None) -> Laws:
    """``exp(-r) sum_m r^m law @ series[m]``, for the fraction ``r`` of a step.

    Early in a long series of phases the first terms vanish, and the leading power of ``r`` is
    taken out before it can underflow.
    """
    choices, count, p, c = step.series.shape
    series, log_size = step.series.transpose(1, 3, 0, 2).reshape(count * c, -1), step.log_size[0]
    if choice is not None:
        chosen = choice == jnp.arange(choices, dtype=choice.dtype)[:, None]
        law = jnp.where(chosen[:, None], law, 0).reshape(choices * p, -1)
        log_size = jnp.where(chosen, step.log_size[:, None], 0).sum(0)
    terms = dot(series[:, : len(law)], law).reshape(count, c, -1)
    if count == 1:
        return Laws(log_size, terms[0])
    orders = lax.broadcasted_iota(law.dtype, (count, 1), 0)
    lead = jnp.min(jnp.where(terms > 0, orders[..., None], count), (0, 1))
    log_lead = lead * jnp.log(jnp.where(fraction > 0, fraction, 1))
    taken = (lead < count) & (log_lead < -_ceiling(law.dtype))
    weights = _power(fraction, orders - jnp.where(taken, lead, 0))
    total = _down_columns(terms * weights[:, None])
    return Laws(log_size + jnp.where(taken, log_lead, 0) - fraction, total)


@jax.custom_jvp
def _power(x: Array, orders: Array) -> Array:
    """``x ** orders`` for ``x`` below one, with exact derivatives at zero.

    A negative order only scales the derivative in a zero term, so it stops at the ceiling.
    """
    return jnp.exp(jnp.where(orders == 0, 0, jnp.minimum(orders * jnp.log(x), _ceiling(x.dtype))))


@_power.defjvp
def _power_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    x, orders = primals
    return _power(x, orders), jnp.maximum(orders, 0) * _power(x, orders - 1) * _spread(
        tangents[0], len(orders)
    )


def _spread(x: Array, count: int) -> Array:
    """``x`` in so many rows. As a product with ones, it has a quick reverse pass."""
    return dot(jnp.ones((count, 1), x.dtype), x[None])


def _down_columns(x: Array) -> Array:
    """A product with ones is quicker than a sum."""
    return dot(jnp.ones(len(x), x.dtype), x.reshape(len(x), -1)).reshape(x.shape[1:])


def _read(log_mass: Array, rest: Array) -> Array:
    result = log_mass + safe_log(rest)
    return jnp.where(result <= _floor(result.dtype), -jnp.inf, result)
