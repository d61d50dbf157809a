"""The chances of an absorption time together with its cause."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import replace, safe_log
from mdjax.functional.law import Law, clock
from mdjax.functional.summaries import phase_law
from mdjax.linalg.chain import Chain
from mdjax.linalg.events import Events


def log_causes(
    law: Law, shares: Float[Array, "*batch p c"], events: Events, cause: Array
) -> Float[Array, "*batch"]:
    """The log-probability or log-density of each event with its cause, or for -1 with any."""
    return jnp.where(jnp.isnan(cause), jnp.nan, _log_causes(law, shares, events, cause))


def _log_causes(law: Law, shares: Array, events: Events, cause: Array) -> Array:
    (chain,), (p, c) = law.chains, shares.shape[-2:]
    known, cause = cause >= 0, cause.astype(jnp.int32)
    own = jnp.where(cause[..., None, None] == jnp.arange(c), shares, 0).sum(-1)
    if p == 1:
        return law.log_events(events) + safe_log(jnp.where(known, own[..., 0], 1))
    matrices = jnp.broadcast_shapes(chain.S.shape[:-2], chain.exits.shape[:-2])
    if jnp.broadcast_shapes(matrices, shares.shape[:-2]) == matrices:
        return _ending(law, chain.exits * shares, events, jnp.where(known, cause, c))
    # Shares that differ by row would give each row a matrix. The last phase has none of its own.
    shape = jnp.broadcast_shapes(
        law.batch_shape, own.shape[:-1], *(x.shape for x in jax.tree.leaves(events))
    )
    last = jnp.where(known, jnp.arange(p, dtype=jnp.int32).reshape(p, *(1,) * len(shape)), p)
    logs = _ending(law, chain.exits * jnp.eye(p, dtype=shares.dtype), events, last)
    weights = jnp.broadcast_to(jnp.where(known[..., None], own, 1 / p), (*shape, p))
    return _log_sum(logs, jnp.moveaxis(weights, -1, 0))


def log_changing_causes(
    law: Law, shares: Float[Array, "*batch k p c"], changes: Array, events: Events, cause: Array
) -> Float[Array, "*batch"]:
    """The same, where the next shares take over at each of ``changes``."""
    y, censored, upper = events
    if upper is None:
        assert y is not None
        return log_causes(law, shares_at(shares, changes, y), events, cause)
    if y is None:
        y, censored = jnp.zeros_like(upper), jnp.array(True)
        upper = jnp.minimum(upper, jnp.finfo(upper.dtype).max / 4)
    assert censored is not None
    shape = jnp.broadcast_shapes(
        law.batch_shape, shares.shape[:-3], *(x.shape for x in (y, censored, upper, cause))
    )

    def leading(x: Array, core: int) -> Array:
        x = x.reshape((1,) * (len(shape) + core - x.ndim) + x.shape)
        return jnp.moveaxis(x, -core, 0)

    cuts = leading(changes, 1)
    ends = jnp.full_like(cuts[:1], jnp.inf)
    low, high = jnp.concatenate([-ends, cuts]), jnp.concatenate([cuts, ends])
    part = Events(jnp.maximum(y, low), censored, jnp.minimum(upper, high))
    real = jnp.where(censored, part.upper > part.y, (y > low) & (y <= high))  # type: ignore[operator]
    part = Events(jnp.where(real, part.y, y), censored, jnp.where(real, part.upper, upper))  # type: ignore[arg-type]
    logs = log_causes(law, leading(shares, 3), part, cause)
    return _log_sum(jnp.where(real, logs, -jnp.inf), jnp.ones((), logs.dtype))


def shares_at(shares: Float[Array, "*batch k p c"], changes: Array | None, y: Array) -> Array:
    """The shares that hold at ``y``."""
    if changes is None:
        return shares
    stretch = jnp.sum(y[..., None] > changes, -1, keepdims=True)
    return jnp.where((stretch == jnp.arange(shares.shape[-3]))[..., None, None], shares, 0).sum(-3)


def chances_at(law: Law, shares: Float[Array, "*batch p c"], y: Array) -> Float[Array, "*batch c"]:
    """The law of the cause, given that the event happens at ``y``. It is zero if none can."""
    (chain,), (transform,) = law.chains, law.transforms
    time = y if transform is None else clock(transform, jnp.minimum(y, jnp.finfo(y.dtype).max / 4))
    flow = phase_law(law.alpha, chain, time) * chain.exits[..., 0]
    total = flow.sum(-1, keepdims=True)
    return jnp.sum(flow[..., None] * shares, -2) / jnp.where(total == 0, 1, total)


def _ending(law: Law, exits: Array, events: Events, column: Array) -> Array:
    (chain,) = law.chains
    return replace(law, chains=(Chain(chain.S, exits, chain.kind),)).log_endings(events, column)


def _log_sum(logs: Array, weights: Array) -> Array:
    """``log(sum(weights * exp(logs)))`` along the first axis."""
    top = lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(0))
    top = jnp.where(jnp.isinf(top), 0, top)
    return top + safe_log(jnp.sum(weights * jnp.exp(jnp.minimum(logs - top, 60)), 0))
