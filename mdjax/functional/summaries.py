"""The moments, hazard, quantiles and partial means of a univariate `Law`.

A law that is made of others registers its own version of each.
"""

from functools import singledispatch

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mdjax._arrays import as_float, dot, replace, with_value
from mdjax.functional.generating import expectation
from mdjax.functional.law import Law, clock
from mdjax.functional.moments import many_starts, moment, without_scale
from mdjax.functional.quadrature import Scaled, Window, integrate
from mdjax.functional.quantiles import ABOVE, AT, BELOW, from_clock, log_chances, time_quantile
from mdjax.linalg.chain import Chain, Stage
from mdjax.linalg.kernel import log_paths
from mdjax.transforms import Transform


@singledispatch
def mean(law: Law) -> Array:
    if law.transforms[0] is None:
        return jnp.sum(law.alpha * law.chains[0].occupation().sum(-1), -1)
    return raw_moment(law, as_float(1), 1)


@singledispatch
def raw_moment(law: Law, k: Array, highest: int | None) -> Array:
    rest = moment(law.alpha, law.chains[0], k, law.transforms[0], highest)
    return jnp.where(k == 0, 1, jnp.where((k < 0) & (law.atom > 0), jnp.inf, rest))


@singledispatch
def hazard(law: Law, y: Array) -> Array:
    """The density over the survival function, with no difference of large logarithms."""
    (chain,), (transform,) = law.chains, law.transforms
    finite = jnp.minimum(y, jnp.finfo(y.dtype).max / 4)
    if chain.discrete:
        rate = _exit_rate(law.alpha, chain, jnp.where(jnp.floor(y) < y, -1, y - 1))
    elif transform is None:
        rate = _exit_rate(law.alpha, chain, y)
    elif transform.increasing:
        rate = _exit_rate(law.alpha, chain, clock(transform, finite))
        rate *= jnp.exp(transform.log_intensity(jnp.where(rate > 0, finite, 1)))
    else:
        rate = _reversed_hazard(law.alpha, chain, transform, finite)
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.where((y == 0) & (law.atom > 0), law.atom, rate))


@singledispatch
def variance(law: Law) -> Array:
    """A sum of squared deviations wherever a difference of moments could cancel."""
    law, scale = _unscaled(law)
    alpha, (chain,), (transform,) = law.alpha, law.chains, law.transforms
    if transform is None:
        means, variances = _phase_variances(chain)
    else:
        transform, one = transform._centred(), jnp.ones((), alpha.dtype)
        if many_starts(alpha, chain, one, transform):
            p, axes = alpha.shape[-1], len(law.batch_shape)
            starts = jnp.eye(p, dtype=alpha.dtype).reshape(p, *(1,) * axes, p)
        else:
            starts = alpha[None] / jnp.where(law.atom < 1, alpha.sum(-1), 1)[..., None]
            starts = starts.reshape(
                1, *(1,) * (len(law.batch_shape) + 1 - alpha.ndim), *alpha.shape
            )
            alpha = alpha.sum(-1, keepdims=True)
        means = integrate(starts, chain, transform, one).total()
        means = jnp.where(endless := jnp.isinf(means), 0, means)
        variances = integrate(starts, chain, transform, 2 * one, centre=means).total()
        variances = jnp.where(endless, jnp.inf, variances)
        means, variances = jnp.moveaxis(means, 0, -1), jnp.moveaxis(variances, 0, -1)
    middle = jnp.sum(alpha * means, -1)
    spread = expectation(alpha, variances + (means - middle[..., None]) ** 2) + law.atom * middle**2
    return scaled(spread, scale**2)


@singledispatch
def quantile(law: Law, q: Array) -> Array:
    return from_clock(law.transforms[0], _time_at(law, q))


@singledispatch
def limited_mean(law: Law, u: Array) -> Array:
    """``E[min(Y, u)]``."""
    law, scale = _unscaled(law)
    (chain,), (transform,) = law.chains, law.transforms
    endless = jnp.isinf(u)
    limit = jnp.where(endless, 0, u) / scale
    if transform is not None:
        time = jnp.maximum(clock(transform, jnp.where(endless, u, limit)), 0)
        part = _partial_mean(law, Window(time, not transform.increasing))
        value = part + limit * jnp.exp(law.log_above(limit))
    else:
        # The integral of the survival function is a CDF, of the chain started from alpha U.
        start = _occupied(law)
        if chain.discrete:
            whole = jnp.floor(limit)
            shape = jnp.broadcast_shapes(whole.shape, law.batch_shape)
            times = jnp.stack([jnp.broadcast_to(whole + i, shape) for i in range(2)])
            kinds = jnp.array([BELOW, AT]).reshape(2, *(1,) * len(shape))
            steps, following = jnp.exp(log_chances(start, chain, times, kinds))
            value = steps + (limit - whole) * following
        else:
            value = jnp.exp(log_chances(start, chain, limit, jnp.array(BELOW)))
            value = jnp.where(limit == 0, limit * law.alpha.sum(-1), value)
        value = jnp.where(u == jnp.inf, start.sum(-1), jnp.where(limit < 0, limit, value))
    return jnp.where(u == -jnp.inf, u, scaled(value, scale))


