"""Moments and generating functions of the multivariate families with a density.

Given the phases that link them, the variables are independent. Each expectation is therefore a
matrix for each variable, by first phase and absorbing state, and a product of these.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import as_float, compiled, einsum, replace
from mdjax.functional.law import Law
from mdjax.linalg.chain import Chain
from mdjax.models import moments
from mdjax.models.base import Distribution
from mdjax.models.dph import DPH
from mdjax.models.generating import generating_function
from mdjax.models.homogeneous import Started
from mdjax.models.multivariate import Generating, Multivariate
from mdjax.models.ph import PH
from mdjax.models.quadrature import Scaled


class Joint(Multivariate, Distribution):
    """A multivariate family with a density."""

    @compiled
    def _mean(self) -> Array:
        return self._each("mean")

    @compiled
    def _covariance(self) -> Array:
        return _covariance(self._law(), self._each("variance"))

    def _moment(self, k: Any, factorial: bool) -> Array:
        discrete, _, signed, _ = self._support
        moments.check_orders(k, discrete, signed)
        highest = [moments.check_orders(k[..., j], discrete)[1] for j in range(len(signed))]
        return _moment(self, as_float(k), tuple(highest), factorial)

    def _each(self, method: str) -> Array:
        values = [getattr(self._marginal(j), method)() for j in range(self._variables)]
        return jnp.stack([jnp.broadcast_to(x, self._batch_shape) for x in values], -1)


class LinkedChains(Started, Joint, Generating):
    """A multivariate family with a density and no transforms."""

    @compiled
    def _generating(self, x: Array) -> Array:
        law, factors = self._law(), []
        for j, chain in enumerate(law.chains):
            value = generating_function(chain, x[..., j])
            endless = value == jnp.inf
            factors.append(Scaled(jnp.where(endless, value, 0), jnp.where(endless, 1, value)))
        return _expect(law, factors) + law.atom

    def _univariate(self, alpha: Array, chain: Chain, ties: Any = None) -> PH | DPH:
        """The absorption time of a chain with this start and the model's atom."""
        fields = dict.fromkeys(("alpha", "S", "_atom", "_exits", "_ties"))
        blank = replace(object.__new__(DPH if chain.discrete else PH), **fields, expm=chain.kind)
        chain = Chain(chain.S, chain.exits.sum(-1, keepdims=True), chain.kind)
        return replace(blank._rebuilt((alpha, self._atom_mass(), chain)), _ties=ties)


def at_origin(atom: Array, k: Array) -> Array:
    """What an atom at the origin adds to the moment of these orders."""
    share = jnp.where((k == 0).all(-1), atom, 0)
    return jnp.where((k < 0).any(-1) & (atom > 0), jnp.inf, share)


@compiled
def _moment(model: Joint, k: Array, highest: tuple[Any, ...], factorial: bool) -> Array:
    law = model._law()
    factors = [
        moments.factorial_moments(chain, k[..., j], highest[j])
        if factorial
        else moments.phase_moments(chain, k[..., j], law.transforms[j], highest[j])
        for j, chain in enumerate(law.chains)
    ]
    return _expect(law, factors) + at_origin(law.atom, k)


def _expect(law: Law, factors: Sequence[Scaled]) -> Array:
    link = moments.in_series if law.in_series else moments.product
    return moments.mix(law.alpha, functools.reduce(link, factors))


def _covariance(law: Law, variances: Array) -> Array:
    """Each variable is centred before the product, so that a large mean cancels only once."""
    one, means, centred = jnp.ones((), law.alpha.dtype), [], []
    start = law.alpha
    for chain, transform in zip(law.chains, law.transforms, strict=True):
        first, fate = moments.phase_moments(chain, one, transform, 1), fates(chain)
        means.append(jnp.broadcast_to(moments.mix(start, first), law.batch_shape))
        # An infinite entry either makes the mean infinite, or belongs to a path never taken.
        centred.append(_finite(first.total()) - _finite(means[-1])[..., None, None] * fate)
        if law.in_series:
            start = einsum("...p,...pc->...c", start, fate)
    mean = jnp.stack(means, -1)
    if law.in_series:
        cross = einsum("...p,...pq,...qc->...", law.alpha, *centred)[..., None, None]
    else:
        stacked = jnp.concatenate(centred, -1)
        cross = einsum("...p,...pi,...pj->...ij", law.alpha, stacked, stacked)
    cross += law.atom[..., None, None] * _finite(mean)[..., None] * _finite(mean)[..., None, :]
    cross = jnp.where(jnp.isinf(mean[..., None]) | jnp.isinf(mean[..., None, :]), jnp.inf, cross)
    return jnp.where(np.eye(len(means), dtype=bool), variances[..., None], cross)


def fates(chain: Chain) -> Array:
    """The chance of each absorbing state from each phase."""
    return einsum("...pq,...qc->...pc", chain.occupation(), chain.exits)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)
