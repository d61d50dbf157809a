"""Points and weights that stand for a known law: quadrature, with the density in the weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

LogDensity = Callable[[np.ndarray], np.ndarray]

_ORDER = 8
# Panels reach from 1e-100 to 1e100, but end where a distance from a bound keeps only 7 digits.
_REACH, _NEAREST = 230.0, 1e-9
_WIDTH, _HEAVIEST, _ERROR = 0.5, 1 / 32, 1e-12
_DEPTH, _MOST_PANELS = 44, 20_000
_LARGEST_COUNT = 2.0**52


class Nodes(NamedTuple):
    """``sum(weights * g(y))`` stands for ``E[g(Y)]``."""

    y: np.ndarray
    weights: np.ndarray
    log_density: np.ndarray

    def trimmed(self, mass: float) -> "Nodes":
        """Without the points of no weight, and without this much mass at either end."""
        inner = np.minimum(self.weights.cumsum(), self.weights[::-1].cumsum()[::-1]) > mass
        y, weights, log_density = (part[inner & (self.weights > 0)] for part in self)
        return Nodes(y, weights / weights.sum(), log_density)


class _Axis(NamedTuple):
    """A map from the whole line onto the support, under which a power at an end is exponential."""

    low: float
    high: float

    def value(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``y`` and ``log(dy / dx)``."""
        low, high = self
        if np.isfinite(high - low):
            near = (high - low) / (1 + np.exp(np.abs(x)))
            slope = np.log(near) - np.log1p(np.exp(-np.abs(x)))
            return np.where(x < 0, low + near, high - near), slope
        if np.isfinite(low):
            return low + np.exp(x), x
        if np.isfinite(high):
            return high - np.exp(-x), -x
        return np.sinh(x), np.log(np.cosh(x))

    def position(self, y: np.ndarray) -> np.ndarray:
        low, high = self
        if np.isinf(low) and np.isinf(high):
            return np.arcsinh(y)
        above = np.log(y - low) if np.isfinite(low) else np.zeros(y.shape)
        return above - (np.log(high - y) if np.isfinite(high) else 0)

    def span(self) -> np.ndarray:
        ends = np.array(self)
        nearest = self.position(ends + _NEAREST * np.abs(ends) * [1, -1])
        return np.clip(np.where(np.isnan(nearest), [-_REACH, _REACH], nearest), -_REACH, _REACH)


def continuous(
    log_density: LogDensity, low: float, high: float, hints: np.ndarray
) -> tuple[Nodes, Nodes]:
    """An adaptive Gauss-Legendre rule, and one twice as fine. ``hints`` are points of the bulk."""
    axis = _Axis(low, high)

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, slope = axis.value(x)
        logs = log_density(y.ravel()).reshape(y.shape)
        return y, np.exp(logs + slope), logs

    def rule(panels: np.ndarray) -> Nodes:
        points, weights = legendre.leggauss(_ORDER)
        middle, half = panels.mean(1, keepdims=True), np.diff(panels) / 2
        y, height, logs = at(middle + half * points)
        inside = Nodes(y.ravel(), (_finite(height) * half * weights).ravel(), logs.ravel())
        ends = [_beyond(*at(edge)) for edge in (first + np.arange(2), last - np.arange(2))]
        return Nodes(*map(np.concatenate, zip(ends[0], inside, ends[1], strict=True)))

    first, last = axis.span()
    if not last - first > 2:
        raise ValueError(f"the support ({low}, {high}) is too narrow for its distance from zero")
    known = axis.position(hints)
    edges = np.linspace(first, last, int((last - first) / _WIDTH) + 2)
    edges = np.union1d(edges, known[(known > first) & (known < last)])
    panels = _refined(lambda x: at(x)[1], np.stack([edges[:-1], edges[1:]], 1))
    return rule(panels), rule(_halved(panels))


def _finite(values: np.ndarray) -> np.ndarray:
    """A formula may overflow far outside the bulk. Any mass lost here shows in the total."""
    return np.where(np.isfinite(values), values, 0)


def _halved(panels: np.ndarray) -> np.ndarray:
    middle = panels.mean(1)
    return np.stack([panels[:, 0], middle, middle, panels[:, 1]], 1).reshape(-1, 2)


def _refined(height: LogDensity, panels: np.ndarray) -> np.ndarray:
    """Halve panels until Gauss's rule agrees with Lobatto's, which also sees a jump at an edge."""
    gauss, gauss_weights = legendre.leggauss(_ORDER)
    polynomial = legendre.Legendre.basis(_ORDER)
    lobatto = np.array([-1, *polynomial.deriv().roots().real, 1])
    lobatto_weights = 2 / (_ORDER * (_ORDER + 1) * polynomial(lobatto) ** 2)
    done = []
    for _ in range(_DEPTH):
        half = np.diff(panels) / 2
        values = half * _finite(height(panels.mean(1)[:, None] + half * np.append(gauss, lobatto)))
        mass = values[:, :_ORDER] @ gauss_weights
        error = np.abs(mass - values[:, _ORDER:] @ lobatto_weights)
        # Light panels keep any one point from drawing a spike of the fitted density.
        rough = (error > _ERROR + 1e-8 * mass) | ((mass > _HEAVIEST) & (mass < 2))
        done.append(panels[~rough])
        panels = _halved(panels[rough])
        if not 0 < len(panels) < _MOST_PANELS:
            break
    panels = np.concatenate([*done, panels])
    return panels[np.argsort(panels[:, 0])]


def _beyond(y: np.ndarray, height: np.ndarray, logs: np.ndarray) -> Nodes:
    """The mass past an end as one point, if the density is a power between the end and one in."""
    rate = np.log(height[1] / height[0])
    if not 0 < rate < np.inf:
        return Nodes(y[:0], y[:0], y[:0])
    return Nodes(y[:1], height[:1] / rate, logs[:1] + (logs[0] - logs[1]) / rate)


def discrete(log_mass: LogDensity, low: float, high: float) -> tuple[Nodes, Nodes]:
    """Every count of the bulk and a widening lattice in the tail, and the same twice as fine."""
    rule = _lattice(log_mass, low, high, 256)
    for power in range(9, 17):
        coarse, rule = rule, _lattice(log_mass, low, high, 2**power)
        total = rule.weights.sum()
        if total > 0.5 and abs(total - coarse.weights.sum()) < 1e-7:
            break
    return coarse, rule


def _lattice(log_mass: LogDensity, low: float, high: float, size: int) -> Nodes:
    """The trapezoid rule on counts whose step is about ``1 / size`` of their distance from low."""
    counts, logs, total, idle = [], [], 0.0, 0
    start, step = low, 1.0
    while start <= min(high, _LARGEST_COUNT) and idle < (1 if total > 1 - 1e-6 else 4):
        y = np.unique(np.minimum(start + step * np.arange(size), high))
        counts.append(y)
        logs.append(log_mass(y))
        mass = step * _finite(np.exp(logs[-1])).sum()
        # A formula with a factorial in it would never end on counts far past the bulk.
        total, idle = total + mass, idle + 1 if total > 1e-3 and mass < 1e-30 else 0
        start, step = start + step * size, step * (2 if len(counts) > 1 else 1)
    y, log_density = np.concatenate(counts), np.concatenate(logs)
    steps = np.diff(y, prepend=y[0] - 1, append=y[-1] + 1)
    return Nodes(y, _finite(np.exp(log_density)) * (steps[:-1] + steps[1:]) / 2, log_density)