@singledispatch
def stop_loss(law: Law, u: Array) -> Array:
    """``E[max(Y - u, 0)]``, as an integral over the tail, so that it keeps its digits there."""
    law, scale = _unscaled(law)
    (chain,), (transform,) = law.chains, law.transforms
    limit = jnp.where(jnp.isinf(u), 0, u) / scale
    if transform is not None:
        value = _beyond(law, limit, as_float(1), limit).total() - law.atom * jnp.minimum(limit, 0)
    else:
        begun = jnp.maximum(limit, 0) if chain.discrete else jnp.where(limit < 0, 0, limit)
        whole = jnp.floor(begun) if chain.discrete else begun
        value = jnp.exp(log_chances(_occupied(law), chain, whole, jnp.array(ABOVE)))
        if chain.discrete:
            value -= (jnp.where(limit < 0, 0, limit) - whole) * jnp.exp(law.log_above(whole))
        value -= jnp.where(limit < 0, limit, 0)
    return jnp.where(jnp.isinf(u), jnp.maximum(-u, 0), scaled(value, scale))


@singledispatch
def moment_beyond(law: Law, u: Array, k: Array) -> Array:
    """``E[(Y - u) ** k | Y > u]`` of a continuous law, for ``u`` in its support."""
    return _given(_beyond(law, u, k, u), law.log_above(u))


@singledispatch
def tail_mean(law: Law, q: Array) -> Array:
    """The mean of the quantiles from ``q`` to one."""
    law, scale = _unscaled(law)
    (chain,), (transform,) = law.chains, law.transforms
    time, share = _time_at(law, q), jnp.where(q == 1, 1, 1 - q)
    if transform is None:
        excess = log_chances(_occupied(law), chain, time, jnp.array(ABOVE))
        return scaled(time + jnp.exp(excess) / share, scale)
    part = _partial_mean(law, Window(time, transform.increasing))
    end = from_clock(transform, jnp.full((), jnp.inf if transform.increasing else 0, q.dtype))
    return scaled(jnp.where(q == 1, end, part), scale / share)


@singledispatch
def mean_and_variance_beyond(law: Law, entry: Array) -> tuple[Array, Array]:
    """Those of ``Y`` given ``Y > entry``. Ratios are taken in logarithms, for the far tail."""
    law, scale = _unscaled(law)
    (chain,), (transform,) = law.chains, law.transforms
    entry = jnp.floor(entry) if chain.discrete else scaled(entry, 1 / scale)
    log_share = law.log_above(entry)
    if transform is None:
        # What is left after the entry is phase-type, and U commutes with the time before it.
        time, once = jnp.maximum(entry, 0), _occupied(law)
        alive = [[Stage(chain, time, jnp.ones_like(chain.exits)[..., None, :, :])]]
        starts = once, _occupied(replace(law, alpha=once))
        first, second = (jnp.exp(log_paths(start, alive) - log_share) for start in starts)
        spread = 2 * second - chain.discrete * first - first**2
        return (time + first) * scale, with_value(spread, jnp.maximum(spread, 0)) * scale**2

    def about(centre: Array | None, k: int) -> Array:
        return _given(_beyond(law, entry, as_float(k), centre), log_share)

    mean = about(None, 1)
    centre = jnp.where(endless := jnp.isinf(mean), 0, mean)
    spread = about(centre, 2) + jnp.where(entry < 0, law.atom, 0) * centre**2
    return scaled(mean, scale), scaled(jnp.where(endless, jnp.inf, spread), scale**2)


def phase_law(alpha: Array, chain: Chain, time: Array) -> Array:
    """The law of the phase, on a last axis, among the paths that survive to ``time``."""
    each = jnp.eye(chain.S.shape[-1], dtype=alpha.dtype)[..., None]
    shares = jax.vmap(lambda phase: _mean_at(alpha, chain, time, phase), out_axes=-1)(each)
    return with_value(shares, jnp.maximum(shares, 0))


