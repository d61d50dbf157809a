"""The moments, hazard, quantiles and partial means of a `CountLaw`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array

from mdjax._arrays import as_float, replace, safe_log
from mdjax.counts.integrand import Mixing, log_peak, reach
from mdjax.counts.law import AveragedCountLaw, CountLaw, counted
from mdjax.counts.panels import POINTS, WEIGHTS, first_edges
from mdjax.counts.sums import over_members
from mdjax.functional import average, summaries
from mdjax.functional.law import Law
from mdjax.functional.moments import log_stirling, moment, without_scale
from mdjax.functional.quantiles import ABOVE, AT, BELOW
from mdjax.transforms.base import log_value
from mdjax.transforms.wrappers import Accelerated, Stretched

# Where panels end around a limit, in standard deviations of the log of a Poisson mean.
_DEVIATIONS = np.array([-32, -16, -8, -4, -2, 0, 2, 4, 8])
# A remainder below this share of a moment has lost its digits; the most terms to replace it.
_CANCELLED, _MOST_TERMS = 1e-4, 20_000


def _linear(function: Callable[..., Array]) -> Callable[..., Array]:
    """Let a function that is linear in the law take an average too."""

    @functools.wraps(function)
    def call(law: CountLaw, *arguments: Any) -> Array:
        if isinstance(law, AveragedCountLaw):
            return average.averaged(law.mixing, lambda part: function(counted(part), *arguments))
        return function(law, *arguments)

    return call


@_linear
def factorial_moment(law: CountLaw, k: Array, highest: int) -> Array:
    """The raw moment of the mean."""
    rest = moment(law.alpha, law.chains[0], k, law.transforms[0], highest)
    return jnp.where(k == 0, 1, jnp.where((k > 0) & (k == jnp.floor(k)), rest, jnp.nan))


@summaries.raw_moment.register
def raw_moment(law: CountLaw, k: Array, highest: int) -> Array:
    """A sum of factorial moments, weighted by Stirling numbers of the second kind."""
    axes = len(jnp.broadcast_shapes(k.shape, law.batch_shape))
    orders = as_float(np.arange(highest + 1)).reshape(-1, *(1,) * axes)
    moments = jnp.moveaxis(factorial_moment(law, orders, highest), 0, -1)
    logs = as_float(log_stirling(highest))[jnp.clip(k, 0, highest).astype(jnp.int32)]
    total = jnp.exp(logs + safe_log(jnp.where(logs > -jnp.inf, moments, 0))).sum(-1)
    return jnp.where((k >= 0) & (k <= highest) & (k == jnp.floor(k)), total, jnp.nan)


@summaries.mean.register
def mean(law: CountLaw) -> Array:
    return factorial_moment(law, as_float(1), 1)


@summaries.variance.register
def variance(law: CountLaw) -> Array:
    return mean(law) + summaries.variance(law.mixing)


@_linear
def generating_function(law: CountLaw, z: Array) -> Array:
    """The chance of no count among those that are each kept with probability ``1 - z``."""
    (transform,), log_scale = law.transforms, jnp.log1p(-jnp.where(z == 1, 0, z))
    thinned = (
        Accelerated(None, -log_scale) if transform is None else Stretched(transform, log_scale)
    )
    return jnp.where(z == 1, 1, jnp.exp(replace(law, transforms=(thinned,)).log_prob(as_float(0))))


@summaries.hazard.register
def hazard(law: CountLaw, y: Array) -> Array:
    kind = jnp.arange(2).reshape(2, *(1,) * len(jnp.broadcast_shapes(y.shape, law.batch_shape)))
    at, above = law.log_chances(y, kind, (AT, ABOVE))
    never = at == -jnp.inf
    return jnp.where(never, 0, jax.nn.sigmoid(jnp.where(never, 0, at - above)))


@summaries.quantile.register
def quantile(law: CountLaw, q: Array) -> Array:
    """Bisection on the smaller tail, first in the logarithm of the count."""
    law, q = jax.tree.map(lax.stop_gradient, (law, q))
    q = jnp.broadcast_to(q, jnp.broadcast_shapes(q.shape, law.batch_shape))
    info, lower = jnp.finfo(q.dtype), q < 0.5
    # A level that is a value of the CDF, up to the error of the integral, belongs to that step.
    slack = info.eps**0.6
    wanted = jnp.where(
        lower, jnp.log(q) - slack, jnp.log1p(jnp.minimum(2 * info.eps - q, 0)) + slack
    )

    def is_open(bounds: tuple[Array, Array]) -> Array:
        low, high = bounds
        return (high - low > jnp.maximum(1, 4 * info.eps * low)) & (low < info.max / 4)

    def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.where(
            high > 8 * low + 16, jnp.sqrt(low + 2) * jnp.sqrt(high), low / 2 + high / 2
        )
        onward = jnp.minimum(jnp.maximum(2 * low + 4, jnp.abs(low) ** 1.5), info.max / 2)
        active = is_open(bounds)
        count = jnp.where(active, jnp.floor(jnp.where(high < jnp.inf, middle, onward)), 0)
        found = law.log_chances(count, lower.astype(jnp.int32), (ABOVE, BELOW))
        reached = jnp.where(lower, found >= wanted, found <= wanted)
        high = jnp.where(jnp.isnan(found), jnp.nan, jnp.where(active & reached, count, high))
        return jnp.where(active & ~reached, count, low), high

    low = jnp.where((q == 1) & (law.alpha.sum(-1) > 0), jnp.inf, -jnp.ones_like(q))
    high = jnp.where((q >= 0) & (q <= 1), jnp.full_like(q, jnp.inf), jnp.nan)
    return lax.while_loop(lambda bounds: is_open(bounds).any(), narrow, (low, high))[1]


@summaries.limited_mean.register(CountLaw)
@_linear
def limited_mean(law: CountLaw, u: Array) -> Array:
    """That of the mean, less what the Poisson noise carries over the limit."""
    inside = (u > 0) & (u < jnp.inf)
    carried = _carried(law.mixing, jnp.where(inside, u, 1))
    return summaries.limited_mean(law.mixing, u) - jnp.where(inside, carried, 0)


@summaries.stop_loss.register(CountLaw)
@_linear
def stop_loss(law: CountLaw, u: Array) -> Array:
    """That of the mean, and what the Poisson noise carries over the limit."""
    inside = (u > 0) & (u < jnp.inf)
    carried = _carried(law.mixing, jnp.where(inside, u, 1))
    return summaries.stop_loss(law.mixing, u) + jnp.where(inside, carried, 0)


@summaries.tail_mean.register
def tail_mean(law: CountLaw, q: Array) -> Array:
    count = quantile(law, q)
    endless = count == jnp.inf
    return count + stop_loss(law, jnp.where(endless, 0, count)) / jnp.where(q == 1, 1, 1 - q)


@summaries.mean_and_variance_beyond.register
def mean_and_variance_beyond(law: CountLaw, entry: Array) -> tuple[Array, Array]:
    """Those of ``N`` given ``N > entry``: the whole moments, less the terms up to the entry.

    Where that leaves too little to trust, the terms beyond the entry are summed instead.
    """
    shape = jnp.broadcast_shapes(entry.shape, law.batch_shape)

    def remove(state: tuple[Array, ...]) -> tuple[Array, ...]:
        counts, first, second = state
        terms = jnp.where(counts <= entry, counts * jnp.exp(law.log_prob(counts)), 0)
        return counts + len(counts), first - terms.sum(0), second - (counts * terms).sum(0)

    whole = (jnp.broadcast_to(x, shape) for x in (mean(law), variance(law) + mean(law) ** 2))
    start = as_float(np.arange(1, 17)).reshape(-1, *(1,) * len(shape)), *whole
    _, first, second = lax.while_loop(lambda state: state[0].min() <= entry.max(), remove, start)
    share = jnp.exp(law.log_above(entry))
    spread = jnp.where(first == jnp.inf, jnp.inf, second / share - (first / share) ** 2)
    far, base = second < _CANCELLED * start[2], jnp.floor(jnp.where(entry > 0, entry, 0))
    log_share = law.log_above(base)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, sums, _ = state
        terms = jnp.where(far, steps * jnp.exp(law.log_prob(base + steps) - log_share), 0)
        more = jnp.stack([terms.sum(0), (steps * terms).sum(0)])
        return steps + len(steps), sums + more, more[1] > 1e-13 * sums[1]

    def unfinished(state: tuple[Array, ...]) -> Array:
        return state[2].any() & (state[0].min() < _MOST_TERMS)

    first_steps: tuple[Array, ...] = start[0], jnp.zeros((2, *shape), entry.dtype), far
    _, sums, cut = lax.while_loop(unfinished, add, first_steps)
    far &= ~cut | (second < _CANCELLED**2 * start[2])
    return jnp.where(far, base + sums[0], first / share), jnp.where(
        far, sums[1] - sums[0] ** 2, spread
    )


def _carried(law: Law, u: Array) -> Array:
    """``E[max(N - u, 0) - max(mean - u, 0)]``, which comes only from means near ``u``."""
    transform, log_scale = without_scale(law.transforms[0])
    shape = jnp.broadcast_shapes(u.shape, law.batch_shape)
    log_scale = jnp.zeros_like(u) if log_scale is None else log_scale
    rows = [jnp.broadcast_to(x, shape).ravel() for x in (u, log_scale)]
    unscaled = replace(law, transforms=(transform,))
    return over_members(jax.checkpoint(_carried_by), unscaled, shape, rows, 64).reshape(shape)


def _carried_by(law: Law, row: list[Array]) -> Array:
    (u, log_scale), (transform,) = row, law.transforms
    mixing = Mixing(law.alpha[None], law.chains[0], transform, (AT,))
    marks = mixing.landmarks()
    values = u * jnp.exp(as_float(_DEVIATIONS) / jnp.sqrt(u + 1) - log_scale)
    times = values if transform is None else transform.to_time(values)
    usable = (times > 0) & (times < jnp.inf)
    edges = jnp.where(usable, jnp.log(jnp.where(usable, times, 1)), marks[0])
    edges = jnp.sort(jnp.append(first_edges(marks), edges))
    half = jnp.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * as_float(1 + POINTS)).ravel()
    mass = (half * as_float(WEIGHTS)).ravel() * jnp.exp(mixing.log_chances(x, marks)[0, 0])

    whole, limit = jnp.floor(u), reach(u.dtype)
    size = jnp.maximum(whole, 1)
    gap = jnp.clip(log_value(transform, x)[0] + log_scale - jnp.log(size), -limit, limit / 2)
    rate = size * jnp.exp(gap)
    at = jnp.exp(whole * gap - size * jnp.expm1(gap) + log_peak(whole))
    whole = lax.stop_gradient(whole)
    beyond = jnp.where(rate < u, -gammainc(whole + 1, rate), gammaincc(whole + 1, rate))
    return jnp.sum(mass * (rate * at + (u - rate) * beyond))
