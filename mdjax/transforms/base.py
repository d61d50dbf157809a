"""The base class of transforms."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import always_compiled, as_float, plain_methods, safe_log, shapes_of, with_value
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
    # A field that is no parameter, and only keeps the time within the range of floats.
    _anchor: ClassVar[str | None] = None
    # What `_stretched` changes, with "S" for the rates. Nothing, if the family has no scale.
    _scale_parameters: ClassVar[tuple[str, ...]] = ()
    # Parameters of either sign whose size is a scale: see `Numbers.sized`.
    _sized: ClassVar[tuple[str, ...]] = ()
    # For real parameters that have no unit, the value that a prior draws them towards.
    _usual: ClassVar[dict[str, float]] = {}

    if not TYPE_CHECKING:
        __getattribute__ = plain_methods

    def __repr__(self) -> str:
        fields = (f"{name}={value}" for name, value in self._shown().items())
        return f"{type(self).__name__}({', '.join(fields)})"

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

        def passed(y: Array) -> Array:
            now = self.to_time(y)
            # A formula has no value beyond the ends of a bounded support.
            return jnp.where(jnp.isnan(now), y > 0, direction * now >= direction * time)

        root = first_true(passed, -top if self.signed else jnp.zeros_like(time), top)
        reached, slope = lax.stop_gradient(jax.jvp(self.to_time, (root,), (jnp.ones_like(root),)))
        inside = (time > 0) & jnp.isfinite(time + root + reached + slope)
        y = jnp.where(inside, root, 0.5)
        # At the root a Newton step changes no value, and makes one more derivative right.
        for _ in range(2):
            reached, slope = jax.jvp(self.to_time, (y,), (jnp.ones_like(y),))
            miss = jnp.where(inside, reached - time, 0)
            y = with_value(y - miss / jnp.where(inside & (slope != 0), slope, 1), y)
        end = lax.stop_gradient(self._end_of_support(root, time))
        return jnp.where(jnp.isnan(time), jnp.nan, jnp.where(inside, y, end))

    def _shown(self) -> dict[str, Any]:
        """The fields, less an anchor that is not set."""
        fields = {f.name: getattr(self, f.name, None) for f in dataclasses.fields(self)}
        return {k: v for k, v in fields.items() if k != self._anchor or v is not None}

    def _end_of_support(self, root: Array, time: Array) -> Array:
        """A root at the end of the floats, or where `to_time` left them, stands for the limit."""
        info = jnp.finfo(root.dtype)
        before = self.to_time(root - 2 * info.eps * jnp.abs(root))
        if self.increasing:
            escaped = (time == jnp.inf) & (before > info.max**0.9)
        else:
            escaped = (time == 0) & (before < info.tiny**0.9)
        root = jnp.where(escaped, jnp.inf, jnp.where(root <= info.min, -jnp.inf, root))
        return jnp.where(jnp.abs(root) <= info.tiny, 0, root)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return shapes_of(_time_at_one, self).shape

    def _log_time_slope(self, y: Array) -> Array:
        """``|d log to_time(y) / dy|``."""
        return jnp.exp(self.log_intensity(y) - jnp.log(self.to_time(y)))

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        """``log |y|`` and the sign of ``y``, also where the time or ``y`` is no longer a float."""
        first, last, power, rate, _ = self._asymptotes()
        early = jnp.minimum(log_time - jnp.log(first), 0)
        time = jnp.exp(jnp.minimum(log_time, np.log(jnp.finfo(log_time.dtype).max) / 2))
        y = self.from_time(jnp.clip(time, first, last))
        beyond = power * early + rate * jnp.maximum(time - last, 0)
        return safe_log(jnp.abs(y)) + beyond, jnp.sign(y)

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        """``b`` and ``c`` where ``|y|`` goes as ``t ** b`` near time zero and ``exp(c t)`` late.

        They decide which moments exist.
        """
        _, _, power, rate, quickens = self._asymptotes()
        return power, jnp.where(quickens, rate * jnp.inf, rate)

    def _asymptotes(self) -> tuple[Array, ...]:
        """The first and last times that can be inverted, and how ``|y|`` grows at them."""
        info = jnp.finfo(jnp.result_type(float))
        small, large = as_float(info.tiny**0.4), as_float(info.max**0.4)
        least = -large if self.signed else small
        first, last = (self.to_time(y) for y in (least, large)[:: 1 if self.increasing else -1])
        first, last = jnp.fmax(first, small), jnp.fmin(last, large)
        # A formula such as log(1 + y) cannot resolve small times.
        resolved = jnp.abs(self.to_time(self.from_time(first)) / first - 1) < info.eps**0.5
        first, last = lax.stop_gradient((jnp.where(resolved, first, info.eps**0.5), last))
        times = jnp.stack([first, 16 * first, last / 4, last / 2, last])
        logs = jnp.log(jnp.maximum(jnp.abs(self.from_time(times)), info.tiny))
        earlier, rate = (logs[3] - logs[2]) * 4 / last, (logs[4] - logs[3]) * 2 / last
        quickens = (jnp.abs(rate) > 1.001 * jnp.abs(earlier)) & (jnp.abs(rate) * last > 1)
        return first, last, (logs[1] - logs[0]) / np.log(16), rate, quickens

    def _last_time(self) -> Array | None:
        """The time at ``y = inf``, if that can be finite."""
        return None

    def _kinks(self) -> Array | None:
        """The times at which the map is not smooth, in rising order on a last axis."""
        return None

    def _centred(self) -> Self:
        """The transform less any shift of ``y``, which a variance would lose digits to."""
        return self

    def _units(self) -> dict[str, Array]:
        """For real parameters, the size of a notable change, where that is not one."""
        return {}

    def _trades(self) -> dict[str, str | None]:
        """The parameters that, moved together, multiply the time by any constant, as `S` can.

        Beside each is the parameter, if any, at whose value zero it need not move.
        """
        return {}

    def _rough(self) -> "Transform":
        """A transform with times of the same order, if there is one that costs much less."""
        return self

    def _anchor_at(self, typical: float | None) -> float | None:
        """The anchor that gives this value a moderate time, or for ``None`` changes nothing."""
        return None

    def _anchored(self, anchor: Any) -> tuple[Self, Any]:
        """With another anchor, and the log of the factor on the rates that keeps the law."""
        return self, 0.0

    def _stretched(self, log_factor: Any) -> tuple[Self, Any]:
        """The same, for the law of the value times ``exp(log_factor)``."""
        raise NotImplementedError

    def _guess(self, quantiles: np.ndarray, rng: np.random.Generator | None) -> Self | None:
        """Parameters for data with these quantiles (0, 10, 50, 90 and 100%), if any are known.

        With ``rng``, a random choice among the plausible ones.
        """
        return None


def log_value(transform: Transform | None, log_time: Array) -> tuple[Array, Array]:
    """`Transform._log_value`, where ``None`` is the identity."""
    return (log_time, jnp.ones(())) if transform is None else transform._log_value(log_time)


def growth(transform: Transform | None) -> tuple[ArrayLike, ArrayLike]:
    """`Transform._growth`, where ``None`` is the identity."""
    return (1.0, 0.0) if transform is None else transform._growth()


def last_time(transform: Transform | None) -> Array | None:
    """`Transform._last_time`, where ``None`` is the identity."""
    return None if transform is None else transform._last_time()


def kinks(transform: Transform | None) -> Array | None:
    """`Transform._kinks`, where ``None`` is the identity."""
    return None if transform is None else transform._kinks()


@always_compiled
def _time_at_one(transform: Transform) -> Array:
    return transform.to_time(as_float(1.0))