def _beyond(law: Law, u: Array, k: Array, centre: Array | None) -> Scaled:
    """``E[(Y - centre) ** k; Y > u]``, less the share of any atom."""
    (chain,), (transform,) = law.chains, law.transforms
    time = u if transform is None else clock(transform, u)
    window = Window(jnp.maximum(time, 0), transform is None or transform.increasing)
    return integrate(law.alpha, chain, transform, k, centre=centre, window=window)


def _given(part: Scaled, log_share: Array) -> Array:
    fixed = lax.stop_gradient(log_share)
    return Scaled(part.log_size - fixed, part.value * jnp.exp(fixed - log_share)).total()


def _unscaled(law: Law) -> tuple[Law, Array]:
    transform, log_scale = without_scale(law.transforms[0])
    scale = jnp.ones((), law.alpha.dtype) if log_scale is None else jnp.exp(log_scale)
    return replace(law, transforms=(transform,)), scale


def scaled(value: Array, factor: Array) -> Array:
    """A product with a positive factor, whose gradient an infinite value does not spoil."""
    endless = jnp.isinf(value)
    return jnp.where(endless, value, jnp.where(endless, 0, value) * factor)


def _occupied(law: Law) -> Array:
    """The expected time in each phase."""
    return dot(law.alpha[..., None, :], law.chains[0].occupation())[..., 0, :]


def _time_at(law: Law, q: Array) -> Array:
    (transform,) = law.transforms
    levels = (q, 1 - q) if transform is None or transform.increasing else (1 - q, q)
    return time_quantile(law.alpha, law.atom, law.chains[0], *levels)


def _partial_mean(law: Law, window: Window) -> Array:
    one = jnp.ones((), law.alpha.dtype)
    return integrate(law.alpha, law.chains[0], law.transforms[0], one, window=window).total()


def _phase_variances(chain: Chain) -> tuple[Array, Array]:
    U = chain.occupation()
    means = U.sum(-1, keepdims=True)
    if not chain.discrete:
        # The variance is at least mean^2 / p, so this difference loses little.
        return means[..., 0], (2 * dot(U, means) - means**2)[..., 0]
    # Each step adds the variance of the mean number of steps that then remain.
    remaining = dot(chain.S, means)
    added = jnp.sum(chain.S * (means.mT - remaining) ** 2, -1, keepdims=True)
    return means[..., 0], dot(U, added + chain.exits * remaining**2)[..., 0]


def _exit_rate(alpha: Array, chain: Chain, time: Array) -> Array:
    return _mean_at(alpha, chain, time, chain.exits)


def _mean_at(alpha: Array, chain: Chain, time: Array, column: Array) -> Array:
    """The mean of a number for each phase, over the paths that survive to ``time``, or else zero.

    It is the derivative of ``log(alpha exp(S time) v)`` at ``v = 1`` along those numbers, which
    the kernel forms from the law of the phase given survival.
    """
    # By this time it has settled to the last digit.
    longest = lax.stop_gradient(chain.occupation().sum(-1).max(-1))
    time = jnp.minimum(time, jnp.ceil(longest * jnp.finfo(time.dtype).eps ** -2))
    ends = column[..., None, :, :]
    log_survival, rate = jax.jvp(
        lambda ends: log_paths(alpha, [[Stage(chain, time, ends)]]),
        (jnp.ones_like(ends),),
        (ends,),
    )
    return jnp.where(jnp.isfinite(log_survival), rate, jnp.where(log_survival < 0, 0, jnp.nan))


def _reversed_hazard(alpha: Array, chain: Chain, transform: Transform, y: Array) -> Array:
    """For a decreasing map: ``t f(t) / F(t)``, which has a limit at zero, times ``|t'| / t``."""
    time = clock(transform, y)
    inside = (time < jnp.inf) & (y < lax.stop_gradient(transform.from_time(jnp.zeros((), y.dtype))))
    least = lax.stop_gradient(jnp.finfo(y.dtype).tiny ** 0.4 / -chain.S.min((-2, -1)))
    time = jnp.where(inside, jnp.maximum(time, least), least)
    shape = jnp.broadcast_shapes(time.shape, alpha.shape[:-1])
    below, density = log_chances(
        alpha, chain, time, jnp.array([BELOW, AT]).reshape(2, *(1,) * len(shape))
    )
    middle = lax.stop_gradient(transform.from_time(jnp.ones((), y.dtype)))
    slope = transform._log_time_slope(jnp.where(inside, y, middle))
    return jnp.where(inside, jnp.exp(density - below + jnp.log(time)) * slope, 0)
