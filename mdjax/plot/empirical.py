"""What the data say on their own: the nonparametric maximum likelihood estimate of their law."""

from typing import NamedTuple

import numpy as np

_MOST_STEPS, _TOLERANCE, _NOISE = 2_000, 1e-7, 1e-15


class Estimate(NamedTuple):
    """Cells ``(lower, upper]``, or points where the two are equal, that hold all the mass.

    Attributes:
        lower: The left ends, in rising order.
        upper: The right ends.
        survival: The mass after each cell. What is left at the end lies beyond ``last``.
        last: The greatest finite value or bound that was seen.
        size: The number of observations that the estimate is as good as, roughly.
        name: What the estimator is called for such data.
    """

    lower: np.ndarray
    upper: np.ndarray
    survival: np.ndarray
    last: float
    size: float
    name: str

    @property
    def before(self) -> np.ndarray:
        """The mass in each cell and after it."""
        return np.append(1, self.survival[:-1])

    def above(self, y: np.ndarray) -> np.ndarray:
        """``P(Y > y)``, with the mass of a cell spread evenly over it."""
        cell = np.searchsorted(self.upper, y, "right")
        within = np.minimum(cell, len(self.upper) - 1)
        lower, width = self.lower[within], (self.upper - self.lower)[within]
        passed = np.clip((y - lower) / np.where(width > 0, width, np.inf), 0, 1)
        inside = self.before[within] - passed * (self.before - self.survival)[within]
        return np.where(cell == len(self.upper), self.survival[-1], inside)

    def value(self, survival: np.ndarray) -> np.ndarray:
        """The right end of the first cell after which no more than this mass is left."""
        cell = np.searchsorted(-self.survival, -survival)
        return np.append(self.upper, self.last)[cell]


def estimate(
    lower: np.ndarray,
    upper: np.ndarray,
    entry: np.ndarray,
    weights: np.ndarray,
    floor: float,
    horizon: np.ndarray | None = None,
) -> Estimate:
    """Turnbull's estimator with left truncation, which is Kaplan and Meier's without intervals.

    Its EM steps work on hazards, so that right censoring and truncation need no iteration.

    Args:
        lower: Each value, or the open left end of its interval.
        upper: The value again, or the right end, which may be infinite.
        entry: Each row was seen only because it exceeds this.
        weights: Positive frequencies.
        floor: The least possible value.
        horizon: Each row was also seen only because it is at most this.
    """
    exact, endless = lower == upper, upper == np.inf
    if endless.all():
        raise ValueError("every value is right-censored, so the data show no distribution")
    lower = np.maximum(lower, entry)
    # Place 2 k + 1 is the k-th distinct value, and the even places are the gaps between them.
    values = np.unique([lower, upper, entry])
    first, last, entered = (2 * np.searchsorted(values, x) + 1 for x in (lower, upper, entry))
    first = first + ~exact
    # A threshold that a value equals was met by reaching it, and so for every row that has it.
    entered = entered + ~np.isin(entry, entry[exact & (lower == entry)])
    # Mass lies only where a left end is followed at once by a right end or by an entry.
    lefts, rights = np.unique(first), np.union1d(last, entered - 1)
    ends = rights[np.searchsorted(rights, lefts)]
    innermost = np.append(lefts[1:], np.inf) > ends
    lefts, ends = lefts[innermost], ends[innermost]

    cells = len(lefts)
    start, stop = np.searchsorted(lefts, first), np.searchsorted(ends, last, "right")

    def total(cell: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(cell, amounts, cells + 1)

    def onward(amounts: np.ndarray) -> np.ndarray:
        return amounts[::-1].cumsum()[::-1]

    single = ~endless & (stop == start + 1)
    known = total(start[single], weights[single])
    leaving = total(start[endless], weights[endless]) - total(
        np.searchsorted(lefts, entered), weights
    )
    others = onward(leaving)[1:]
    spread = ~endless & ~single
    spans = start, stop
    start, stop, shared = start[spread], stop[spread], weights[spread]
    survival = np.linspace(1, 0, cells + 2)[:-1]
    if horizon is not None:
        beyond = np.searchsorted(values[ends // 2], horizon, "right")
        survival = _in_windows(spans, (np.searchsorted(lefts, entered), beyond), weights, cells)
    for _ in range(_MOST_STEPS * (horizon is None)):
        share = shared / np.maximum(survival[start] - survival[stop], 1e-100)
        covering = (total(start, share) - total(stop, share)).cumsum()
        events = np.maximum(known + covering * -np.diff(survival, append=0), 0)[:cells]
        at_risk = np.maximum(onward(events) + others, events)
        previous = survival
        survival = np.append(1, np.cumprod(1 - events / np.where(at_risk > 0, at_risk, 1)))
        # Measured against the mass that was seen to fail, which survivors can make tiny.
        failed = 1 - survival[np.isfinite(values[ends // 2]).sum()]
        if not spread.any() or np.abs(survival - previous).max() < _TOLERANCE * failed + _NOISE:
            break

    left, right = np.maximum(values[(lefts - 1) // 2], floor), values[ends // 2]
    seen = np.isfinite(right)
    left = np.where(np.isfinite(left), left, right)
    name = "Kaplan-Meier" if endless.any() or (entry > entry.min()).any() else "data"
    return Estimate(
        left[seen],
        right[seen],
        survival[1:][seen],
        values[np.isfinite(values)][-1],
        max(weights.sum(), len(weights)),
        name if (exact | endless).all() and horizon is None else "Turnbull",
    )


def aalen_johansen(
    y: np.ndarray, cause: np.ndarray, entry: np.ndarray, weights: np.ndarray, causes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the events, and the cumulative incidence of each cause there."""
    seen = cause >= 0
    times, place = np.unique(y[seen], return_inverse=True)
    events = np.zeros((len(times), causes))
    np.add.at(events, (place, cause[seen].astype(int)), weights[seen])

    def from_on(x: np.ndarray) -> np.ndarray:
        order = np.argsort(x)
        return np.append(weights[order][::-1].cumsum()[::-1], 0)[np.searchsorted(x[order], times)]

    hazards = events / np.maximum(from_on(y) - from_on(entry), events.sum(1))[:, None]
    before = np.append(1, np.cumprod(1 - hazards.sum(1))[:-1])
    return times, np.cumsum(before[:, None] * hazards, 0)


def _in_windows(seen: tuple, windows: tuple, weights: np.ndarray, cells: int) -> np.ndarray:
    """The mass from each cell on, for rows truncated on both sides (Efron and Petrosian 1999).

    Both ``seen`` and ``windows`` give each row's first cell, and the one after its last.
    """
    survival = np.linspace(1, 0, cells + 1)

    def pull(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        share = weights / np.maximum(survival[start] - survival[stop], 1e-100)
        changes = np.bincount(start, share, cells + 1) - np.bincount(stop, share, cells + 1)
        return changes.cumsum()[:-1]

    for _ in range(_MOST_STEPS):
        mass = -np.diff(survival) * np.maximum(pull(*seen), 0) / np.maximum(pull(*windows), 1e-100)
        previous, survival = survival, np.append((mass / mass.sum())[::-1].cumsum()[::-1], 0)
        if np.abs(survival - previous).max() < _TOLERANCE:
            break
    return survival
