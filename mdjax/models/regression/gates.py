"""Giving a user's own gate its covariates on the scale that networks are initialised for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import compiled

# A freshly initialised network moves its logits by about this much per unit of input.
_USUAL_RESPONSE = 0.1


class Standardised(eqx.Module):
    """The gate ``inner((x - center) / spread)``, through which its attributes can be read."""

    inner: Any
    center: Float[Array, " h"]
    spread: Float[Array, " h"]

    def __check_init__(self) -> None:
        center, spread = self.center, self.spread
        if center.shape != spread.shape or not (np.isfinite(center) & (spread > 0)).all():
            raise ValueError("it needs a finite center and a positive spread, of one shape")

    def __call__(self, x: Any) -> Array:
        center, spread = lax.stop_gradient((self.center, self.spread))
        return self.inner((jnp.asarray(x) - center) / spread)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)


def scaled_for(gate: Any, center: np.ndarray, spread: np.ndarray) -> Any:
    """The gate, standardised if the covariates are badly scaled and it does not allow for that."""
    bad = (np.abs(center) > 4) | (spread > 4) | (spread < 0.02)
    if isinstance(gate, Standardised) or not bad.any():
        return gate
    wrapped = Standardised(gate, center, spread)  # type: ignore[arg-type]
    raw, standard = (_strain(g, center, np.diag(spread)[bad]) for g in (gate, wrapped))
    return gate if raw < standard - 1 else wrapped


@compiled
def _strain(gate: Any, center: Any, moves: Any) -> Array:
    """How far, in logarithms, the logits and their response to each move are from moderate."""
    logits = jax.vmap(gate)(center + jnp.concatenate([moves, -moves]))
    logits -= logits.mean(1, keepdims=True)
    response = jnp.abs(logits[: len(moves)] - logits[len(moves) :]).max(1) / 2
    misfit = jnp.abs(jnp.log(jnp.maximum(response, 1e-12) / _USUAL_RESPONSE))
    return misfit.mean() + jnp.log(jnp.maximum(jnp.abs(logits).max(), 1))
