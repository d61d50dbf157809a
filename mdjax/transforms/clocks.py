"""Clocks that are cut from others: one that starts late, and one that changes on the way."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, safe_log
from mdjax.transforms.base import Transform

# Over less than this share of the age, a difference of times would cancel.
_SHORT = 1e-4


class Shifted(Transform):
    """The time that an increasing transform gains from ``age`` to ``age + y``."""

    inner: Any
    age: Array
    _anchor = "age"

    def __check_init__(self) -> None:
        if isinstance(self.age, np.ndarray) and not np.isfinite(self.age).all():
            raise ValueError("age must be finite")

    def to_time(self, y: Any) -> Array:
        short = y < _SHORT * self.age
        near = jnp.where(short, y, 0)
        # Two Gauss points integrate the intensity there.
        points = (self._from_age(near * (0.5 + side / 12**0.5), short) for side in (-1, 1))
        rate = sum(jnp.exp(self.inner.log_intensity(x)) for x in points) / 2
        return jnp.where(short, near * rate, self.inner.to_time(self.age + y) - self._used())

    def log_intensity(self, y: ArrayLike) -> Array:
        return self.inner.log_intensity(self.age + y)

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)
        y = self.inner.from_time(self._used() + time) - self.age
        short = y < _SHORT * self.age
        near = jnp.where(short, time, 0)
        guess = jnp.zeros_like(y)
        for _ in range(3):
            guess = near * jnp.exp(-self.inner.log_intensity(self._from_age(guess / 2, short)))
        return jnp.where(short, guess, y)

    def _from_age(self, y: Array, wanted: Array) -> Array:
        return jnp.where(wanted, self.age + y, 1)

    def _used(self) -> Array:
        begun = (self.age > 0) | self.inner.signed
        return jnp.where(begun, self.inner.to_time(jnp.where(begun, self.age, 1)), 0)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        limit = np.log(jnp.finfo(log_time.dtype).max) / 2
        total = jnp.logaddexp(log_time, jnp.maximum(safe_log(self._used()), -1e30))
        size = self.inner._log_value(total)[0]
        # Far from the age it counts for nothing, and the value may be no float.
        far = size > safe_log(jnp.abs(self.age)) + 40
        time = jnp.exp(jnp.clip(jnp.where(far, -limit, log_time), -limit, limit))
        near = safe_log(self.from_time(time)) + jnp.minimum(log_time + limit, 0)
        return jnp.where(far, size, jnp.minimum(near, limit)), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        power, rate = self.inner._growth()
        return jnp.where(self.age == 0, power, 1), rate

    def _last_time(self) -> Array | None:
        time = self.inner._last_time()
        return None if time is None else time - self._used()

    def _kinks(self) -> Array | None:
        times = self.inner._kinks()
        return None if times is None else jnp.maximum(times - self._used()[..., None], 0)


class Piecewise(Transform):
    """A clock that gains, in each stretch of values, what that stretch's own transform gains.

    Attributes:
        stack: The transforms, each of whose arrays has the stretches on a further first axis.
        changes: The values at which the later stretches begin, filled up with ``inf``. The stack
            is filled up with the last transform.
    """

    stack: Any
    changes: Float[Array, "*batch changes"]
    _anchor = "changes"

    def __check_init__(self) -> None:
        changes = self.changes
        if isinstance(changes, np.ndarray) and not (changes >= 0).all():
            raise ValueError("changes must not be negative")

    def to_time(self, y: Any) -> Array:
        return self._gains(as_float(y)).sum(0)

    def log_intensity(self, y: ArrayLike) -> Array:
        y = as_float(y)

        def own(transform: Transform, first: Array, low: Array, high: Array) -> Array:
            inside = (first | (y > low)) & (y <= high)
            return jnp.where(inside, transform.log_intensity(jnp.where(inside, y, 1)), 0)

        return self._each(own, self.changes).sum(0)

    def from_time(self, time: ArrayLike) -> Array:
        time = as_float(time)

        def own(transform: Transform, first: Array, low: Array, high: Array, at: Array) -> Array:
            inside = (first | (time > low)) & (time <= high)
            gained = jnp.where(inside, time, 0) - jnp.where(inside, low, 0)
            y = transform.from_time(jnp.where(inside, gained + _start(transform, at), _tiny(time)))
            return jnp.where(inside, y, 0)

        y = self._each(own, self._kinks(), self._lows(self.changes)).sum(0)
        return jnp.where(jnp.isnan(time), jnp.nan, y)

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        limit = np.log(jnp.finfo(log_time.dtype).max) / 2
        time = jnp.exp(jnp.minimum(log_time, limit))

        def own(transform: Transform, first: Array, low: Array, high: Array, at: Array) -> Array:
            inside = (first | (time > low)) & (time <= high)
            plain = first | (log_time > limit) | ~inside
            shifted = jnp.where(plain, 1, time - jnp.where(plain, 0, low) + _start(transform, at))
            size = transform._log_value(jnp.where(plain, log_time, jnp.log(shifted)))[0]
            return jnp.where(inside, size, 0)

        return self._each(own, self._kinks(), self._lows(self.changes)).sum(0), jnp.ones(())

    def _growth(self) -> tuple[ArrayLike, ArrayLike]:
        return self._member(0)._growth()[0], self._member(-1)._growth()[1]

    def _last_time(self) -> Array | None:
        if (time := (last := self._member(-1))._last_time()) is None:
            return None
        at = jnp.where(self.changes < jnp.inf, self.changes, 0).max(-1)
        return self.to_time(at) + time - _start(last, at)

    def _kinks(self) -> Array:
        used = self.changes < jnp.inf
        gains = self._gains(jnp.where(used, self.changes, 0).max(-1))
        return jnp.where(used, jnp.moveaxis(gains.cumsum(0)[:-1], 0, -1), jnp.inf)

    def _gains(self, y: Array) -> Array:
        """The time that each stretch has gained by ``y``."""

        def own(transform: Transform, first: Array, low: Array, high: Array) -> Array:
            begun = ~(y <= low)
            end = transform.to_time(jnp.where(begun, jnp.minimum(y, high), 1))
            start = _start(transform, jnp.where(begun, low, 0))
            return jnp.where(begun, end - jnp.where(end == jnp.inf, 0, start), 0)

        return self._each(own, self.changes)

    def _each(self, function: Callable[..., Array], cuts: Array, *more: Array) -> Array:
        """``function(transform, first, low, high, *more)`` for each stretch between the cuts."""
        lows = self._lows(cuts)
        highs = jnp.concatenate([lows[1:], jnp.full_like(lows[:1], jnp.inf)])
        first = jnp.arange(len(lows)) == 0
        return eqx.filter_vmap(function)(self.stack, first, lows, highs, *more)

    @staticmethod
    def _lows(cuts: Array) -> Array:
        cuts = jnp.moveaxis(as_float(cuts), -1, 0)
        return jnp.concatenate([jnp.zeros_like(cuts[:1]), cuts])

    def _member(self, k: int) -> Transform:
        return jax.tree.map(lambda x: x[k] if eqx.is_array(x) else x, self.stack)


def _start(transform: Transform, y: Array) -> Array:
    """The time at the start of a stretch, and zero for the first one and for spare ones."""
    real = (y > 0) & (y < jnp.inf)
    return jnp.where(real, transform.to_time(jnp.where(real, y, 1)), 0)


def _tiny(like: Array) -> float:
    """A time that even a clock which stops will reach."""
    return float(jnp.finfo(like.dtype).eps)
