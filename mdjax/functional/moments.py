"""Moments from each starting phase, split by absorbing state.

Chains that share their first phase have the cross moment ``mix(alpha, product(m1, m2))``. Chains in
series have ``mix(alpha, in_series(m1, m2))``. The atom adds its mass if every order is zero.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from mdjax._arrays import as_float, compiled, dot, entry, is_traced, numbers
from mdjax.functional.quadrature import Scaled, integrate
from mdjax.linalg.chain import Chain
from mdjax.transforms import Transform, Weibull
from mdjax.transforms.wrappers import Accelerated, Stretched

# The highest whole orders, when they are concrete and when they are traced.
_HIGHEST = 1024
_HIGHEST_TRACED = 64


def check_orders(k: Any, discrete: bool, signed: Any = False) -> tuple[Array, int | None]:
    """Orders as an array, and a bound on them if all are whole: ``highest`` for `phase_moments`."""
    k = numbers("k", k)
    if is_traced(k):
        return k, _HIGHEST_TRACED if discrete else None
    if (bad := np.isinf(k)).any():
        raise ValueError(f"{entry('k', k, bad)}, but the order of a moment must be finite")
    whole = np.isnan(k) | (k >= 0) & (k == np.floor(k))
    if (bad := ~whole & (np.asarray(signed) | discrete)).any():
        law = "a count" if discrete else "a variable that can be negative"
        raise ValueError(
            f"{entry('k', np.broadcast_to(k, bad.shape), bad)}, but the moments of {law} need "
            "whole orders from 0"
        )
    if discrete and (bad := k > _HIGHEST).any():
        raise ValueError(f"{entry('k', k, bad)}, but the highest order is {_HIGHEST:,}")
    highest = int(np.nan_to_num(k).max(initial=4))
    usable = whole.all() and highest <= _HIGHEST
    return as_float(k), 1 << (highest - 1).bit_length() if usable else None


@compiled
def phase_moments(
    chain: Chain, k: Array, transform: Transform | None = None, highest: int | None = None
) -> Scaled:
    """``E_i[Y ** k; absorbed in j]``, of shape ``(*batch, p, c)``, where ``k`` has batch axes.

    ``Y`` is the absorption time, through the transform if there is one. ``highest`` promises
    whole orders up to it, which have closed forms; discrete time needs it.
    """
    if chain.discrete:
        return _raw_from_factorial(chain, k, highest or _HIGHEST_TRACED)
    transform, log_scale = without_scale(transform)
    if log_scale is not None:
        log_scale = (k * log_scale)[..., None, None]
        fixed = lax.stop_gradient(log_scale)
        scale = Scaled(fixed, jnp.exp(log_scale - fixed))
        return product(phase_moments(chain, k, transform, highest), scale)
    if transform is None and highest is not None:
        return factorial_moments(chain, k, highest)
    p, c = chain.exits.shape[-2:]
    batch = (1,) * len(_batch(chain, k, transform))
    starts = jnp.eye(p, dtype=k.dtype).reshape(p, 1, *batch, p)
    result = integrate(starts, chain, transform, k, column=jnp.arange(c).reshape(c, *batch))
    return Scaled(*(jnp.moveaxis(x, (0, 1), (-2, -1)) for x in jnp.broadcast_arrays(*result)))


def factorial_moments(chain: Chain, k: Array, highest: int) -> Scaled:
    """``k! (S U)^(k - 1) U`` times the absorption chances; in continuous time, the raw moments."""
    orders = jnp.arange(highest + 1, dtype=k.dtype)
    return _weigh_orders(chain, k, jnp.where(k[..., None] == orders, 0.0, -jnp.inf))


def moment(
    alpha: Array, chain: Chain, k: Array, transform: Transform | None, highest: int | None
) -> Array:
    """``E[Y ** k]`` less the atom's share, by whichever way evaluates fewer densities."""
    closed = chain.discrete or (has_closed_moments(transform) and highest is not None)
    scaled = without_scale(transform)[1] is not None
    if closed or scaled or many_starts(alpha, chain, k, transform):
        return mix(alpha, phase_moments(chain, k, transform, highest))
    return integrate(alpha, chain, transform, k).total()


def without_scale(transform: Transform | None) -> tuple[Transform | None, Array | None]:
    """Take out whatever only scales the value, so that all rows share the rest."""
    if isinstance(transform, Stretched):
        inner, more = without_scale(transform.inner)
        return inner, transform.log_scale + (0 if more is None else more)
    if isinstance(transform, Accelerated) and isinstance(transform.inner, Weibull | None):
        shape = 1 if transform.inner is None else transform.inner.beta
        return transform.inner, -transform.log_rate / shape
    return transform, None


