"""The values that a wrapped model can take, as NumPyro constraints."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from mdjax.models.base.homogeneous import shows_atom
from mdjax.models.base.model import Distribution
from mdjax.numpyro.bounds import Bounds, signs


class LowerEnds(constraints.Constraint):
    """The lower ends of intervals whose upper ends are given."""

    def __init__(self, lower: Any, upper: Any, censored: Any, is_discrete: bool) -> None:
        self.lower, self.upper, self.censored = lower, upper, censored
        self.is_discrete = is_discrete

    def __call__(self, x: Any) -> Any:
        inside = ((x >= self.lower) | (x == -np.inf)) & (x <= self.upper)
        return inside & (jnp.floor(x) == x) if self.is_discrete else inside

    def feasible_like(self, prototype: Any) -> Any:
        """What a mask puts in place of a hidden value, which must agree with the bounds."""
        censored = self.upper == np.inf if self.censored is None else self.censored
        return jnp.where(censored, self.lower, self.upper) + jnp.zeros(jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        names = ("lower", "upper", "censored")
        return (self.lower, self.upper, self.censored), (names, {"is_discrete": self.is_discrete})

    def __repr__(self) -> str:
        return f"LowerEnds(upper={self.upper})"


def support_of(model: Distribution, bounds: Bounds) -> constraints.Constraint:
    """The support, as one of NumPyro's own constraints wherever there is one that fits."""
    support, atom = model._support, shows_atom(model)
    signed, entry = signs(support), bounds.entry
    if entry is not None or bounds.upper is not None:
        lower = np.where(signed, -np.inf, 0) if entry is None else entry
        if bounds.upper is not None:
            each: Any = LowerEnds(lower, bounds.upper, bounds.censored, support.discrete)
        elif support.discrete:
            each = constraints.integer_greater_than(lower + ((lower > 0) | (not atom)))
        else:
            each = constraints.greater_than_eq(lower)
    elif support.discrete:
        each = constraints.nonnegative_integer if atom else constraints.positive_integer
    elif signed.all():
        each = constraints.real
    else:
        each = constraints.nonnegative if atom else constraints.positive
        if signed.any():
            each = constraints.cat([constraints.real if s else each for s in signed], -1)
    return each if support.variables is None else constraints.independent(each, 1)
