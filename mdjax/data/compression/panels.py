"""Cutting sorted values into panels on which a model that fits them is close to a polynomial."""

from typing import NamedTuple, Self

import numpy as np

from mdjax.data.compression.gauss import ORDER, gauss_rules

# A fitted log-density follows that of the data. So a panel is measured by its width, by how much
# the logarithm of its histogram varies, by its share of its stratum, and by the logarithm of how
# much wider it is than a neighbour, whose mode may reach into it. Each of these is one unit.
_WIDTH, _VARIATION, _SHARE, _STEP = 2.0, 3.0, 0.6, 1.5
_BINS = 8
# The rows that are added to each bin, so that noise does not pass for a mode.
_NOISE = 4


class Line(NamedTuple):
    """Strata of weighted values, one after another and each in rising order.

    Attributes:
        u: The values, on the scale on which a log-density is smooth.
        position: The same, with each stratum moved beyond the one before.
        running: The weight before each row, and then the total.
        bounds: The first row of each stratum, and then the number of rows.
    """

    u: np.ndarray
    weights: np.ndarray
    position: np.ndarray
    running: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, u: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> Self:
        position, running = u, np.zeros(len(u) + 1)
        if len(bounds) > 2:
            position = u + np.repeat(np.arange(len(bounds) - 1) * (np.ptp(u) + 1), np.diff(bounds))
        np.cumsum(weights, out=running[1:])
        return cls(u, weights, position, running, bounds)

    @property
    def ends(self) -> np.ndarray:
        """Edges that keep the ends of each stratum, since a model's support may end just there."""
        return np.unique(np.concatenate([self.bounds, self.bounds[:-1] + 1, self.bounds[1:] - 1]))

    def marks(self, start: np.ndarray, stop: np.ndarray, parts: int) -> np.ndarray:
        """The rows that cut each panel into parts of equal width."""
        low, high = self.position[start, None], self.position[stop - 1, None]
        marks = np.searchsorted(self.position, low + (high - low) * np.arange(1, parts) / parts)
        marks = np.where(high > low, marks, (start + stop)[:, None] // 2)
        return np.clip(marks, start[:, None] + 1, stop[:, None] - 1)

    def need(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """How badly each of a row of panels needs cutting. Above one, it must be cut."""
        rows, mass = stop - start, self.running[stop] - self.running[start]
        bins = np.diff(self.running[np.column_stack([start, self.marks(start, stop, _BINS), stop])])
        noise = _NOISE * mass / rows + np.finfo(float).tiny
        variation = np.log((bins.max(1) + noise) / (bins.min(1) + noise))
        stratum = np.searchsorted(self.bounds, start, "right") - 1
        whole = np.diff(self.running[self.bounds])[stratum] + np.finfo(float).tiny
        # Rows of little weight still count as rows: a tail is where a model bends the most.
        share = np.maximum(mass / whole, rows / np.diff(self.bounds)[stratum])
        width = self.u[stop - 1] - self.u[start]
        # The ends of each stratum are panels of one row, so no neighbour is of another stratum.
        ruled = (rows > ORDER) & (width > 0)
        widths = np.pad(np.where(ruled, width, np.inf), 1, constant_values=np.inf)
        step = np.log(np.maximum(width / np.minimum(widths[:-2], widths[2:]) / 2, 1))
        length = width / _WIDTH + variation / _VARIATION + share / _SHARE + step / _STEP
        # The error is the weight times a high power of the length.
        return np.where(rows > ORDER, length * share**0.1, 0)


class Panels(NamedTuple):
    """Ranges of a line's rows, each with its Gauss rule. One of few rows has none, and keeps them.

    Attributes:
        edges: The first row of each panel, and then the number of rows.
    """

    line: Line
    edges: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def cut(cls, line: Line, size: int) -> "Panels":
        """Panels as narrow as the data need, and then narrower while ``size`` points allow."""
        edges = line.ends
        while len(edges) > 1:
            need = line.need(edges[:-1], edges[1:])
            chosen = np.flatnonzero(need > 1)
            if not len(chosen):
                room = max(size - np.minimum(np.diff(edges), ORDER).sum(), 0) // ORDER
                chosen = np.argsort(-need, kind="stable")[: min(room, sum(need > 0.7 * need.max()))]
            if not len(chosen):
                break
            edges = np.union1d(edges, line.marks(edges[chosen], edges[chosen + 1], 2))
        return cls._between(line, edges)

    @classmethod
    def even(cls, line: Line, size: int) -> "Panels":
        """Panels of equally many rows, for points that are already spaced as their data need."""
        inner = np.diff(line.bounds) - 2
        counts = np.ones_like(inner)
        for _ in range((size - 2 * len(inner)) // ORDER - len(inner) if len(inner) else 0):
            counts[np.argmax(inner / counts)] += 1
        strata = zip(line.bounds[:-1] + 1, inner, counts, strict=True)
        edges = [first + np.arange(count) * rows // count for first, rows, count in strata]
        return cls._between(line, np.unique(np.concatenate([line.ends, *edges])))

    @classmethod
    def _between(cls, line: Line, edges: np.ndarray) -> "Panels":
        blank = cls(line, edges, *np.zeros((2, len(edges) - 1, ORDER)))
        return blank._with_rules(np.ones(len(edges) - 1, bool))

    @property
    def ruled(self) -> np.ndarray:
        """Which panels have a rule in place of their rows."""
        return np.diff(self.edges) > ORDER

    def halved(self, chosen: np.ndarray) -> "Panels":
        """The same, with each panel of a mask cut in two."""
        chosen = chosen & self.ruled
        middles = self.line.marks(self.edges[:-1][chosen], self.edges[1:][chosen], 2)
        source = np.repeat(np.arange(len(chosen)), 1 + chosen)
        edges = np.union1d(self.edges, middles)
        halves = Panels(self.line, edges, self.nodes[source], self.weights[source])
        return halves._with_rules(chosen[source])

    def _with_rules(self, new: np.ndarray) -> "Panels":
        self.weights[new] = 0
        own = np.flatnonzero(new & self.ruled)
        rules = gauss_rules(self.line.u, self.line.weights, self.edges[own], self.edges[own + 1])
        self.nodes[own], self.weights[own] = rules
        return self
