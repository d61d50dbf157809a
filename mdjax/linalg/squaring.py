"""The sure way to a probability: repeated squaring in log space, for any time and stiffness.

A non-negative matrix is held as the logarithm of each row's sum, and the rows divided by their
sums: for ``exp(S t)``, the log-survival from each phase and the law of the phase given survival.
The logarithms are only scale factors and carry no derivative. All of the derivative travels in
the divided rows, which is why repairing a logarithm changes no gradient.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._arrays import dot, einsum, safe_log
from mdjax.linalg.binary import exponent, two_to
from mdjax.linalg.lookup import monomials
from mdjax.linalg.loops import repeat
from mdjax.linalg.step import Step, split
from mdjax.linalg.table import Clock


class Laws(NamedTuple):
    """The vectors ``exp(log_mass) * law``, one per column so that work runs along the rows."""

    log_mass: Float[Array, " n"]
    law: Float[Array, "p n"]


def log_paths(alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]]) -> Array:
    """The kernel's result for every row."""
    n, p = clocks[0][0][0].shape[0], alpha.shape[-1]
    alpha = jnp.broadcast_to(alpha, (n, p)).T
    if len(steps) == 1:
        return _follow(alpha, steps[0], clocks[0], _end_path)
    every_phase = jnp.repeat(jnp.eye(p, dtype=alpha.dtype), n, axis=1)
    log_scale = jnp.zeros_like(alpha)
    for branch, times in zip(steps, clocks, strict=True):
        tiled = [(jnp.tile(t, p), None if c is None else jnp.tile(c, p)) for t, c in times]
        log_mass, law = _follow(every_phase, branch, tiled, _end_stage)
        alpha, log_scale = alpha * law.reshape(p, n), log_scale + log_mass.reshape(p, n)
    shift, weighted = _weigh(alpha, log_scale)
    return _read(shift, weighted.sum(0))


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


def _weigh(law: Array, log_weights: Array) -> tuple[Array, Array]:
    """``law * exp(log_weights)`` as a shift and a rest, scaled to the phases in use."""
    fixed = lax.stop_gradient(log_weights)
    shift = jnp.max(jnp.where(law > 0, fixed, -jnp.inf), 0)
    shift = jnp.where(shift > -jnp.inf, shift, fixed.max(0))
    excess = log_weights - shift
    return shift, law * jnp.exp(jnp.where(excess > _ceiling(law.dtype), 0, excess))


def _normalise(log_mass: Array, vectors: Array) -> Laws:
    total = lax.stop_gradient(vectors.sum(0))
    total = jnp.where(total > 0, total, 1)
    return Laws(jnp.maximum(log_mass + jnp.log(total), _floor(total.dtype)), vectors / total)


def _multiply(laws: Laws, power: Laws) -> Laws:
    """Move each law by a power of the step, whose column ``i`` is the law from phase ``i``.

    The laws are scaled by powers of two, which costs a row no exponential and no division. They
    are left with sums near one.
    """
    log_mass, law = lax.stop_gradient((power.log_mass, laws.law))
    top = log_mass.max()
    bits = (log_mass - top) / math.log(2)
    whole = jnp.round(bits)
    shift = _highest(whole[:, None], law)
    gap = whole[:, None] - shift
    # In a long series both factors are tiny, and their product would underflow if left so.
    size = _highest(gap + exponent(law), law)
    # An unused phase has only a derivative to scale. The second test lets that reach twice as far
    # where the factor is large because the phases in use are tiny, as in a long series.
    beyond = (law <= 0) & (jnp.maximum(gap, (gap - size) / 2) > _ceiling(law.dtype) / math.log(2))
    weighted = laws.law * two_to(jnp.where(beyond, 0, gap - size))
    log_mass = jnp.maximum(laws.log_mass + top + (shift + size) * math.log(2), _floor(law.dtype))
    return Laws(log_mass, dot(power.law * jnp.exp2(bits - whole), weighted))


def _highest(values: Array, law: Array) -> Array:
    """The largest of the values over the phases in use, or zero if there are none."""
    highest = jnp.max(jnp.where(law > 0, values, -jnp.inf), 0)
    return jnp.where(highest > -jnp.inf, highest, 0)


def _square(power: Laws) -> Laws:
    squared = _normalise(*_multiply(power, power))
    # While most survive, what is lost is a sum of small terms of one sign. Taking the logarithm
    # from it keeps a slow leak alive beside fast rates.
    log_mass, law = lax.stop_gradient(power)
    lost = jnp.sum(law * jnp.expm1(log_mass)[:, None], 0)
    exact = (lost > -0.5) & (law.sum(0) > 0)
    log_mass = jnp.where(exact, log_mass + jnp.log1p(lost), lax.stop_gradient(squared.log_mass))
    return Laws(_bury(log_mass, squared.law), squared.law)


