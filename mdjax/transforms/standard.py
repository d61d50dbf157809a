"""The six standard transforms."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import (
    ENABLE_X64,
    as_float,
    entry,
    has_x64,
    is_traced,
    numbers,
    replace,
    safe_log,
)
from mdjax.transforms.base import Transform
from mdjax.transforms.elementary import (
    log_expm1_exp,
    log_power,
    log_softplus,
    overflows,
    power,
    safe_exp,
)

Rng = np.random.Generator | None


class Pareto(Transform):
    """``t = log(1 + y / beta)``: a power-law tail.

    Examples:
        >>> round(float(md.transforms.Pareto(2.0).to_time(2.0)), 4)
        0.6931
    """

    beta: Array
    positive = ("beta",)

    def __init__(self, beta: ArrayLike = 1.0) -> None:
        self.beta = _parameter("beta", beta)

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

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, beta=quantiles[2] * _between(rng, 0.1, 10))


class Weibull(Transform):
    """``t = y ** beta``: a stretched or compressed exponential tail.

    Examples:
        >>> round(float(md.transforms.Weibull(2.0).to_time(3.0)), 4)
        9.0
    """

    beta: Array
    positive = ("beta",)

    def __init__(self, beta: ArrayLike = 1.0) -> None:
        self.beta = _parameter("beta", beta)

    def to_time(self, y: Any) -> Array:
        return power(y, self.beta)

    def log_intensity(self, y: ArrayLike) -> Array:
        return jnp.log(self.beta) + log_power(y, self.beta - 1)

    def from_time(self, time: ArrayLike) -> Array:
        return power(time, 1 / self.beta)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_time / self.beta, jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1 / self.beta, 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, beta=_shape(quantiles) * _between(rng, 0.5, 2))


class Lognormal(Transform):
    """``t = log(1 + y) ** gamma``: a lognormal-like tail for ``gamma > 1``.

    Any ``gamma > 0`` is valid. This transform has no scale, so the unit of ``y`` matters.

    Examples:
        >>> round(float(md.transforms.Lognormal(2.0).to_time(1.0)), 4)
        0.4805
    """

    gamma: Array
    positive = ("gamma",)

    def __init__(self, gamma: ArrayLike = 2.0) -> None:
        self.gamma = _parameter("gamma", gamma)

    def to_time(self, y: Any) -> Array:
        return power(jnp.log1p(y), self.gamma)

    def log_intensity(self, y: ArrayLike) -> Array:
        inner = jnp.log1p(y)
        return jnp.log(self.gamma) + log_power(inner, self.gamma - 1) - inner

    def from_time(self, time: ArrayLike) -> Array:
        return jnp.expm1(power(time, 1 / self.gamma))

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_expm1_exp(log_time / self.gamma), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1 / self.gamma, jnp.where(self.gamma < 1, jnp.inf, self.gamma == 1)

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        return replace(self, gamma=_shape(np.log1p(quantiles)) * _between(rng, 0.5, 2))


class Loglogistic(Transform):
    """``t = log(1 + (y / gamma) ** theta)``: a power-law tail with a free shape near zero.

    Examples:
        >>> round(float(md.transforms.Loglogistic(2.0, 3.0).to_time(4.0)), 4)
        2.1972
    """

    gamma: Array
    theta: Array
    positive = ("gamma", "theta")

    def __init__(self, gamma: ArrayLike = 1.0, theta: ArrayLike = 1.0) -> None:
        self.gamma = _parameter("gamma", gamma)
        self.theta = _parameter("theta", theta)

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

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        theta = 1.4 * _shape(quantiles) * _between(rng, 0.5, 2)
        gamma = quantiles[2] * _between(rng, 0.2, 5) ** min(1 / theta, 2)
        return replace(self, gamma=gamma, theta=theta)


class Gompertz(Transform):
    """``t = (exp(beta y) - 1) / beta``: a hazard that grows exponentially.

    Examples:
        >>> round(float(md.transforms.Gompertz(0.5).to_time(2.0)), 4)
        3.4366
    """

    beta: Array
    positive = ("beta",)

    def __init__(self, beta: ArrayLike = 1.0) -> None:
        self.beta = _parameter("beta", beta)

    def to_time(self, y: Any) -> Array:
        exponent = self.beta * y
        over = overflows(exponent)
        return jnp.where(over, jnp.inf, jnp.expm1(jnp.where(over, 0, exponent)) / self.beta)

    def log_intensity(self, y: ArrayLike) -> Array:
        return self.beta * y

    def from_time(self, time: ArrayLike) -> Array:
        return jnp.log1p(self.beta * time) / self.beta

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_softplus(log_time + jnp.log(self.beta)) - jnp.log(self.beta), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, 0.0

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        width = max(quantiles[4] - quantiles[1], quantiles[4] / 20)
        return replace(self, beta=2 / width * _between(rng, 0.2, 5))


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

    def __init__(self, mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, xi: ArrayLike = 0.0) -> None:
        self.mu = _parameter("mu", mu, positive=False)
        self.sigma = _parameter("sigma", sigma)
        self.xi = _parameter("xi", xi, positive=False)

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

    def _guess(self, quantiles: np.ndarray, rng: Rng) -> Self:
        least, low, middle, high, most = quantiles
        spread = (high - low) or (most - least) or abs(middle) or 1.0
        sigma = spread / 3 * _between(rng, 0.5, 2)
        # The ratio of the two halves tells the shape; the support must hold every value.
        skew = np.log((high - middle + 1e-3 * spread) / (middle - low + 1e-3 * spread))
        xi = (skew - 0.45) / 1.55 + np.log(_between(rng, 0.8, 1.25))
        xi = np.clip(xi, -0.8 * sigma / (most - middle + 1e-9 * spread), 2)
        xi = min(xi, 0.8 * sigma / (middle - least + 1e-9 * spread))
        return replace(self, mu=middle, sigma=sigma, xi=xi)


def _parameter(name: str, value: ArrayLike, positive: bool = True) -> Array:
    array = numbers(name, value)
    if not is_traced(array):
        bad = ~np.isfinite(array) | (positive & (array <= 0))
        if bad.any():
            need = "positive and finite" if positive else "finite"
            raise ValueError(f"{entry(name, array, bad)}, but it must be {need}")
        info = np.finfo(jnp.result_type(float))
        if (lost := (abs(array) > info.max) | (positive & (array < info.tiny))).any():
            remedy = "change the unit" if has_x64() else f"change the unit, or {ENABLE_X64}"
            raise ValueError(
                f"{entry(name, array, lost)}, which {info.dtype} cannot hold; {remedy}"
            )
    return as_float(array)


def _between(rng: Rng, low: float, high: float) -> float:
    return 1.0 if rng is None else float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _shape(quantiles: np.ndarray) -> float:
    """The Weibull shape with the same ratio of the 90% to the 10% quantile."""
    return float(np.clip(3.08 / max(np.log(quantiles[3] / quantiles[1]), 1e-9), 0.05, 20))
