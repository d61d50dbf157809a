"""The closure operations on bare arrays. Exits and atoms are never formed by subtraction."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import dot, with_value
from mdjax.functional.checks import check_size
from mdjax.functional.reward_transform import Parts
from mdjax.linalg.chain import Chain, join, occupation


def add(first: Parts, second: Parts) -> Parts:
    """The sum: the second chain starts when the first is absorbed."""
    (alpha, atom, chain), (beta, zero, after) = first, second
    check_size(alpha.shape[-1] + beta.shape[-1], "the sum")
    top = join(chain.S, chain.exits * join(beta, zero[..., None])[..., None, :])
    bottom = join(jnp.zeros((beta.shape[-1], alpha.shape[-1]), beta.dtype), after.S, after.exits)
    return join(alpha, atom[..., None] * beta), atom * zero, _stacked([top, bottom], chain.kind)


def scale(parts: Parts, factor: Array) -> Parts:
    """A positive multiple, in continuous time."""
    alpha, atom, chain = parts
    factor = jnp.where(factor > 0, factor, jnp.nan)[..., None, None]
    return alpha, atom, Chain(chain.S / factor, chain.exits / factor, chain.kind)


def mix(*operands: Parts, weights: Array) -> Parts:
    """The mixture: the chains side by side."""
    edges = np.cumsum([0, *(alpha.shape[-1] for alpha, _, _ in operands)]).tolist()
    check_size(edges[-1], "the mixture")
    starts, atoms, rows = [], [], []
    for j, (alpha, atom, chain) in enumerate(operands):
        starts.append(weights[..., j, None] * alpha)
        atoms.append((weights[..., j] * atom)[..., None])
        widths = [(0, 0)] * (chain.S.ndim - 1) + [(edges[j], edges[-1] - edges[j + 1])]
        rows.append(join(jnp.pad(chain.S, widths), chain.exits))
    return join(*starts), join(*atoms).sum(-1), _stacked(rows, operands[0][2].kind)


def compound(count: Parts, summand: Parts) -> Parts:
    """A random sum: the count takes a step each time a summand is absorbed."""
    (beta, none, counter), (alpha, zero, chain) = count, summand
    q = beta.shape[-1]
    check_size(q * alpha.shape[-1], "the compound sum")
    # Summands that are zero use up steps of the count and take no time.
    empty = zero[..., None, None]
    leaves = alpha.sum(-1)[..., None] + (empty * counter.exits)[..., 0]
    skipped = occupation(empty * counter.S, leaves)
    start, onward = dot(beta[..., None, :], skipped), dot(counter.S, skipped)
    row = alpha[..., None, :]
    S = _kron(jnp.eye(q, dtype=alpha.dtype), chain.S) + _kron(onward, chain.exits * row)
    exits = _kron(counter.exits + empty * dot(onward, counter.exits), chain.exits)
    atom = none + zero * dot(start, counter.exits)[..., 0, 0]
    return _kron(start, row)[..., 0, :], atom, _balanced(Chain(S, exits, chain.kind))


def order_statistic(*operands: Parts, k: int) -> Parts:
    """The ``k``-th smallest: all chains run together until ``k`` of them are absorbed."""
    sizes = [alpha.shape[-1] for alpha, _, _ in operands]
    states = _states(sizes, k)
    over = states == sizes
    first = operands[0][2]
    starts = [join(a, z[..., None])[..., states[:, j]] for j, (a, z, _) in enumerate(operands)]
    tables = [chain.absorbing().S[..., states[:, j], :] for j, (*_, chain) in enumerate(operands)]
    moves = [table[..., states[:, j]] for j, table in enumerate(tables)]
    atom = _at_least(k, [(alpha.sum(-1), atom) for alpha, atom, _ in operands])
    S: Any
    exits: Any
    if first.discrete:
        S = math.prod(moves)
        exits = _at_least(k, [(table[..., :-1].sum(-1), table[..., -1]) for table in tables])
    else:
        differs = [jnp.not_equal(column[:, None], column) for column in states.T]
        changes = sum(d.astype(jnp.int32) for d in differs)
        S = sum(jnp.where(changes == d, move, 0) for d, move in zip(differs, moves, strict=True))
        exits = sum(table[..., -1] for table in tables) * (over.sum(1) == k - 1)
    return math.prod(starts), atom, Chain(S, exits[..., None], first.kind)  # type: ignore[return-value]


def _states(sizes: list[int], k: int) -> np.ndarray:
    """Each combination of phases with fewer than ``k`` chains absorbed, in the state ``p``."""
    counts = [1] + [0] * (k - 1)
    for p in sizes:
        counts = [p * same + fewer for same, fewer in zip(counts, [0, *counts], strict=False)]
    check_size(sum(counts), "the result")
    return np.array(
        [
            state
            for absorbed in range(k)
            for over in itertools.combinations(range(len(sizes)), absorbed)
            for state in itertools.product(
                *([p] if j in over else range(p) for j, p in enumerate(sizes))
            )
        ]
    )


def _at_least(k: int, chances: Sequence[tuple[Array, Array]]) -> Array:
    """The chance of ``k`` or more successes, from each trial's chances of failure and success."""
    law = jnp.eye(k + 1, dtype=chances[0][0].dtype)[0]
    for failure, success in chances:
        # Success and failure add up to one, so what has reached k stays there.
        kept = join(law[..., :k] * failure[..., None], law[..., k:])
        law = kept + join(jnp.zeros(1, law.dtype), law[..., :k] * success[..., None])
    return law[..., k]


def _balanced(chain: Chain) -> Chain:
    """The chain with each diagonal rate formed from the rest of its row, where it had cancelled."""
    if chain.discrete:
        return chain
    diagonal = jnp.eye(chain.S.shape[-1], dtype=bool)
    leaving = jnp.where(diagonal, 0, chain.S).sum(-1, keepdims=True) + chain.exits
    return Chain(
        with_value(chain.S, jnp.where(diagonal, -leaving, chain.S)), chain.exits, chain.kind
    )


def _kron(a: Array, b: Array) -> Array:
    blocks = a[..., :, None, :, None] * b[..., None, :, None, :]
    return blocks.reshape(*blocks.shape[:-4], a.shape[-2] * b.shape[-2], a.shape[-1] * b.shape[-1])


def _stacked(rows: Sequence[Array], kind: str) -> Chain:
    """A chain from blocks of rows that have their exits last."""
    table = join(*(block.mT for block in rows)).mT
    return Chain(table[..., :-1], table[..., -1:], kind)
