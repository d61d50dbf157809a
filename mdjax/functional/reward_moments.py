"""Joint moments and generating functions of the rewards that one chain earns."""

import itertools
import math
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import as_float, compiled, dot, einsum
from mdjax.functional.generating import decay_rates, expectation
from mdjax.linalg.chain import Chain, occupation

# The most lower moments that one moment may be built from.
MAX_TERMS = 4096
# The most fractional orders in one moment. Each multiplies the work by the number of nodes.
MAX_FRACTIONS = 2
_NODES = 128


class Earnings(eqx.Module):
    """A start, a chain with one exit, and the reward per unit of time or per step in each phase."""

    alpha: Float[Array, "*batch p"]
    atom: Float[Array, "*batch"]
    chain: Chain
    R: Float[Array, "*batch p d"]

    def mean(self) -> Array:
        return einsum("...p,...pq,...qd->...d", self.alpha, self.chain.occupation(), self.R)

    def covariance(self) -> Array:
        """A product ``Y_i Y_j`` is each reward for ``i`` times what follows for ``j``, and back."""
        U = self.chain.occupation()
        earned = einsum("...p,...pq->...q", self.alpha, U)[..., None] * self.R
        # A step is counted with itself in both orders, so each takes half of it.
        ahead = dot(U, self.R) - self.chain.discrete * self.R / 2
        half, mean = dot(earned.mT, ahead), earned.sum(-2)
        return half + half.mT - mean[..., None] * mean[..., None, :]

    def generating(self, x: Float[Array, "*batch d"]) -> Array:
        """``E[exp(<x, Y>)]``, or for counts ``E[prod_j x_j ** Y_j]``; ``inf`` if it diverges."""
        S, exits, x = self.chain.S, self.chain.exits[..., 0], x[..., None, :]
        if self.chain.discrete:
            # Whole exponents keep every derivative right at zero.
            weight = jnp.prod(x ** self.R.astype(jnp.int32), -1)
            outside = _diverges(self.chain, 1 / jnp.abs(weight) - 1)
            weight = jnp.where(outside, 0, weight)
            S, exits, leaving = weight[..., None] * S, weight * exits, 1 - weight + weight * exits
        else:
            discount = -jnp.sum(self.R * jnp.where(jnp.isinf(x) & (self.R == 0), 0, x), -1)
            outside = _diverges(self.chain, discount)
            # A phase whose sum converges reaches only phases whose sums do.
            dead = outside | (discount == jnp.inf)
            S, exits = jnp.where(dead[..., None], 0, S), jnp.where(dead, 0, exits)
            discount = jnp.where(dead, 1, discount)
            S, leaving = _discounted(S, discount), exits + discount
        value = einsum("...pq,...q->...p", occupation(S, leaving), exits)
        total = expectation(self.alpha, jnp.where(outside, jnp.inf, value)) + self.atom
        return jnp.where(jnp.isnan(x).any((-2, -1)), jnp.nan, total)

    @compiled
    def moment(self, k: tuple[float, ...], factorial: bool) -> Array:
        """The cross moment of orders that are not negative, less the atom's share."""
        orders = np.array(k)
        used = np.flatnonzero(orders)

        def single(alpha: Array, S: Array, exits: Array, R: Array) -> Array:
            chain = Chain(S, exits, self.chain.kind)
            if (orders % 1).any():
                return _real_moment(alpha, chain, R[:, used], orders[used])
            value = _whole_moment(alpha, chain, R[:, used], orders[used].astype(int), factorial)
            # Past the range of floats, an infinite moment meets a zero rate.
            overflowed = jnp.isnan(value) & ~jnp.isnan(alpha.sum() + S.sum() + R.sum())
            return jnp.where(overflowed, jnp.inf, value)

        each = jnp.vectorize(single, signature="(p),(p,p),(p,c),(p,d)->()")
        return each(self.alpha, self.chain.S, self.chain.exits, self.R)


def lower_moments(k: np.ndarray) -> int:
    """How many moments the one of these orders is built from."""
    return math.prod(int(order) + 1 for order in _whole_above(k))


def _discounted(S: Array, rates: Array) -> Array:
    return S - rates[..., None] * jnp.eye(S.shape[-1], dtype=S.dtype)


def _diverges(chain: Chain, discount: Float[Array, "*batch p"]) -> Array:
    """From which phases a discount that is negative in places has no finite mean.

    Where it is positive it is one more exit. On a clock that runs at its size where it is
    negative, and all but stands still elsewhere, the rest grows at rate one.
    """
    chain, discount = lax.stop_gradient((chain, discount))
    eps = jnp.finfo(discount.dtype).eps
    moves = chain.S * (1 - jnp.eye(chain.S.shape[-1], dtype=discount.dtype))
    rate = moves.sum(-1) + chain.exits[..., 0]
    moves = jnp.where(discount[..., None] == jnp.inf, 0, moves)
    exits = chain.exits[..., 0] + jnp.clip(discount, 0, rate / eps**2)
    clock = jnp.clip(-discount, rate * eps**2, 2 * rate)[..., None]
    scaled = Chain(moves / clock, exits[..., None] / clock, chain.kind)
    return decay_rates(scaled)[..., 0] <= 1


