"""Using a model that was made in float64 where JAX is set to float32."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdjax.models.base.model import AnyModel


def for_user(model: AnyModel) -> AnyModel:
    """A model with JAX arrays, unless JAX is set to a precision that would lose digits."""

    def convert(x: Any) -> Any:
        if not (isinstance(x, np.ndarray) or eqx.is_inexact_array(x)):
            return x
        fits = jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
        return jax.device_put(x) if fits else np.asarray(x)

    return jax.tree.map(convert, model)
