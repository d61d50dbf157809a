"""The compiled methods of `MatrixDistribution`, as functions of a model and its bounds."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import compiled, replace
from mdjax.functional import summaries
from mdjax.linalg.events import Events
from mdjax.numpyro.bounds import Bounds, log_given_entry, log_in_window, log_observed
from mdjax.numpyro.truncated import beyond_entry
from mdjax.sampling.absorption_times import sample_law


@compiled
def apply(
    method: Callable[..., Array],
    parts: tuple[Any, Bounds],
    depth: int,
    x: Array,
    core: int,
    options: tuple,
) -> Array:
    """One of the methods below, for each member of a stack as `_over_stack` describes it."""
    return _over_stack(lambda member, x: method(*member, x, *options), parts, depth, x, core)


def log_prob(model: Any, bounds: Bounds, y: Array) -> Array:
    return log_observed(model, bounds, y)


def cdf(model: Any, bounds: Bounds, y: Array) -> Array:
    law, support = model._law(), model._support
    if bounds.horizon is not None:
        low = jnp.full_like(y, -jnp.inf) if bounds.entry is None else bounds.entry
        events = Events(low, jnp.array(True), jnp.maximum(y, jnp.maximum(low, -1e30)))
        logs = log_in_window(model, events, bounds._replace(cause=None))
    elif bounds.entry is None:
        logs = law.log_below(y)
    else:
        events = Events(bounds.entry, jnp.array(True), jnp.maximum(y, bounds.entry))
        logs = log_given_entry(law, support, events, bounds.entry)
    shape = _shape(model, bounds, y.shape)
    return jnp.broadcast_to(jnp.exp(logs), shape[:-1] if law.multivariate else shape)


def icdf(model: Any, bounds: Bounds, q: Array) -> Array:
    shape = _shape(model, bounds, q.shape)
    if bounds.entry is None and bounds.horizon is None:
        return jnp.broadcast_to(model.quantile(q), shape)
    return _in_window(model, bounds, jnp.broadcast_to(jnp.log1p(-q), shape))


def _in_window(model: Any, bounds: Bounds, levels: Array) -> Array:
    """The values at which the log-survival of the truncated law has fallen to ``levels``."""
    law, horizon = model._law(), bounds.horizon
    entry = jnp.full_like(levels, -jnp.inf) if bounds.entry is None else bounds.entry
    if horizon is None:
        return beyond_entry(law, model._support, entry, levels)
    if law.multivariate:
        raise NotImplementedError("a multivariate model has no draws given a horizon")
    inside = jnp.exp(law.log_events(Events(entry, jnp.array(True), horizon)) - law.log_above(entry))
    levels = jnp.log1p(jnp.minimum(inside, 1) * jnp.expm1(levels))
    return jnp.minimum(beyond_entry(law, model._support, entry, levels), horizon)


def moment(model: Any, bounds: Bounds, like: Array, name: str) -> Array:
    if bounds.entry is not None:
        both = summaries.mean_and_variance_beyond(model._law(), bounds.entry)
        value = both[name == "variance"]
    elif name == "variance" and model._support.variables is not None:
        value = jnp.diagonal(model.covariance(), 0, -2, -1)
    else:
        value = getattr(model, name)()
    return jnp.broadcast_to(value, _shape(model, bounds, like.shape))


def sample(model: Any, bounds: Bounds, key: Array, sample_shape: tuple[int, ...]) -> Array:
    """Draws from a single key, with axes of length one where it has more than they would."""
    law, own = model._law(), _shape(model, bounds, ())
    shape = sample_shape + (1,) * (key.ndim - len(sample_shape + own)) + own
    key = key.reshape(())
    if bounds.entry is not None or bounds.horizon is not None:
        draws = _in_window(model, bounds, -jax.random.exponential(key, shape))
        return draws.astype(int) if law.discrete and not law.endless else draws
    rows = own[:-1] if law.multivariate else own
    if rows != law.batch_shape:
        # Rows that differ only in their censoring need draws of their own, but no matrix.
        if law.by_inversion:
            return summaries.quantile(law, jax.random.uniform(key, shape))
        law = replace(law, alpha=jnp.broadcast_to(law.alpha, (*rows, law.alpha.shape[-1])))
    return sample_law(law, key, sample_shape).reshape(shape)


def _shape(model: Any, bounds: Bounds, other: tuple[int, ...]) -> tuple[int, ...]:
    """The batch and event axes, broadcast with another shape."""
    variables = model._support.variables
    own = model._batch_shape + (() if variables is None else (variables,))
    return jnp.broadcast_shapes(own, other, *(x.shape for x in jax.tree.leaves(bounds)))


def _over_stack(
    function: Callable[[Any, Array], Array], tree: Any, depth: int, x: Array, core: int
) -> Array:
    """``function(member, x)`` for each member of a stack, whose axes broadcast against ``x``.

    A stack is a pytree whose arrays share extra leading axes, as ``vmap`` and ``scan`` leave them.
    The parameters of a model have different numbers of batch axes, so stacking them all does not
    give a batch of models. An axis of length one is not mapped: its rows still share one matrix.

    Args:
        function: Keeps the leading axes of its argument.
        tree: The stack.
        depth: The number of stacked axes.
        x: The argument.
        core: The number of axes of ``x`` that come after the stacked ones.
    """
    if depth <= 0:
        return function(tree, x)
    arrays, rest = eqx.partition(tree, eqx.is_array)

    def inner(member: Any, x: Array) -> Array:
        return _over_stack(function, eqx.combine(member, rest), depth - 1, x, core)

    x = x.reshape((1,) * (depth + core - x.ndim) + x.shape)
    size, axis = len(jax.tree.leaves(arrays)[0]), x.ndim - core - depth
    if size == 1:
        return inner(jax.tree.map(lambda leaf: leaf[0], arrays), x)
    x = jnp.broadcast_to(x, (*x.shape[:axis], size, *x.shape[axis + 1 :]))
    return jax.vmap(inner, (0, axis), axis)(arrays, x)
