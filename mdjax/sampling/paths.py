"""Draws that need more of a path than its length: the jumps themselves, and total rewards."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from mdjax._arrays import compiled, dot, einsum
from mdjax.linalg.chain import Chain, join
from mdjax.sampling.variates import binomial, choose, gamma, poisson


class Path(NamedTuple):
    """The phases that a chain enters, and when. Phase ``p`` is absorption, and fills the rest."""

    states: Int[Array, "*batch jumps"]
    times: Float[Array, "*batch jumps"]


def rows_of(batch: tuple[int, ...]) -> Array:
    """The position of each member of a batch once it is flattened."""
    return jnp.arange(math.prod(batch), dtype=jnp.int32).reshape(batch)


def first_phase(key: Array, alpha: Array, atom: Array, shape: tuple[int, ...]) -> Array:
    """Starting phases, with ``p`` for the atom."""
    weights = join(alpha, atom[..., None])
    rows = jnp.broadcast_to(rows_of(weights.shape[:-1]), shape)
    return choose(key, weights.reshape(-1, weights.shape[-1]), rows)


@compiled
def path(alpha: Array, atom: Array, chain: Chain, key: Array, jumps: int) -> Path:
    """The start of a path and its first jumps, for each member of the batch."""
    alpha, atom, chain = lax.stop_gradient((alpha, atom, chain))
    moves, matrix = _moves(chain)
    first, rest = jax.random.split(key)
    phase = first_phase(first, alpha, atom, jnp.broadcast_shapes(alpha.shape[:-1], matrix.shape))

    def advance(now: Path, key: Array) -> tuple[Path, Path]:
        phase, held = _jump(key, moves, matrix, now.states, chain.discrete)
        return Path(phase, now.times + held), now

    start = Path(phase, jnp.zeros(phase.shape, alpha.dtype))
    _, visited = lax.scan(advance, start, jax.random.split(rest, jumps + 1))
    return Path(*(jnp.moveaxis(x, 0, -1) for x in visited))


@compiled
def total_rewards(
    alpha: Array, atom: Array, chain: Chain, R: Array, key: Array, shape: tuple[int, ...]
) -> Array:
    """Follow each path while that is cheap, then draw the visits of the rest all at once."""
    alpha, atom, chain, R = lax.stop_gradient((alpha, atom, chain, R.astype(alpha.dtype)))
    p, d = R.shape[-2:]
    moves, matrix = _moves(chain)
    shape += jnp.broadcast_shapes(alpha.shape[:-1], matrix.shape, R.shape[:-2])
    n = math.prod(shape)
    if n == 0:
        return jnp.zeros((*shape, d), R.dtype)
    leaving = moves.sum(-1)
    factors = jax.vmap(_factor)(moves, 1 - leaving if chain.discrete else jnp.zeros_like(leaving))
    # About this many jumps cost as much as counting the visits does.
    most = min(64 + 8 * p**3, 1 << 30)
    expected = dot(chain.occupation().reshape(-1, p, p), leaving[..., None])
    budget = jnp.where(expected.min(1).max() > most, 0, most)
    rewards = R.reshape(-1, p, d)

    def chunk(inputs: tuple[Array, ...]) -> Array:
        key, phase, matrix, table = inputs
        key, for_visits, for_times = jax.random.split(key, 3)

        def advance(state: tuple) -> tuple:
            count, phase, earned = state
            own = jax.random.fold_in(key, count)
            following, held = _jump(own, moves, matrix, phase, chain.discrete)
            earned += held[:, None] * rewards[table, jnp.minimum(phase, p - 1)]
            return count + 1, following, earned

        start = jnp.int32(0), phase, jnp.zeros((len(phase), d), R.dtype)
        _, phase, earned = lax.while_loop(
            lambda state: (state[0] < budget) & (state[1] < p).any(), advance, start
        )
        own = matrix if len(moves) > 1 else matrix[:1]
        time = _visits(for_visits, phase, *(factor[own] for factor in factors))
        if not chain.discrete:
            time = gamma(for_times, time) / leaving[own]
        return earned + einsum("np,npd->nd", time, rewards[table])

    first, rest = jax.random.split(key)
    size = int(np.clip((1 << 18) // (p + 1) ** 2, 1, min(n, 2048)))
    chunks = -(-n // size)
    rows = first_phase(first, alpha, atom, shape), matrix, rows_of(R.shape[:-2])
    padded = [
        jnp.pad(jnp.broadcast_to(x, shape).ravel(), (0, chunks * size - n), "edge").reshape(
            -1, size
        )
        for x in rows
    ]
    draws = lax.map(chunk, (jax.random.split(rest, chunks), *padded))
    missing = jnp.isnan(alpha.sum(-1) + chain.S.sum((-2, -1)))
    return jnp.where(missing[..., None], jnp.nan, draws.reshape(-1, d)[:n].reshape(*shape, d))


def _moves(chain: Chain) -> tuple[Float[Array, "matrices p p+1"], Array]:
    """The ways out of each phase, and the position of each of the batch's matrices among them."""
    p = chain.S.shape[-1]
    moves = join(jnp.where(jnp.eye(p, dtype=bool), 0, chain.S), chain.exits.sum(-1, keepdims=True))
    return moves.reshape(-1, p, p + 1), rows_of(moves.shape[:-2])


