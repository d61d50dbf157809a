"""The reward transform on bare arrays: the law of what a chain earns until it is absorbed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdjax._arrays import compiled, dot, entry, is_traced, numbers, with_value
from mdjax.functional.checks import check_size
from mdjax.linalg.chain import Chain, join, occupation

# A start, its atom and a chain.
Parts = tuple[Array, Array, Chain]


def check_rewards(name: str, rewards: Any, whole: bool) -> Any:
    """Rewards as a float array, from NumPy unless they are traced."""
    rewards = numbers(name, rewards)
    if not is_traced(rewards):
        if (bad := ~np.isfinite(rewards) | (rewards < 0)).any():
            raise ValueError(
                f"{entry(name, rewards, bad)}, but rewards must be finite and not negative"
            )
        if whole and (bad := rewards != np.floor(rewards)).any():
            raise ValueError(
                f"{entry(name, rewards, bad)}, but rewards in discrete time must be whole numbers"
            )
    return rewards


def reward_transform(
    alpha: Array, atom: Array, chain: Chain, r: Any, phases: int | None = None
) -> Parts:
    """The total reward in as few phases as can be known when tracing.

    Concrete rewards give a phase for each positive reward or, in discrete time, for each unit of
    reward. Traced ones give ``phases``, which is ``p`` by default in continuous time and must be
    given in discrete time. The result is NaN if traced rewards need more.
    """
    if not is_traced(r):
        r = np.asarray(r, float)
        needed = max(int((r if chain.discrete else r > 0).sum(-1).max(initial=0)), 1)
        if phases is not None and phases < needed:
            raise ValueError(f"max_phases is {phases}, but these rewards need {needed:,} phases")
        phases = phases or needed
    elif phases is None:
        if chain.discrete:
            raise TypeError(
                "the rewards set the number of phases, which must be known when tracing: pass them "
                "as a list or a NumPy array, or give max_phases, a bound on their sum"
            )
        return continuous_rewards(alpha, atom, chain, r)
    check_size(phases, "the reward transform")
    return _in_phases(alpha, atom, chain, jnp.asarray(r, alpha.dtype), phases)


@compiled
def continuous_rewards(
    alpha: Float[Array, "*batch p"],
    atom: Float[Array, "*batch"],
    chain: Chain,
    r: Float[Array, "*batch p"],
) -> Parts:
    """The total reward on the same ``p`` phases, of which those that earn nothing are unreachable.

    The derivative with respect to a reward of exactly zero is zero.
    """
    # A reward so small that its rate could not be differentiated counts as none.
    idle = (r >= 0) & (r <= -jnp.diagonal(chain.S, 0, -2, -1) * jnp.finfo(r.dtype).tiny ** 0.5)
    alpha, atom, table = _skip(alpha, atom, chain, idle)
    table /= jnp.where(idle, 1, jnp.where(r < 0, jnp.nan, r))[..., None]
    p = r.shape[-1]
    diagonal = jnp.eye(p, p + 1, dtype=bool)
    leaving = jnp.where(diagonal, 0, table).sum(-1, keepdims=True)
    table = with_value(table, jnp.where(diagonal, -leaving, table))
    # Unreachable phases leave at a rate that the others have, and so add no stiffness.
    spare = leaving.max(-2, keepdims=True)
    spare = with_value(jnp.zeros_like(spare), jnp.where(spare > 0, spare, 1))
    table = jnp.where(idle[..., None], spare * ((jnp.arange(p + 1) == p) * 1.0 - diagonal), table)
    return alpha, atom, Chain(table[..., :p], table[..., p:], chain.kind)


def _skip(
    alpha: Array, atom: Array, chain: Chain, idle: Bool[Array, "*batch p"]
) -> tuple[Array, Array, Float[Array, "*batch p p+1"]]:
    """The chain watched only outside the idle phases, with its exits beside it."""
    p = idle.shape[-1]
    table = join(chain.S, chain.exits.sum(-1, keepdims=True))
    onward = jnp.where(join(idle, jnp.zeros(1, bool))[..., None, :], 0, table)
    among = jnp.where(idle[..., None] & idle[..., None, :], chain.S, 0)
    out = jnp.where(idle[..., None], onward, 0)
    resumes = dot(occupation(among, jnp.where(idle, out.sum(-1), 1)), out)
    start = join(jnp.where(idle, 0, alpha), atom[..., None])
    start += dot(alpha[..., None, :], resumes)[..., 0, :]
    table = jnp.where(idle[..., None], 0, onward + dot(chain.S, resumes))
    return start[..., :p], start[..., p], table


@compiled
def _in_phases(alpha: Array, atom: Array, chain: Chain, r: Array, phases: int) -> Parts:
    """Give each phase a run of new ones: one for each unit of a whole reward, else one or none."""
    p = r.shape[-1]
    if chain.discrete:
        alpha, atom, table = _skip(alpha, atom, chain, r == 0)
        lengths, spare = (
            jnp.where((r >= 0) & (r == jnp.floor(r)), r, jnp.inf),
            jnp.ones((), r.dtype),
        )
    else:
        alpha, atom, chain = continuous_rewards(alpha, atom, chain, r)
        table = join(chain.S, chain.exits)
        lengths, spare = (r != 0).astype(r.dtype), -chain.S.min((-2, -1))[..., None]
    end, position = jnp.cumsum(lengths, -1)[..., None], jnp.arange(phases)
    earns = (lengths > 0)[..., None]
    first = (earns & (position == end - lengths[..., None])).astype(r.dtype)
    last = (earns & (position == end - 1)).astype(r.dtype)
    table = dot(last.mT, table)
    unused = position >= end[..., -1, :]
    S, exits = dot(table[..., :p], first), table[..., p] + unused * spare
    if chain.discrete:
        S += jnp.eye(phases, k=1, dtype=r.dtype) * (~unused & (last.sum(-2) == 0))[..., None]
    else:
        S -= jnp.eye(phases, dtype=r.dtype) * (unused * spare)[..., None]
    alpha = jnp.where(
        end[..., -1, :] <= phases, dot(alpha[..., None, :], first)[..., 0, :], jnp.nan
    )
    return alpha, atom, Chain(S, exits[..., None], chain.kind)
