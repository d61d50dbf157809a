"""A Markov chain on transient phases, and the stages that probabilities are built from."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mdjax._arrays import dot, with_value
from mdjax.linalg.binary import power_of_two

BACKENDS = ("uniformization", "pade", "jax", "ode")
DISCRETE = "discrete"
# The kind of a chain in continuous time that is promised to have no jumps between its phases.
DIAGONAL = "diagonal"


class Chain(eqx.Module):
    """The phases of a chain and its ways out.

    Derivatives treat every entry of ``S`` and of ``exits`` as independent, which is what makes
    the E-step a gradient. Values take ``exits`` as the truth about what leaves, since the row
    sums of a stiff ``S`` have lost it to rounding.

    Attributes:
        S: Rates between phases or, in discrete time, probabilities.
        exits: The same, into each absorbing state.
        kind: ``"discrete"``, or the back end for a step in continuous time.
    """

    S: Float[Array, "*batch p p"]
    exits: Float[Array, "*batch p c"]
    kind: str = eqx.field(static=True)

    @property
    def discrete(self) -> bool:
        return self.kind == DISCRETE

    def absorbing(self) -> "Chain":
        """The chain on ``p + c`` states, with its absorbing states written out."""
        p, c = self.exits.shape[-2:]
        top = join(self.S, self.exits)
        stay = jnp.eye(c, p + c, p, top.dtype) * self.discrete
        S = jnp.concatenate([top, jnp.broadcast_to(stay, (*top.shape[:-2], c, p + c))], -2)
        kind = BACKENDS[0] if self.kind == DIAGONAL else self.kind
        return Chain(S, jnp.zeros((*S.shape[:-1], 1), S.dtype), kind)

    def occupation(self) -> Float[Array, "*batch p p"]:
        """Expected time in each phase from each phase: ``(-S)^-1``, or ``(I - S)^-1``."""
        return occupation(self.S, self.exits.sum(-1))


class Stage(NamedTuple):
    """The matrix ``exp(S time) ends[choice]`` of each row, with ``S^time`` in discrete time."""

    chain: Chain
    time: Float[Array, "*batch"]
    ends: Float[Array, "*batch choices p c"]
    choice: Int[Array, "*batch"] | None = None


def join(*blocks: Array) -> Array:
    """Concatenate along the last axis, broadcasting the others."""
    shape = jnp.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, (*shape, b.shape[-1])) for b in blocks], -1)


def sum_noise(count: int, dtype: Any) -> float:
    """How far rounding can move a sum of so many terms, relative to the largest."""
    return (3 + count**0.5) * float(jnp.finfo(dtype).eps)


def shortfall(terms: Float[Array, "*batch n"], total: float) -> Float[Array, "*batch"]:
    """``total - sum(terms)`` free of cancellation, and zero if it is only a few ulps."""
    info = jnp.finfo(terms.dtype)
    fixed = lax.stop_gradient(terms)
    size = jnp.maximum(jnp.max(jnp.abs(fixed), -1, keepdims=True), total)
    # In this unit, the trailing halves of the terms cannot underflow.
    unit = jnp.maximum(power_of_two(size), info.tiny)
    fixed, grid = fixed / unit, 2.0 ** -(info.nmant // 2)
    # The leading halves lie on one grid, so they add up without rounding.
    leading = jnp.round(fixed / grid) * grid
    exact = (total / unit[..., 0] - leading.sum(-1)) - (fixed - leading).sum(-1)
    noise = sum_noise(terms.shape[-1], terms.dtype) * (size / unit)[..., 0]
    exact = jnp.where(jnp.abs(exact) <= noise, 0, exact) * unit[..., 0]
    # The barrier keeps the compiler from repeating all this for each use of the result.
    return with_value(total - terms.sum(-1), lax.optimization_barrier(exact))


def reachable(S: Float[Array, "*batch p p"]) -> Bool[Array, "*batch p p"]:
    """Whether each phase can be reached from each phase, itself included."""
    p = S.shape[-1]

    def widen(_: int, known: Array) -> Array:
        paths = known.astype(jnp.float32)
        return dot(paths, paths) > 0

    return lax.fori_loop(0, p.bit_length(), widen, (S > 0) | jnp.eye(p, dtype=bool))


@jax.custom_jvp
def occupation(S: Float[Array, "*batch p p"], exits: Float[Array, "*batch p"]) -> Array:
    """The inverse of the matrix with off-diagonal ``-S`` and row sums ``exits``.

    Each pivot of the elimination is formed as the sum of what leaves the phase (Grassmann, Taksar
    and Heyman), so nothing is subtracted and every entry is accurate however stiff the chain.
    The derivative is that of ``(-S)^-1``, with the diagonal of ``S`` as a variable.
    """
    return jnp.vectorize(_eliminate, signature="(p,p),(p)->(p,p)")(S, exits)


@occupation.defjvp
def _occupation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse = occupation(*primals)
    return inverse, dot(dot(inverse, tangents[0]), inverse)


def _eliminate(S: Array, exits: Array) -> Array:
    p = S.shape[0]
    columns = np.arange(2 * p + 1)

    def remove(k: Array, table: Array) -> Array:
        row = jnp.where(columns == k, 0, table[k])
        row = row / row[: p + 1].sum()
        rest = jnp.where(columns == k, 0, table) + table[:, k, None] * row
        return jnp.where(columns[:p, None] == k, row, rest)

    identity = jnp.eye(p, dtype=S.dtype)
    return lax.fori_loop(0, p, remove, join(S, exits[:, None], identity))[:, p + 1 :]
