"""The standard transforms that have a short formula."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import (
    as_float,
    is_traced,
    replace,
    safe_log,
)
from mdjax.transforms.arguments import Rng, between, or_else, parameter, weibull_shape
from mdjax.transforms.base import Transform
from mdjax.transforms.elementary import (
    log_expm1_exp,
    log_power,
    power,
    safe_exp,
)


class Pareto(Transform):
    """``t = log(1 + y / beta)``: a power-law tail.

    Examples:
        >>> round(float(md.transforms.Pareto(2.0).to_time(2.0)), 4)
        0.6931
    """

    beta: Array
    positive = ("beta",)
    _scale_parameters = ("beta",)

    def __init__(self, beta: ArrayLike = 1.0) -> None:
        self.beta = parameter("beta", beta)

    def to_time(self, y: Any) -> Array:
        return jnp.log1p(y / self.beta)

    def log_intensity(self, y: ArrayLike) -> Array:
        return -self.to_time(y) - jnp.log(self.beta)

    def from_time(self, time: ArrayLike) -> Array:
        return self.beta * jnp.expm1(time)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return jnp.log(self.beta) + log_expm1_exp(log_time), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, 1.0

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        return replace(self, beta=self.beta * jnp.exp(log_factor)), 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, beta=quantiles[2] * between(rng, 0.1, 10))


class Weibull(Transform):
    """``t = y ** beta``: a stretched or compressed exponential tail.

    Args:
        beta: The shape.
        scale: Makes the time ``(y / scale) ** beta``. It is not fitted, since ``S`` holds the
            scale; `fit` sets it only where ``S`` would otherwise leave the range of floats.

    Examples:
        >>> round(float(md.transforms.Weibull(2.0).to_time(3.0)), 4)
        9.0
    """

    beta: Array
    scale: Array | None = None
    positive = ("beta",)
    _anchor = "scale"
    _scale_parameters = ("S",)

    def __init__(self, beta: ArrayLike = 1.0, *, scale: ArrayLike | None = None) -> None:
        self.beta = parameter("beta", beta)
        self.scale = None if scale is None else parameter("scale", scale)

    def to_time(self, y: Any) -> Array:
        return power(y / or_else(self.scale, 1), self.beta)

    def log_intensity(self, y: ArrayLike) -> Array:
        unit = or_else(self.scale, 1)
        return jnp.log(self.beta) - jnp.log(unit) + log_power(y / unit, self.beta - 1)

    def from_time(self, time: ArrayLike) -> Array:
        return or_else(self.scale, 1) * power(time, 1 / self.beta)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_time / self.beta + jnp.log(or_else(self.scale, 1)), jnp.ones(())

    def _anchor_at(self, typical: float | None) -> float:
        return or_else(typical, 1.0)

    def _anchored(self, anchor: Any) -> tuple[Self, Any]:
        return replace(self, scale=anchor), self.beta * jnp.log(
            or_else(anchor, 1) / or_else(self.scale, 1)
        )

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        return self, -self.beta * log_factor

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1 / self.beta, 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, beta=weibull_shape(quantiles) * between(rng, 0.5, 2))


class Lognormal(Transform):
    """``t = log(1 + y) ** gamma``: a lognormal-like tail for ``gamma > 1``.

    Any ``gamma > 0`` is valid. This transform has no scale, so the unit of ``y`` matters.

    Args:
        gamma: The shape.
        unit: Makes the time ``(log(1 + y) / unit) ** gamma``. It is set as `Weibull`'s ``scale``.

    Examples:
        >>> round(float(md.transforms.Lognormal(2.0).to_time(1.0)), 4)
        0.4805
    """

    gamma: Array
    unit: Array | None = None
    positive = ("gamma",)
    _anchor = "unit"

    def __init__(self, gamma: ArrayLike = 2.0, *, unit: ArrayLike | None = None) -> None:
        self.gamma = parameter("gamma", gamma)
        self.unit = None if unit is None else parameter("unit", unit)

    def to_time(self, y: Any) -> Array:
        return power(jnp.log1p(y) / or_else(self.unit, 1), self.gamma)

    def log_intensity(self, y: ArrayLike) -> Array:
        inner, unit = jnp.log1p(y), or_else(self.unit, 1)
        return jnp.log(self.gamma / unit) + log_power(inner / unit, self.gamma - 1) - inner

    def from_time(self, time: ArrayLike) -> Array:
        return jnp.expm1(or_else(self.unit, 1) * power(time, 1 / self.gamma))

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_expm1_exp(log_time / self.gamma + jnp.log(or_else(self.unit, 1))), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        rate = (self.gamma == 1) * or_else(self.unit, 1)
        return 1 / self.gamma, jnp.where(self.gamma < 1, jnp.inf, rate)

    def _anchor_at(self, typical: float | None) -> float:
        return 1.0 if typical is None else np.log1p(typical)

    def _anchored(self, anchor: Any) -> tuple[Self, Any]:
        return replace(self, unit=anchor), self.gamma * jnp.log(
            or_else(anchor, 1) / or_else(self.unit, 1)
        )

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, gamma=weibull_shape(np.log1p(quantiles)) * between(rng, 0.5, 2))


class Loglogistic(Transform):
    """``t = log(1 + (y / gamma) ** theta)``: a power-law tail with a free shape near zero.

    Examples:
        >>> round(float(md.transforms.Loglogistic(2.0, 3.0).to_time(4.0)), 4)
        2.1972
    """

    gamma: Array
    theta: Array
    positive = ("gamma", "theta")
    _scale_parameters = ("gamma",)

    def __init__(self, gamma: ArrayLike = 1.0, theta: ArrayLike = 1.0) -> None:
        self.gamma = parameter("gamma", gamma)
        self.theta = parameter("theta", theta)

    def to_time(self, y: Any) -> Array:
        return jax.nn.softplus(log_power(y / self.gamma, self.theta))

    def log_intensity(self, y: ArrayLike) -> Array:
        rise = log_power(y / self.gamma, self.theta - 1)
        return jnp.log(self.theta / self.gamma) + rise - self.to_time(y)

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)
        return self.gamma * jnp.exp(time / self.theta) * power(-jnp.expm1(-time), 1 / self.theta)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return jnp.log(self.gamma) + log_expm1_exp(log_time) / self.theta, jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1 / self.theta, 1 / self.theta

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        return replace(self, gamma=self.gamma * jnp.exp(log_factor)), 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        theta = 1.4 * weibull_shape(quantiles) * between(rng, 0.5, 2)
        gamma = quantiles[2] * between(rng, 0.2, 5) ** min(1 / theta, 2)
        return replace(self, gamma=gamma, theta=theta)


class GEV(Transform):
    """``t = (1 + xi (y - mu) / sigma) ** (-1 / xi)``: extreme-value tails, on the whole line.

    At ``xi = 0`` it is ``exp(-(y - mu) / sigma)``. The map decreases, so the CDF of ``y`` is the
    survival function of the phase-type time.

    Examples:
        >>> round(float(md.transforms.GEV(0.0, 1.0, 0.5).to_time(2.0)), 4)
        0.25
    """

    mu: Array
    sigma: Array
    xi: Array
    positive = ("sigma",)
    increasing = False
    signed = True
    _scale_parameters = ("mu", "sigma")
    _usual: ClassVar = {"xi": 0.0}

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, xi: ArrayLike = 0.0) -> None:
        self.mu = parameter("mu", mu, positive=False)
        self.sigma = parameter("sigma", sigma)
        self.xi = parameter("xi", xi, positive=False)

    def _log_time(self, y: ArrayLike) -> tuple[Array, Array]:
        z = (y - self.mu) / self.sigma
        x = self.xi * z
        outside, small = x <= -1, jnp.abs(x) < 1e-2
        near, far = jnp.where(small, x, 0), jnp.where(outside | small, 1, x)
        series = jnp.polyval(as_float(1 / np.arange(9, 0, -1)), -near)
        return -z * jnp.where(small, series, jnp.log1p(far) / far), outside

    def to_time(self, y: Any) -> Array:
        log_time, outside = self._log_time(y)
        return jnp.where(outside, jnp.where(self.xi > 0, jnp.inf, 0), safe_exp(log_time))

    def log_intensity(self, y: ArrayLike) -> Array:
        log_time, outside = self._log_time(y)
        return jnp.where(outside, -jnp.inf, (1 + self.xi) * log_time - jnp.log(self.sigma))

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)
        edge = (time == 0) | (time == jnp.inf)
        inner = self._from_gumbel(-jnp.log(jnp.where(edge, 1, time)))
        side = jnp.where(time == 0, 1, -1)
        bounded = side * self.xi < 0
        end = self.mu - self.sigma / jnp.where(bounded, self.xi, 1)
        return jnp.where(edge, jnp.where(bounded, end, side * jnp.inf), inner)

    def _from_gumbel(self, gumbel: Array) -> Array:
        x = self.xi * gumbel
        small = jnp.abs(x) < 1e-2
        near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
        series = jnp.polyval(as_float(1 / np.cumprod(np.arange(1, 8))[::-1]), near)
        return self.mu + self.sigma * gumbel * jnp.where(small, series, jnp.expm1(far) / far)

    def _log_time_slope(self, y: Array) -> Array:
        return 1 / (self.sigma + self.xi * (y - self.mu))

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        # Past this exponent, y is a pure power of the time.
        excess = jnp.maximum(-self.xi * log_time - np.log(jnp.finfo(log_time.dtype).max) / 3, 0)
        limit = -np.log(jnp.finfo(log_time.dtype).max) / 3 / jnp.where(excess > 0, self.xi, 1)
        y = self._from_gumbel(-jnp.where(excess > 0, limit, log_time))
        return safe_log(jnp.abs(y)) + excess, jnp.sign(y)

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return -jnp.maximum(self.xi, 0), 0.0

    def _centred(self) -> Self:
        return replace(self, mu=jnp.zeros_like(self.mu))

    def _units(self) -> dict[str, Array]:
        return {"mu": self.sigma, "xi": jnp.full_like(self.xi, 0.5)}

    def _trades(self) -> dict[str, str | None]:
        # c t is the map with mu + sigma (c^xi - 1) / xi and sigma c^xi.
        return {"mu": None, "sigma": "xi"}

    def _anchored(self, anchor: Any) -> tuple[Self, Any]:
        """The anchor is ``mu`` itself. One that has no time leaves a mere start, at that place."""
        if anchor is None:
            return self, 0.0
        log_time, outside = self._log_time(anchor)
        usable = ~outside & (jnp.abs(log_time) < np.log(jnp.finfo(log_time.dtype).max) / 4)
        sigma = self.sigma + jnp.where(usable, self.xi * (anchor - self.mu), 0)
        return replace(self, mu=anchor, sigma=sigma), jnp.where(usable, log_time, 0)

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        factor = jnp.exp(log_factor)
        return replace(self, mu=self.mu * factor, sigma=self.sigma * factor), 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        least, low, middle, high, most = quantiles
        spread = (high - low) or (most - least) or abs(middle) or 1.0
        sigma = spread / 3 * between(rng, 0.5, 2)
        # The ratio of the two halves tells the shape; the support must hold every value.
        skew = np.log((high - middle + 1e-3 * spread) / (middle - low + 1e-3 * spread))
        xi = (skew - 0.45) / 1.55 + np.log(between(rng, 0.8, 1.25))
        xi = np.clip(xi, -0.8 * sigma / (most - middle + 1e-9 * spread), 2)
        xi = min(xi, 0.8 * sigma / (middle - least + 1e-9 * spread))
        # A fit may hold mu, so it stays wherever it is among the data.
        mu = self.mu if not is_traced(self.mu) and least <= self.mu <= most else middle
        return replace(self, mu=mu, sigma=sigma + xi * (mu - middle), xi=xi)