def _whole_moment(
    alpha: Array, chain: Chain, R: Array, k: np.ndarray, factorial: bool = False
) -> Array:
    """Condition on the first instant or step, and expand the power by the binomial theorem.

    The moments from each phase then follow from those of lower orders, with no subtraction.
    """
    U, p = chain.occupation(), len(R)
    grid = np.array(list(itertools.product(*(range(order + 1) for order in k))), int)
    if not chain.discrete:
        gains = dot(as_float(grid * (grid.sum(1, keepdims=True) == 1)), R.T)
    else:
        factors = jnp.maximum(
            R - factorial * as_float(np.arange(k.max(initial=0)))[:, None, None], 0
        )
        powers = jnp.concatenate([jnp.ones_like(R)[None], jnp.cumprod(factors, 0)])
        gains = powers[grid, :, np.arange(len(k))].prod(1).at[0].set(0)
    binomials = np.eye(k.max(initial=0) + 1)
    binomials[:, 0] = 1
    for n in range(2, len(binomials)):
        binomials[n, 1:] = binomials[n - 1, 1:] + binomials[n - 1, :-1]

    def raise_order(state: tuple[Array, Array], row: Any) -> tuple[Any, None]:
        ahead, (index, orders) = state[0], row
        ways = as_float(binomials)[orders, grid].prod(1, keepdims=True)
        terms = jnp.where(ways > 0, ways * gains[index - np.arange(len(grid))] * ahead, 0)
        moment = dot(U, terms.sum(0))
        return (
            ahead.at[index].set(dot(chain.S, moment) if chain.discrete else moment),
            moment,
        ), None

    # In continuous time the exits may have been discounted, so that absorption is not certain.
    base = jnp.ones(p, R.dtype) if chain.discrete else dot(U, chain.exits[:, 0])
    start = jnp.zeros((len(grid), p), R.dtype).at[0].set(base), base
    (_, moment), _ = lax.scan(raise_order, start, (np.arange(1, len(grid)), grid[1:]))
    return dot(alpha, moment)


def _whole_above(k: np.ndarray) -> np.ndarray:
    """Whole orders as they are, and fractions raised by between a half and three halves."""
    return np.where(k % 1 == 0, k, np.ceil(k + 0.5))


def _real_moment(alpha: Array, chain: Chain, R: Array, k: np.ndarray) -> Array:
    """``y^(n - a)`` is the integral of ``u^(a - 1) y^n exp(-u y) / Gamma(a)`` over ``u``."""
    whole, fractions = _whole_above(k), np.flatnonzero(k % 1)
    # Rewards in units of their longest mean keep every term within range.
    unit = lax.stop_gradient(dot(chain.occupation(), R).max(0))
    unit = jnp.where(unit > 0, unit, 1)
    R = R / unit
    rules = [_rule(-jnp.diagonal(chain.S), R[:, j], whole[j] - k[j]) for j in fractions]
    nodes, weights = (
        jnp.stack(jnp.meshgrid(*x), -1).reshape(-1, len(x)) for x in zip(*rules, strict=True)
    )
    at_node = partial(_discounted_moment, alpha, chain, R, whole.astype(int), fractions)
    values = lax.map(at_node, nodes, batch_size=_NODES)
    return dot(weights.prod(1), values) * jnp.prod(unit ** as_float(k))


def _discounted_moment(
    alpha: Array, chain: Chain, R: Array, k: np.ndarray, columns: np.ndarray, u: Array
) -> Array:
    rates = dot(R[:, columns], u)
    exits = jnp.concatenate([chain.exits, rates[:, None]], 1)
    return _whole_moment(alpha, Chain(_discounted(chain.S, rates), exits, chain.kind), R, k)


def _rule(rates: Array, r: Array, a: float) -> tuple[Array, Array]:
    """The trapezoid rule in ``log u``, thinned doubly exponentially beyond the chain's rates."""
    rates, r = lax.stop_gradient((rates, r))
    depth = -np.log(jnp.finfo(r.dtype).eps)
    fastest = jnp.log(jnp.max(jnp.where(r > 0, rates / jnp.where(r > 0, r, 1), 1)))
    left, right = -3.0, jnp.clip(fastest, 0, 0.7 * depth) + 1
    begin, end = left - math.log(2 * depth), right + math.log(depth)
    step = (end - begin) / (_NODES - 1)
    t = begin + step * jnp.arange(_NODES, dtype=r.dtype)
    low, high = jnp.exp(left - t), jnp.exp(t - right)
    log_u = t - low + high
    return jnp.exp(log_u), step * (1 + low + high) * jnp.exp(float(a) * log_u) / math.gamma(a)
