"""The quick way where each row has small matrices of its own, and so shares no work.

Each matrix is scaled by its time, summed as a series of non-negative terms and squared. The rows
lie along the last axis, where the processor takes several at once. As in the table, the numbers
are plain, so a result is accurate unless it underflows.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from mdjax._arrays import with_value
from mdjax._rules import largest, with_pullback
from mdjax.linalg.binary import exponent, two_to
from mdjax.linalg.chain import BACKENDS, Stage
from mdjax.linalg.step import series_weights

_LEAST_ROWS, _MOST_PHASES = 64, 12
# A row that needs more squarings is left to the sure way, so that it does not hold up the others.
_MOST_BITS = 48


def serves(branches: list[list[Stage]]) -> bool:
    """For stages whose batch axes are (matrices, rows)."""
    return all(
        stage.time.shape[1] == 1
        and not jax.export.is_symbolic_dim(stage.time.shape[0])
        and len(stage.time) >= _LEAST_ROWS
        and stage.chain.kind == BACKENDS[0]
        and stage.chain.S.shape[-1] <= _MOST_PHASES
        for branch in branches
        for stage in branch
    )


def log_paths(
    alpha: Array, branches: list[list[Stage]]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The kernel's result for every row, and whether it can be trusted."""
    joint = alpha.reshape(len(alpha), -1).T
    trusted = jnp.ones(len(alpha), bool)
    for branch in branches:
        vector = None
        for chain, time, ends, choice in branch[::-1]:
            ends = jnp.moveaxis(ends, 0, -1)
            if choice is not None:
                ends = lax.select_n(jnp.broadcast_to(choice[:, 0], ends.shape[1:]), *ends)[None]
            vector = ends[0] if vector is None else product(ends[0], vector[: ends.shape[2]])
            S, exits, time = jnp.moveaxis(chain.S, 0, -1), chain.exits.sum(-1).T, time[:, 0]
            trusted &= (time >= 0) & (time * -S.min((0, 1)) < 2.0**_MOST_BITS)
            time = jnp.where(trusted, time, 0)
            vector = product(_exponential(S * time, lax.stop_gradient(exits * time)), vector)
        assert vector is not None
        joint *= vector[: len(joint), 0]
    total, info = joint.sum(0), jnp.finfo(alpha.dtype)
    # An end may be a large rate, which would hide an underflow before it.
    size = math.prod(jnp.maximum(s.ends.max((1, 2, 3)), 1) for branch in branches for s in branch)
    trusted &= (total > info.tiny**0.45 * size) & (total < info.max)
    return jnp.log(jnp.where(trusted, total, 1)), trusted


def _exponential(A: Float[Array, "p p n"], exits: Float[Array, "p n"]) -> Float[Array, "p p n"]:
    """Its reverse pass is its forward derivative, transposed, and so keeps nothing."""

    def pullback(args: PyTree, cotangent: Array, _: PyTree) -> Array:
        A, exits = args
        change = jax.jvp(lambda A: _squared(A, exits), (A,), (cotangent.swapaxes(0, 1),))[1]
        return change.swapaxes(0, 1)

    return with_pullback(_squared, pullback, A, A, exits)


def _squared(A: Array, exits: Array) -> Array:
    p, dtype = len(A), A.dtype
    fastest = lax.stop_gradient(-A.min((0, 1)))
    bits = jnp.maximum(exponent(jnp.maximum(fastest, 0.5)) + 1, 0)
    length, identity = two_to(-bits), jnp.eye(p, dtype=dtype)[..., None]
    P = A * length + identity

    # The series by the rule of Paterson and Stockmeyer. The exits go along as a last column.
    weights = series_weights(p, dtype) / math.e
    tails = weights[::-1].cumsum()[::-1] - weights
    stack = [jnp.broadcast_to(identity, P.shape), P]
    while len(stack) <= 4:
        stack.append(product(stack[-1], P))
    leaving = [lax.stop_gradient(product(x, (exits * length)[:, None])) for x in stack[:4]]

    def extend(total: Array, pair: Array) -> tuple[Array, None]:
        parts = (
            sum(w[m] * x[m] for m in range(4)) for w, x in zip(pair, (stack, leaving), strict=True)
        )
        return product(stack[4], total) + jnp.concatenate(list(parts), 1), None

    pairs = jnp.stack([x.astype(dtype).reshape(-1, 4) for x in (weights, tails)], 1)
    total = lax.scan(extend, jnp.zeros((p, p + 1, A.shape[-1]), dtype), pairs, reverse=True)[0]

    def square(bit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, absorbed = state
        squared = product(power, power)
        lost = absorbed + product(lax.stop_gradient(power), absorbed)
        # Restoring each row's sum from what is absorbed keeps a slow leak alive beside fast rates.
        kept = sum(lax.stop_gradient(squared)[:, k, None] for k in range(p))
        repair = lax.optimization_barrier(jnp.where(lost < 0.5, (1 - lost) / kept, 1))
        due = bit < bits
        return jnp.where(due, with_value(squared, squared * repair), power), jnp.where(
            due, lost, absorbed
        )

    start = total[:, :p], lax.stop_gradient(total[:, p:])
    return lax.fori_loop(jnp.int32(0), largest(bits), square, start)[0]


def product(a: Float[Array, "p q n"], b: Float[Array, "q r n"]) -> Float[Array, "p r n"]:
    """The barrier keeps the compiler from working a product out afresh for each use."""
    return lax.optimization_barrier(sum(a[:, k, None] * b[k] for k in range(len(b))))
