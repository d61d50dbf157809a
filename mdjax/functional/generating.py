"""Generating functions of an absorption time, and the decay rates that bound their domains."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot
from mdjax.linalg.chain import Chain, occupation, reachable


@jax.jit
def decay_rates(chain: Chain) -> Float[Array, "*batch p c"]:
    """How fast the chance of a late absorption falls, by starting phase and absorbing state.

    It is the least eigenvalue of ``-S``, or of ``I - S``, among the phases on the way, and infinite
    if there is no way. It is understated by a few ulps, so that the boundary of a domain falls
    outside it, and carries no derivative.
    """
    chain = lax.stop_gradient(chain)
    reach = reachable(chain.S)
    together = reach & reach.mT
    info = jnp.finfo(chain.S.dtype)

    def normalise(power: Array) -> tuple[Array, Array]:
        size = jnp.where(together, power.sum(-1)[..., None, :], 0).max(-1)
        return power / size[..., None], size

    # Gelfand's formula for the spectral radius of each class, by repeated squaring.
    def square(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, log_radius, weight = state
        power, size = normalise(dot(power, power))
        return power, log_radius + weight * jnp.log(size), weight / 2

    power, size = normalise(jnp.where(together, chain.occupation(), 0))
    start = power, jnp.zeros_like(size), jnp.full((), 0.5, size.dtype)
    radius = size * jnp.exp(lax.fori_loop(0, info.nmant + 4, square, start)[1])
    leads_out = dot(reach.astype(size.dtype), chain.exits) > 0
    on_the_way = reach[..., None] & leads_out[..., None, :, :]
    return (1 - 16 * info.eps) / jnp.where(on_the_way, radius[..., None, :, None], 0).max(-2)


def generating_function(chain: Chain, x: Float[Array, "*batch"]) -> Float[Array, "*batch p c"]:
    """``E_i[exp(x T)]``, or in discrete time ``E_i[x ** T]``, split by absorbing state.

    An entry is ``inf`` where its sum does not converge absolutely.
    """
    x = x[..., None, None]
    rates, exits = decay_rates(chain), chain.exits
    outside = (1 - 1 / jnp.abs(x) if chain.discrete else x) >= rates
    vanishes = (x == -jnp.inf) & ~outside
    # A phase whose sums converge reaches only phases whose sums do, so the others may be altered.
    x = jnp.where(outside.all(-1, keepdims=True, where=rates < jnp.inf) | jnp.isinf(x), 0, x)
    leaving = exits.sum(-1, keepdims=True)
    if chain.discrete:
        S, leaving, exits = x * chain.S, 1 - x + x * leaving, x * exits
    else:
        S, leaving = chain.S + x * jnp.eye(exits.shape[-2], dtype=x.dtype), leaving - x
    value = dot(occupation(S, leaving[..., 0]), exits)
    return jnp.where(outside & (rates < jnp.inf), jnp.inf, jnp.where(vanishes, 0, value))


def expectation(alpha: Array, values: Array) -> Array:
    """``sum(alpha * values)`` on the last axis. An infinite value counts only if it can occur."""
    endless = jnp.isinf(values)
    total = jnp.sum(alpha * jnp.where(endless, 0, values), -1)
    return jnp.where((endless & (alpha > 0)).any(-1), jnp.inf, total)