def _bury(log_mass: Array, law: Array) -> Array:
    """Give phases that nothing survives from the lowest scale, so that they never set a shift."""
    alive = law.sum(0) > 0
    return jnp.where(alive, log_mass, jnp.min(jnp.where(alive, log_mass, 0)))


def _next_bit(state: tuple[Laws, Laws, Array], time: Array) -> tuple[Laws, Laws, Array]:
    laws, power, span = state
    spans = jnp.floor(lax.stop_gradient(time / span))
    odd = spans - 2 * jnp.floor(spans / 2) == 1
    moved = _multiply(laws, power)
    laws = Laws(jnp.where(odd, moved.log_mass, laws.log_mass), jnp.where(odd, moved.law, laws.law))
    return laws, _square(power), 2 * lax.stop_gradient(span)


def _fraction(terms: Float[Array, "m c n"], fraction: Array) -> tuple[Array, Array]:
    """``exp(-r) sum_m r^m terms[m]`` as a logarithm and a rest.

    Early in a long series of phases the first terms vanish, and the leading power of ``r`` is
    taken out before it can underflow.
    """
    count = len(terms)
    orders = np.arange(count, dtype=np.int32)[:, None]
    lead = jnp.min(jnp.where(terms.max(1) > 0, orders, count), 0) % count
    log_fraction = jnp.log(jnp.where(fraction > 0, fraction, 1))
    ceiling = _ceiling(terms.dtype)
    lead = jnp.where(lead * log_fraction < -ceiling, lead, 0)
    relative = orders - lead
    early = monomials(1 / lax.stop_gradient(fraction)[None], -relative, count)
    early = jnp.minimum(early, math.exp(ceiling))
    weights = jnp.where(relative < 0, early, monomials(fraction[None], relative, count))
    log_lead = lead * jnp.log(jnp.where(lead > 0, fraction, 1))
    return log_lead - fraction, jnp.sum(terms * weights[:, None], 0)


def _follow(
    law: Array, steps: list[Step], clocks: list[Clock], last: Callable[[PyTree, PyTree], Any]
) -> Any:
    """Carry starting laws through a series of stages, of which ``last`` ends the last."""
    laws: Any = Laws(jnp.zeros_like(clocks[0][0]), law)
    for index, (step, (time, choice)) in enumerate(zip(steps, clocks, strict=True), 1):
        law = jnp.pad(laws.law, ((0, len(step.matrix) - len(laws.law)), (0, 0)))
        bits = _bits(lax.stop_gradient(time).max(), step.length)
        state = Laws(jnp.zeros_like(time), law), _first_power(step), step.length
        finish = last if index == len(steps) else _end_stage
        ending = laws.log_mass, step.series, step.log_size, split(time, step.length)[1], choice
        laws = repeat(_next_bit, bits, state, lax.stop_gradient(time), finish, ending)
    return laws


def _first_power(step: Step) -> Laws:
    log_mass, law = _normalise(jnp.zeros_like(step.absorbed), step.matrix.T)
    log_mass = jnp.where(step.absorbed < 0.5, jnp.log1p(-step.absorbed), log_mass)
    return Laws(lax.stop_gradient(_bury(log_mass, law)), law)


def _end_stage(state: tuple[Laws, Laws, Array], ending: PyTree) -> Laws:
    """After the whole steps of a stage, the rest of its time and its end."""
    before, series, log_size, fraction, choice = ending
    log_mass, law = _normalise(lax.stop_gradient(state[0].log_mass), state[0].law)
    if choice is None:
        terms, log_size = einsum("mic,in->mcn", series[0], law), log_size[0]
    else:
        chosen = choice == np.arange(len(series))[:, None, None]
        terms = einsum("amic,ain->mcn", series, jnp.where(chosen, law, 0))
        log_size = log_size[choice]
    log_rest, vectors = (0.0, terms[0]) if len(terms) == 1 else _fraction(terms, fraction)
    log_norm, law = _normalise(log_mass, vectors)
    return Laws(before + log_norm + log_size + log_rest, law)


def _end_path(state: tuple[Laws, Laws, Array], ending: PyTree) -> Array:
    log_mass, law = _end_stage(state, ending)
    return _read(log_mass, law[0])


def _read(log_mass: Array, rest: Array) -> Array:
    result = log_mass + safe_log(rest)
    return jnp.where(result <= _floor(result.dtype), -jnp.inf, result)
