"""A law with a mass at infinity."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import compiled, safe_log
from mdjax.functional import summaries
from mdjax.functional.law import Law
from mdjax.linalg.absorption import add_mass
from mdjax.linalg.events import Events


class CureLaw(Law):
    """Infinity with the probability ``fraction``, and ``others`` with the probability ``rest``."""

    others: Law = eqx.field(kw_only=True)
    fraction: Array = eqx.field(kw_only=True)
    rest: Array = eqx.field(kw_only=True)
    by_inversion = endless = True

    @classmethod
    def of(cls, others: Law, fraction: Array, rest: Array) -> "CureLaw":
        parts = others.alpha, rest * others.atom, others.chains, others.transforms
        return cls(*parts, others=others, fraction=fraction, rest=rest)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.others.batch_shape, self.fraction.shape)

    @property
    def discrete(self) -> bool:
        return self.others.discrete

    @compiled
    def log_events(self, events: Events) -> Array:
        logs = self.others.log_events(events) + safe_log(self.rest)
        if events.censored is None:
            return logs
        endless = events.censored & (True if events.upper is None else events.upper == jnp.inf)
        return add_mass(logs, jnp.where(endless, self.fraction, 0))

    def at_risk(self, y: Array) -> Array:
        """The log-odds that one who is still without the event at ``y`` is not cured."""
        logs = self.others.log_above(y) + safe_log(self.rest)
        return jnp.where(self.fraction > 0, logs - safe_log(self.fraction), jnp.inf)


def _or_infinite(function: Callable[..., Array]) -> Callable[..., Array]:
    def call(law: CureLaw, *arguments: Any) -> Array:
        return jnp.where(law.fraction > 0, jnp.inf, function(law.others, *arguments))

    return call


for _function in (summaries.mean, summaries.variance, summaries.tail_mean):
    _function.register(CureLaw, _or_infinite(_function))


@summaries.raw_moment.register
def raw_moment(law: CureLaw, k: Array, highest: int | None) -> Array:
    own = jnp.where(k == 0, law.fraction, jnp.where((k > 0) & (law.fraction > 0), jnp.inf, 0))
    return own + summaries.scaled(summaries.raw_moment(law.others, k, highest), law.rest)


@summaries.moment_beyond.register
def moment_beyond(law: CureLaw, u: Array, k: Array) -> Array:
    share = jnp.exp(-jnp.logaddexp(0, -law.at_risk(u)))
    rest = summaries.scaled(summaries.moment_beyond(law.others, u, k), share)
    return jnp.where(k == 0, 1, jnp.where((k > 0) & (law.fraction > 0), jnp.inf, rest))


@summaries.stop_loss.register
def stop_loss(law: CureLaw, u: Array) -> Array:
    return jnp.where(law.fraction > 0, jnp.inf, summaries.stop_loss(law.others, u))


@summaries.mean_and_variance_beyond.register
def mean_and_variance_beyond(law: CureLaw, entry: Array) -> tuple[Array, Array]:
    first, spread = summaries.mean_and_variance_beyond(law.others, entry)
    return jnp.where(law.fraction > 0, jnp.inf, first), jnp.where(law.fraction > 0, jnp.inf, spread)


@summaries.hazard.register
def hazard(law: CureLaw, y: Array) -> Array:
    before = jnp.where((y == 0) & (law.atom > 0), -1, y - law.discrete)
    odds = jnp.clip(law.at_risk(before), -1e30, 1e30)
    share = jnp.exp(-jnp.logaddexp(0, -odds))
    return share * jnp.where(share > 0, summaries.hazard(law.others, y), 0)


@summaries.quantile.register
def quantile(law: CureLaw, q: Array) -> Array:
    beyond = (q >= law.rest) & (law.fraction > 0) & (q <= 1)
    level = jnp.where(beyond, 0.5, q / jnp.where(beyond, 1, law.rest))
    return jnp.where(beyond, jnp.inf, summaries.quantile(law.others, level))


@summaries.limited_mean.register
def limited_mean(law: CureLaw, u: Array) -> Array:
    own = summaries.scaled(jnp.where(law.fraction > 0, u, jnp.nan_to_num(u)), law.fraction)
    return own + summaries.scaled(summaries.limited_mean(law.others, u), law.rest)
