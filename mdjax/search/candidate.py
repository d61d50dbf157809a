"""A point of a space as NumPy arrays, with the edits that the search makes to it."""

import copy
from typing import Any

import numpy as np

from mdjax._arrays import replace
from mdjax.functional.checks import reaches
from mdjax.objective.coordinates import Space
from mdjax.parameters.description import Parameters, Rows

Rng = np.random.Generator

# A free entry starts with at least the square of this as its share: at zero its gradient vanishes.
_LIFT = 0.02


class Sketch:
    """Coordinates under edit. ``space`` must hold NumPy arrays.

    Phases that a single chain can never reach are left out, and stay as they are.

    Attributes:
        parts: The coordinates of each parameter. Rows have unit length, less any diagonal rate.
        rows: The parameters that are rows.
        chains, starts, shares, gates: The names of the parameters of each kind.
    """

    def __init__(self, space: Space, x: np.ndarray, rng: Rng) -> None:
        self.space, self.rng, self._x = space, rng, at_rest(space, x)
        self._live = live_entries(space.parameters)
        self.parts: dict[str, np.ndarray] = {
            name: part[self._live.get(name, ...)] for name, part in space.split(self._x).items()
        }
        self.rows = {k: p for k, p in reachable(space.parameters).items() if isinstance(p, Rows)}
        self.chains = self.named("rates", "steps")
        self.starts = [k for k in self.named("start") if self.rows[k].split > 1]
        self.shares, self.gates = self.named("shares"), self.named("logits")
        for name, p in self.rows.items():
            part = self.parts[name]
            part[:] = np.where(p.diagonal, part, _unit(np.abs(part) * np.asarray(p.free)))

    def copy(self) -> "Sketch":
        """One to edit by itself, which is far quicker to make than a new one."""
        other = copy.copy(self)
        other._x = self._x.copy()
        other.parts = self.space.split(other._x)
        for name in self._live:
            other.parts[name] = self.parts[name].copy()
        return other

    def named(self, *kinds: str) -> list[str]:
        return sorted(k for k, p in self.space.parameters.items() if p.kind in kinds)

    def visits(self, counts: dict[str, Any]) -> dict[str, np.ndarray]:
        """How much each row is used, from the counts of an E-step."""
        live = self._live
        return {k: np.abs(np.asarray(x))[live.get(k, ...)].sum(1) for k, x in counts.items()}

    def point(self, lift: float = _LIFT) -> np.ndarray:
        for name, p in self.rows.items():
            part = self.parts[name]
            part[:] = np.where(p.free, np.hypot(part, lift), part * p.diagonal)
        for name, index in self._live.items():
            self.space.split(self._x)[name][index] = self.parts[name]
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


def single_chain(parameters: Parameters) -> tuple[str, str] | None:
    """The names of the start and of the chain, if a model has one of each and no other rows."""
    rows = {k: p for k, p in parameters.items() if isinstance(p, Rows)}
    names = sorted(rows, key=lambda name: rows[name].kind != "start")
    if [rows[name].kind for name in names] not in (["start", "rates"], ["start", "steps"]):
        return None
    start, chain = (rows[name] for name in names)
    whole = start.split == chain.split == len(chain.value) == chain.value.shape[1] - 1
    return (names[0], names[1]) if whole else None


def live_entries(parameters: Parameters) -> dict[str, Any]:
    """Where a single chain has phases that are never reached, the index of all the rest."""
    if (names := single_chain(parameters)) is None:
        return {}
    start, chain = (np.asarray(parameters[name].value) for name in names)
    if start[0, :-1].all():
        return {}
    live = reaches(chain[:, :-1].T, start[0, :-1] > 0)
    if live.all() or not live.any() or parameters[names[1]].ties is not None:  # type: ignore[union-attr]
        return {}
    columns = np.append(live, True)
    return {names[0]: np.ix_(np.array([0]), columns), names[1]: np.ix_(live, columns)}


def at_rest(space: Space, x: np.ndarray) -> np.ndarray:
    """A copy in which such phases have a typical rate, since the fastest sets a step's cost."""
    x = np.array(x)
    for name, (live, _) in live_entries(space.parameters).items():
        p: Any = space.parameters[name]
        if p.kind == "rates" and p.floating:
            idle = np.setdiff1d(np.arange(p.split), live)
            space.split(x)[name][idle, idle] = 0
    return x


def reachable(parameters: Parameters) -> Parameters:
    """The parameters without such phases."""
    kept: dict[str, Any] = dict(parameters)
    for name, index in live_entries(parameters).items():
        p = kept[name]
        value, free, closed = p.value[index], p.free[index], p.closed[index[0][:, 0]]
        kept[name] = replace(p, value=value, free=free, closed=closed, split=value.shape[1] - 1)
    return kept


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-18)
