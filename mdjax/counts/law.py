"""The law of a Poisson count with a random mean."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mdjax._arrays import compiled, safe_log
from mdjax.counts.sums import log_integrals
from mdjax.functional.average import AveragedLaw
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.functional.quantiles import ABOVE, AT, BELOW
from mdjax.linalg.absorption import add_mass
from mdjax.linalg.events import Events
from mdjax.sampling.absorption_times import sample_law
from mdjax.sampling.variates import gamma

# JAX draws Poisson counts in float32, which serves only means up to about this.
_SMALL_MEAN = 500


class CountLaw(Law):
    """A Poisson count whose mean has the law that the fields describe."""

    @property
    def mixing(self) -> Law:
        return Law(self.alpha, self.atom, self.chains, self.transforms)

    @property
    def discrete(self) -> bool:
        return True

    def observed(self, key: Array, values: Array) -> Array:
        """Poisson counts. A large mean is used up by the gamma time of a sure number of events."""
        means = lax.stop_gradient(values)
        finite = jnp.isfinite(means)

        def skip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (key, own), count, rest = jax.random.split(state[0]), state[1], state[2]
            large = rest > _SMALL_MEAN
            sure = jnp.where(large, jnp.floor(rest - 9 * jnp.sqrt(rest)), 1)
            rest = jnp.where(large, jnp.maximum(rest - gamma(own, sure), 0), rest)
            return key, jnp.where(large, count + sure, count), rest

        start = key, jnp.zeros_like(means), jnp.where(finite, means, 0)
        key, count, rest = lax.while_loop(lambda s: (s[2] > _SMALL_MEAN).any(), skip, start)
        # JAX has a Poisson sampler only for this kind of key.
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
        return jnp.where(finite, count + jax.random.poisson(key, rest), means)

    @compiled
    def log_events(self, events: Events) -> Array:
        y, censored, upper = events
        shapes = (jnp.shape(x) for x in events if x is not None)
        shape = check_batch(y=jnp.broadcast_shapes(*shapes), model=self.batch_shape)
        if y is None:
            assert upper is not None
            return self.log_chances(upper, jnp.array(0), (BELOW,))
        if censored is None:
            return self.log_chances(y, jnp.array(0), (AT,))
        if upper is None:
            return self.log_chances(y, censored.astype(jnp.int32), (AT, ABOVE))
        # An exact count is an interval that holds one count, or none if it is a fraction.
        low = jnp.maximum(jnp.where(censored, jnp.floor(y), jnp.ceil(y) - 1), -1)
        high = jnp.floor(jnp.where(censored, upper, y))
        return self._log_between(jnp.broadcast_to(low, shape), jnp.broadcast_to(high, shape))

    def log_chances(self, y: Array, kind: Array, kinds: tuple[int, ...]) -> Array:
        """``log P(N = y)``, ``log P(N > y)`` or ``log P(N <= y)``, as ``kinds[kind]`` says."""
        y, asked = lax.stop_gradient(y), jnp.array(kinds)[kind]
        count = jnp.floor(y)
        inside = (y >= 0) & (y < jnp.inf) & ((asked != AT) | (count == y))
        result = log_integrals(self.mixing, jnp.where(inside, count, 0), kind, kinds)
        holds_zero = (asked == BELOW) | ((asked == AT) & (y == 0))
        result = add_mass(result, jnp.where(holds_zero, self.atom, 0))
        certain = jnp.where(y < 0, asked == ABOVE, asked == BELOW)
        outside = jnp.where(jnp.isnan(y), jnp.nan, jnp.where(certain, 0, -jnp.inf))
        return jnp.where(inside, result, outside)

    def _log_between(self, low: Array, high: Array) -> Array:
        """``log P(low < N <= high)``: a difference of the smaller tails, unless that cancels."""
        kind = jnp.array([0, 0, 1, 1, 2, 2]).reshape(6, *(1,) * low.ndim)
        counts = jnp.stack([low + 1, high, low, high, high, low])
        logs = self.log_chances(counts, kind, (AT, ABOVE, BELOW))
        whole, cut = jnp.where(logs[2] < logs[4], logs[2:4], logs[4:])
        empty = (high <= low) | (whole == -jnp.inf)
        whole = jnp.where(empty, 0, whole)
        share = -jnp.expm1(jnp.where(empty, -1, cut - whole))
        width, least = high - low, jnp.finfo(share.dtype).eps ** (1 / 3)
        direct = ~empty & ((width <= 2) | ((share < least) & (high < jnp.inf)))
        # Between its ends the mass is then taken to be geometric, which is exact for two counts.
        first, last = jnp.where(direct, logs[:2], 0)
        width = jnp.where(direct, width, 1)
        step = (first - last) / jnp.maximum(width - 1, 1)
        summed = (first + last) / 2 + jnp.log(width) + _log_sinhc(step * width) - _log_sinhc(step)
        summed = jnp.where(width > 2, jnp.minimum(summed, whole + jnp.log(2 * least)), summed)
        result = jnp.where(direct, summed, whole + safe_log(share))
        return jnp.where(
            jnp.isnan(low + 0 * jnp.sign(high)), jnp.nan, jnp.where(empty, -jnp.inf, result)
        )


class AveragedCountLaw(CountLaw):
    """A Poisson count whose mean has the law ``average``. The other fields are its first part's."""

    average: AveragedLaw = eqx.field(kw_only=True)

    @property
    def mixing(self) -> AveragedLaw:
        return self.average

    @property
    def parts(self) -> list[CountLaw]:
        return list(map(counted, self.average.parts))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.average.batch_shape

    def observed(self, key: Array, values: Array) -> Array:
        """The values are of the first part alone, so the means are drawn anew."""
        key, own = jax.random.split(key)
        shape = values.shape[: values.ndim - len(self.batch_shape)]
        return super().observed(key, sample_law(self.average, own, shape))

    def log_chances(self, y: Array, kind: Array, kinds: tuple[int, ...]) -> Array:
        logs = [part.log_chances(y, kind, kinds) for part in self.parts]
        stacked = jnp.stack(jnp.broadcast_arrays(*logs), -1)
        top = lax.stop_gradient(stacked.max(-1))
        top = jnp.where(jnp.isinf(top), 0, top)
        return top + safe_log(jnp.sum(self.average.alpha * jnp.exp(stacked - top[..., None]), -1))


def counted(mixing: Law) -> CountLaw:
    """The law of a count whose mean has this law."""
    if not isinstance(mixing, AveragedLaw):
        return CountLaw(mixing.alpha, mixing.atom, mixing.chains, mixing.transforms)
    first = mixing.parts[0]
    return AveragedCountLaw(first.alpha, first.atom, first.chains, first.transforms, average=mixing)


def _log_sinhc(x: Array) -> Array:
    """``log(sinh(x / 2) / (x / 2))``."""
    small = jnp.abs(x) < 0.01
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, jnp.abs(x))
    return jnp.where(
        small, near**2 / 24 - near**4 / 2880, far / 2 + jnp.log(-jnp.expm1(-far) / far)
    )
