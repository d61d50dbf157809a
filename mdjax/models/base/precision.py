"""Using a model that was made in float64 where JAX is set to float32."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import compiled, is_double
from mdjax.linalg.chain import shortfall
from mdjax.models.base.model import AnyModel, Stored

# Rounding a matrix to float32 moves the law by a few ulps for each jump that the chain makes.
_MOST_JUMPS = 1000


def for_user(model: AnyModel) -> AnyModel:
    """A model with JAX arrays, unless JAX is set to a precision that would lose digits."""

    def convert(x: Any) -> Any:
        if not (isinstance(x, np.ndarray) or eqx.is_inexact_array(x)):
            return x
        fits = jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
        return jax.device_put(x) if fits else np.asarray(x)

    return jax.tree.map(convert, model)


def slow_exits(S: Any, discrete: bool) -> Stored | None:
    """The exits of a matrix in float64, if its chain expects very many jumps from some phase."""
    if not is_double(S):
        return None
    pace = np.ones(S.shape[:-1]) if discrete else -np.diagonal(S, 0, -2, -1)
    try:
        jumps = np.linalg.solve(discrete * np.eye(S.shape[-1]) - S, pace[..., None])
    except np.linalg.LinAlgError:
        jumps = np.array(np.inf)
    return None if ((jumps > 0) & (jumps < _MOST_JUMPS)).all() else _stored(S, float(discrete))


def tiny_atom(alpha: Any) -> Stored | None:
    """The atom of a start in float64, if float32 would leave few of its digits."""
    if not is_double(alpha):
        return None
    atom = 1 - alpha.sum(-1)
    return _stored(alpha, 1.0) if ((atom > 1e-12) & (atom < 1 / _MOST_JUMPS)).any() else None


def _stored(terms: Any, total: float) -> Stored:
    with jax.enable_x64(True), jax.core.eval_context():
        return Stored(jax.device_get(_shortfall(terms, total)))


_shortfall = compiled(shortfall)
