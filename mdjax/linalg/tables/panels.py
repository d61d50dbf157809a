"""Many rows beyond the table: squaring at some nodes, and a polynomial in log time between them.

The logarithm of a density is smooth in log time however stiff the chain and however far the tail,
so such a row costs what any other does. Where one phase takes over sharply from another, a
panel's last Chebyshev coefficients show it, and its rows are left to squaring.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from mdjax._arrays import dot, safe_log
from mdjax.linalg import squaring
from mdjax.linalg.step import Clock, Step
from mdjax.linalg.tables import lookup

_PANELS, _TERMS = 48, 12
# The panels begin no earlier than this share of a step, and span at most this ratio of times.
_EARLIEST, _SPAN = 2.0**-8, 2.0**48

_NODES = chebyshev.chebpts1(_TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, _TERMS - 1 - m)) for m, row in enumerate(np.eye(_TERMS))]
)


def cost(alpha: Array, steps: list[list[Step]]) -> float:
    """The number of rows whose squaring costs as much as that of the nodes."""
    if any(len(branch) > 1 or branch[0].series.shape[1] == 1 for branch in steps):
        return math.inf
    starts = alpha.shape[-1] if alpha.ndim > 1 and len(steps) == 1 else 1
    return _PANELS * _TERMS * starts * max(len(branch[0].series) for branch in steps)


def log_paths(
    alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]], wanted: Bool[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The kernel's result for the wanted rows, and whether it can be trusted."""
    if alpha.ndim == 1 and len(steps) == 1:
        logs, trusted = _from_starts(alpha[None], steps[0][0], *clocks[0][0], wanted)
        return logs[0], trusted
    phases, logs = jnp.eye(alpha.shape[-1], dtype=alpha.dtype), jnp.zeros((), alpha.dtype)
    for (step,), (clock,) in zip(steps, clocks, strict=True):
        found, wanted = _from_starts(phases, step, *clock, wanted)
        logs += found
    shift, weighted = squaring.weigh(jnp.atleast_2d(alpha).T, logs)
    return shift + safe_log(weighted.sum(0)), wanted


def _from_starts(
    starts: Float[Array, "s p"], step: Step, time: Array, choice: Array | None, wanted: Array
) -> tuple[Float[Array, "s n"], Bool[Array, " n"]]:
    dtype, fixed, choices = time.dtype, lax.stop_gradient(time), len(step.series)
    low = jnp.maximum(fixed.min(where=wanted, initial=jnp.inf), step.length * _EARLIEST)
    low = jnp.where(wanted.any(), low, step.length)
    ratio = jnp.clip(fixed.max(where=wanted, initial=0) / low, 2, _SPAN)
    width = jnp.log(ratio) / (_PANELS - 0.01)

    places = (np.arange(_PANELS)[:, None] + (_NODES + 1) / 2).ravel().astype(dtype)
    nodes = jnp.tile(low * jnp.exp(width * places), choices)
    chosen = None if choice is None else jnp.repeat(lax.iota(jnp.int32, choices), len(places))
    log_mass, rest = squaring.from_starts(starts, [step], [(nodes, chosen)])
    values = (log_mass + safe_log(rest)).reshape(-1, _TERMS)
    size = jnp.abs(lax.stop_gradient(values))
    finite = size.max(1) < jnp.finfo(dtype).max ** 0.5
    series = dot(jnp.where(finite[:, None], values, 0), _TO_CHEBYSHEV.astype(dtype))
    tolerance = jnp.finfo(dtype).eps ** 0.8 * jnp.maximum(size.min(1), 1)
    smooth = finite & (jnp.abs(series[:, -2:]).sum(1) <= tolerance)

    inside = wanted & (fixed >= low) & (fixed / low <= ratio)
    # The barrier keeps the compiler from taking the logarithm afresh for each use.
    place = lax.optimization_barrier(jnp.log(jnp.where(inside, time, low) / low) / width)
    panel = jnp.floor(lax.stop_gradient(place))
    index = panel.astype(jnp.int32) + (0 if choice is None else choice * _PANELS)
    each = index + choices * _PANELS * lax.iota(jnp.int32, len(starts))[:, None]
    x = jnp.tile(2 * (place - panel) - 1, len(starts))
    logs = lookup.polynomial(dot(series, _TO_POWERS.astype(dtype)), each.ravel(), x)
    trusted = inside & lookup.take(smooth.reshape(len(starts), -1).all(0), index)
    return logs.reshape(each.shape), trusted
