"""Where the nodes go: Gauss-Legendre panels in log time, as narrow as any row needs them.

A survey cuts the line into cells. In each it bounds every row's integrand, and from that the
curvature of its logarithm wherever it matters. Cells that would need many panels are surveyed
again more closely. Nothing here has a derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax.counts.integrand import FAR, NODES, Mixing, Rows, factored, reach

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(16)
# Sixteen points integrate a normal curve over this many standard deviations to ten digits.
_SPAN = 8.0
# Panels widen as the integrand falls, and end where it is exp(-_DEPTH) of its peak.
_DEPTH = 30.0
_ROUNDS = 16

_AROUND = np.array([-24, -16, -10, -6, -3, -1.5, 0, 1, 2, 3, 4])
_BEFORE = -np.array([34, 50, 100, 400, 3e3, 1e5, 1e7, 1e10, 1e14, 1e18])
_AFTER = np.array([5, 6.5, 8, 10, 14, 24, 100, 3e3, 1e5, 1e7, 1e10, 1e14, 1e18])


class Cells(NamedTuple):
    """Stretches of log time, and how many panels each needs, which is a real number."""

    low: Float[Array, " cells"]
    high: Float[Array, " cells"]
    panels: Float[Array, " cells"]

    @property
    def end(self) -> Array:
        return jnp.max(self.high, where=self.panels > 0, initial=-jnp.inf)


def first_edges(marks: Array) -> Array:
    """Points that are close around each landmark, and thin out to the ends of the line."""
    around, before, after = (x.astype(marks.dtype) for x in (_AROUND, _BEFORE, _AFTER))
    parts = (marks[:, None] + around).ravel(), marks.min() + before, marks.max() + after
    return jnp.sort(jnp.concatenate(parts))


def survey(mixing: Mixing, rows: Rows, marks: Array) -> Cells:
    """The cells that serve all these rows."""

    def refine(state: tuple) -> tuple:
        cells, _, rounds = state
        low, high = _divided(cells)
        before = jnp.where(rounds == 0, jnp.inf, cells.panels.sum())
        return Cells(low, high, _panels(mixing, rows, marks, low, high)), before, rounds + 1

    def worthwhile(state: tuple) -> Array:
        cells, before, rounds = state
        crowded = jnp.maximum(cells.panels - 1, 0).sum() > 4
        return (rounds == 0) | (crowded & (cells.panels.sum() < 0.8 * before) & (rounds < _ROUNDS))

    edges = first_edges(marks)
    start = Cells(edges[:-1], edges[1:], jnp.ones_like(edges[1:]))
    return lax.while_loop(worthwhile, refine, (start, jnp.zeros_like(edges[0]), jnp.int32(0)))[0]


def next_nodes(cells: Cells, x: Array) -> tuple[Array, Array, Array]:
    """The nodes and weights of the panels that follow ``x``, and where the last of them ends."""
    needed, end = cells.panels > 0, cells.end
    widths = (cells.high - cells.low) / jnp.where(needed, cells.panels, 1)

    def advance(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        ahead = needed & (cells.high > x)
        low = jnp.maximum(x, jnp.min(jnp.where(ahead, cells.low, end)))
        high = jnp.min(jnp.where(ahead, jnp.maximum(cells.low, low + widths), end))
        high = jnp.maximum(high, low + 4 * jnp.finfo(x.dtype).eps * jnp.abs(low))
        return high, (low, jnp.where(ahead.any(), high - low, 0) / 2)

    x, (low, half) = lax.scan(advance, x, length=NODES // len(POINTS))
    nodes = low[:, None] + half[:, None] * (1 + POINTS).astype(x.dtype)
    return nodes.ravel(), (half[:, None] * WEIGHTS.astype(x.dtype)).ravel(), x


def _divided(cells: Cells) -> tuple[Array, Array]:
    """As many cells again: those that need no panel give their places to those that need most."""
    count, needed = len(cells.low), cells.panels > 0
    extra = jnp.floor((count - needed.sum()) * (cells.panels / cells.panels.sum()))
    parts = jnp.where(needed, 1 + extra, 0)
    ends, place = jnp.cumsum(parts), jnp.arange(count, dtype=parts.dtype)
    index = jnp.minimum(jnp.sum(ends <= place[:, None], 1), count - 1)
    low, high, parts, ends = (x[index] for x in (cells.low, cells.high, parts, ends))

    def edge(left: Array) -> Array:
        share = jnp.clip(left / jnp.maximum(parts, 1), 0, 1)
        return share * low + (1 - share) * high

    return edge(ends - place), edge(ends - place - 1)


def _panels(mixing: Mixing, rows: Rows, marks: Array, low: Array, high: Array) -> Array:
    x, p, width = jnp.append(low, high), mixing.starts.shape[-1], high - low
    limit, size = reach(x.dtype), jnp.maximum(rows.order, 1)
    u = mixing.log_mean(jnp.stack([low, (low + high) / 2, high]).ravel()).reshape(3, -1, 1)
    # The slope at the steeper end, if it grows exponentially across the cell.
    halves = jnp.abs(jnp.diff(u, axis=0)) * (2 / width[:, None])
    slope = halves.max(0) * jnp.sqrt(jnp.fmin(halves.max(0) / halves.min(0), 4))
    slope = jnp.minimum(slope, np.exp(limit / 2).item())
    logs = jnp.maximum(mixing.log_chances(x, marks), -FAR)
    logs = logs.reshape(*logs.shape[:2], 2, -1)
    log_shares = jnp.log(rows.shares.T)

    def law_at(side: int) -> Array:
        # The largest start stands for their sum.
        found = jnp.full((), -FAR, x.dtype)
        for i, log_share in enumerate(log_shares):
            found = jnp.maximum(found, rows.choose(logs[:, i, side]) + log_share)
        return found

    first, last = law_at(0), law_at(1)
    least, most = (jnp.minimum(v - rows.centre, limit) for v in (u.min(0), u.max(0)))
    gap = jnp.clip(jnp.where(rows.order > 0, 0, -jnp.inf), least, most)
    if factored(rows):
        bounds = jnp.exp(jnp.minimum(u, limit))
        lowest, highest = (v * jnp.exp(-rows.centre) for v in (bounds.min(0), bounds.max(0)))
        excess = jnp.clip(jnp.minimum(rows.order, 1), lowest, highest) - 1
    else:
        excess, highest = jnp.expm1(gap), jnp.exp(most)
    poisson = rows.order * gap - size * excess
    peak = jnp.max(jnp.minimum(first, last) + poisson, 0)
    share = jnp.clip(1 + (jnp.maximum(first, last) + poisson - peak) / _DEPTH, 0, 1)

    # A mass of few counts, and the law near a landmark, are less smooth than a normal curve.
    order = jnp.where(rows.order > 0, rows.order + 3, 4 / (1 - jnp.minimum(most, 0) / 4) ** 2)
    away = jnp.maximum(marks - high[:, None], low[:, None] - marks - 3 - np.log(p).item())
    bend = (4 + p) / (1 + jnp.maximum(away.min(1, keepdims=True), 0) / 8) ** 2
    # Either factor matters far in its tail only while the other can rise as fast as it falls.
    right = jnp.minimum(highest * size * slope, p) * slope
    fall = jnp.clip((first - last) * (1.5 / width[:, None]), 0, rows.order * slope + _DEPTH)
    curvature = jnp.minimum(order * slope**2 + right + fall + bend, jnp.finfo(x.dtype).max)
    panels = jnp.sqrt(jnp.max(share**2 * curvature, 1)) * width / _SPAN
    return jnp.where(width > 0, jnp.minimum(panels, FAR), 0)
