"""Probabilities and quantiles of a total, from its ranges or its lattice alike."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mdjax._arrays import with_value
from mdjax.transforms.roots import first_true


def worst(tables: Any, x: Array) -> Array:
    return tables.worst() + 0 * x


def survival(tables: Any, x: Array) -> Array:
    # A float32 stands for the atom that rounds to it.
    place = tables.atom_at(jnp.nan_to_num(x))[0]
    rounded = lax.reduce_precision(lax.stop_gradient(place), 8, 23) == x
    found = tables.survival(jnp.nan_to_num(with_value(x, jnp.where(rounded, place, x))))
    return jnp.where(jnp.isnan(x), jnp.nan, with_value(found, jnp.clip(found, 0, 1)))


def cdf(tables: Any, x: Array) -> Array:
    return 1 - survival(tables, x)


def limited_mean(tables: Any, u: Array) -> Array:
    return jnp.where(jnp.isfinite(u), tables.limited_mean(jnp.where(jnp.isfinite(u), u, 0)), u)


def quantile_and_error(tables: Any, q: Array) -> tuple[Array, Array]:
    """By bisection, with the derivatives that keep the level. The error is a share of the tail."""
    # A level that is a value of the CDF, up to rounding, belongs to that step.
    wanted = (1 - q) * (1 + 1e-11)
    fixed = lax.stop_gradient(tables)
    first, last = fixed.survival(jnp.arange(2) * fixed.end)
    inside = (first > wanted) & (q < 1)
    top = jnp.where(last > wanted, jnp.inf, fixed.end)
    root = first_true(lambda x: fixed.survival(x) <= lax.stop_gradient(wanted), 0 * q, top)
    safe = jnp.where(inside & (root < jnp.inf), root, fixed.end / 2)
    place, mass = tables.atom_at(safe)
    spike = (mass > 0) & (jnp.abs(safe - place) <= 1e-9 * place)
    smooth = inside & ~spike & (root < jnp.inf)

    def excess(x: Array) -> Array:
        return jnp.where(smooth, tables.survival(x) - (1 - q), x - safe)

    def solve(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1, slope)

    value = jnp.where(spike, place, lax.custom_root(excess, safe, lambda _, x: x, solve))
    value = jnp.where(
        ((q == 1) & (first > 0)) | (inside & (root == jnp.inf)),
        jnp.inf,
        jnp.where(inside, value, 0),
    )
    error = jnp.where(inside, fixed.error(safe) / jnp.minimum(q, 1 - q), 0)
    valid = (q >= 0) & (q <= 1) & ~jnp.isnan(last)
    return jnp.where(valid, value, jnp.nan), lax.stop_gradient(error)
