"""The law of what remains beyond an age, from that of the whole."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import compiled
from mdjax.functional import average, summaries
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.transforms.roots import first_true


class RemainingLaw(Law):
    """``Y - age`` given ``Y > age``, where ``Y`` has the law ``whole``."""

    whole: Law = eqx.field(kw_only=True)
    age: Array = eqx.field(kw_only=True)
    by_inversion = True

    @classmethod
    def of(cls, whole: Law, age: Array) -> "RemainingLaw":
        return cls(whole.alpha, jnp.zeros_like(whole.atom), whole.chains, whole=whole, age=age)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.whole.batch_shape, self.age.shape)

    @property
    def discrete(self) -> bool:
        return self.whole.discrete

    @compiled
    def log_events(self, events: Events) -> Array:
        y, censored, upper = events
        if y is None:
            assert upper is not None
            y, censored = jnp.zeros_like(upper), jnp.array(True)
            # Unlike an interval without an end, a CDF leaves out any mass at infinity.
            upper = jnp.minimum(upper, jnp.finfo(upper.dtype).max / 4)
        exact = True if censored is None else ~censored
        end = None if upper is None else self.age + jnp.maximum(upper, 0)
        # At zero the density is its limit from above, whatever mass the age itself has.
        least = 0 if self.discrete else jnp.where(exact, jnp.finfo(y.dtype).tiny, 0)
        logs = self.whole.log_events(Events(self.age + jnp.maximum(y, least), censored, end))
        outside = exact & (y <= 0 if self.discrete else y < 0)
        return jnp.where(outside, -jnp.inf, logs - self.whole.log_above(self.age))


def _per_survivor(law: RemainingLaw, total: Array) -> Array:
    return summaries.scaled(total, jnp.exp(-law.whole.log_above(law.age)))


@summaries.mean.register
def mean(law: RemainingLaw) -> Array:
    return stop_loss(law, jnp.zeros_like(law.age))


@summaries.variance.register
def variance(law: RemainingLaw) -> Array:
    return summaries.mean_and_variance_beyond(law.whole, law.age)[1]


@summaries.raw_moment.register
def raw_moment(law: RemainingLaw, k: Array, highest: int | None) -> Array:
    if not law.discrete:
        return summaries.moment_beyond(law.whole, law.age, k)
    first = mean(law)
    return jnp.select([k == 0, k == 1, k == 2], [1, first, variance(law) + first**2], jnp.nan)


@summaries.hazard.register
def hazard(law: RemainingLaw, y: Array) -> Array:
    value = law.age + jnp.maximum(y, jnp.finfo(y.dtype).tiny)
    return jnp.where(y < law.discrete, 0, summaries.hazard(law.whole, value))


@summaries.quantile.register
def quantile(law: RemainingLaw, q: Array) -> Array:
    if not law.discrete:
        end = summaries.quantile(law.whole, jnp.ones((), q.dtype)) - law.age
        return jnp.where(q == 1, end, average.quantile(law, q))
    q = jnp.broadcast_to(q, jnp.broadcast_shapes(q.shape, law.batch_shape))
    level = jnp.log1p(-q) + jnp.finfo(q.dtype).eps ** 0.6
    count = first_true(lambda y: law.log_above(y) <= level, 0 * q + 0.5, 0 * q + 2.0**53)
    return jnp.where(q == 1, jnp.inf, jnp.where((q >= 0) & (q < 1), jnp.ceil(count), jnp.nan))


@summaries.stop_loss.register
def stop_loss(law: RemainingLaw, u: Array) -> Array:
    value, short = law.age + jnp.maximum(u, 0), jnp.maximum(-u, 0)
    if law.discrete:
        return _per_survivor(law, summaries.stop_loss(law.whole, value)) + short
    share = jnp.exp(law.log_above(u))
    excess = summaries.moment_beyond(law.whole, jnp.where(share > 0, value, law.age), 1 + 0 * short)
    return jnp.where(u == jnp.inf, 0, summaries.scaled(excess, share)) + short


@summaries.limited_mean.register
def limited_mean(law: RemainingLaw, u: Array) -> Array:
    """By the difference that does not cancel far in the tail, if there is a mean."""
    ends = (summaries.limited_mean(law.whole, x) for x in (law.age + jnp.maximum(u, 0), law.age))
    direct = _per_survivor(law, next(ends) - next(ends))
    whole, above = (jnp.nan_to_num(x, posinf=0) for x in (mean(law), stop_loss(law, u)))
    return jnp.where(u <= 0, u, jnp.where(mean(law) == jnp.inf, direct, whole - above))


@summaries.tail_mean.register
def tail_mean(law: RemainingLaw, q: Array) -> Array:
    value = quantile(law, q)
    excess = stop_loss(law, jnp.where(value == jnp.inf, 0, value))
    return value + jnp.where(q == 1, 0, summaries.scaled(excess, 1 / jnp.where(q == 1, 1, 1 - q)))


@summaries.mean_and_variance_beyond.register
def mean_and_variance_beyond(law: RemainingLaw, entry: Array) -> tuple[Array, Array]:
    first, spread = summaries.mean_and_variance_beyond(law.whole, law.age + jnp.maximum(entry, 0))
    return first - law.age, spread
