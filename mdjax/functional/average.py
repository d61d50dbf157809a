"""The mixture of univariate continuous laws that need not share their transform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mdjax._arrays import compiled, safe_log
from mdjax.functional import summaries
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.transforms.roots import first_true


class AveragedLaw(Law):
    """One of ``parts``, chosen with the probabilities ``alpha``. It has no chain of its own."""

    parts: tuple[Law, ...] = ()
    by_inversion = True

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.alpha.shape[:-1], *(x.batch_shape for x in self.parts))

    @property
    def discrete(self) -> bool:
        return False

    @compiled
    def log_events(self, events: Events) -> Array:
        logs = _stacked([part.log_events(events) for part in self.parts])
        top = lax.stop_gradient(logs.max(-1))
        top = jnp.where(jnp.isinf(top), 0, top)
        return top + safe_log(jnp.sum(self.alpha * jnp.exp(logs - top[..., None]), -1))


def averaged(law: AveragedLaw, function: Any, *arguments: Any) -> Array:
    """The mean over the parts of anything that is linear in the law."""
    return _mixed(law.alpha, [function(part, *arguments) for part in law.parts])


for _linear in (summaries.mean, summaries.raw_moment, summaries.limited_mean, summaries.stop_loss):
    _linear.register(AveragedLaw, lambda law, *rest, f=_linear: averaged(law, f, *rest))


@summaries.variance.register
def variance(law: AveragedLaw) -> Array:
    moments = ([f(part) for part in law.parts] for f in (summaries.mean, summaries.variance))
    return _pooled(law.alpha, *moments)[1]


@summaries.moment_beyond.register
def moment_beyond(law: AveragedLaw, u: Array, k: Array) -> Array:
    return _mixed(_surviving(law, u), [summaries.moment_beyond(x, u, k) for x in law.parts])


@summaries.mean_and_variance_beyond.register
def mean_and_variance_beyond(law: AveragedLaw, entry: Array) -> tuple[Array, Array]:
    moments = (summaries.mean_and_variance_beyond(part, entry) for part in law.parts)
    return _pooled(_surviving(law, entry), *zip(*moments, strict=True))


@summaries.hazard.register
def hazard(law: AveragedLaw, y: Array) -> Array:
    # At an atom the hazard is its mass, to which every part contributes in full.
    shares = _surviving(law, jnp.where(y <= 0, -1, jnp.minimum(y, jnp.finfo(y.dtype).max / 4)))
    return _mixed(shares, [summaries.hazard(part, y) for part in law.parts])


@summaries.quantile.register(AveragedLaw)
def quantile(law: Law, q: Array) -> Array:
    """By bisection on the smaller tail, with the derivatives that keep that tail at its level."""
    q = jnp.broadcast_to(q, jnp.broadcast_shapes(q.shape, law.batch_shape))
    top = 1 - lax.stop_gradient(jnp.exp(law.log_above(jnp.full((), jnp.inf, q.dtype))))
    inside = (q > law.atom) & (q < top)
    level, lower = jnp.where(inside, q, (top + law.atom) / 2), q < 0.5

    def excess(y: Array) -> Array:
        ends = jnp.where(lower, -jnp.inf, y), jnp.where(lower, y, jnp.inf)
        tail = law.log_events(Events(ends[0], jnp.array(True), ends[1]))
        return jnp.where(lower, tail - jnp.log(level), jnp.log1p(-level) - tail)

    def solve(function: Any, zero: Array) -> Array:
        return first_true(lambda y: function(y) >= 0, zero, zero + jnp.inf)

    root = lax.custom_root(excess, jnp.zeros_like(q), solve, lambda g, x: x / g(jnp.ones_like(x)))
    end = jnp.where((q >= 0) & (q <= 1), jnp.where(q >= top, jnp.inf, 0), jnp.nan)
    return jnp.where(inside, root, end)


@summaries.tail_mean.register
def tail_mean(law: AveragedLaw, q: Array) -> Array:
    value = quantile(law, q)
    start = jnp.where(value == jnp.inf, 1, value)
    # A level inside the atom takes in some of the zeros as well.
    share = jnp.where(q < law.atom, (1 - law.atom) / (1 - jnp.minimum(q, law.atom)), 1)
    return jnp.where(value == jnp.inf, value, share * mean_and_variance_beyond(law, start)[0])


def _surviving(law: AveragedLaw, y: Array) -> Array:
    """The chance of each part, given that the value exceeds ``y``."""
    logs = _stacked([part.log_above(y) for part in law.parts])
    return jax.nn.softmax(jnp.log(law.alpha) + jnp.maximum(logs, jnp.finfo(logs.dtype).min))


def _pooled(shares: Array, means: Any, variances: Any) -> tuple[Array, Array]:
    mean = _mixed(shares, means)
    finite = functools.partial(jnp.nan_to_num, nan=jnp.nan, posinf=0)
    spreads = [v + (finite(m) - finite(mean)) ** 2 for m, v in zip(means, variances, strict=True)]
    return mean, _mixed(shares, spreads)


def _mixed(shares: Array, values: Any) -> Array:
    return jnp.sum(shares * jnp.where(shares > 0, _stacked(values), 0), -1)


def _stacked(values: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values), -1)
