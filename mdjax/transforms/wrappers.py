"""The transforms of a regression's rows: another one, with its time or its value multiplied."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, replace
from mdjax.transforms.base import Transform, growth, kinks, last_time, log_value


class Wrapper(Transform):
    """A transform around another, for which ``None`` is the identity."""

    inner: Any

    @property
    def increasing(self) -> bool:  # type: ignore[override]
        return self.inner is None or self.inner.increasing

    @property
    def signed(self) -> bool:  # type: ignore[override]
        return self.inner is not None and self.inner.signed

    def _centred(self) -> Self:
        return self if self.inner is None else replace(self, inner=self.inner._centred())

    def _last_time(self) -> Array | None:
        return last_time(self.inner)

    def _kinks(self) -> Array | None:
        return kinks(self.inner)


class Accelerated(Wrapper):
    """Another transform, or the identity, with its time multiplied by ``exp(log_rate)``."""

    log_rate: Array

    def __check_init__(self) -> None:
        if isinstance(self.log_rate, np.ndarray) and np.isnan(self.log_rate).any():
            raise ValueError("log_rate holds NaN")

    def to_time(self, y: Any) -> Array:
        return _faster(y if self.inner is None else self.inner.to_time(y), self.log_rate)

    def log_intensity(self, y: ArrayLike) -> Array:
        inner = jnp.zeros_like(as_float(y)) if self.inner is None else self.inner.log_intensity(y)
        return inner + self.log_rate

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time) * jnp.exp(-self.log_rate)
        return time if self.inner is None else self.inner.from_time(time)

    def _log_time_slope(self, y: Array) -> Array:
        return 1 / y if self.inner is None else self.inner._log_time_slope(y)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return log_value(self.inner, log_time - self.log_rate)

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        power, rate = growth(self.inner)
        return power, rate * jnp.exp(-self.log_rate)

    def _last_time(self) -> Array | None:
        time = last_time(self.inner)
        return None if time is None else _faster(time, self.log_rate)

    def _kinks(self) -> Array | None:
        times = kinks(self.inner)
        return None if times is None else _faster(times, self.log_rate[..., None])


class Stretched(Wrapper):
    """Another transform, for values that are multiplied by ``exp(log_scale)``."""

    log_scale: Array

    def __check_init__(self) -> None:
        if isinstance(self.log_scale, np.ndarray) and np.isnan(self.log_scale).any():
            raise ValueError("log_scale holds NaN")

    def to_time(self, y: Any) -> Array:
        return self.inner.to_time(y * jnp.exp(-self.log_scale))

    def log_intensity(self, y: ArrayLike) -> Array:
        return self.inner.log_intensity(y * jnp.exp(-self.log_scale)) - self.log_scale

    def from_time(self, time: ArrayLike) -> Array:
        return _faster(self.inner.from_time(time), self.log_scale)

    def _log_time_slope(self, y: Array) -> Array:
        shrink = jnp.exp(-self.log_scale)
        return self.inner._log_time_slope(y * shrink) * shrink

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        size, sign = self.inner._log_value(log_time)
        return size + self.log_scale, sign

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return self.inner._growth()


def _faster(x: Array, log_factor: Array) -> Array:
    """``x * exp(log_factor)``, with a gradient that an infinite ``x`` does not spoil."""
    endless = jnp.isinf(x)
    return jnp.where(endless, x, jnp.where(endless, 0, x) * jnp.exp(log_factor))
