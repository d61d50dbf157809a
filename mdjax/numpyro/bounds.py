"""Censoring and truncation that are given apart from the value they belong to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import is_traced
from mdjax.data.arguments import Argument, as_argument, check_alignment
from mdjax.data.checks import check_counts, check_entry, check_horizon
from mdjax.data.labels import as_labels, cause_codes
from mdjax.data.observations import from_entry
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.parameters.support import Support


class Bounds(NamedTuple):
    """The keywords of `mdjax.log_likelihood`, in any shapes that broadcast against the value."""

    censored: Any = None
    upper: Any = None
    entry: Any = None
    horizon: Any = None
    cause: Any = None


def read_bounds(support: Support, given: Bounds, check: bool) -> Bounds:
    """Arrays. Concrete ones stay in NumPy, so that ``jit`` does not hide their values."""
    check_alignment(given._asdict())
    censored, upper, entry, horizon = (
        None if value is None else as_argument(name, value, booleans=name == "censored")
        for name, value in zip(Bounds._fields[:4], given, strict=False)
    )
    for bound in (censored, upper, entry, horizon):
        if bound is not None and bound.values.ndim and support.variables is not None:
            _check_columns(bound, support.variables)
    if check:
        _check_bounds(support, censored, upper, entry)
    # Rounded as the value will be, so that a bound that equals the value still does.
    dtype = jnp.result_type(float)
    return Bounds(
        None if censored is None else censored.values != 0,
        None if upper is None else upper.values.astype(dtype),
        None if entry is None else entry.values.astype(dtype),
        None if horizon is None else horizon.values.astype(dtype),
        None
        if given.cause is None
        else _causes(support, given.cause, censored, upper).astype(dtype),
    )


def _causes(support: Support, cause: Any, censored: Any, upper: Any) -> Any:
    if not is_traced(cause):
        cause = as_labels("cause", cause)
    bounded = upper.values < np.inf if upper else censored.values == 0 if censored else np.True_
    shape = check_batch(cause=np.shape(cause), censored=np.shape(bounded))
    xp: Any = jnp if is_traced(cause, bounded) else np
    cause, bounded = (xp.broadcast_to(x, shape).ravel() for x in (cause, bounded))
    exact = bounded & (upper is None)
    return cause_codes(support.causes, cause, exact, bounded)[0].reshape(shape)


def _check_bounds(support: Support, censored: Any, upper: Any, entry: Any) -> None:
    if censored is not None:
        bad = (censored.values != 0) & (censored.values != 1)
        censored.refuse(bad, "is not a boolean, 0 or 1", "Pass true where the event was not seen.")
    if upper is not None and support.discrete:
        check_counts(upper)
    if entry is not None and entry.concrete:
        signed = signs(support)
        entries = entry._replace(values=np.broadcast_arrays(entry.values, signed)[0])
        check_entry(support, signed, entries, entries, np.True_)
        entry.refuse(entry.values == np.inf, "is infinite", "No value can exceed it.")


def check_value(support: Support, bounds: Bounds, y: Any) -> None:
    """Refuse a value that its bounds contradict, as far as both are concrete."""
    shapes = {name: x.shape for name, x in bounds._asdict().items() if x is not None}
    shape = np.broadcast_shapes(check_batch(value=y.shape, **shapes), signs(support).shape)
    if is_traced(y, bounds.censored, bounds.upper) or not shapes:
        return

    def full(name: str, x: Any) -> Argument:
        return Argument(name, np.broadcast_to(np.asarray(x, jnp.result_type(float)), shape))

    value = full("y", y)
    censored = np.False_ if bounds.censored is None else np.asarray(bounds.censored)
    if bounds.upper is not None:
        upper = full("upper", bounds.upper)
        upper.refuse(upper.values < value.values, "is below y", "It is the end of (y, upper].")
        interval = upper.values > value.values
        if bounds.censored is not None:
            remedy = "upper is above y just where a value is censored, so leave censored out."
            upper.refuse(interval != censored, "contradicts censored", remedy)
        censored = interval
        if bounds.entry is not None and not is_traced(bounds.entry):
            value = from_entry(signs(support), value, upper, full("entry", bounds.entry), censored)
    if bounds.horizon is not None and not is_traced(bounds.horizon):
        check_horizon(support, full("horizon", bounds.horizon), value, censored)
    if bounds.entry is not None and not is_traced(bounds.entry):
        check_entry(support, signs(support), full("entry", bounds.entry), value, censored)


def signs(support: Support) -> np.ndarray:
    """Which variables may be negative, in the shape of one value."""
    return np.array(support.signed if support.variables else support.signed[0])


def log_observed(model: Any, bounds: Bounds, y: Array) -> Array:
    """The log-density of what is exact times the chance of what is not, given the truncation."""
    law, support, (flags, upper, entry, horizon, cause) = model._law(), model._support, bounds
    if entry is not None and not support.from_zero:
        # A zero that was seen at entry zero shows that zero stands for no truncation.
        zero = ~signs(support) & (entry == 0)
        entry = jnp.where(zero & (zero & (y == 0)).any(), -jnp.inf, entry)

    def log_seen(events: Events) -> Array:
        if cause is None and horizon is None:
            return log_given_entry(law, support, events, entry)
        return log_in_window(model, events, bounds._replace(entry=entry))

    if upper is None:
        return log_seen(Events(y, flags))
    censored = upper > y
    lower = jnp.where(~signs(support) & (y == 0) & censored & (upper < jnp.inf), -jnp.inf, y)
    lower = y if support.from_zero else lower
    if entry is not None:
        # What is left-censored has passed its entry.
        late = censored & (upper < jnp.inf) & ((lower == -jnp.inf) | (y == 0)) & (entry < upper)
        lower = jnp.where(late, jnp.maximum(lower, entry), lower)
    result = log_seen(Events(lower, censored, upper))
    possible = (upper >= y) & (True if flags is None else flags == censored)
    result = jnp.where(_every(law, possible), result, -jnp.inf)
    return jnp.where(_every(law, ~jnp.isnan(upper) & ~jnp.isnan(y)), result, jnp.nan)


def log_given_entry(law: Law, support: Support, events: Events, entry: Array | None) -> Array:
    """``log P(events) - log P(Y > entry)``, or ``-inf`` for events that lie below the entry."""
    if entry is None:
        return law.log_events(events)
    assert events.y is not None
    censored = jnp.array(False) if events.censored is None else events.censored
    seen = Events(entry, jnp.array(True), None if events.upper is None else jnp.array(jnp.inf))
    terms, norm = log_together(law, events._replace(censored=censored), seen)
    hidden = (events.y < entry) | ((events.y == entry) & ~censored & support.discrete)
    impossible = ~_every(law, ~hidden) | (terms == -jnp.inf)
    return jnp.where(impossible, -jnp.inf, terms - jnp.where(impossible, 0, norm))


def log_in_window(model: Any, events: Events, bounds: Bounds) -> Array:
    """The same with a horizon or causes: ``log P(events) - log P(entry < Y <= horizon)``."""
    law, (y, censored, upper) = model._law(), events
    assert y is not None
    entry = jnp.full_like(y, -jnp.inf) if bounds.entry is None else bounds.entry
    open_ended = jnp.array(False) if censored is None else censored
    hidden = (y < entry) | ((y == entry) & ~open_ended & law.discrete)
    if bounds.horizon is not None:
        hidden |= y > bounds.horizon
        if censored is not None:
            events = events._replace(
                upper=jnp.minimum(jnp.inf if upper is None else upper, bounds.horizon)
            )
    terms = (
        law.log_events(events) if bounds.cause is None else model._log_causes(events, bounds.cause)
    )
    if bounds.entry is None and bounds.horizon is None:
        return terms
    norm = law.log_events(Events(entry, jnp.array(True), bounds.horizon))
    impossible = ~_every(law, ~hidden) | (terms == -jnp.inf)
    return jnp.where(impossible, -jnp.inf, terms - jnp.where(impossible, 0, norm))


def log_together(law: Law, *events: Events) -> Array:
    """Several events of one form, stacked, from a single call of the kernel."""
    shapes = (jnp.shape(x) for x in jax.tree.leaves(events))
    shape = jnp.broadcast_shapes(law.batch_shape + (len(law.chains),) * law.multivariate, *shapes)
    stacked = jax.tree.map(lambda *xs: jnp.stack([jnp.broadcast_to(x, shape) for x in xs]), *events)
    return law.log_events(stacked)


def _every(law: Law, holds: Array) -> Array:
    return holds.all(-1) if law.multivariate and holds.ndim else holds


def _check_columns(bound: Argument, variables: int) -> None:
    if bound.values.shape[-1] != variables:
        raise ValueError(
            f"{bound.name} has shape {bound.values.shape}, but it applies to each of the "
            f"{variables} variables. Pass shape (..., {variables})."
        )
