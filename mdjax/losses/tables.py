"""The law of a total from its Laplace transform, as tables on a ladder of ever wider ranges.

Each range is inverted by a damped Fourier series. The damping takes out what would wrap around, and
a smooth filter keeps whatever is too sharp for a range from spreading, so each value is read from
the finest table that holds it. Atoms and kinks at multiples of a limit are taken out beforehand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from mdjax._arrays import dot
from mdjax.losses.frequency import Frequency
from mdjax.losses.portfolio import Portfolio
from mdjax.losses.severity import Severity

# What wraps around is damped by the exponential of this, and rounding grows by that of half of it.
_DAMPING = 22.0
# Each range is this many times the one before, and is read up to its middle.
_RATIO = 4.0
# The filter's width in frequencies, at least, and the widths from its middle to either end.
_WIDTH, _WIDTHS = 9.5, 8.0
_OVERSAMPLING = 8
# At a jump that is left in, the error is about this many times the difference of the two filters.
_JUMP = 8
LEAST_SIZE = 192


class Plan(NamedTuple):
    """The frequencies of each range, the ranges, those of them below the bulk, and the atoms."""

    size: int
    ranges: int
    below: int
    atoms: int


def plan_for(policies: int, size: int | None) -> Plan:
    """Many policies have a smooth total, and cost too much to be read at many frequencies."""
    if policies <= 16:
        return Plan(size or 1024, 22, 10, 128)
    if policies <= 512:
        return Plan(size or 256, 12, 3, 32)
    return Plan(size or LEAST_SIZE, 6, 0, 16)


class Spikes(NamedTuple):
    """An atom at zero, and atoms and kinks at ``(first + k) * limit``.

    A kink is the start of an exponential density of the rate ``decay``, with the mass ``kinks[k]``.
    """

    none: Array
    limit: Array
    first: Array
    decay: Array
    atoms: Float[Array, " k"]
    kinks: Float[Array, " k"]

    @property
    def places(self) -> Array:
        return (self.first + jnp.arange(len(self.atoms))) * self.limit

    @property
    def mass(self) -> Array:
        return self.none + self.atoms.sum() + self.kinks.sum()

    def deficit(self, s: Array, origin: Array) -> Array:
        """The mass less the transform, with values measured from the origin."""
        lost = -jnp.expm1(-s[:, None] * (self.places - origin))
        slow = s / (self.decay + s)
        return (
            dot(lost, self.atoms + 0j)
            + (1 - slow) * dot(lost, self.kinks + 0j)
            + slow * self.kinks.sum()
        )

    def survival(self, x: Array) -> Array:
        """For ``x >= 0``. A multiple of the limit but for rounding counts as one."""
        count = len(self.atoms)
        k = jnp.clip(jnp.floor(x / self.limit * (1 + 1e-14)) - self.first, -1, count - 1)
        apart = self.places[:, None] - self.places
        begun = dot(jnp.tril(jnp.exp(-self.decay * jnp.abs(apart))), self.kinks)
        later = jnp.append(jnp.cumsum((self.atoms + self.kinks)[::-1])[::-1], 0)
        index = k.astype(jnp.int32)
        since = jnp.maximum(x - (self.first + k) * self.limit, 0)
        return later[index + 1] + jnp.where(k >= 0, begun[index] * jnp.exp(-self.decay * since), 0)

    def limited_mean(self, x: Array, origin: Array) -> Array:
        """The integral of `survival` from the origin to ``x``."""
        beyond = jnp.maximum(x[..., None] - self.places, 0)
        before = jnp.minimum(x[..., None], self.places) - origin
        return (
            dot(before, self.atoms + self.kinks)
            - dot(jnp.expm1(-self.decay * beyond), self.kinks) / self.decay
        )


class Tables(NamedTuple):
    """What is left of the law without its spikes, as a function of the distance from ``origin``.

    Attributes:
        period: That of the first range.
        values: The survival function, its integral, and an estimate of the first one's error.
        misfit: The error that the severities and the counts bring, relative to the survival.
        power: The index of the tail beyond the end.
    """

    origin: Array
    period: Array
    spikes: Spikes
    values: Float[Array, "3 ranges points"]
    misfit: Array
    power: Array | float = 0.0

    @property
    def end(self) -> Array:
        """The last value that the tables hold."""
        return self.origin + self.period * _RATIO ** (self.values.shape[1] - 1) / 2

    def survival(self, x: Array) -> Array:
        inside = jnp.clip(x, self.origin, self.end)
        found = self._read(0, inside) + self.spikes.survival(inside)
        return jnp.where(x < 0, 1, found * self._beyond(x)[0])

    def limited_mean(self, x: Array) -> Array:
        inside = jnp.clip(x, self.origin, self.end)
        found = self.origin + self._read(1, inside) + self.spikes.limited_mean(inside, self.origin)
        found += self._beyond(x)[1] * jnp.maximum(self._read(0, self.end), 0)
        return jnp.where(x < self.origin, x, found)

    def error(self, x: Array) -> Array:
        """About how far `survival` may be off. Beyond the end it is only a guess."""
        share = jnp.abs(self.survival(x))
        own = jnp.abs(self._read(2, jnp.clip(x, self.origin, self.end)))
        return jnp.where(x > self.end, own + share, own) + self.misfit * jnp.minimum(
            jnp.sqrt(share), 1
        )

    def worst(self) -> Array:
        """The greatest error of any probability."""
        return (
            self.values[2].max() + self.misfit + jnp.abs(self.survival(self.end)) * self._unsure()
        )

    def atom_at(self, x: Array) -> tuple[Array, Array]:
        """The nearest multiple of the limit, and its mass."""
        spikes = self.spikes
        k = lax.stop_gradient(jnp.round(jnp.minimum(x, self.end) / spikes.limit))
        index = jnp.clip(k - spikes.first, 0, len(spikes.atoms) - 1).astype(jnp.int32)
        return k * spikes.limit, jnp.where(index == k - spikes.first, spikes.atoms[index], 0)

    def _powers(self) -> Array:
        """The tail index over the last three octaves."""
        last = self.values.shape[2] - 3
        ends = self.values[0, -1, last], self.values[0, -1, last // 2], self.values[0, -2, last]
        logs = jnp.log(jnp.maximum(jnp.stack(ends), 1e-300))
        return jnp.maximum(jnp.diff(logs) / np.log(2), 0)

    def _unsure(self) -> Array:
        late, early = self._powers()
        return jnp.minimum(jnp.abs(late - early) / (late + 1e-3), 1)

    def _beyond(self, x: Array) -> tuple[Array, Array]:
        """The tail goes on as a power: its ratio to the survival at the end, and its integral."""
        width, index = self.end - self.origin, self.power
        logs = jnp.log(jnp.clip((x - self.origin) / width, 1, 1e150))
        rise = jnp.where(jnp.abs(index - 1) < 1e-9, 1e-9, 1 - index)
        return jnp.exp(-index * logs), width * jnp.expm1(rise * logs) / rise

    def _read(self, table: int, x: Array) -> Array:
        """Cubic interpolation in the finest range that holds ``x``."""
        _, ranges, points = self.values.shape
        place = (x - self.origin) / self.period * 2
        level = jnp.ceil(jnp.log(jnp.maximum(lax.stop_gradient(place), 1)) / np.log(_RATIO))
        level = jnp.minimum(level, ranges - 1)
        place = place / _RATIO**level * (points - 3)
        cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 1, points - 3)
        f, index = place - cell, (level * points + cell).astype(jnp.int32)
        near = self.values[table].ravel().at[index[..., None] + np.arange(-1, 3, dtype=np.int32)]
        a, b, c, d = jnp.moveaxis(near.get(mode="clip", wrap_negative_indices=False), -1, 0)
        if table == 2:
            return jnp.maximum(b, c)
        return (
            b
            + f * (c - b)
            + f * (f - 1) * ((2 - f) * (a - 2 * b + c) + (1 + f) * (b - 2 * c + d)) / 6
        )


def tabulated(portfolio: Portfolio, plan: Plan) -> Tables:
    origin, damping, bulk = portfolio.extent()
    period = jnp.maximum(_DAMPING / damping, 3 * bulk / _RATIO**plan.below)
    spikes = _spikes(portfolio, origin, plan.atoms)
    points, m = _OVERSAMPLING * plan.size, jnp.arange(plan.size)
    share = jnp.arange(points // 2 + 3) / points
    width = max(_WIDTH, plan.size / 64)
    # The second filter passes less, and what it changes is the estimate of the error.
    middles = plan.size - _WIDTHS * width, 0.8 * (plan.size - _WIDTHS * width)
    filters = jnp.stack([erfc((m - middle) / width / 2**0.5) / 2 for middle in middles])
    filters = filters[jnp.array([0, 0, 1])]

    def invert(level: Array) -> Array:
        length = period * _RATIO**level
        s = (_DAMPING + 2j * np.pi * m) / length
        logs = portfolio.log_transform(s) + s * origin
        # The survival function jumps at the origin, so the first range inverts the CDF instead.
        step = jnp.where(level == 0, 1 - spikes.mass, 0)
        rest = (-jnp.expm1(logs) - spikes.deficit(s, origin) - step) / s
        series = jnp.fft.irfft(filters * jnp.stack([rest, rest / s, rest]), points)
        found = series[:, : len(share)] * points / length * jnp.exp(_DAMPING * share)
        # What wraps around is known to first order: the same functions at the next period.
        wrapped = (
            np.exp(-_DAMPING) * jnp.where(level == 0, 2, 1) * found[:2, -1:] * jnp.array([[0], [1]])
        )
        survival, integral = found[:2] - wrapped + step * jnp.stack([1 + 0 * share, share * length])
        noise = (
            jnp.finfo(share.dtype).eps
            * jnp.abs(rest * (4 + jnp.abs(s * origin) * (level == 0))).sum()
            / length
        )
        error = (
            _JUMP * jnp.abs(found[0] - found[2])
            + noise * jnp.exp(_DAMPING * share)
            + 2 * step * np.exp(-_DAMPING)
        )
        error += jnp.pad(jnp.abs(jnp.diff(survival, 4)), 2) * 3 / 128  # of cubic interpolation
        error = jnp.where((level == 0) | (share * 2 * _RATIO > 1 - 4 * _RATIO / points), error, 0)
        # At the origin the truth is known, and a density without a bound is at its roughest.
        known = (level == 0) & (share == 0)
        error, survival = (
            jnp.where(known, jnp.abs(survival - step), error),
            jnp.where(known, step, survival),
        )
        # The difference swings through zero, so each point takes the greatest near it.
        error = lax.reduce_window(
            lax.stop_gradient(error), 0.0, lax.max, (2 * _OVERSAMPLING + 1,), (1,), "SAME"
        )
        return jnp.stack([survival, integral, error])

    values = lax.map(jax.checkpoint(invert), jnp.arange(plan.ranges, dtype=origin.dtype))
    tables = Tables(origin, period, spikes, values.swapaxes(0, 1), _misfit(portfolio, bulk))
    last, noise = values[-1, 0, -3], values[-1, 2, -3:-1].max()
    return tables._replace(power=jnp.where(last > 10 * noise, tables._powers()[0], 50))


def agree(first: Tables, second: Tables) -> bool:
    """Whether tables in NumPy arrays differ, in each range, by less than the first one's error."""
    survival, _, error = np.asarray(first.values)
    allowed = error.max(1, keepdims=True) + first.misfit * np.sqrt(np.abs(survival))
    frames = [(x.origin, x.period, x.spikes.none) for x in (first, second)]
    near = np.allclose(frames[0], frames[1], rtol=1e-6, atol=0)
    return near and bool((np.abs(survival - second.values[0]) <= allowed).all())


