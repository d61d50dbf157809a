"""The values that a wrapped model can take, as NumPyro constraints."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from mdjax._arrays import is_traced
from mdjax.models.base.homogeneous import shows_atom
from mdjax.models.base.model import Distribution
from mdjax.numpyro.bounds import Bounds, signs


class LowerEnds(constraints.Constraint):
    """The lower ends of intervals whose upper ends are given."""

    def __init__(self, lower: Any, upper: Any, censored: Any, is_discrete: bool) -> None:
        self.lower, self.upper, self.censored = lower, upper, censored
        self.is_discrete = is_discrete

    def __call__(self, x: Any) -> Any:
        inside = ((x >= self.lower) | (x == -np.inf) | (x == 0)) & (x <= self.upper)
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
    support = model._support
    signed, entry = signs(support), bounds.entry
    lower: Any = np.where(signed, -np.inf, 0)
    xp: Any = jnp if is_traced(bounds) else np
    if bounds.upper is not None:
        lower = lower if entry is None else xp.maximum(entry, lower)
        each: Any = LowerEnds(lower, bounds.upper, bounds.censored, support.discrete)
    elif entry is not None:
        # Only a censored value can be a count that equals its entry, or the atom at entry zero.
        exact = True if bounds.censored is None else ~bounds.censored
        if support.discrete:
            each = constraints.integer_greater_than(xp.maximum(entry + exact, 0))
        else:
            lower, beyond = xp.maximum(entry, lower), exact & ~signed & (entry == 0)
            each = constraints.greater_than_eq(xp.where(beyond, np.finfo(entry.dtype).tiny, lower))
    elif support.discrete:
        # NumPyro's wrappers give no mass outside this set, even those that add some at zero.
        each = constraints.nonnegative_integer
    elif signed.all():
        each = constraints.real
    else:
        each = constraints.nonnegative if shows_atom(model) else constraints.positive
        if signed.any():
            each = constraints.cat([constraints.real if s else each for s in signed], -1)
    return each if support.variables is None else constraints.independent(each, 1)
