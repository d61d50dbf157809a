"""Where the nodes go: Gauss-Legendre panels in log time, as narrow as any row needs them.

A survey cuts the line into cells. In each it bounds every row's integrand, and from that the
curvature of its logarithm wherever it matters. Cells that would need many panels are surveyed
again more closely. Nothing here has a derivative.
"""

from functools import reduce
from typing import NamedTuple

import jax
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
    p, width = mixing.starts.shape[-1], high - low
    limit, size = reach(low.dtype), jnp.maximum(rows.order, 1)
    u = mixing.log_mean(jnp.stack([low, (low + high) / 2, high]).ravel()).reshape(3, -1)
    # The slope at the steeper end, if it grows exponentially across the cell.
    halves = jnp.abs(jnp.diff(u, axis=0)) * (2 / width)
    growth = jnp.fmin(halves.max(0) / halves.min(0), 4)
    slope = jnp.minimum(halves.max(0) * jnp.sqrt(growth), np.exp(limit / 2).item())
    twist = 2 * jnp.log(growth) / width
    ends = jnp.stack([u.min(0), u.max(0)], 1)
    means = jnp.exp(jnp.minimum(ends, limit))
    logs = jnp.maximum(mixing.log_chances(jnp.stack([low, high], 1).ravel(), marks), -FAR)
    logs = logs.transpose(2, 1, 0).reshape(len(low), 2, -1, len(logs))
    log_shares, scales = jnp.log(rows.shares.T), jnp.exp(-rows.centre)
    # A law near a landmark is less smooth than a normal curve.
    away = jnp.maximum(marks - high[:, None], low[:, None] - marks - 3 - np.log(p).item())
    bend = (4 + p) / (1 + jnp.maximum(away.min(1), 0) / 8) ** 2

    def bounds(logs: Array, ends: Array, means: Array) -> tuple[Array, ...]:
        """In one cell: the law at both ends, the largest Poisson mass, and the largest mean."""
        floor: Array = jnp.full((), -FAR, low.dtype)
        # The largest start stands for their sum.
        first, last = (
            reduce(jnp.maximum, map(jnp.add, map(rows.choose, side), log_shares), floor)
            for side in logs
        )
        least, most = (jnp.minimum(end - rows.centre, limit) for end in ends)
        gap = jnp.clip(jnp.where(rows.order > 0, 0, -jnp.inf), least, most)
        if factored(rows):
            highest = means[1] * scales
            excess = jnp.clip(jnp.minimum(rows.order, 1), means[0] * scales, highest) - 1
        else:
            excess, highest = jnp.expm1(gap), jnp.exp(most)
        return first, last, rows.order * gap - size * excess, most, highest * size

    def raise_peak(peak: Array, cell: tuple) -> tuple[Array, None]:
        first, last, poisson, *_ = bounds(*cell)
        return jnp.maximum(peak, jnp.minimum(first, last) + poisson), None

    def curvature(cell: tuple) -> Array:
        first, last, poisson, most, mean = bounds(*cell[:3])
        slope, twist, bend, steepness = cell[3:]
        share = jnp.clip(1 + (jnp.maximum(first, last) + poisson - peak) / _DEPTH, 0, 1)
        # So is the mass of few counts, but that of none is flat where the mean is small.
        order = jnp.where(rows.order > 0, rows.order + 3, 4 / (1 - jnp.minimum(most, 0) / 4) ** 2)
        # Either factor matters far in its tail only while the other can rise as fast as it falls.
        right = jnp.minimum(mean * slope, p) * (slope + twist)
        fall = jnp.clip((first - last) * steepness, 0, rows.order * slope + _DEPTH)
        total = jnp.minimum(order * slope**2 + right + fall + bend, jnp.finfo(low.dtype).max)
        return jnp.max(share**2 * total)

    # Many rows go a cell at a time, which keeps them in cache.
    cells = logs, ends, means, slope, twist, bend, 1.5 / width
    lowest = jnp.full_like(size, -jnp.inf)
    if len(size) == 1:
        peak = jax.vmap(lambda cell: raise_peak(lowest, cell)[0])(cells[:3]).max(0)
        curvatures = jax.vmap(curvature)(cells)
    else:
        peak, _ = lax.scan(raise_peak, lowest, cells[:3])
        curvatures = lax.map(curvature, cells)
    return jnp.where(width > 0, jnp.minimum(jnp.sqrt(curvatures) * width / _SPAN, FAR), 0)
