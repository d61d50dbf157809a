"""The transform that makes one phase a generalised gamma law."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, replace
from mdjax.transforms.arguments import Rng, between, parameter, weibull_shape
from mdjax.transforms.base import Transform
from mdjax.transforms.elementary import safe_exp, steady_log
from mdjax.transforms.log_gamma import Logs, invert, log_hazards, log_peak
from mdjax.transforms.standard import Loglogistic


class GeneralizedGamma(Transform):
    """``t = -log S(y)``, the cumulative hazard of Prentice's generalised gamma law.

    Under that law ``w = log(y / scale) / sigma`` has a density proportional to
    ``exp(-(exp(q w) - 1 - q w) / q ** 2)``. So one phase of rate 1 is lognormal at ``q = 0``,
    Weibull at ``q = 1`` and gamma at ``q = sigma``. For ``q < 0`` it has a power-law tail of index
    ``1 / (sigma |q|)``. The map is smooth in ``q`` through zero.

    Examples:
        >>> round(float(md.transforms.GeneralizedGamma(2.0, 0.5, 1.0).to_time(6.0)), 4)
        9.0
        >>> round(float(md.transforms.GeneralizedGamma(2.0, 0.5, 0.0).to_time(2.0)), 4)
        0.6931
    """

    scale: Array
    sigma: Array
    q: Array
    positive = ("scale", "sigma")
    _scale_parameters = ("scale",)
    _usual: ClassVar = {"q": 0.3}

    def __init__(self, scale: ArrayLike = 1.0, sigma: ArrayLike = 1.0, q: ArrayLike = 0.0) -> None:
        self.scale = parameter("scale", scale)
        self.sigma = parameter("sigma", sigma)
        self.q = parameter("q", q, positive=False)

    def _logs(self, y: Array) -> tuple[Logs, Array]:
        """`log_hazards` and ``log(y / scale)``, with a stand-in at the ends of the support."""
        y = jnp.where((y == 0) | (y == jnp.inf), 1, y)
        gap = steady_log(y) - steady_log(self.scale)
        return log_hazards(gap / self.sigma, as_float(self.q)), gap

    def to_time(self, y: Any) -> Array:
        y = as_float(y)
        return _exp_inside(self._logs(y)[0].time, y)

    def log_intensity(self, y: ArrayLike) -> Array:
        y, q = as_float(y), lax.stop_gradient(as_float(self.q))
        logs, gap = self._logs(y)
        # For q > 0 the intensity is a power of y at either end.
        power = jnp.where(q > 0, jnp.where(y == 0, q * self.sigma - 1, q - self.sigma), -1)
        level = jnp.where(y == 0, log_peak(q) + 1 / (q * q), -jnp.log(jnp.abs(q)))
        end = jnp.where(power == 0, level, jnp.where(power > 0, jnp.inf, -jnp.inf))
        value = jnp.where((y == 0) | (y == jnp.inf), end, logs.hazard - gap)
        return value - jnp.log(self.sigma) - jnp.log(self.scale)

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)
        log_time = steady_log(jnp.where((time == 0) | (time == jnp.inf), 1, time))
        return _exp_inside(self._log_value(log_time)[0], time)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, (self.scale, self.sigma, self.q)))

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return jnp.log(self.scale) + self.sigma * invert(log_time, as_float(self.q)), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return self.sigma * jnp.maximum(self.q, 0), self.sigma * jnp.maximum(-self.q, 0)

    def _units(self) -> dict[str, Array]:
        return {"q": as_float(np.full(np.shape(self.q), 0.5))}

    def _rough(self) -> Transform:
        return replace(object.__new__(Loglogistic), gamma=self.scale, theta=1.5 / self.sigma)

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        return replace(self, scale=self.scale * jnp.exp(log_factor)), 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        sigma = 1.1 / weibull_shape(quantiles) * between(rng, 0.5, 2)
        least, low, _, high, most = np.log(np.maximum(quantiles / quantiles[2], 1e-300)) / sigma
        # The skew of the logarithms tells q. No value may lie deep in the short tail.
        q = -4.5 * (high + low) / max(high - low, 1e-9) + np.log(between(rng, 0.5, 2))
        q = np.clip(q, -3 / max(-least, 2), 3 / max(most, 2))
        return replace(self, scale=quantiles[2] * np.exp(sigma * q / 3), sigma=sigma, q=q)


def _exp_inside(exponent: Array, argument: Array) -> Array:
    """``exp(exponent)``, as the value of a map that leaves zero and infinity where they are."""
    end = (argument == 0) | (argument == jnp.inf)
    return jnp.where(end, lax.stop_gradient(argument), safe_exp(exponent))
