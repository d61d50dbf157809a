"""The location and spread of the data, which set the scale of every parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import dot, is_traced
from mdjax.data import Observations
from mdjax.models.base.model import Model
from mdjax.parameters.support import Design, Support

# The rows that one value satisfies count for at most this many times the others.
_MAJORITY = 3


class Majority(NamedTuple):
    """The censored rows, or the counts, that a single value of each variable would satisfy.

    However many they are, they only tell how rare the other rows are, and that no more precisely
    than those rows' number allows: a million units that survive a test say as much as the twenty
    that fail it. Exact zeros in continuous data are among them, since they tell only of the atom.

    Attributes:
        value: That value.
        discount: What one such row counts for.
    """

    value: Float[Array, " d"]
    discount: Float[Array, " d"]

    def worth(self, support: Support, data: Observations) -> Float[Array, " n"]:
        """What each row counts for, per unit of its weight."""
        xp: Any = jnp if is_traced(self, data) else np
        among = _satisfied(support, data, self.value) | at_atom(support, data)
        return xp.where(among, self.discount, 1).min(1)


class Summary(NamedTuple):
    """Moments of the data, in which a `Majority` has only the weight that it counts for.

    Attributes:
        weight: The informative weight, which sets every tolerance and the scale of every step.
        typical: Each variable's geometric mean, or its mean if it may be negative.
        center: The covariates' means.
        spread: Their standard deviations.
        whitening: A matrix ``W`` such that ``(x - center) @ W.T`` has unit covariance.
        total: The whole weight, which sets the rounding error of the objective.
        majority: The rows that count for less than their weight.
        offset: The mean offset.
        opening: The covariates' means at the start of each life, if they change within it.
    """

    weight: Float[Array, ""]
    typical: Float[Array, " d"]
    center: Float[Array, " h"] | None = None
    spread: Float[Array, " h"] | None = None
    whitening: Float[Array, "h h"] | None = None
    total: Float[Array, ""] = None  # type: ignore[assignment]
    majority: Majority = None  # type: ignore[assignment]
    offset: Float[Array, ""] | None = None
    opening: Float[Array, " h"] | None = None

    @property
    def first(self) -> Any:
        """The covariates' means at the start of each life."""
        return self.center if self.opening is None else self.opening

    @property
    def design(self) -> Design:
        """The typical row."""
        return Design(self.center, self.offset)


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
    values = xp.where(signed & usable, y, xp.log(xp.where(signed, 1, y)))

    def summed(columns: Any, weights: Any = data.weights) -> Any:
        if traced:
            return combine(dot(weights, columns.astype(y.dtype)))
        # This makes no copy of a mask, and starts no threads.
        return combine(np.einsum("i,ij->j", weights, columns))

    def typical(weights: Any) -> Any:
        counted = summed(usable, weights)
        mean = summed(values, weights) / xp.where(counted > 0, counted, 1)
        return xp.where(signed, mean, xp.exp(xp.where(signed, 0, mean)))

    weights, middle = data.weights, typical(data.weights)
    majority = _majority(model._support, data, middle, summed)
    if traced or (majority.discount < 1).any():
        worth = majority.worth(model._support, data)
        weights = weights * worth
        # An overwhelming majority may lie anywhere, so it has still less say in the scale.
        middle = typical(weights * worth)
    weight, total = combine(weights.sum()), combine(data.weights.sum())
    summary = Summary(weight, middle, total=total, majority=majority)
    if data.covariates is None:
        return summary

    if data.changes is not None:
        summary = summary._replace(opening=combine(product(weights, data.covariates)) / weight)
    x, offset, shares = data.every_design()
    weights = (weights[:, None] * shares).ravel()
    x = x.reshape(len(weights), x.shape[-1])
    if offset is not None:
        summary = summary._replace(offset=combine(product(weights, offset.ravel())) / weight)
    center = combine(product(weights, x)) / weight
    centred = (x - center) * xp.sqrt(weights / weight)[:, None]
    spread = xp.sqrt(combine((centred**2).sum(0)))
    # A column that is constant in these rows, as in a fold, still shows the rounding of its mean.
    spread = xp.where(spread > 1e-13 * xp.abs(center), spread, xp.maximum(xp.abs(center), 1))
    whitening, ridge = xp.diag(1 / spread), xp.finfo(spread.dtype).eps ** 0.5 * xp.eye(len(center))
    # A covariance has lost half the digits of nearly collinear columns. A second pass finds them.
    for _ in range(2):
        white = product(centred, whitening.T)
        factor = xp.linalg.cholesky(combine(product(white.T, white)) + ridge)
        whitening = product(xp.linalg.inv(factor), whitening)
    return summary._replace(center=center, spread=spread, whitening=whitening)


def _majority(
    support: Support, data: Observations, typical: Any, summed: Callable[[Any], Any]
) -> Majority:
    """The largest among those of the least value, the greatest and a typical one."""
    xp: Any = jnp if is_traced(data) else np
    far = xp.full_like(typical, xp.finfo(np.float32).max)
    ends = (0 * typical, xp.round(typical)) if support.discrete else (-far, typical)
    values, atom = xp.stack([*ends, far]), at_atom(support, data)
    masks = [_satisfied(support, data, value) | atom for value in values]
    sizes, others = xp.stack([summed(m) for m in masks]), xp.stack([summed(~m) for m in masks])
    best = sizes.argmax(0), np.arange(len(typical))
    size, other = sizes[best], others[best]
    many = (other > 0) & (size > _MAJORITY * other)
    return Majority(values[best], xp.where(many, _MAJORITY * other / xp.where(many, size, 1), 1))


def _satisfied(support: Support, data: Observations, value: Any) -> Any:
    """Whether a law with all its mass at ``value`` gives each entry a probability of one."""
    xp: Any = jnp if is_traced(data, value) else np
    y = data.y.reshape(len(data.y), -1)
    exact = y == value if support.discrete else xp.zeros(y.shape, bool)
    if data.censored is None:
        return exact
    inside, censored = y < value, data.censored.reshape(y.shape)
    if data.upper is not None:
        inside &= value <= data.upper.reshape(y.shape)
    return censored & inside | ~censored & exact


def at_atom(support: Support, data: Observations) -> Any:
    zero = data.y == 0 if data.censored is None else (data.y == 0) & ~data.censored
    return zero.reshape(len(zero), -1) & ~(np.array(support.signed) | support.discrete)
