"""Quantiles and draws of a law given that it exceeds its entry."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mdjax._arrays import with_value
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.numpyro.bounds import log_together, signs
from mdjax.parameters.support import Support
from mdjax.transforms.roots import first_true


def beyond_entry(law: Law, support: Support, entry: Array, levels: Array) -> Array:
    """The values at which the log-survival, given ``Y > entry``, has fallen to ``levels``.

    Each variable is also conditioned on those before it, so minus independent standard exponential
    levels give an exact draw. Working in log-survival serves an entry however far in the tail.
    ``levels`` has the shape of the result.
    """
    entry = jnp.broadcast_to(entry, levels.shape)
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, law)
    starts, targets = lax.stop_gradient((entry, levels))
    if law.multivariate:
        return _in_turn(fixed, support, starts, targets)
    y = _in_turn(fixed, support, starts[..., None], targets[..., None])[..., 0]
    return y if support.discrete else _with_derivative(law, support, entry, levels, y)


def _in_turn(law: Law, support: Support, entry: Array, levels: Array) -> Array:
    index = jnp.arange(entry.shape[-1])
    signed = jnp.array(support.signed)

    def solve(j: Array, known: Array) -> Array:
        def log_above(y: Array) -> Array:
            events = Events(jnp.where(index == j, y[..., None], known), index >= j)
            return law.log_events(
                events if law.multivariate else jax.tree.map(lambda x: x[..., 0], events)
            )

        start, level = known[..., j], levels[..., j]
        total = log_above(start)
        if support.discrete:
            # A level that is a value of the survival function, up to rounding, is of that step.
            slack = 64 * jnp.finfo(level.dtype).eps * (1 - total)
            level = jnp.minimum(level * (1 - slack) + slack, -slack)
        target = total + level
        origin = jnp.where(start > -jnp.inf, start, 0)

        def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
            width, _ = state
            short = (log_above(origin + width) > target) & (width < jnp.inf)
            return jnp.where(short, 16 * width, width), short.any()

        # Bisection over all floats would start at times that take hundreds of squarings.
        width = jnp.where(level == -jnp.inf, jnp.inf, jnp.where(origin == 0, 1, jnp.abs(origin)))
        width, _ = lax.while_loop(lambda state: state[1], widen, (width, jnp.array(True)))
        low = jnp.where(signed[j], start, jnp.maximum(start, -1))
        y = first_true(lambda y: log_above(y) <= target, low, origin + width)
        y = jnp.where((level == -jnp.inf) & (y > jnp.finfo(y.dtype).max ** 0.5), jnp.inf, y)
        at_atom = ~signed[j] & ((y <= 0) | ((j > 0) & (known[..., 0] == 0)))
        y = jnp.where(jnp.isnan(target) | (level > 0), jnp.nan, jnp.where(at_atom, 0, y))
        return known.at[..., j].set(y)

    return lax.fori_loop(0, len(index), solve, entry)


def _with_derivative(law: Law, support: Support, entry: Array, levels: Array, y: Array) -> Array:
    """``y``, moving so that its level stays what it is asked to be."""
    inside = jnp.isfinite(y) & (signs(support) | (y > 0))
    point, yes = jnp.where(inside, y, 1), jnp.array(True)
    logs = log_together(law, Events(entry, yes), Events(point, yes), Events(point, ~yes))
    inside &= logs[2] > -jnp.inf
    total, above, density = jnp.where(inside, logs, 0)
    miss = jnp.where(inside, above - total - levels, 0)
    return with_value(miss * lax.stop_gradient(jnp.exp(above - density)), y)
