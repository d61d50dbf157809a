"""Quantiles of an absorption time, and their derivatives through the distribution function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import as_floats_throughout, safe_log
from mdjax.linalg.chain import Chain, Stage, join
from mdjax.linalg.kernel import log_paths
from mdjax.transforms import Transform

BELOW, ABOVE, AT = range(3)
# Bisection alone narrows any range of floats to neighbours in a third of this.
_MOST_STEPS = 200


def from_clock(transform: Transform | None, time: Array) -> Array:
    """The value at a time. Zero and infinity are the ends of the support."""
    if transform is None:
        return time
    if transform.signed or not transform.increasing:
        return transform.from_time(time)
    edge = (time == 0) | (time == jnp.inf)
    value = transform.from_time(jnp.where(edge, 1, time))
    end = lax.stop_gradient(transform.from_time(jnp.full_like(time, jnp.inf, shape=())))
    return jnp.where(edge, jnp.where(time == 0, 0, jnp.where(jnp.isnan(end), jnp.inf, end)), value)


def time_quantile(alpha: Array, atom: Array, chain: Chain, below: Array, above: Array) -> Array:
    """The least time with ``P(T <= t) >= below``. Its complement ``above`` keeps its own digits."""
    alpha, atom, chain = as_floats_throughout((alpha, atom, chain))
    time = _solve(*lax.stop_gradient((alpha, atom, chain, below, above)))
    valid = (below >= 0) & (above >= 0) & ~jnp.isnan(alpha.sum(-1) + chain.S.sum((-2, -1)))
    time = jnp.where(valid, time, jnp.nan)
    return time if chain.discrete else at_fixed_level(time, below, alpha, atom, chain)


@jax.custom_jvp
def at_fixed_level(time: Array, level: Array, alpha: Array, atom: Array, chain: Chain) -> Array:
    """``time``, with the derivatives, of every order, that keep ``P(T <= time) = level``."""
    return time


@at_fixed_level.defjvp
def _at_fixed_level_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    time = at_fixed_level(*primals)
    _, _, alpha, _, chain = primals
    _, d_level, d_alpha, d_atom, d_chain = tangents
    inside = (time > 0) & (time < jnp.inf)
    point = jnp.where(inside, time, lax.stop_gradient(-1 / chain.S[..., 0, 0]))
    kinds = jnp.arange(3).reshape(3, *(1,) * time.ndim)
    logs, slopes = jax.jvp(
        lambda alpha, chain: log_chances(alpha, chain, point, kinds),
        (alpha, chain),
        (d_alpha, d_chain),
    )
    inside &= logs[AT] > -jnp.inf
    below, above, density = jnp.where(inside, logs, 0)
    # The smaller tail has the more accurate derivative.
    lower = below < above
    ratio = jnp.exp(jnp.where(lower, below, above) - density)
    change = jnp.where(lower, -slopes[BELOW], slopes[ABOVE]) * ratio
    change += (d_level - jnp.where(lower, d_atom, 0)) * jnp.exp(-density)
    return time, jnp.where(inside, change, 0)


def log_chances(alpha: Array, chain: Chain, time: Array, kind: Array) -> Array:
    """``log P(0 < T <= time)``, ``log P(T > time)`` or the log-density, as ``kind`` says."""
    p = chain.S.shape[-1]
    last = jnp.eye(p + 1, dtype=time.dtype)[p]
    exits = join(chain.exits[..., 0], jnp.zeros(1, time.dtype))
    ends = jnp.stack(jnp.broadcast_arrays(last, 1 - last, exits), -2)[..., None]
    if chain.discrete:
        time = jnp.where(kind == AT, time - 1, time)
    return log_paths(alpha, [[Stage(chain.absorbing(), time, ends, kind)]])


class _Search(NamedTuple):
    """The answer lies in ``(low, high]``. ``strides`` are the last two moves in log time."""

    low: Array
    high: Array
    time: Array
    strides: Float[Array, "2 *batch"]
    done: Array
    steps: Array


def _solve(alpha: Array, atom: Array, chain: Chain, below: Array, above: Array) -> Array:
    """Newton's method inside a bracket, on the log cumulative hazard against log time.

    On those axes both tails are close to straight lines.
    """
    info, p = jnp.finfo(alpha.dtype), alpha.shape[-1]
    means, mass = chain.occupation().sum(-1), alpha.sum(-1)
    shape = jnp.broadcast_shapes(below.shape, mass.shape, means.shape[:-1])
    part = jnp.where(below > 0.5, mass - above, below - atom)
    lower = jnp.broadcast_to(part < above, shape)
    wanted = jnp.where(lower, part, above)
    kinds = jnp.stack([jnp.where(lower, BELOW, ABOVE), jnp.full(shape, AT)])

    def cumulative_hazard(log_chance: Array) -> Array:
        share = jnp.minimum(log_chance - jnp.log(mass), 0)
        return jnp.where(lower, -jnp.log1p(-jnp.exp(share)), -share)

    target = cumulative_hazard(safe_log(wanted))
    # The density is at most the largest exit rate, and Markov's inequality bounds the tail.
    low = jnp.maximum(part / chain.exits.max((-2, -1)) / 2, info.tiny)
    high = jnp.minimum(3 * means.max(-1) * (target + 1), info.max)
    guess = jnp.clip(target * jnp.sum(alpha * means, -1) / mass, low, high)
    at_zero = (part <= 0) | (mass == 0)
    if chain.discrete:
        at_zero = (atom > 0) & (below <= atom * (1 + 4 * info.eps)) & (above > 0) | (mass == 0)
        # A chain that can outlast p steps can outlast any number.
        high = jnp.where(above == 0, p + 1, jnp.maximum(jnp.ceil(high), p + 1))
        low, guess = jnp.zeros_like(high), jnp.clip(jnp.ceil(guess), 1, high - 1)
    settled = at_zero | ~(below >= 0) | ~(above >= 0 if chain.discrete else above > 0)
    settled |= jnp.isnan(guess)

    def improve(search: _Search) -> _Search:
        low, high, time, strides, done, steps = search
        log_chance, log_density = log_chances(alpha, chain, jnp.where(done, 0, time), kinds)
        excess = jnp.where(lower, 1, -1) * (log_chance - safe_log(wanted))
        reached = jnp.where(lower, excess >= 0, log_chance <= safe_log(wanted))
        if chain.discrete:
            # A level that is a value of the CDF, up to rounding, belongs to that step.
            slack = 16 * info.eps * below * (1 - jnp.log(jnp.maximum(below, info.tiny)))
            distinct = (log_density > jnp.log(2 * slack)) | (log_density == -jnp.inf)
            reached |= distinct & (above > 0) & (jnp.abs(jnp.exp(log_chance) - wanted) < slack)
        low, high = jnp.where(reached, low, time), jnp.where(reached, time, high)
        hazard = cumulative_hazard(log_chance)
        slope = jnp.exp(log_density + jnp.log(time / mass) + hazard - jnp.log(hazard))
        stride = jnp.log(target / hazard) / slope
        newton = time * jnp.exp(stride)
        middle = jnp.sqrt(jnp.maximum(low, 1) if chain.discrete else low) * jnp.sqrt(high)
        sound = (newton >= low) & (newton <= high) & (jnp.abs(stride) <= strides[0] / 2)
        if chain.discrete:
            following = jnp.clip(jnp.ceil(jnp.where(sound, newton, middle)), low + 1, high - 1)
            finished = high - low <= jnp.maximum(1, 4 * info.eps * high)
            following = jnp.where(finished, high, following)
        else:
            close = (jnp.abs(stride) < info.eps**0.6) & (slope < jnp.inf)
            following = jnp.where(sound | close, newton, middle)
            finished = close | (high - low <= 4 * info.eps * high)
        strides = jnp.stack([strides[1], jnp.abs(jnp.log(following / time))])
        time = jnp.where(done, time, following)
        return _Search(low, high, time, strides, done | finished, steps + 1)

    low, high, guess, settled = (jnp.broadcast_to(x, shape) for x in (low, high, guess, settled))
    strides = jnp.full((2, *shape), jnp.inf, alpha.dtype)
    time = lax.while_loop(
        lambda search: ~search.done.all() & (search.steps < _MOST_STEPS),
        improve,
        _Search(low, high, guess, strides, settled, jnp.int32(0)),
    ).time
    endless = (above == 0) & (time > p if chain.discrete else True)
    return jnp.where(at_zero, 0, jnp.where(endless, jnp.inf, time))
