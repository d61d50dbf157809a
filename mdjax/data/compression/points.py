"""Rows, the points that stand for them, and the way to more points where those fall short."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdjax.data.compression.gauss import spans
from mdjax.data.compression.panels import Line, Panels
from mdjax.data.compression.strata import Terms, joined, paired, stratified
from mdjax.data.observations import Observations
from mdjax.data.ties import merge_ties


class _Scale(NamedTuple):
    """The logarithm or, for values of either sign, one that is linear about their middle."""

    signed: bool
    center: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray, signed: bool) -> "_Scale":
        if not signed or not len(values):
            return cls(signed)
        low, center, high = np.quantile(values[:: len(values) // 4096 + 1], [0.25, 0.5, 0.75])
        return cls(True, center, (high - low) or np.ptp(values) or 1.0)

    def forth(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self.center) / self.spread) if self.signed else np.log(y)

    def back(self, u: np.ndarray) -> np.ndarray:
        return self.center + self.spread * np.sinh(u) if self.signed else np.exp(u)


@dataclass(frozen=True)
class Compression:
    """Gauss rules for the rows of one continuous variable.

    Attributes:
        kept: The terms that stay as they are.
        terms: The others, in the order of the panels.
        censors: Whether the rows have the field ``censored``.
    """

    kept: Terms
    terms: Terms
    scale: _Scale
    panels: Panels
    censors: bool

    @classmethod
    def of(cls, data: Observations, signed: bool, size: int, even: bool = False) -> "Compression":
        """About ``size`` points, or more if they are needed, for sorted rows with ties merged.

        With ``even`` the rows are points themselves, and are thinned alike everywhere.
        """
        kept, terms, bounds = stratified(data, signed)
        values = terms.values.astype(float, copy=False)
        scale = _Scale.of(values, signed)
        line = Line.of(scale.forth(values), terms.rows.weights.astype(float, copy=False), bounds)
        panels = (Panels.even if even else Panels.cut)(line, size - len(kept.role))
        return cls(kept, terms, scale, panels, data.censored is not None)._in_order()

    @cached_property
    def points(self) -> Observations:
        """Weighted rows with the fields of the data, sorted and with ties merged."""
        edges, whole = self.panels.edges, ~self.panels.ruled
        rows = self.terms.take(spans(edges[:-1][whole], edges[1:][whole]))
        points = paired(joined(self.kept, rows, self._nodes()[0]))
        return merge_ties(points if self.censors else points._replace(censored=None))

    def refined(
        self, log_terms: Callable[[Observations], np.ndarray], tolerance: float
    ) -> "Compression":
        """The same, with panels cut until their errors in ``log_terms`` sum to ``tolerance``."""
        found, exact = self, self.panels.line.weights * log_terms(self.terms.rows)
        while (ruled := found.panels.ruled).any():
            nodes, panel = found._nodes()
            rules = np.bincount(panel, nodes.rows.weights * log_terms(nodes.rows), len(ruled))
            with np.errstate(invalid="ignore"):
                errors = np.abs(np.add.reduceat(exact, found.panels.edges[:-1]) - rules)
            # No rule can mend a model that gives a row no probability.
            errors = np.where(ruled & np.isfinite(errors), errors, 0)
            if errors.sum() <= tolerance:
                break
            found = replace(found, panels=found.panels.halved(errors > errors.max() / 16))
        return found._in_order()

    def _nodes(self) -> tuple[Terms, np.ndarray]:
        """The nodes of all the rules, and the panel of each."""
        _, edges, nodes, weights = self.panels
        panel, k = np.nonzero(weights)
        first, last = self.terms.take(edges[panel]), self.terms.take(edges[panel + 1] - 1)
        values = np.clip(self.scale.back(nodes[panel, k]), first.values, last.values)
        return first.at(values, weights[panel, k]), panel

    def _in_order(self) -> "Compression":
        """The same, with panels cut until no point comes before its entry, as no row does."""
        found = self
        while (points := found.points).entry is not None:
            early = (points.y < points.entry) & (points.y > -np.inf)
            edges = found.panels.edges
            low, high = (found.terms.take(at).values for at in (edges[:-1], edges[1:] - 1))
            begun = np.searchsorted(np.sort(points.y[early]), high, "right")
            chosen = begun > np.searchsorted(np.sort(points.entry[early]), low)
            if not (chosen & found.panels.ruled).any():
                break
            found = replace(found, panels=found.panels.halved(chosen))
        return found
