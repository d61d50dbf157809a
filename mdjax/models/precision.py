"""Handing over a model that was made in float64 where JAX may be set to float32."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdjax._arrays import compiled, replace
from mdjax.linalg.chain import DISCRETE, shortfall
from mdjax.models.base import AnyModel, Stored
from mdjax.models.homogeneous import Started

# Rounding a matrix to float32 moves the law by a few ulps for each jump that the chain makes.
_MOST_JUMPS = 1000


def for_user(model: AnyModel) -> AnyModel:
    """A model with JAX arrays, unless JAX is set to a precision that would lose digits.

    Its methods then round it as they use it, so it stores the exits or atom that this would spoil.
    """
    single = jnp.result_type(float) == np.float32

    def convert(x: Any) -> Any:
        if isinstance(x, Started):
            return jax.tree.map(convert, _fit_for_float32(x) if single else x)
        if not (isinstance(x, np.ndarray) or eqx.is_inexact_array(x)):
            return x
        fits = jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
        return jax.device_put(x) if fits else np.asarray(x)

    return jax.tree.map(convert, model, is_leaf=lambda node: isinstance(node, Started))


def _fit_for_float32(model: Any) -> Any:
    S, discrete = model._ending, model._kind == DISCRETE
    if model._exits is None and S.dtype == np.float64 and _is_slow(np.asarray(S), discrete):
        model = replace(model, _exits=_stored(S, float(discrete)))
    if model._atom is None and model.alpha.dtype == np.float64:
        atom = 1 - np.asarray(model.alpha).sum(-1)
        if ((atom > 1e-12) & (atom < 1 / _MOST_JUMPS)).any():
            model = replace(model, _atom=_stored(model.alpha, 1.0))
    return model


def _is_slow(S: np.ndarray, discrete: bool) -> bool:
    """Whether the chain expects to make very many jumps, or steps, from some phase."""
    pace = np.ones(S.shape[:-1]) if discrete else -np.diagonal(S, 0, -2, -1)
    try:
        jumps = np.linalg.solve(discrete * np.eye(S.shape[-1]) - S, pace[..., None])
    except np.linalg.LinAlgError:
        return True
    return not ((jumps > 0) & (jumps < _MOST_JUMPS)).all()


def _stored(terms: Any, total: float) -> Stored:
    with jax.enable_x64(True), jax.core.eval_context():
        return Stored(jax.device_get(_shortfall(terms, total)))


_shortfall = compiled(shortfall)
