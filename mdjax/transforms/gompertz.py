"""The Gompertz transform, whose hazard may rise or fall."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, replace
from mdjax.transforms.arguments import Rng, between, or_else, parameter
from mdjax.transforms.base import Transform
from mdjax.transforms.elementary import log_softplus, overflows, safe_exp

# Below this, ratios that are 0 / 0 at beta = 0 are taken from their series.
_SMALL = 1e-2


class Gompertz(Transform):
    """``t = (exp(beta y) - 1) / beta``: a hazard that grows, or falls, exponentially.

    With ``beta < 0`` the time stops at ``-1 / beta``, so some never have the event. The mean is
    then infinite, and ``cure_fraction()`` gives their share.

    Args:
        beta: The rate of growth, of either sign.
        center: Multiplies the time by ``exp(-beta center)``. It is set as `Weibull`'s ``scale`` is.

    Examples:
        >>> round(float(md.transforms.Gompertz(0.5).to_time(2.0)), 4)
        3.4366
    """

    beta: Array
    center: Array | None = None
    _sized = ("beta",)
    _anchor = "center"
    _scale_parameters = ("beta", "S")

    def __init__(self, beta: ArrayLike = 1.0, *, center: ArrayLike | None = None) -> None:
        self.beta = parameter("beta", beta, positive=False)
        self.center = None if center is None else parameter("center", center, positive=False)

    def to_time(self, y: Any) -> Array:
        rising = self.beta > 0
        exponent = self.log_intensity(jnp.where(rising, y, 0))
        over = overflows(exponent)
        y, size = jnp.where(over, 0, y), jnp.where(rising, self.beta, -self.beta)
        small = (size == 0) | (jnp.abs(size * y) < _SMALL)
        near = jnp.where(small & (y < jnp.inf), y, 0) * size
        series = jnp.polyval(as_float(1 / np.cumprod(np.arange(1, 8))[::-1]), -near)
        far = -jnp.expm1(-size * jnp.where(small, 0, y)) / jnp.where(small, 1, size)
        rise = jnp.where(small, jnp.where(small, y, 0) * series, far)
        return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0, exponent)) * rise)

    def log_intensity(self, y: ArrayLike) -> Array:
        return self.beta * (y - or_else(self.center, 0))

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)
        edge = (time == 0) | (time == jnp.inf)
        log_time = jnp.log(jnp.where(edge, 1, time))
        plain, small, z, size = self._regimes(log_time)
        near = safe_exp(plain) * _log_ratio(self.beta, plain, small)
        stopped = (self.beta < 0) & (z >= 0)
        fall = -jnp.log(-jnp.expm1(jnp.where(z < 0, z, -1)))
        far = jnp.where(self.beta > 0, jax.nn.softplus(z), fall) / size
        return jnp.where(edge, time, jnp.where(small, near, jnp.where(stopped, jnp.inf, far)))

    def _regimes(self, log_time: Array) -> tuple[Array, Array, Array, Array]:
        """The log time less the centre, whether ``|beta t|`` is small, its log, and ``|beta|``."""
        plain = log_time + self.beta * or_else(self.center, 0)
        size = jnp.where(self.beta == 0, 1, jnp.abs(self.beta))
        z = plain + jnp.log(size)
        small = (self.beta == 0) | (z < np.log(_SMALL))
        return jnp.where(small, plain, 0), small, jnp.where(small, -1, z), size

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        plain, small, z, size = self._regimes(log_time)
        info = jnp.finfo(z.dtype)
        fall = jnp.log(-jnp.log(-jnp.expm1(jnp.minimum(z, -info.eps))))
        far = jnp.where(self.beta > 0, log_softplus(z), fall) - jnp.log(size)
        # A time that has passed the last one by more than rounding has no value.
        far = jnp.where((self.beta < 0) & (z > info.eps**0.6), np.log(info.max) / 2, far)
        near = plain + jnp.log(_log_ratio(self.beta, plain, small))
        return jnp.where(small, near, far), jnp.ones(())

    def _last_time(self) -> Array:
        beta = jnp.where(self.beta < 0, self.beta, -1)
        return jnp.where(self.beta < 0, jnp.exp(-beta * or_else(self.center, 0)) / -beta, jnp.inf)

    def _anchor_at(self, typical: float | None) -> float:
        return or_else(typical, 0.0)

    def _anchored(self, anchor: Any) -> tuple[Self, Any]:
        moved = or_else(anchor, 0) - or_else(self.center, 0)
        return replace(self, center=anchor), self.beta * moved

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        factor = jnp.exp(log_factor)
        center = None if self.center is None else self.center * factor
        return replace(self, beta=self.beta / factor, center=center), -log_factor

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, jnp.where(self.beta < 0, jnp.inf, 0)

    def _units(self) -> dict[str, Array]:
        return {"beta": jnp.abs(self.beta) + (self.beta == 0)}

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        width = max(quantiles[4] - quantiles[1], quantiles[4] / 20)
        return replace(self, beta=2 / width * between(rng, 0.2, 5))


def _log_ratio(beta: Array, log_time: Array, small: Array) -> Array:
    """``log(1 + w) / w`` at ``w = beta t``, where that is small."""
    ceiling = np.log(jnp.finfo(log_time.dtype).max) - 1
    w = jnp.where(small, beta * jnp.exp(jnp.minimum(log_time, ceiling)), 0)
    return jnp.polyval(as_float(1 / np.arange(9, 0, -1)), -w)
