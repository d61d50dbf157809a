"""The range of a function's values, and a scale on which that range is the whole line."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mdjax.inference.uncertainty.quantity import Quantity
from mdjax.objective.coordinates import Space
from mdjax.parameters.description import Rows

# How far each pair of probes lies from the estimate: in every coordinate, and in the log of all
# rates. Each moves every coordinate, or it would take what a held one allows for a ceiling.
_PROBES = [(0.3, 0), (1, 0), (2, 0), (4, 0), (4, 0), (4, 0), (8, 0), (8, 0)]
_PROBES += [(1, 3), (1, 10), (1, 14), (0.5, 17), (0.5, 20)]
# A function has a ceiling if this many probes come this close to their greatest.
_CROWD, _CLOSE = 3, 1e-3


class Scale(NamedTuple):
    """For each value, the ends of its range.

    The scale is a logit between two ends, a logarithm from one, and plain with none.
    """

    low: Float[np.ndarray, " m"]
    high: Float[np.ndarray, " m"]

    @np.errstate(all="ignore")
    def to_line(self, value: np.ndarray) -> np.ndarray:
        above, below = self._gaps(np.clip(value, self.low, self.high))
        return np.where(self._plain, value, np.log(above) - np.log(below))

    @np.errstate(all="ignore")
    def from_line(self, u: np.ndarray) -> np.ndarray:
        low, high = self
        return np.select(
            [self._plain, high == np.inf, low == -np.inf, high > 0],
            [u, np.exp(u), -np.exp(-u), high / (1 + np.exp(-u))],
            low / (1 + np.exp(u)),
        )

    @np.errstate(all="ignore")
    def slope(self, value: np.ndarray) -> np.ndarray:
        """The derivative of `to_line`."""
        above, below = self._gaps(value)
        slope = np.isfinite(self.low) / above + np.isfinite(self.high) / below
        return np.where(self._plain, 1, slope)

    @property
    def _plain(self) -> np.ndarray:
        return np.isinf(self.low) & np.isinf(self.high)

    def _gaps(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self
        return np.where(low > -np.inf, value - low, 1), np.where(high < np.inf, high - value, 1)


def probed(
    quantity: Quantity, space: Space, x: np.ndarray, known: np.ndarray
) -> tuple[Scale, np.ndarray]:
    """The scale that suits what a function gives for far other models, and whether it varies.

    Nothing else can tell a probability from an amount below one, or a ratio from a difference.
    ``known`` are its values for some other models.
    """
    faster = np.zeros_like(x)
    for name, part in space.split(faster).items():
        if isinstance(p := space.parameters[name], Rows):
            part[...] = p.diagonal
    spreads, speeds = np.array(_PROBES).T[..., None]
    moves = spreads * np.random.default_rng(0).normal(size=(len(_PROBES), len(x))) + speeds * faster
    far = quantity.over(x + np.vstack([moves, -moves]))
    values = np.vstack([quantity.value, known, far])
    values = np.where(np.isnan(values), quantity.value, values)
    # Rounding may take a probability or an amount a little below zero.
    slack = 1e-9 * np.abs(np.where(np.isfinite(quantity.value), quantity.value, 0))
    positive, negative = (values >= -slack).all(0), (values <= slack).all(0)
    varies = ~np.isclose(values, quantity.value, rtol=1e-9, atol=0).all(0)
    top = _ceiling(np.abs(values), np.abs(far))
    low = np.select([~varies, positive, negative], [-np.inf, 0, -top], -np.inf)
    high = np.select([~varies, positive, negative], [np.inf, top, 0], np.inf)
    return Scale(low, high), varies


def _ceiling(sizes: np.ndarray, far: np.ndarray) -> np.ndarray:
    """That of a probability, or one that the probes crowd against, as of a restricted mean."""
    top = sizes.max(0)
    crowded = ((far >= top * (1 - _CLOSE)).sum(0) >= _CROWD) & (top > 0)
    crowded &= np.abs(top - 1) > _CLOSE
    return np.select([crowded, top <= 1 + 1e-9], [top, 1.0], np.inf)
