"""Powers of two, read from and written to the bits of a float. None carries a derivative."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def power_of_two(x: Array) -> Array:
    """The largest power of two not above ``x >= 0``."""
    return _from_field(_field(x), x)


def exponent(x: Array) -> Array:
    """``floor(log2(x))`` for ``x > 0``."""
    return _field(x).astype(jnp.int32).astype(x.dtype) - (jnp.finfo(x.dtype).maxexp - 1)


def two_to(whole: Array) -> Array:
    """``2 ** whole``. Out of range it is zero, or the largest power of two."""
    bias = jnp.finfo(whole.dtype).maxexp - 1
    field = jnp.clip(lax.stop_gradient(whole) + bias, 0, 2 * bias).astype(jnp.int32)
    return _from_field(field.astype(f"int{jnp.finfo(whole.dtype).bits}"), whole)


def _field(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.dtype(f"int{info.bits}"))
    return bits >> info.nmant


def _from_field(field: Array, like: Array) -> Array:
    return lax.bitcast_convert_type(field << jnp.finfo(like.dtype).nmant, like.dtype)
