"""Exact draws of absorption times, at a cost that grows with the logarithm of their length."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import compiled, dot, is_traced
from mdjax.functional import summaries
from mdjax.functional.law import Law
from mdjax.functional.quantiles import at_fixed_level, from_clock
from mdjax.linalg.chain import Chain, join, occupation
from mdjax.parameters.structures import as_key, check_count
from mdjax.sampling.paths import first_phase, rows_of, total_rewards
from mdjax.sampling.variates import choose, gamma


def sample_law(law: Law, key: Any, shape: Any = ()) -> Array:
    """Draws of shape ``shape + batch_shape``, with a last axis of variables if there are several.

    Only continuous univariate draws carry a derivative.
    """
    draws = _sample_law(law, as_key(key), check_shape(shape))
    return _as_counts(draws) if law.discrete and not law.endless else draws


def sample_rewards(
    alpha: Float[Array, "*batch p"],
    atom: Float[Array, "*batch"],
    chain: Chain,
    R: Float[Array, "*batch p d"],
    key: Any,
    shape: Any = (),
) -> Float[Array, "*shape_and_batch d"]:
    """The rewards earned until absorption, per unit of time or step. They have no derivative."""
    draws = total_rewards(alpha, atom, chain, R, as_key(key), check_shape(shape))
    return _as_counts(draws) if chain.discrete else draws


@compiled
def sample_gaps(law: Law, key: Array, shape: tuple[int, ...]) -> Array:
    """Gaps on a last axis of ``shape[-1]``, each begun in the state that absorbed the last.

    All gaps are drawn at once from every phase, so that only the choice among them is in turn.
    """
    alpha, chain = lax.stop_gradient((law.alpha, law.chains[0]))
    (*outer, n), p, batch = shape or (1,), alpha.shape[-1], law.batch_shape
    rest, (first, key) = (*outer, *batch), jax.random.split(key)
    size = int(np.clip((1 << 16) // (p * max(math.prod(rest), 1)), 1, max(n, 1)))
    starts = jnp.arange(p, dtype=jnp.int32).reshape(p, *(1,) * len(rest))

    def gap(phase: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        time, end = (jnp.take_along_axis(x, phase[None], 0)[0] for x in drawn)
        return end.astype(phase.dtype), time

    def chunk(phase: Array, key: Array) -> tuple[Array, Array]:
        drawn = _absorption(key, chain, jnp.broadcast_to(starts, (size, p, *rest)))
        return lax.scan(gap, phase, drawn)

    phase = first_phase(first, alpha, jnp.zeros((), alpha.dtype), rest)
    gaps = lax.scan(chunk, phase, jax.random.split(key, -(-n // size)))[1]
    gaps = gaps.reshape(len(gaps) * size, *rest)[:n]
    return jnp.moveaxis(gaps, 0, -1).reshape(rest + shape[-1:])


def check_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(check_count("each size in shape", size, 0) for size in sizes)


def _as_counts(draws: Array) -> Array:
    """Integers, unless they can be seen not to fit."""
    whole = jnp.result_type(int)
    if is_traced(draws) or (np.asarray(draws) < float(jnp.iinfo(whole).max)).all():
        return draws.astype(whole)
    return draws


@compiled
def _sample_law(law: Law, key: Array, shape: tuple[int, ...]) -> Array:
    if law.by_inversion:
        # The quantile at a uniform level has the right derivative in every parameter.
        return summaries.quantile(law, jax.random.uniform(key, shape + law.batch_shape))
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, law)
    keys = jax.random.split(key, 1 + len(law.chains))
    phase = first_phase(keys[0], fixed.alpha, fixed.atom, shape + law.batch_shape)
    at_zero = phase == law.alpha.shape[-1]
    phase = jnp.where(at_zero, 0, phase)
    times = []
    for chain, own in zip(fixed.chains, keys[1:], strict=True):
        time, end = _absorption(own, chain, phase)
        times.append(
            jnp.where(jnp.isnan(fixed.alpha.sum(-1)), jnp.nan, jnp.where(at_zero, 0, time))
        )
        phase = end if law.in_series else phase
    if law.multivariate:
        return jnp.stack(
            [from_clock(*pair) for pair in zip(fixed.transforms, times, strict=True)], -1
        )
    if law.chains[0].discrete:
        return times[0]
    time = at_fixed_level(times[0], jnp.zeros_like(law.atom), law.alpha, law.atom, law.chains[0])
    return law.observed(jax.random.fold_in(keys[0], 1), from_clock(law.transforms[0], time))


def _absorption(key: Array, chain: Chain, phase: Array) -> tuple[Array, Array]:
    """The time of absorption from each given phase, and the absorbing state."""
    p, c = chain.exits.shape[-2:]
    table = join(chain.S, chain.exits)
    rate = jnp.max(-jnp.diagonal(chain.S, 0, -2, -1), -1)
    if not chain.discrete:
        # Uniformization: the time is a sum of exponential steps, one for each step of this chain.
        table = jnp.maximum(table / rate[..., None, None] + jnp.eye(p, p + c, dtype=rate.dtype), 0)
    offset = p * rows_of(table.shape[:-2])
    keys = jax.random.split(key, 3)
    steps, last = _steps(keys[0], table[..., :p], table[..., p:].sum(-1), offset, phase)
    end = choose(keys[1], table[..., p:].reshape(-1, c), offset + last)
    time = steps if chain.discrete else gamma(keys[2], steps) / rate
    return jnp.where(jnp.isnan(table.sum((-2, -1))), jnp.nan, time), end


def _steps(key: Array, P: Array, exits: Array, offset: Array, phase: Array) -> tuple[Array, Array]:
    """The number of steps to absorption, and the last phase, drawn a binary digit at a time.

    With ``E = P^span``, the chance that the steps before the exit are a multiple of ``span`` is
    ``h = (I - E)^-1 exits``. It equals ``g + E g``, where ``g`` is the same for twice the span.
    The first term is the digit zero; the second is the digit one, and says where it leads.
    """
    p = P.shape[-1]

    def digit(state: tuple) -> tuple:
        key, power, absorbed, span, steps, phase = state
        key, own = jax.random.split(key)
        squared = dot(power, power)
        absorbed = absorbed + dot(power, absorbed[..., None])[..., 0]
        # Rows that keep their sum keep a slow leak alive through any number of squarings.
        total = squared.sum(-1) + absorbed
        squared, absorbed = squared / total[..., None], absorbed / total
        even = dot(occupation(squared, absorbed), exits[..., None])
        weights = join(even, power * even.mT).reshape(-1, p + 1)
        move = choose(own, weights, offset + phase)
        steps, phase = (
            jnp.where(move > 0, steps + span, steps),
            jnp.where(move > 0, move - 1, phase),
        )
        return key, squared, absorbed, 2 * span, steps, phase

    def unfinished(state: tuple) -> Array:
        return (state[1].sum(-1) > jnp.finfo(P.dtype).eps ** 1.5).any() & (state[3] < math.inf)

    start = key, P, exits, jnp.ones((), P.dtype), jnp.ones(phase.shape, P.dtype), phase
    return lax.while_loop(unfinished, digit, start)[4:]
