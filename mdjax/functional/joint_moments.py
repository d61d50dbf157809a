"""Moments and generating functions of a `Law` of several variables.

Given the phases that link them, the variables are independent. Each expectation is therefore a
matrix for each variable, by first phase and absorbing state, and a product of these.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import einsum, with_value
from mdjax.functional import moments
from mdjax.functional.generating import generating_function
from mdjax.functional.law import Law
from mdjax.functional.quadrature import Scaled
from mdjax.linalg.chain import Chain


def generating(law: Law, x: Array) -> Array:
    """``E[exp(<x, Y>)]``, or for counts ``E[prod_j x_j ** Y_j]``, if there are no transforms."""
    factors = []
    for j, chain in enumerate(law.chains):
        value = generating_function(chain, x[..., j])
        endless = value == jnp.inf
        factors.append(Scaled(jnp.where(endless, value, 0), jnp.where(endless, 1, value)))
    return _expect(law, factors) + law.atom


def at_origin(atom: Array, k: Array) -> Array:
    """What an atom at the origin adds to the moment of these orders."""
    share = jnp.where((k == 0).all(-1), atom, 0)
    return jnp.where((k < 0).any(-1) & (atom > 0), jnp.inf, share)


def moment(law: Law, k: Array, highest: tuple[Any, ...], factorial: bool) -> Array:
    """A cross moment. ``highest`` bounds the orders of each variable, as for `phase_moments`."""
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


def covariance(law: Law) -> Array:
    """Each variable is centred before a product, so that its mean cancels only once."""
    orders = jnp.arange(1, 3, dtype=law.alpha.dtype).reshape(2, *(1,) * len(law.batch_shape))
    start, raw, centred = law.alpha, [], []
    for chain, transform in zip(law.chains, law.transforms, strict=True):
        unshifted = None if transform is None else transform._centred()
        given, fate = moments.phase_moments(chain, orders, unshifted, 2), fates(chain)
        raw.append(jnp.broadcast_to(moments.mix(start, given), (2, *law.batch_shape)))
        # An infinite entry either makes the mean infinite, or belongs to a path never taken.
        centred.append(_finite(given.total()[0]) - _finite(raw[-1][0])[..., None, None] * fate)
        if law.in_series:
            start = einsum("...p,...pc->...c", start, fate)
    if law.in_series:
        cross = einsum("...p,...pq,...qc->...", law.alpha, *centred)[..., None, None]
    else:
        stacked = jnp.concatenate(centred, -1)
        cross = einsum("...p,...pi,...pj->...ij", law.alpha, stacked, stacked)
    first, second = jnp.stack(raw, -1)
    mean, endless = _finite(first), jnp.isinf(first)
    cross += law.atom[..., None, None] * mean[..., None] * mean[..., None, :]
    cross = jnp.where(endless[..., None] | endless[..., None, :], jnp.inf, cross)
    variance = second - mean**2
    variance = with_value(variance, jnp.maximum(variance, 0))
    return jnp.where(np.eye(len(raw), dtype=bool), variance[..., None], cross)


def fates(chain: Chain) -> Array:
    """The chance of each absorbing state from each phase."""
    return einsum("...pq,...qc->...pc", chain.occupation(), chain.exits)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)
