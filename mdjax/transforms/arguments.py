"""Checking a transform's parameters, and guessing them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import ENABLE_X64, as_float, entry, has_x64, is_traced, numbers

Rng = np.random.Generator | None


def parameter(name: str, value: ArrayLike, positive: bool = True) -> Array:
    array = numbers(name, value)
    if not is_traced(array):
        bad = ~np.isfinite(array) | (positive & (array <= 0))
        if bad.any():
            need = "positive and finite" if positive else "finite"
            raise ValueError(f"{entry(name, array, bad)}, but it must be {need}")
        info = np.finfo(jnp.result_type(float))
        if (lost := (abs(array) > info.max) | (positive & (array < info.tiny))).any():
            remedy = "change the unit" if has_x64() else f"change the unit, or {ENABLE_X64}"
            raise ValueError(
                f"{entry(name, array, lost)}, which {info.dtype} cannot hold; {remedy}"
            )
    return as_float(array)


def or_else(value: Any, default: Any) -> Any:
    return default if value is None else value


def between(rng: Rng, low: float, high: float) -> float:
    return 1.0 if rng is None else float(np.exp(rng.uniform(np.log(low), np.log(high))))


def weibull_shape(quantiles: np.ndarray) -> float:
    """The Weibull shape with the same ratio of the 90% to the 10% quantile."""
    return float(np.clip(3.08 / max(np.log(quantiles[3] / quantiles[1]), 1e-9), 0.05, 1e4))
