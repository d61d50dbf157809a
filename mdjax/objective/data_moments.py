"""The location and spread of the data, which set the scale of every parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import dot, is_traced
from mdjax.data import Observations
from mdjax.models.base.model import Model


class Summary(NamedTuple):
    """Weighted moments of the data.

    Attributes:
        weight: The total weight.
        typical: Each variable's geometric mean, or its mean if it may be negative.
        center: The covariates' means.
        spread: Their standard deviations.
        whitening: A matrix ``W`` such that ``(x - center) @ W.T`` has unit covariance.
    """

    weight: Float[Array, ""]
    typical: Float[Array, " d"]
    center: Float[Array, " h"] | None = None
    spread: Float[Array, " h"] | None = None
    whitening: Float[Array, "h h"] | None = None


def representatives(model: Model, data: Observations) -> tuple[Any, Any]:
    """A point inside each event, of shape ``(n, d)``, and whether it tells of the scale."""
    xp: Any = jnp if is_traced(data) else np
    signed = np.array(model._support.signed)
    y = data.y.reshape(len(data.y), -1)
    if data.upper is not None:
        upper = data.upper.reshape(y.shape)
        lower = xp.where(y > -np.inf, y, xp.where(signed, upper, 0))
        y = xp.where(xp.isfinite(upper), lower / 2 + upper / 2, y)
    y = model._base_values(y, None if data.offset is None else data.offset[:, None])
    usable = xp.isfinite(y) & (signed | (y > 0))
    return xp.where(usable, y, 1), usable


def summarise(
    model: Model, data: Observations, combine: Callable[[Any], Any] = lambda x: x
) -> Summary:
    """The moments of the data. ``combine`` adds a sum over local rows to those of other hosts."""
    traced = is_traced(data)
    xp: Any = jnp if traced else np
    product: Any = dot if traced else np.matmul
    signed = np.array(model._support.signed)
    y, usable = representatives(model, data)
    weight = combine(data.weights.sum())
    values = xp.where(usable, xp.where(signed, y, xp.log(xp.where(signed, 1, y))), 0)
    counted = combine(product(data.weights, usable.astype(y.dtype)))
    mean = combine(product(data.weights, values)) / xp.where(counted > 0, counted, 1)
    summary = Summary(weight, xp.where(signed, mean, xp.exp(xp.where(signed, 0, mean))))
    if data.covariates is None:
        return summary

    center = combine(product(data.weights, data.covariates)) / weight
    centred = (data.covariates - center) * xp.sqrt(data.weights / weight)[:, None]
    spread = xp.sqrt(combine((centred**2).sum(0)))
    spread = xp.where(spread > 0, spread, 1)
    whitening, ridge = xp.diag(1 / spread), xp.finfo(spread.dtype).eps ** 0.5 * xp.eye(len(center))
    # A covariance has lost half the digits of nearly collinear columns. A second pass finds them.
    for _ in range(2):
        white = product(centred, whitening.T)
        factor = xp.linalg.cholesky(combine(product(white.T, white)) + ridge)
        whitening = product(xp.linalg.inv(factor), whitening)
    return summary._replace(center=center, spread=spread, whitening=whitening)
