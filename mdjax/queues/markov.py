"""The stationary law of a Markov chain, by eliminations that never subtract."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax.linalg.chain import occupation


def generator(rates: Float[Array, "*batch p p"], exits: Array | float = 0.0) -> Array:
    """The matrix with these rates off its diagonal, whose rows sum to ``-exits``."""
    diagonal = jnp.eye(rates.shape[-1], dtype=bool)
    moves = jnp.where(diagonal, 0, rates)
    return jnp.where(diagonal, -(moves.sum(-1) + exits)[..., None], moves)


def stationary(rates: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The law that these rates, off the diagonal, keep. The chain has one closed class."""
    Q, p = generator(rates), rates.shape[-1]
    if p == 1:
        return jnp.ones_like(Q[..., 0])
    # A chain that is stopped very late has spent most of its time in a phase that recurs.
    fixed = lax.stop_gradient(Q)
    leak = jnp.finfo(Q.dtype).tiny ** 0.5 * -fixed.min((-2, -1))[..., None]
    home = occupation(fixed, leak + 0 * fixed[..., 0])[..., 0, :].argmax(-1)
    pinned = jnp.arange(p) == home[..., None]
    # The time in each phase between two returns to that one.
    onward = jnp.where(pinned[..., None, :] & ~jnp.eye(p, dtype=bool), 0, Q)
    back = jnp.where(pinned[..., None, :] & ~jnp.eye(p, dtype=bool), Q, 0).sum(-1)
    times = jnp.where(pinned[..., None], occupation(onward, back), 0).sum(-2)
    return times / times.sum(-1, keepdims=True)
