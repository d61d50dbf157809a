"""What the univariate families share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mdjax._arrays import argument, as_float, compiled, entry, is_traced, numbers
from mdjax.functional import summaries
from mdjax.functional.checks import check_batch
from mdjax.functional.generating import expectation, generating_function
from mdjax.functional.law import Law
from mdjax.functional.moments import check_orders, has_closed_moments, moment
from mdjax.models.base.display import outline
from mdjax.models.base.model import Distribution
from mdjax.parameters.support import Support


class Univariate(Distribution):
    """A distribution on the line. Arguments broadcast against the batch axes."""

    @property
    def _support(self) -> Support:
        law = outline(self)
        signed = law.transforms[0] is not None and law.transforms[0].signed
        return Support(law.chains[0].discrete, signed=(signed,))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return eqx.filter_eval_shape(lambda model: model._law().batch_shape, self)

    def _mean_and_variance_beyond(self, entry: Array) -> tuple[Array, Array]:
        return summaries.mean_and_variance_beyond(self._law(), entry)

    def mean(self) -> Array:
        """``E[Y]``, or ``inf`` if there is none.

        Examples:
            >>> round(float(md.PH([1.0], [[-2.0]]).mean()), 9)
            0.5
        """
        return _mean(self)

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
        if not has_closed_moments(next(iter(self._transforms()), None)):
            highest = None
        return evaluate(self, raw_moment, highest, k=order)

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

    def tail_mean(self, q: ArrayLike) -> Array:
        """The mean of the largest share ``1 - q`` of outcomes: TVaR, or expected shortfall.

        With ``v = quantile(q)`` it is ``v + E[max(Y - v, 0)] / (1 - q)``, which equals
        ``E[Y | Y > v]`` unless ``v`` has a mass of its own.

        Examples:
            >>> round(float(md.DPH([1.0], [[0.5]]).tail_mean(0.75)), 9)
            4.0
        """
        return evaluate(self, summaries.tail_mean, q=check_levels(q))


@compiled
def evaluate(model: Univariate, function: Callable[..., Array], *options: Any, **x: Array) -> Array:
    """``function(law, *x, *options)``, compiled, with the model's batch axes."""
    law = model._law()
    shape = check_batch(**{name: value.shape for name, value in x.items()}, model=law.batch_shape)
    return jnp.broadcast_to(function(law, *x.values(), *options), shape)


def generate(law: Law, x: Array) -> Array:
    """The moment or probability generating function."""
    return law.atom + expectation(law.alpha, generating_function(law.chains[0], x)[..., 0])


def raw_moment(law: Law, k: Array, highest: int | None) -> Array:
    rest = moment(law.alpha, law.chains[0], k, law.transforms[0], highest)
    return jnp.where(k == 0, 1, jnp.where((k < 0) & (law.atom > 0), jnp.inf, rest))


@compiled
def _mean(model: Univariate) -> Array:
    law = model._law()
    if law.transforms[0] is None:
        return jnp.sum(law.alpha * law.chains[0].occupation().sum(-1), -1)
    return raw_moment(law, as_float(1), 1)


def check_levels(q: ArrayLike) -> Array:
    levels = numbers("q", q)
    if not is_traced(levels) and (bad := (levels < 0) | (levels > 1)).any():
        raise ValueError(f"{entry('q', levels, bad)}, but it must be a probability, from 0 to 1")
    return as_float(levels)
