"""The base class of transforms."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, safe_log, with_value
from mdjax.transforms.roots import first_true


class Transform(eqx.Module):
    """A monotone map from a value ``y`` to phase-type time.

    A subclass needs only `to_time`. Its float and array fields are the parameters that `fit`
    estimates; mark any other with ``equinox.field(static=True)``. Giving `from_time` or
    `log_intensity` as well makes them faster.

    Attributes:
        positive: The names of the fields that must stay positive.
        increasing: Set this to ``False`` if `to_time` decreases.
        signed: Set this to ``True`` if ``y`` may be negative.

    Examples:
        >>> class Root(md.transforms.Transform):
        ...     scale: float = 2.0
        ...     positive = ("scale",)
        ...     def to_time(self, y):
        ...         return jnp.sqrt(y / self.scale)
        >>> round(float(Root().from_time(3.0)), 9)
        18.0
    """

    positive: ClassVar[tuple[str, ...]] = ()
    increasing: ClassVar[bool] = True
    signed: ClassVar[bool] = False

    @abc.abstractmethod
    def to_time(self, y: Any) -> Array:
        """The phase-type time at ``y``, entry by entry. It covers every time from 0 to infinity."""

    def log_intensity(self, y: ArrayLike) -> Array:
        """``log |d to_time(y) / dy|``."""
        y = as_float(y)
        return safe_log(jnp.abs(jax.jvp(self.to_time, (y,), (jnp.ones_like(y),))[1]))

    def from_time(self, time: ArrayLike) -> Array:
        """The ``y`` at which `to_time` equals ``time``."""
        time = as_float(time)
        time = jnp.broadcast_to(time, jnp.broadcast_shapes(time.shape, self._batch_shape))
        direction = 1 if self.increasing else -1
        top = jnp.full_like(time, jnp.inf)
        root = first_true(
            lambda y: direction * self.to_time(y) >= direction * time,
            -top if self.signed else jnp.zeros_like(time),
            top,
        )
        inside = (time > 0) & jnp.isfinite(root)
        y = jnp.where(inside, root, 1)
        # At the root a Newton step changes no value, and makes one more derivative right.
        for _ in range(2):
            reached, slope = jax.jvp(self.to_time, (y,), (jnp.ones_like(y),))
            miss = jnp.where(inside, reached - time, 0)
            y = with_value(y - miss / jnp.where(inside & (slope != 0), slope, 1), y)
        if self.increasing and not self.signed:
            root = jnp.where(root <= jnp.finfo(root.dtype).tiny, 0, root)
        return jnp.where(jnp.isnan(time), jnp.nan, jnp.where(inside, y, lax.stop_gradient(root)))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(lambda: self.to_time(as_float(1.0))).shape

    def _units(self) -> dict[str, Array]:
        """For real parameters, the size of a notable change, where that is not one."""
        return {}

    def _guess(self, quantiles: np.ndarray, rng: np.random.Generator | None) -> Self | None:
        """Parameters for data with these quantiles (0, 10, 50, 90 and 100%), if any are known.

        With ``rng``, a random choice among the plausible ones.
        """
        return None


class Accelerated(Transform):
    """Another transform, or the identity, with its time multiplied by ``exp(log_rate)``."""

    inner: Transform | None
    log_rate: Array

    @property
    def increasing(self) -> bool:  # type: ignore[override]
        return self.inner is None or self.inner.increasing

    @property
    def signed(self) -> bool:  # type: ignore[override]
        return self.inner is not None and self.inner.signed

    def to_time(self, y: Any) -> Array:
        time = y if self.inner is None else self.inner.to_time(y)
        endless = time == jnp.inf
        return jnp.where(endless, jnp.inf, jnp.where(endless, 0, time) * jnp.exp(self.log_rate))

    def log_intensity(self, y: ArrayLike) -> Array:
        inner = jnp.zeros_like(as_float(y)) if self.inner is None else self.inner.log_intensity(y)
        return inner + self.log_rate

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time) * jnp.exp(-self.log_rate)
        return time if self.inner is None else self.inner.from_time(time)
