"""Inverting a monotone function to the last bit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def first_true(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float in ``(low, high]`` at which a monotone condition holds, entry by entry.

    Floats are ordered as their bit patterns are, so bisecting the patterns needs no starting
    scale and ends after as many steps as a float has bits. The result carries no derivative.
    """
    dtype = low.dtype
    bits = jnp.finfo(dtype).bits
    whole = jnp.dtype(f"int{bits}")

    def rank(x: Array) -> Array:
        size = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(x)), whole)
        return jnp.where(x < 0, -size, size)

    def value(position: Array) -> Array:
        size = lax.bitcast_convert_type(jnp.abs(position), dtype)
        return jnp.where(position < 0, -size, size)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        holds = reached(value(middle)) & (middle > low)
        return jnp.where(holds, low, middle), jnp.where(holds, middle, high)

    return value(lax.fori_loop(0, bits, halve, (rank(low), rank(high)))[1])