def has_closed_moments(transform: Transform | None) -> bool:
    """Whether whole orders need no integral. If not, one compiled function serves every order."""
    return transform is None or (isinstance(transform, Accelerated) and transform.inner is None)


def many_starts(alpha: Array, chain: Chain, k: Array, transform: Transform | None) -> bool:
    """Whether more starting laws share the other parameters than there are phases."""
    batch = _batch(chain, k, transform)
    rows = math.prod(jnp.broadcast_shapes(alpha.shape[:-1], batch))
    return rows > alpha.shape[-1] * math.prod(batch)


def mix(alpha: Float[Array, "*batch p"], moments: Scaled) -> Float[Array, "*batch"]:
    """The moment from a random first phase, summed over absorbing states."""
    return _apply(alpha[..., None, :], moments).total().sum((-2, -1))


def product(a: Scaled, b: Scaled) -> Scaled:
    """The product, entry by entry."""
    return Scaled(a.log_size + b.log_size, a.value * b.value)


def in_series(first: Scaled, second: Scaled) -> Scaled:
    """The matrix product: the second chain starts in the state that absorbed the first."""
    log_size = first.log_size[..., None] + second.log_size[..., None, :, :]
    return _add(log_size, first.value[..., None] * second.value[..., None, :, :], -2)


def _batch(chain: Chain, k: Array, transform: Transform | None) -> tuple[int, ...]:
    own = () if transform is None else transform._batch_shape
    return jnp.broadcast_shapes(chain.S.shape[:-2], chain.exits.shape[:-2], k.shape, own)


def _apply(matrix: Array, moments: Scaled) -> Scaled:
    return in_series(Scaled(jnp.zeros_like(matrix), matrix), moments)


def _add(log_size: Array, value: Array, axis: int) -> Scaled:
    """The sum along an axis, in which a zero value outweighs an infinite size."""
    sizes = jnp.where(value == 0, -jnp.inf, log_size + jnp.log(jnp.abs(lax.stop_gradient(value))))
    top = sizes.max(axis, keepdims=True)
    shift = jnp.where(jnp.isfinite(top), top, 0)
    # The derivative with respect to a zero is followed only as far as it cannot overflow.
    ceiling = np.log(jnp.finfo(value.dtype).max) * jnp.where(value == 0, 0.4, 0.999)
    factors = jnp.where(log_size == jnp.inf, 0, jnp.exp(jnp.minimum(log_size - shift, ceiling)))
    endless = top.squeeze(axis) == jnp.inf
    total = jnp.sum(value * jnp.where(top == jnp.inf, 0, factors), axis)
    return Scaled(jnp.where(endless, jnp.inf, shift.squeeze(axis)), total + endless)


def _raw_from_factorial(chain: Chain, k: Array, highest: int) -> Scaled:
    """``x^k`` is a sum of falling factorials, weighted by Stirling numbers of the second kind."""
    logs = as_float(log_stirling(highest))
    return _weigh_orders(chain, k, logs[jnp.clip(k, 0, highest).astype(jnp.int32)])


def log_stirling(highest: int) -> np.ndarray:
    """The logarithms of the Stirling numbers of the second kind."""
    logs = np.full((highest + 1, highest + 1), -np.inf)
    logs[0, 0] = 0
    for n in range(highest):
        logs[n + 1, 1:] = np.logaddexp(
            np.log(np.arange(1, highest + 1)) + logs[n, 1:], logs[n, :-1]
        )
    return logs


def _weigh_orders(chain: Chain, k: Array, log_weights: Float[Array, "*batch orders"]) -> Scaled:
    """A weighted sum of the factorial moments from order zero. It is NaN if ``k`` is not whole."""
    U, count = chain.occupation(), log_weights.shape[-1]
    onward = dot(chain.S, U) if chain.discrete else U
    fate = dot(U, chain.exits) if chain.exits.shape[-1] > 1 else jnp.ones_like(U[..., :1])
    start = Scaled(jnp.zeros_like(fate), fate)

    def advance(moments: Scaled, order: Array) -> tuple[Scaled, Scaled]:
        return _apply(jnp.where(order == 0, U, onward), moments), moments

    orders = jnp.arange(count, dtype=U.dtype)
    log_size, value = (jnp.moveaxis(x, 0, -1) for x in lax.scan(advance, start, orders)[1])
    log_weights = (log_weights + gammaln(orders + 1))[..., None, None, :]
    total = _add(log_size + log_weights, value, -1)
    valid = ((k >= 0) & (k < count) & (k == jnp.floor(k)))[..., None, None]
    return Scaled(total.log_size, jnp.where(valid, total.value, jnp.nan))