def _misfit(portfolio: Portfolio, bulk: Array) -> Array:
    """Errors of a policy count in full for a sum of few claims, and less as more smooth them."""

    def each(frequency: Frequency, severity: Severity) -> Array:
        tiny = 1e-9
        claims = -frequency.log_pgf(jnp.full((1, len(severity.paid)), tiny))[0] / tiny
        own = frequency.misfit() * jnp.minimum(severity.scale() * (1 + jnp.sqrt(claims)) / bulk, 1)
        return claims * severity.misfit(bulk) + own

    # Errors are not smooth across policies, so no weight may be negative.
    sizes = jnp.abs(portfolio.weights)
    weights = sizes * portfolio.weights.sum() / jnp.maximum(sizes.sum(), 1e-300)
    return lax.stop_gradient(portfolio._replace(weights=weights)).over(each, 64)


def _spikes(portfolio: Portfolio, origin: Array, count: int) -> Spikes:
    """Those of the greatest limit. Any numbers leave the law right; these make it smooth."""
    severity = portfolio.severity
    if severity.last is None:
        one, nothing = jnp.ones_like(origin), jnp.zeros(1, origin.dtype)
        return Spikes(jnp.exp(portfolio.log_none()), origin + one, one, one, nothing, nothing)
    limit = jnp.where(severity.limit < severity.whole.high.max(), severity.limit, 0).max()
    limit = jnp.where(limit > 0, limit, origin + 1)
    first = lax.stop_gradient(jnp.maximum(jnp.ceil(origin / limit), 1))
    turns = np.append(np.exp(-2j * np.pi * np.arange(count) / count), 0)[:, None]

    def each(frequency: Frequency, claim: Severity) -> Array:
        own = claim.limit == limit
        u = claim.paid - own * claim.capped * turns
        slope = own * claim.densities[1] * turns - claim.densities[0]
        logs = frequency.log_pgf(u)
        fixed = lax.stop_gradient((frequency, u))
        return jnp.stack([logs, jax.jvp(fixed[0].log_pgf, (fixed[1],), (slope,))[1]])

    logs, slopes = portfolio.over(each, count + 1)
    sums = jnp.exp(logs)
    sums = jnp.stack([sums, lax.stop_gradient(sums) * slopes])
    shift = jnp.exp(2j * np.pi * np.arange(count) * (first % count) / count)
    atoms, jumps = jnp.fft.ifft((sums[:, :-1] - sums[:, -1:]) * shift).real
    spread = lax.stop_gradient((severity.paid - severity.capped).sum())
    decay = jnp.maximum(2 / limit, severity.densities[0].sum() / jnp.maximum(spread, 1e-12))
    decay = lax.stop_gradient(decay)
    return Spikes(jnp.exp(logs[-1].real), limit, first, decay, atoms, jumps / decay)
