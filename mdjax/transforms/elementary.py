"""Elementary functions whose values and gradients hold at the ends of the floats."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float


def overflows(exponent: Array) -> Array:
    return exponent > np.log(jnp.finfo(exponent.dtype).max) - 1


def safe_exp(exponent: Array) -> Array:
    """``exp``, with a zero gradient where it overflows."""
    over = overflows(exponent)
    return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0, exponent)))


def log_power(x: ArrayLike, exponent: Array) -> Array:
    """``log(x ** exponent)``, with a zero gradient at ``x = 0``."""
    x = as_float(x)
    limit = jnp.where(exponent == 0, 0, jnp.where(exponent > 0, -jnp.inf, jnp.inf))
    return jnp.where(x == 0, limit, exponent * jnp.log(jnp.where(x == 0, 1, x)))


def power(x: ArrayLike, exponent: Array) -> Array:
    return safe_exp(log_power(x, exponent))


def log_softplus(x: Array) -> Array:
    """``log(log(1 + exp(x)))``."""
    far = x < -36
    return jnp.where(far, x, jnp.log(jax.nn.softplus(jnp.where(far, 0, x))))


def log_expm1_exp(x: Array) -> Array:
    """``log(exp(exp(x)) - 1)``, held far enough below overflow to be multiplied."""
    time = jnp.exp(jnp.clip(x, -36, np.log(jnp.finfo(x.dtype).max) / 2))
    return jnp.where(x <= -36, x, time + jnp.log(-jnp.expm1(-time)))


@jax.custom_jvp
def steady_log(x: Array) -> Array:
    """``log``, whose derivatives never form ``1 / x ** 2``: if that overflows, zeros become NaN."""
    return jnp.log(x)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


steady_log.defjvps(lambda tangent, _, x: tangent * _reciprocal(x))
_reciprocal.defjvps(lambda tangent, _, x: -(tangent * _reciprocal(x)) * _reciprocal(x))
