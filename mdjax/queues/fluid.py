"""Where a fluid queue returns to its level: the least solution of its Riccati equation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot
from mdjax.linalg.chain import occupation
from mdjax.queues.markov import generator

# Each doubling doubles the time, so this spans all floats.
_MOST_DOUBLINGS = 2_100
# Up to this size an inverse is eliminated without subtractions. Beyond it that is too slow.
_SMALL = 160


def inverse(rates: Float[Array, "p p"], exits: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The expected times of a chain with these rates off its diagonal, and these exits."""
    S = generator(rates, exits)
    return occupation(S, exits) if len(S) <= _SMALL else jnp.linalg.inv(-S)


def returns(up: Array, peak: Array, down: Array, dip: Array) -> Float[Array, "up down"]:
    """``Psi``: from each rising phase, the law of the falling phase on return to the same level.

    The four are the blocks of a generator: among rising phases, from those to falling ones, among
    falling ones, and back. The level must drift down. ``Psi`` solves
    ``peak + up Psi + Psi down + Psi dip Psi = 0``, and is differentiated through that equation.
    """
    blocks = lax.stop_gradient((up, peak, down, dip))
    found = _doubled(*blocks)
    left, right = blocks[0] + dot(found, blocks[3]), blocks[2] + dot(blocks[3], found)

    def residual(psi: Array) -> Array:
        return peak + dot(up, psi) + dot(psi, down + dot(dip, psi))

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        return lax.custom_linear_solve(
            linear,
            target,
            lambda _, x: _sylvester(left, right, x),
            lambda _, x: _sylvester(left.T, right.T, x),
        )

    return lax.custom_root(residual, found, lambda _, psi: psi, solve)


def _doubled(up: Array, peak: Array, down: Array, dip: Array) -> Array:
    """The doubling algorithm. Its four blocks form a stochastic matrix, so nothing cancels."""
    n = len(up)
    rates = jnp.block([[up, peak], [dip, down]])
    rates = generator(rates) / jnp.max(-jnp.diagonal(generator(rates)))
    step = jnp.maximum(jnp.eye(len(rates), dtype=rates.dtype) + rates, 0)
    first = dot(inverse(rates, jnp.ones_like(rates[0])), step)

    def half(E: Array, G: Array, F: Array, H: Array) -> tuple[Array, Array]:
        through = dot(E, inverse(dot(G, H), E.sum(1) + dot(G, F.sum(1))))
        E, G = jnp.maximum(dot(through, E), 0), jnp.maximum(G + dot(through, dot(G, F)), 0)
        total = (E.sum(1) + G.sum(1))[:, None]
        return E / total, G / total

    def double(state: tuple) -> tuple:
        count, E, G, F, H = state
        return count + 1, *half(E, G, F, H), *half(F, H, E, G)

    def unfinished(state: tuple) -> Array:
        return (state[1].sum(1).max() > jnp.finfo(up.dtype).eps ** 1.5) & (
            state[0] < _MOST_DOUBLINGS
        )

    start = jnp.int32(0), first[:n, :n], first[:n, n:], first[n:, n:], first[n:, :n]
    return lax.while_loop(unfinished, double, start)[2]


@jax.jit
def _sylvester(left: Array, right: Array, target: Array) -> Array:
    """``X`` with ``left X + X right = target``, for a stable ``left``, by Smith's doubling."""
    shift = jnp.maximum(-jnp.diagonal(left).min(), -jnp.diagonal(right).min())
    A, B = (jnp.linalg.inv(jnp.eye(len(x), dtype=x.dtype) - x / shift) for x in (left, right))
    first = -2 * dot(dot(A, target), B) / shift
    A, B = (2 * x - jnp.eye(len(x), dtype=x.dtype) for x in (A, B))

    def double(state: tuple) -> tuple:
        count, X, A, B = state
        return count + 1, X + dot(dot(A, X), B), dot(A, A), dot(B, B)

    def unfinished(state: tuple) -> Array:
        return (jnp.abs(state[2]).max() > jnp.finfo(left.dtype).eps) & (state[0] < 64)

    _, X, A, _ = lax.while_loop(unfinished, double, (jnp.int32(0), first, A, B))
    return jnp.where(jnp.abs(A).max() < 1e-6, X, jnp.nan)