def _jump(
    key: Array, moves: Array, matrix: Array, phase: Array, discrete: bool
) -> tuple[Array, Array]:
    """The next phase, and the time until it is entered. The absorbed stay, and take no time."""
    p = moves.shape[-2]
    for_phase, for_time = jax.random.split(key)
    row = matrix * p + jnp.minimum(phase, p - 1)
    leaving = moves.sum(-1).ravel()
    held = jax.random.exponential(for_time, phase.shape, moves.dtype)
    if discrete:
        held = jnp.floor(held / -jnp.log1p(-jnp.minimum(leaving, 1))[row]) + 1
    else:
        held /= leaving[row]
    following = choose(for_phase, moves.reshape(-1, p + 1), row)
    return jnp.where(phase < p, following, p), jnp.where(phase < p, held, 0)


def _factor(moves: Array, stay: Array) -> tuple[Array, ...]:
    """Eliminate the phases in turn, without a subtraction.

    Returns the transition matrix; then, for the chain watched only in phases from ``k`` on, the
    chances of entering ``k``, the law of where it goes on leaving ``k``, and the odds of staying.
    """
    p = len(moves)
    table = moves + jnp.eye(p, p + 1, dtype=moves.dtype) * jnp.maximum(stay, 0)[:, None]
    table /= table.sum(1, keepdims=True)
    order = jnp.arange(p + 1)

    def remove(table: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
        into, out = jnp.where(order[:p] > k, table[:, k], 0), jnp.where(order > k, table[k], 0)
        leaves = out.sum()
        return table + jnp.outer(into, out / leaves), (into, out / leaves, table[k, k] / leaves)

    return table, *lax.scan(remove, table, order[:p])[1]


def _visits(key: Array, phase: Array, table: Array, into: Array, out: Array, odds: Array) -> Array:
    """The number of visits to each phase, drawn by putting the eliminated phases back in turn.

    Of the moves from ``i`` to ``j`` counted so far, a binomial share passed through the phase
    that returns, and those made a negative binomial number of loops on it.
    """
    n, p = len(phase), table.shape[-2]
    order = jnp.arange(p, dtype=jnp.int32)

    def enter(law: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        return law + law[:, k, None] * out[:, k], (law, law[:, k, None] * out[:, k])

    def restore(step: Array, counts: Array) -> Array:
        k = p - 1 - step
        keys = jax.random.split(jax.random.fold_in(key, step), 3)
        direct = table + einsum("nki,nkj->nij", jnp.where(order[:, None] < k, into, 0), out)
        through = _with_row(into[:, k, :, None] * out[:, k, None, :], start_through[k])
        direct = _with_row(direct, start_direct[k])
        passed = binomial(keys[0], counts, through / jnp.where(through > 0, through + direct, 1))
        loops = poisson(keys[1], gamma(keys[2], passed.sum((1, 2))) * odds[:, k])
        counts = (counts - passed).at[:, :, k].set(passed.sum(2))
        return counts.at[:, k].set(passed.sum(1).at[:, k].set(loops))

    # The start is one more row, and with every phase eliminated it moves straight to absorption.
    start = jax.nn.one_hot(phase, p + 1, dtype=table.dtype)
    start_direct, start_through = lax.scan(enter, start, order)[1]
    counts = jnp.zeros((n, p + 1, p + 1), table.dtype).at[:, p, p].set(1)
    steps = jnp.where((phase < p).any(), jnp.int32(p), 0)
    return lax.fori_loop(jnp.int32(0), steps, restore, counts)[:, :p].sum(2)


def _with_row(matrix: Array, row: Array) -> Array:
    return join(matrix.mT, row[..., None]).mT
