"""The time at which a chain is absorbed: each kind of event as stages for the kernel."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from mdjax._arrays import dot, safe_log, with_value
from mdjax.linalg import diagonal
from mdjax.linalg.chain import Chain, Stage, join
from mdjax.linalg.events import Events
from mdjax.linalg.kernel import log_paths


def log_events(
    alpha: Float[Array, "*batch p"],
    atom: Float[Array, "*batch"],
    chains: Sequence[Chain],
    events: Sequence[Events],
    in_series: bool = False,
    column: Array | None = None,
) -> Float[Array, "*batch"]:
    """The log-probability, or log-density, of one event for each chain's absorption time.

    Args:
        alpha: The law of the first phase.
        atom: The probability that every time is zero.
        chains: One chain for each variable.
        events: One set of events for each variable.
        in_series: Each chain starts in the state that absorbed the one before. Otherwise all
            start in the same phase and run independently.
        column: For a single chain, the absorbing state that it must end in. One past the last
            stands for any.
    """
    bounded = len(chains) == 1 and events[0].upper is not None and chains[0].exits.shape[-1] == 1
    build = _closed_stages if bounded and diagonal.is_diagonal(chains[0]) else _stages
    parts = [build(chain, part) for chain, part in zip(chains, events, strict=True)]
    branches = [[stage for part in parts for stage in part]] if in_series else parts
    if column is not None:
        *early, last = _stages(chains[0], events[0], any_too=True)
        branches = [[*early, _in_column(last, column)]]
    result = log_paths(alpha, branches)
    # A mass and a density do not add: where an exact zero meets an atom, the atom stands alone.
    mass = at_atom(atom, events)
    result = jnp.where(mass, jnp.log(jnp.where(mass, atom, 1)), result)
    holds_zero, exact = _zero_flags(events)
    if all(part.upper is None for part in events):
        return jnp.where(holds_zero & ~exact, 0, result)
    return add_mass(result, jnp.where(holds_zero & ~exact, atom, 0))


def at_atom(atom: Array, events: Sequence[Events]) -> Array:
    """Where an exact observation is that of the atom."""
    holds_zero, exact = _zero_flags(events)
    return holds_zero & exact & (atom > 0)


def log_complement(direct: Array, opposite: Array) -> Array:
    """A log-probability, taken from that of the opposite event where it is the more accurate."""
    near_one = opposite < -1
    return jnp.where(near_one, jnp.log1p(-jnp.exp(jnp.where(near_one, opposite, -1))), direct)


def at_most_zero(log_probability: Array) -> Array:
    """Remove the rounding that lifts a probability above one."""
    return with_value(log_probability, jnp.minimum(log_probability, 0))


def add_mass(log_probability: Array, mass: Array) -> Array:
    """``log(exp(log_probability) + mass)``, with a finite derivative at a mass of zero."""
    info = jnp.finfo(log_probability.dtype)
    top = jnp.maximum(log_probability, safe_log(mass))
    empty = top == -jnp.inf
    top = with_value(jnp.zeros_like(top), jnp.where(empty, 0, top))
    inverse = jnp.exp(jnp.minimum(-top, jnp.log(info.max) * jnp.where(mass > 0, 1, 0.5)))
    return top + safe_log(jnp.exp(log_probability - top) + mass * inverse)


def _zero_flags(events: Sequence[Events]) -> tuple[Array, Array]:
    """Whether the origin satisfies every event, and whether any of them is exact."""
    holds_zero, exact = jnp.array(True), jnp.array(False)
    for part in events:
        holds_zero &= _holds_zero(part)
        if part.y is not None:
            exact |= True if part.censored is None else ~part.censored
    return holds_zero, exact


def _holds_zero(events: Events) -> Array:
    y, censored, upper = events
    if y is None:
        assert upper is not None
        return upper >= 0
    if censored is None:
        return y == 0
    return jnp.where(censored, (y < 0) & (True if upper is None else upper >= 0), y == 0)


def _in_column(stage: Stage, column: Array) -> Stage:
    """The stage with one column of its ends, as a further choice."""
    *batch, _, p, c = stage.ends.shape
    ends = stage.ends.mT.reshape(*batch, -1, p, 1)
    choice = column if stage.choice is None else stage.choice * c + column
    return stage._replace(ends=ends, choice=choice)


def _stages(chain: Chain, events: Events, any_too: bool = False) -> list[Stage]:
    """The stages whose product has, in row ``i``, the chance of the event by absorbing state.

    With ``any_too``, a further column is for any of them.
    """
    y, censored, upper = events
    p, c = chain.exits.shape[-2:]
    identity = jnp.eye(p + c, dtype=chain.exits.dtype)
    exits, absorbed = (
        join(x, x.sum(-1, keepdims=True)) if any_too else x for x in (chain.exits, identity[:, p:])
    )
    if upper is not None and chain.discrete:
        upper = jnp.floor(upper)

    def fate() -> Array:
        """Where the chain ends up if it is left to run for ever."""
        ones = jnp.ones((p, 1), exits.dtype)
        each = ones if c == 1 else dot(chain.occupation(), chain.exits)
        return join(each, ones) if any_too else each

    def on_phases(end: Array) -> Array:
        return dot(identity[:, :p], end)

    if y is None:
        assert upper is not None
        endless = upper == jnp.inf
        ends = _choices(absorbed, on_phases(fate()))
        return [Stage(chain.absorbing(), jnp.where(endless, 0, upper), ends, endless)]
    point, lower = y, jnp.where(y < 0, 0, y)
    if chain.discrete:
        # The last of y steps is the exit, and no path takes a fraction of a step.
        point, lower = jnp.where(jnp.floor(y) < y, -1, y - 1), jnp.floor(lower)
    if censored is None:
        return [Stage(chain, point, exits[..., None, :, :])]
    time = jnp.where(censored, lower, point)
    if upper is None:
        return [Stage(chain, time, _choices(exits, fate()), censored)]

    # An interval is survival to its start, then absorption within its width: no difference.
    endless = upper == jnp.inf
    bounded = censored & ~endless
    width = jnp.where(bounded, upper, 0) - jnp.where(bounded, lower, 0)
    ends = _choices(absorbed, on_phases(fate()), on_phases(exits))
    return [
        Stage(chain, time, identity[None, :p, :p]),
        Stage(chain.absorbing(), width, ends, jnp.where(censored, endless, 2)),
    ]


def _closed_stages(chain: Chain, events: Events) -> list[Stage]:
    """The same for intervals of a chain without jumps: one stage, with an end for each row."""
    y, censored, upper = events
    assert upper is not None
    if y is None or censored is None:
        y, censored = jnp.zeros_like(upper), jnp.array(True)
    lower = jnp.where(censored & (y < 0), 0, y)
    width = jnp.where(upper == jnp.inf, jnp.inf, upper - lower)
    chances = diagonal.absorbed(chain, jnp.where(censored, width, 0))
    ends = jnp.where(censored[..., None], chances, chain.exits[..., 0])
    return [Stage(chain, lower, ends[..., None, :, None])]


def _choices(*ends: Array) -> Array:
    shape = jnp.broadcast_shapes(*(end.shape for end in ends))
    return jnp.stack([jnp.broadcast_to(end, shape) for end in ends], -3)
