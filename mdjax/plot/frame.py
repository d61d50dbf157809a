"""The stretch of values that a plot shows, its scales, and the curves and bins on it."""

from typing import Any

import numpy as np

from mdjax._arrays import numbers
from mdjax.parameters.structures import check_count
from mdjax.plot import canvas
from mdjax.plot.fitted import Fitted
from mdjax.plot.subject import Subject

# A tail is heavy if it reaches this many times the median.
_HEAVY = 30
_POINTS, _MOST_BINS, MOST_LINES = 512, 60, 10


class Frame:
    """A subject on some axes.

    Attributes:
        fitted: The law by the model.
        seen: The law by the data, if there are any.
        low: The least value to show.
        high: The greatest.
        log: Whether heights are on a logarithmic scale.
        log_values: Whether the values are too.
    """

    def __init__(self, about: Subject, ax: Any, log: bool | None) -> None:
        self.about, self.seen, self.ax = about, about.estimate(), canvas.axes(ax)
        self.fitted = Fitted(about.model, about.margin, None if about.labels else about.data)
        self._overlay = self.ax.has_data()
        least, middle, self.high = self._extent()
        if log is None and self._overlay:
            self.log, self.log_values = (s == "log" for s in (ax.get_yscale(), ax.get_xscale()))
        else:
            self.log = bool(self.high > _HEAVY * middle and least > 0) if log is None else log
            self.log_values = self.log and least > 0
        self.low = least
        if self.log_values and self.seen is not None:
            # The few smallest values may span decades, in which there is nothing to see.
            rest = self.seen.above(np.zeros(1))
            self.low = max(least, self.seen.value(0.99 * rest)[0] / 2)
            self.low = np.floor(self.low) if self.fitted.discrete else self.low
        if not self.log_values and not self.fitted.signed and least < self.high / 3:
            self.low = int(self.fitted.discrete and not about.model._support.from_zero)
        self.low = max(self.low, self.fitted.entry + self.fitted.discrete)
        if self._overlay and self.seen is None:
            left, right = ax.dataLim.intervalx
            self.low = max(left, ax.dataLim.minposx if self.log_values else -np.inf)
            self.low, self.high = max(self.low, -np.inf if self.fitted.signed else 0), right
        if not self.high > self.low:
            self.high = self.low + (abs(self.low) or 1)
        if about.labels:
            self.seen = None

    @property
    def condition(self) -> str:
        """The part of a label that tells of truncation."""
        entry, horizon, name = self.fitted.entry, self.fitted.horizon, self.about.name
        bounds = [f"{name} > {entry:.4g}"] * (entry > -np.inf)
        bounds += [f"{name} ≤ {horizon:.4g}"] * (horizon < np.inf)
        return ", given " * bool(bounds) + " and ".join(bounds)

    def grid(self) -> np.ndarray:
        """Where to evaluate a curve, leaving out any atom of a continuous law."""
        y = self._spaced(self.low, self.high, _POINTS)
        if self.fitted.discrete:
            return np.unique(np.round(y))
        return y if self.fitted.signed else np.where(y > 0, y, y[1] / 4)

    def edges(self, bins: Any, fewer: float = 1) -> np.ndarray:
        """The ends of bins ``(a, b]``: whole for counts, and for grouped data their own."""
        seen, discrete = self.seen, self.fitted.discrete
        assert seen is not None
        if np.ndim(bins):
            edges = numbers("bins", bins).astype(float)
            if edges.ndim > 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
                raise ValueError("bins must be a number of bins, or their edges in rising order")
            return np.unique(np.floor(edges)) if discrete else edges
        if bins is None and (seen.upper > seen.lower).all() and len(seen.upper) <= _MOST_BINS:
            edges = np.append(seen.lower[0], seen.upper)
            # The fewer the cells for the rows, the surer that they are groups.
            if len(edges) ** 2 < seen.size:
                return edges
        fewer *= 2 if seen.name == "Turnbull" else 1
        # The rules of Rice, and of Freedman and Diaconis.
        spread = np.diff(seen.value(np.array([0.75, 0.25])))[0]
        skew = 0 if self.log_values or spread == 0 else (self.high - self.low) / spread / 2
        count = int(np.clip(np.clip(skew, 2.5, 5) * seen.size ** (1 / 3) / fewer, 4, _MOST_BINS))
        count = count if bins is None else check_count("bins", bins)
        if not discrete:
            edges = self._spaced(self.low, self.high, count + 1)
            edges[0] = np.nextafter(edges[0], -np.inf) if edges[0] or self.fitted.signed else 0
            return edges
        if self.log_values:
            return np.unique(np.round([self.low - 1, *self._spaced(self.low, self.high, count)]))
        span = self.high - self.low + 1
        step = 1 if bins is None and span <= _MOST_BINS else np.ceil(span / count)
        return np.arange(self.low - 1, self.high + step, step)

    def draw(self, y: np.ndarray, curves: np.ndarray, label: str | None, **style: Any) -> list[Any]:
        """A line for each member of a small batch, and a band for a large one."""
        if names := self.about.labels:
            # A dollar sign in a column's name is no formula, and a leading "_" must not hide it.
            names = tuple(f" {name}".replace("$", r"\$") for name in names)
            names = names if label is None else tuple(f"{label}:{name}" for name in names)
            pairs = zip(names, curves.T, strict=True)
            return [self.ax.plot(y, curve, label=name, **style)[0] for name, curve in pairs]
        members, label = curves.shape[1], self.label if label is None else label
        if members > MOST_LINES:
            low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], 1)
            (line,) = self.ax.plot(y, middle, label=f"{label}: median and 90% band", **style)
            step = "post" if "drawstyle" in style else None
            self.ax.fill_between(y, low, high, color=line.get_color(), alpha=0.25, lw=0, step=step)
            return [line]
        return [
            self.ax.plot(y, curve, label=f"{label} {list(index)}" if index else label, **style)[0]
            for index, curve in zip(np.ndindex(self.fitted.batch_shape), curves.T, strict=True)
        ]

    @property
    def label(self) -> str:
        averaged = self.about.model._support.regression
        return "model, averaged over rows" if averaged else "model"

    def once(self, label: str) -> str | None:
        """The label of the data, unless an earlier plot on these axes has given it."""
        return None if label in self.ax.get_legend_handles_labels()[1] else label

    def finish(self, title: str, least: float, most: float) -> Any:
        """Set the scales, so that heights from ``least`` to ``most`` show."""
        ax, before = self.ax, self.ax.get_ylim()
        ax.set(
            xscale="log" if self.log_values else "linear", yscale="log" if self.log else "linear"
        )
        if 0 < least <= most < np.inf:
            limits = (least / 2, most * 2) if self.log else (0, most * 1.06)
            if self._overlay:
                bottom = before[0] if before[0] > 0 or not self.log else limits[0]
                limits = (bottom, max(limits[1], before[1]))
            ax.set_ylim(limits)
        if self.fitted.discrete:
            canvas.whole_ticks(ax.xaxis)
        return canvas.finish(ax, self.about.name, title)

    def _spaced(self, low: float, high: float, count: int) -> np.ndarray:
        return (np.geomspace if self.log_values else np.linspace)(low, high, count)

    def _extent(self) -> tuple[float, float, float]:
        """The least, the median and the greatest value worth showing, apart from an atom."""
        seen, signed = self.seen, self.fitted.signed
        if seen is None or not (signed or seen.upper[-1] > 0):
            never = self.fitted.never()
            levels = never + np.array([0.999, 0.5, 0.001]) * (1 - self.fitted.atom() - never)
            least, middle, most = self.fitted.value(levels)
            return least, middle, most
        rest = 1 if signed else seen.above(np.zeros(1))[0]
        tail = 1e-3 if self.about.known else 1e-7
        least, middle, most = seen.value(rest * np.array([1 - tail, 0.5, tail]))
        if not self.about.known:
            start = seen.lower[np.searchsorted(seen.upper, least)]
            if not self.fitted.discrete:
                least = start if signed or start > 0 else least / 4
            most = seen.last
        return least, middle, most
