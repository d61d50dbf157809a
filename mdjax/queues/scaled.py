"""Small non-negative matrices and vectors along a last axis, each with a scale of its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot

_SPELT_OUT = 8


class Scaled(NamedTuple):
    """The matrices ``exp(log_size) * value``. The rates' derivative is all in ``value``."""

    log_size: Float[Array, " n"]
    value: Float[Array, "p p n"]


def product(a: Scaled, b: Scaled) -> Scaled:
    p = len(a.value)
    if p <= _SPELT_OUT:
        value = _sum_of_products(a.value.swapaxes(0, 1)[:, :, None], b.value[:, None])
    else:
        value = jnp.moveaxis(dot(*(jnp.moveaxis(x.value, -1, 0) for x in (a, b))), 0, -1)
    value, size = _divided(value.reshape(p * p, -1))
    return Scaled(a.log_size + b.log_size + jnp.log(size), value.reshape(p, p, -1))


def row_times(rows: Float[Array, "p n"], matrices: Float[Array, "p p n"]) -> Float[Array, "p n"]:
    return _sum_of_products(rows[:, None], matrices)


def times_column(matrices: Float[Array, "p p n"], columns: Array) -> Float[Array, "p n"]:
    return row_times(columns, matrices.swapaxes(0, 1))


def unit(vectors: Float[Array, "p n"]) -> Float[Array, "p n"]:
    """The vectors, each divided by its sum as by a constant."""
    return _divided(vectors)[0]


def inverse_of_inner(rows: Array, columns: Array, used: Array | bool) -> Float[Array, " n"]:
    """One over each inner product, or zero where that is zero or not ``used``."""
    inner = _sum_of_products(rows, columns)
    kept = used & (inner != 0)
    return jnp.where(kept, 1 / jnp.where(kept, inner, 1), 0)


def _divided(vectors: Array) -> tuple[Array, Array]:
    vectors = lax.optimization_barrier(vectors)
    size = dot(jnp.ones(len(vectors), vectors.dtype), lax.stop_gradient(vectors))
    size = jnp.where(size > 0, size, 1)
    return lax.optimization_barrier(vectors / size), size


def _sum_of_products(a: Array, b: Array) -> Array:
    """Over the first axis. Term by term it is one pass, where a reduction stores the products."""
    if len(a) > _SPELT_OUT:
        return jnp.sum(a * b, 0)
    first, *rest = (a[k] * b[k] for k in range(len(a)))
    return sum(rest, first)
