"""The generalised gamma transform at ``q = 0``, where it has a closed form."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfcx, ndtri
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.transforms.generalized_gamma import GeneralizedGamma
from mdjax.transforms.log_gamma import Logs


class Probit(GeneralizedGamma):
    """The lognormal's cumulative hazard. It ignores ``q``, which must be held at zero."""

    def _logs(self, y: Array) -> tuple[Logs, Array]:
        gap = jnp.log(jnp.where((y == 0) | (y == jnp.inf), 1, y)) - jnp.log(self.scale)
        return _log_hazards(gap / self.sigma), gap

    def _log_value(self, log_time: Array) -> tuple[Array, Array]:
        return jnp.log(self.scale) + self.sigma * _invert(log_time), jnp.ones(())

    def _guess(self, quantiles: np.ndarray, rng: Any) -> Self:
        return replace(super()._guess(quantiles, rng), scale=quantiles[2], q=0.0)


def as_class(cls: type, transform: GeneralizedGamma) -> Any:
    """The same parameters in a `GeneralizedGamma` or a `Probit`."""
    fields = {name: getattr(transform, name) for name in ("scale", "sigma", "q")}
    return replace(object.__new__(cls), **fields)


@jax.custom_jvp
def _log_hazards(w: Array) -> Logs:
    left = w < 0
    # The smaller tail, as its ratio to the density.
    log_ratio = jnp.log(erfcx(jnp.abs(w) / np.sqrt(2)) * np.sqrt(np.pi / 2))
    log_density = -(w**2 + np.log(2 * np.pi)) / 2
    tail = log_density + log_ratio
    early = -jnp.log1p(-jnp.exp(jnp.maximum(tail, -40)))
    log_time = jnp.where(left & (tail < -40), tail, jnp.log(jnp.where(left, early, -tail)))
    return Logs(log_time, jnp.where(left, log_density + early, -log_ratio))


@_log_hazards.defjvp
def _log_hazards_jvp(primals: tuple, tangents: tuple) -> tuple[Logs, Logs]:
    (w,), (dw,) = primals, tangents
    logs = _log_hazards(w)
    return logs, Logs(jnp.exp(logs.hazard - logs.time) * dw, (jnp.exp(logs.hazard) - w) * dw)


@jax.custom_jvp
def _invert(log_time: Array) -> Array:
    """The normal quantile where the tail is a float, and Newton's method from its asymptote."""
    time = jnp.exp(jnp.minimum(log_time, np.log(jnp.finfo(log_time.dtype).max) / 2))
    late = time > np.log(2)
    depth = jnp.where(late, time, jnp.where(log_time < -30, -log_time, -jnp.log(-jnp.expm1(-time))))
    far = jnp.sqrt(2 * depth - jnp.log(4 * np.pi * jnp.maximum(depth, 1)))
    start = jnp.where(late, 1, -1) * jnp.where(depth > 60, far, -ndtri(jnp.exp(-depth)))

    def improve(_: int, w: Array) -> Array:
        logs = _log_hazards(w)
        step = (log_time - logs.time) * jnp.exp(logs.time - logs.hazard)
        # Further out the asymptote is exact, and the step would be a difference of huge numbers.
        return w + jnp.where(depth < 1 / jnp.finfo(w.dtype).eps ** 0.5, step, 0)

    return lax.fori_loop(0, 2, improve, start)


@_invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    w = _invert(*primals)
    logs = _log_hazards(w)
    return w, jnp.exp(logs.time - logs.hazard) * tangents[0]
