"""The generalised gamma transform at ``q = 0``, where it has a closed form."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfcx
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.transforms import GeneralizedGamma
from mdjax.transforms.log_gamma import Logs


class Probit(GeneralizedGamma):
    """The lognormal's cumulative hazard. It ignores ``q``, which must be held at zero."""

    def _logs(self, y: Array) -> tuple[Logs, Array]:
        gap = jnp.log(jnp.where((y == 0) | (y == jnp.inf), 1, y)) - jnp.log(self.scale)
        w, left = gap / self.sigma, gap < 0
        # The smaller tail, as its ratio to the density.
        log_ratio = jnp.log(erfcx(jnp.where(left, -w, w) / np.sqrt(2)) * np.sqrt(np.pi / 2))
        log_density = -(w**2 + np.log(2 * np.pi)) / 2
        tail = log_density + log_ratio
        early = -jnp.log1p(-jnp.exp(jnp.maximum(tail, -40)))
        log_time = jnp.where(left & (tail < -40), tail, jnp.log(jnp.where(left, early, -tail)))
        return Logs(log_time, jnp.where(left, log_density + early, -log_ratio)), gap

    def _guess(self, quantiles: np.ndarray, rng: Any) -> Self:
        return replace(super()._guess(quantiles, rng), scale=quantiles[2], q=0.0)

    def public(self) -> GeneralizedGamma:
        return replace(
            object.__new__(GeneralizedGamma), scale=self.scale, sigma=self.sigma, q=self.q
        )
