"""Small array helpers that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function or method, so that calls outside ``jit`` are quick."""
    return cast(Function, eqx.filter_jit(function))


def is_traced(*values: Any) -> bool:
    """Whether any value holds a tracer, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(value: Any) -> Array:
    """A JAX array in the precision that JAX is set to."""
    if not isinstance(value, jax.Array) and not is_traced(value):
        value = np.asarray(value, dtype=float)
    return jnp.asarray(value, dtype=jnp.result_type(float))


def dot(a: Any, b: Any) -> Array:
    """``a @ b`` in full precision, which is not the default for float32 on a GPU."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Any) -> Array:
    """``jnp.einsum`` in full precision."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """``value``, with the derivatives of ``x``: a repair of rounding that calculus ignores."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_value(*primals), tangents[0]


def safe_log(x: Array) -> Array:
    """``log(x)`` for ``x >= 0``, with a zero gradient where it is ``-inf``."""
    zero = x <= 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, x)))
