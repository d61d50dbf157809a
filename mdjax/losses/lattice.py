"""The law of a total of whole numbers, by one damped Fourier transform."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot
from mdjax.losses.frequency import Frequency
from mdjax.losses.panels import Survival
from mdjax.losses.portfolio import Portfolio

_DAMPING = 22.0
_BLOCK = 256


class Whole(NamedTuple):
    """The chance that a payment exceeds each whole number, for each of ``n`` policies."""

    above: Float[Array, "size n"]

    @classmethod
    def of(cls, survival: Survival, limit: Array | None, size: int) -> Self:
        def block(values: Array) -> Array:
            return jnp.where(True if limit is None else values < limit, survival(values), 0)

        blocks = lax.map(block, jnp.arange(size, dtype=float).reshape(-1, _BLOCK, 1))
        return cls(blocks.reshape(size, -1))

    @property
    def paid(self) -> Array:
        return self.above[0]

    def scale(self) -> Array:
        return jnp.ones((), self.above.dtype)

    def weights(self, s: Float[Array, " points"]) -> Array:
        return -jnp.expm1(-s[:, None]) * jnp.exp(-s[:, None] * jnp.arange(len(self.above)))

    def deficit(self, s: Array, weights: Array) -> Array:
        return dot(weights, self.above)

    def reach(self) -> Array:
        return len(self.above) * self.scale()

    def integral(self, power: int) -> Array:
        return dot((jnp.arange(len(self.above)) + 0.5) ** power, self.above)


class Lattice(NamedTuple):
    """The chance that the total exceeds each whole number from ``origin`` on."""

    origin: Array
    above: Float[Array, " size"]

    @property
    def end(self) -> Array:
        return self.origin + len(self.above) - 1

    def survival(self, x: Array) -> Array:
        return jnp.where(x < self.origin, 1, jnp.where(x > self.end, 0, self.above[self._place(x)]))

    def limited_mean(self, x: Array) -> Array:
        place, sums = self._place(x), jnp.cumsum(self.above) - self.above
        rest = jnp.minimum(x, self.end) - self.origin - place
        return jnp.where(x < self.origin, x, self.origin + sums[place] + rest * self.above[place])

    def error(self, x: Array) -> Array:
        noise = (
            16 * jnp.finfo(x.dtype).eps * jnp.exp(_DAMPING * self._place(x) / len(self.above) / 2)
        )
        return noise + jnp.abs(self.above[-1]) * jnp.where(x > self.end, 1, np.exp(-_DAMPING))

    def worst(self) -> Array:
        return self.error(self.end + 1)

    def atom_at(self, x: Array) -> tuple[Array, Array]:
        return jnp.round(lax.stop_gradient(x)), jnp.ones_like(x)

    def _place(self, x: Array) -> Array:
        return jnp.clip(
            jnp.floor(lax.stop_gradient(x - self.origin)), 0, len(self.above) - 1
        ).astype(jnp.int32)


def on_lattice(portfolio: Portfolio) -> Lattice:
    """On half as many whole numbers as the severities are known at."""
    size = len(portfolio.severity.above)
    origin, damping, _ = portfolio.extent()
    origin = jnp.where(_DAMPING / size <= damping, jnp.floor(origin), 0)
    s = (_DAMPING + 2j * np.pi * jnp.arange(size // 2 + 1)) / size
    tilt, step = jnp.exp(-_DAMPING * jnp.arange(size) / size), -jnp.expm1(-s)

    def each(frequency: Frequency, claim: Whole) -> Array:
        return frequency.log_pgf(step[:, None] * jnp.fft.rfft(claim.above * tilt[:, None], axis=0))

    logs = portfolio.over(each, size) + s * origin
    return Lattice(origin, (jnp.fft.irfft(-jnp.expm1(logs) / step, size) / tilt)[: size // 2])
