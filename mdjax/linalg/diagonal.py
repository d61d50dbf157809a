"""The kernel for a chain without jumps between its phases, which has a closed form."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import safe_log, with_value
from mdjax.linalg.chain import DIAGONAL, Chain, Stage


def is_diagonal(chain: Chain) -> bool:
    """Whether the shape, or the kind of the chain, rules out jumps."""
    return not chain.discrete and (chain.S.shape[-1] == 1 or chain.kind == DIAGONAL)


def serves(alpha: Array, stage: Stage) -> bool:
    choices, p, columns = stage.ends.shape[-3:]
    return is_diagonal(stage.chain) and choices <= 3 and columns == 1 and alpha.shape[-1] == p


def absorbed(chain: Chain, width: Array) -> Float[Array, "*batch p"]:
    """The chance of absorption within ``width``, from each phase."""
    rates, width = _rates(chain), width[..., None]
    endless = width == jnp.inf
    within = -jnp.expm1(-rates * jnp.where(endless | (width < 0), 0, width))
    return jnp.where(endless, 1, chain.exits[..., 0] / rates * within)


def _rates(chain: Chain) -> Array:
    return with_value(-jnp.diagonal(chain.S, 0, -2, -1), chain.exits.sum(-1))


def log_paths(alpha: Float[Array, "*batch p"], stage: Stage) -> Float[Array, "*batch"]:
    """``log sum_i alpha_i exp(S_ii time) ends_i``. It has no derivative in the other entries."""
    chain, time, ends, choice = stage
    usable = (time >= 0) & (time < jnp.inf)
    rates = _rates(chain)
    weights, exponents = [], []
    # Phase by phase, all of this fuses into one loop over the rows.
    for i in range(alpha.shape[-1]):
        end = ends[..., 0, i, 0]
        for k in range(1, ends.shape[-3]) if choice is not None else ():
            end = jnp.where(choice == k, ends[..., k, i, 0], end)
        weights.append(alpha[..., i] * end)
        exponents.append(-rates[..., i] * jnp.where(usable, time, 0))
    pairs = list(zip(weights, exponents, strict=True))
    top = functools.reduce(jnp.maximum, (jnp.where(w > 0, e, -jnp.inf) for w, e in pairs))
    top = lax.stop_gradient(jnp.where(top == -jnp.inf, 0, top))
    # Only a phase of no weight can lie above the top. Its derivative is followed as far as is safe.
    ceiling = np.log(jnp.finfo(top.dtype).max) / 5
    total: Any = sum(w * jnp.exp(jnp.minimum(e - top, ceiling)) for w, e in pairs)
    missing = jnp.isnan(time) | jnp.isnan(total + chain.S.sum((-2, -1)))
    return jnp.where(missing, jnp.nan, jnp.where(usable, top + safe_log(total), -jnp.inf))
