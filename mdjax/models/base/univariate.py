"""What the univariate families share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import (
    always_compiled,
    argument,
    as_float,
    compiled,
    entry,
    is_traced,
    numbers,
    replace,
    shapes_of,
)
from mdjax.functional import summaries
from mdjax.functional.checks import check_batch
from mdjax.functional.generating import expectation, generating_function
from mdjax.functional.law import Law
from mdjax.functional.moments import check_orders, has_closed_moments
from mdjax.models.base.display import outline
from mdjax.models.base.layer import Layer
from mdjax.models.base.model import Distribution
from mdjax.models.base.spare_rows import with_spare_rows
from mdjax.parameters.description import Parameters
from mdjax.parameters.support import Support
from mdjax.survival.remaining import RemainingLaw


class Univariate(Distribution):
    """A distribution on the line. Arguments broadcast against the batch axes."""

    _scalar = True

    @property
    def _support(self) -> Support:
        law = outline(self)
        signed = law.transforms[0] is not None and law.transforms[0].signed
        return Support(law.chains[0].discrete, signed=(signed,))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return shapes_of(_batch_shape_of, self)

    def mean(self) -> Array:
        """``E[Y]``, or ``inf`` if there is none.

        Examples:
            >>> round(float(md.PH([1.0], [[-2.0]]).mean()), 9)
            0.5
        """
        return evaluate(self, summaries.mean)

    def variance(self) -> Array:
        """``E[(Y - E[Y]) ** 2]``, or ``inf`` if there is none.

        Examples:
            >>> round(float(md.DPH([1.0], [[0.5]]).variance()), 9)
            2.0
        """
        return evaluate(self, summaries.variance)

    def moment(self, k: ArrayLike) -> Array:
        """The raw moment ``E[Y ** k]``, or ``inf`` if there is none.

        Args:
            k: Any real orders for a positive continuous variable. Counts, and variables that can
                be negative, need whole orders from 0.

        Examples:
            >>> np.round(md.PH([1.0], [[-2.0]]).moment([1, 2, 3]), 9).tolist()
            [0.5, 0.5, 0.75]
        """
        order, highest = check_orders(k, self._support.discrete, any(self._support.signed))
        closed = has_closed_moments(next(iter(self._transforms()), None))
        highest = highest if closed or self._support.discrete else None
        return evaluate(self, summaries.raw_moment, highest, k=order)

    def hazard(self, y: ArrayLike) -> Array:
        """The density over the survival function; ``P(Y = y) / P(Y >= y)`` at a count or an atom.

        It is zero outside the support.

        Examples:
            >>> round(float(md.PH([0.5, 0.5], [[-1.0, 0.0], [0.0, -3.0]]).hazard(1e12)), 9)
            1.0
        """
        return evaluate(self, summaries.hazard, y=argument("y", y))

    def quantile(self, q: ArrayLike) -> Array:
        """The least ``y`` with ``cdf(y) >= q``; at 0 and 1, the ends of the support.

        It is differentiable in ``q`` and the parameters. The quantiles of a count are floats, since
        they can be infinite.

        Examples:
            >>> md.DPH([1.0], [[0.5]]).quantile([0.5, 0.9, 1.0]).tolist()
            [1.0, 4.0, inf]
        """
        return evaluate(self, summaries.quantile, q=check_levels(q))

    def limited_mean(self, u: ArrayLike) -> Array:
        """``E[min(Y, u)]``.

        Examples:
            >>> round(float(md.PH([1.0], [[-1.0]]).limited_mean(np.log(4))), 9)
            0.75
        """
        return evaluate(self, summaries.limited_mean, u=argument("u", u))

    def stop_loss(self, u: ArrayLike) -> Array:
        """``E[max(Y - u, 0)]``: the net premium of the cover above ``u``.

        Examples:
            >>> round(float(md.PH([1.0], [[-1.0]]).stop_loss(np.log(4))), 9)
            0.25
        """
        return evaluate(self, summaries.stop_loss, u=argument("u", u))

    def cure_fraction(self) -> Array:
        """``P(Y = inf)``, which is zero but for a `Cure` or a falling Gompertz hazard.

        Examples:
            >>> round(float(md.Cure(md.PH.init(2), 0.3).cure_fraction()), 9)
            0.3
        """
        return evaluate(self, _never)

    def remaining(self, u: ArrayLike) -> Any:
        """The law of ``Y - u`` given ``Y > u``: conditional survival, and residual life.

        Args:
            u: The ages reached, which become batch axes. For counts they are whole numbers.

        Returns:
            A model of the same family, where that has such a law.

        Examples:
            >>> lomax = md.IPH(md.PH([1.0], [[-3.0]]), md.transforms.Pareto(1.0))
            >>> np.round(lomax.remaining([0.0, 9.0]).mean(), 6).tolist()
            [0.5, 5.0]
        """
        age = numbers("u", u)
        check_batch(u=age.shape, model=self._batch_shape)
        if not is_traced(age):
            _check_ages(self, age)
        return _remaining(self, as_float(age))

    def _remaining(self, age: Array) -> Any:
        return Remaining(self, age)

    def tail_mean(self, q: ArrayLike) -> Array:
        """The mean of the largest share ``1 - q`` of outcomes: TVaR, or expected shortfall.

        With ``v = quantile(q)`` it is ``v + E[max(Y - v, 0)] / (1 - q)``, which equals
        ``E[Y | Y > v]`` unless ``v`` has a mass of its own.

        Examples:
            >>> round(float(md.DPH([1.0], [[0.5]]).tail_mean(0.75)), 9)
            4.0
        """
        return evaluate(self, summaries.tail_mean, q=check_levels(q))


class Remaining(Layer, Univariate):
    """The law of ``Y - age`` given ``Y > age``, for a ``base`` whose own family lacks it."""

    base: Any
    age: Array

    def __init__(self, base: Any, age: ArrayLike) -> None:
        if not isinstance(base, Univariate):
            raise TypeError(f"base must be a univariate model, got {type(base).__name__}")
        self.base, self.age = base, argument("age", age)

    def moment(self, k: ArrayLike) -> Array:
        if self._support.discrete and not is_traced(k) and np.any(numbers("k", k) > 2):
            raise ValueError("what remains of a MixedPoisson count has moments up to order 2")
        return super().moment(k)

    def _law(self) -> Law:
        return RemainingLaw.of(self.base._law(), self.age)

    def _remaining(self, age: Array) -> Any:
        return replace(self, age=self.age + age)

    @property
    def _support(self) -> Support:
        return Support(self.base._support.discrete)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.base._batch_shape, self.age.shape)

    def _parameters(self) -> Parameters:
        raise TypeError("what remains of this law is not fitted; fit its base, with entry=")


def _check_ages(model: Univariate, age: np.ndarray) -> None:
    support = model._support
    rules = {
        "it must be finite": ~np.isfinite(age),
        "this law has no negative values": (age < 0) & (not support.signed[0]),
        "that of a count must be whole": (age != np.floor(age)) & support.discrete,
    }
    for reason, bad in rules.items():
        if bad.any():
            raise ValueError(f"{entry('u', age, bad)}, but {reason}")
    # Only these laws can end.
    if (support.discrete or support.signed[0]) and not is_traced(logs := model.log_survival(age)):
        ages, bad = np.broadcast_arrays(age, np.asarray(logs) == -np.inf)
        if bad.any():
            raise ValueError(f"{entry('u', ages, bad)}, but no value exceeds it")


@compiled
def _remaining(model: Univariate, age: Array) -> Any:
    return model._remaining(age if model._support.signed[0] else jnp.where(age < 0, jnp.nan, age))


@always_compiled
def _batch_shape_of(model: Univariate) -> tuple[int, ...]:
    return model._law().batch_shape


def _never(law: Law) -> Array:
    return jnp.exp(law.log_above(as_float(np.inf)))


def evaluate(model: Univariate, function: Callable[..., Array], *options: Any, **x: Array) -> Array:
    """``function(law, *x, *options)``, compiled, with the model's batch axes."""
    return with_spare_rows(partial(_summary, function, options, tuple(x)), model, *x.values())


@compiled
def _summary(
    function: Callable[..., Array], options: tuple, names: tuple, model: Univariate, *x: Array
) -> Array:
    law = model._law()
    shape = check_batch(**dict(zip(names, map(jnp.shape, x), strict=True)), model=law.batch_shape)
    return jnp.broadcast_to(function(law, *x, *options), shape)


def generate(law: Law, x: Array) -> Array:
    """The moment or probability generating function."""
    return law.atom + expectation(law.alpha, generating_function(law.chains[0], x)[..., 0])


def check_levels(q: ArrayLike) -> Array:
    levels = numbers("q", q)
    if not is_traced(levels) and (bad := (levels < 0) | (levels > 1)).any():
        raise ValueError(f"{entry('q', levels, bad)}, but it must be a probability, from 0 to 1")
    return as_float(levels)
