"""A point of a space as NumPy arrays, with the edits that the search makes to it."""

import numpy as np

from mdjax.objective.coordinates import Space
from mdjax.parameters.description import Rows

Rng = np.random.Generator

# A free entry starts with at least the square of this as its share: at zero its gradient vanishes.
_LIFT = 0.02


class Sketch:
    """Coordinates under edit. ``space`` must hold NumPy arrays.

    Attributes:
        parts: The coordinates of each parameter. Rows have unit length, less any diagonal rate.
        rows: The parameters that are rows.
        chains, starts, shares, gates: The names of the parameters of each kind.
    """

    def __init__(self, space: Space, x: np.ndarray, rng: Rng) -> None:
        self.space, self.rng, self._x = space, rng, np.array(x)
        self.parts: dict[str, np.ndarray] = space.split(self._x)
        self.rows = {k: p for k, p in space.parameters.items() if isinstance(p, Rows)}
        self.chains = self.named("rates", "steps")
        self.starts = [k for k in self.named("start") if self.rows[k].split > 1]
        self.shares, self.gates = self.named("shares"), self.named("logits")
        for name, p in self.rows.items():
            part = self.parts[name]
            part[:] = np.where(p.diagonal, part, _unit(np.abs(part) * np.asarray(p.free)))

    def named(self, *kinds: str) -> list[str]:
        return sorted(k for k, p in self.space.parameters.items() if p.kind in kinds)

    def point(self) -> np.ndarray:
        for name, p in self.rows.items():
            part = self.parts[name]
            part[:] = np.where(p.free, np.hypot(part, _LIFT), part * p.diagonal)
        return self._x

    def draw(self, name: str, concentration: float) -> np.ndarray:
        """Rows with Dirichlet shares."""
        free = np.asarray(self.rows[name].free)
        return _unit(free * np.sqrt(self.rng.gamma(concentration, size=free.shape) + 1e-6))

    def speeds(self, name: str) -> np.ndarray:
        """The logarithm of each phase's rate or, in discrete time, of its odds of being left."""
        part = self.parts[name]
        diagonal = np.diagonal(part)
        if self.rows[name].kind == "rates":
            return diagonal.copy()
        return np.log(((part**2).sum(1) - diagonal**2 + 1e-9) / (diagonal**2 + 1e-3))

    def set_speeds(self, name: str, speeds: np.ndarray) -> None:
        part = self.parts[name]
        if self.rows[name].kind == "rates":
            np.fill_diagonal(part, speeds)
            return
        np.fill_diagonal(part, 0)
        part[:] = _unit(part)
        np.fill_diagonal(part, np.exp(-speeds / 2))
        part[:] = _unit(part)

    def logits(self, name: str) -> np.ndarray:
        """A copy of a gate, with a row for the first phase too."""
        return np.pad(self.parts[name], ((1, 0), (0, 0)))

    def set_logits(self, name: str, logits: np.ndarray) -> None:
        self.parts[name][:] = logits[1:] - logits[0]


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-18)
