"""Times on a grid, on which an E-step for censored and truncated rows needs only densities."""

import numpy as np

from mdjax.data import Observations

_MOST_CELLS = 600
# How far, in logarithms, a grid for censored rows reaches below the data and above them.
_BELOW, _ABOVE = 4.0, 3.0
# A probability is a difference of sums, which says nothing below this.
_FLOOR = 1e-10


class Cells:
    """Rows in ``(low, high]`` that were seen beyond ``entry``, rounded to cells of log time.

    Rows at zero or at infinity are left out, since they tell nothing of a density.

    Attributes:
        basis: One, the time and its logarithm, at each node. The cells that hold exact rows come
            first, as their means; any others are the nodes of the midpoint rule.
        size: The weight of the rows that are kept.
    """

    def __init__(
        self, low: np.ndarray, high: np.ndarray, entry: np.ndarray, weights: np.ndarray, phases: int
    ) -> None:
        kept = (weights > 0) & (high > 0) & (low < np.inf) & ((low > 0) | (high < np.inf))
        with np.errstate(divide="ignore"):
            low, high, entry = (np.log(np.maximum(x[kept], 0)) for x in (low, high, entry))
        weights = weights[kept]
        self.size = float(weights.sum())
        if not self.size:
            return
        ends = np.concatenate([low[low > -np.inf], high[high < np.inf]])
        first, last = ends.min() - _BELOW, ends.max() + _ABOVE
        # The logarithm of the narrowest Erlang law has the deviation 1 / sqrt(phases).
        step = max(0.25 / np.sqrt(phases), (last - first) / _MOST_CELLS)
        count = int((last - first) / step) + 1
        typical = ((np.where(high < np.inf, high, low) - first) / step).astype(int)
        self._running = np.cumsum(np.bincount(typical, weights)) / self.size
        self._first, self._step = first, step

        exact = high - low < 2 * step
        logs, share = (low[exact] + high[exact]) / 2, weights[exact]
        cell = ((logs - first) / step).astype(int)
        sums = np.array([np.bincount(cell, share * x, count) for x in (1, np.exp(logs), logs)])
        sums = sums[:, sums[0] > 0]
        self._exact, self.basis = sums[0], sums / sums[0]

        # Truncation divides by the probability of a span, as if that were a row of negative weight.
        cut = entry > -np.inf
        spans = np.hstack([[low[~exact], high[~exact]], [entry[cut], entry[cut] + np.inf]])
        edges = np.clip(np.round((spans - first) / step), 0, count).astype(int)
        pairs, row = np.unique(edges[0] * (count + 1) + edges[1], return_inverse=True)
        self._weights = np.bincount(row, np.append(weights[~exact], -weights[cut]))
        if self._weights.size:
            from scipy import sparse

            unit = sparse.eye_array(count + 1, format="csr")
            self._spans = (unit[pairs // (count + 1)] - unit[pairs % (count + 1)])[:, :-1]
            logs = first + step * (np.arange(count) + 0.5)
            self._widths = step * np.exp(logs)
            self.basis = np.hstack([self.basis, [np.ones(count), np.exp(logs), logs]])

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Rough quantiles of the times, with a bound in place of each censored row."""
        cell = np.searchsorted(self._running[:-1], np.maximum(levels, 1e-300))
        return np.exp(self._first + self._step * (cell + 0.5))

    def complete(self, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each law, its log-likelihood up to a constant, and the rows expected at each node."""
        n, weights = len(self._exact), self._weights
        value = log_density[:, :n] @ self._exact
        exact = np.broadcast_to(self._exact, (len(value), n))
        if not weights.size:
            return value, exact
        mass = np.exp(log_density[:, n:]) * self._widths
        beyond = np.cumsum(mass[:, ::-1], 1)[:, ::-1]
        chance = np.maximum(beyond @ self._spans.T, _FLOOR)
        odds = weights / chance
        hidden = -np.minimum(odds, 0).sum(1, keepdims=True)
        expected = mass * np.maximum(np.cumsum(odds @ self._spans, 1) + hidden, 0)
        return value + np.log(chance) @ weights, np.hstack([exact, expected])


def bounds_of(data: Observations) -> np.ndarray:
    """The lower bound, the upper bound and the entry of each row of one variable."""
    upper = data.upper
    if upper is None:
        upper = data.y if data.censored is None else np.where(data.censored, np.inf, data.y)
    entry = np.full(data.y.shape, -np.inf) if data.entry is None else data.entry
    return np.array([data.y, upper, entry], float).reshape(3, -1)
