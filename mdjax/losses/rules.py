"""A few weighted points whose sum of a smooth function is that over many policies.

The points are a grid over the numbers in which the policies differ. The weights sum, over the
policies, the polynomial that interpolates the function on that grid.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

# The fewest and the most points on an axis that is interpolated.
_FEWEST, _MOST = 10, 64


class Rule(NamedTuple):
    """Points, their weights, and those of a polynomial of two degrees less on each axis."""

    points: list[Float[np.ndarray, " size"]]
    weights: Float[np.ndarray, " size"]
    rougher: Float[np.ndarray, " size"]


def rule_for(
    columns: list[np.ndarray], in_logs: list[bool], weights: np.ndarray, size: int
) -> Rule | None:
    """A rule of so many points, if they are enough for these columns. Spare ones have no weight."""
    levels = [np.unique(column) for column in columns]
    counts, room = {}, size
    for done, i in enumerate(np.argsort([len(x) for x in levels])):
        share = int(room ** (1 / (len(columns) - done)) + 1e-9)
        counts[i] = len(levels[i]) if len(levels[i]) <= share else min(share, _MOST)
        room //= counts[i]
        if counts[i] < len(levels[i]) and (share < _FEWEST or not np.isfinite(levels[i]).all()):
            return None

    axes, bases = [], []
    for i, column in enumerate(columns):
        if counts[i] == len(levels[i]):
            axes.append(levels[i])
            bases.append(2 * [column[:, None] == levels[i]])
            continue
        logs = in_logs[i] and levels[i][0] > 0
        x = np.log(column) if logs else column
        middle, half = (x.max() + x.min()) / 2, np.ptp(x) / 2
        nodes = chebyshev.chebpts2(counts[i])
        points = middle + half * nodes
        axes.append(np.clip(np.exp(points) if logs else points, *levels[i][[0, -1]]))
        terms = chebyshev.chebvander((x - middle) / (half or 1), counts[i] - 1)
        solve = np.linalg.inv(chebyshev.chebvander(nodes, counts[i] - 1))
        bases.append([terms @ solve, terms[:, :-2] @ solve[:-2]])

    def summed(k: int) -> np.ndarray:
        rows = weights[:, None]
        for basis in bases[:-1]:
            rows = (rows[:, :, None] * basis[k][:, None]).reshape(len(rows), -1)
        sums = (rows.T @ bases[-1][k] if bases else rows.sum(0)).ravel()
        return np.pad(sums, (0, size - len(sums)))

    grid = np.meshgrid(*axes, indexing="ij")
    return Rule([np.resize(x, size) for x in grid], summed(0), summed(1))
