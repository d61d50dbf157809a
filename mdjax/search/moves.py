"""Changes that take a good fit out of its basin while keeping most of what it has found."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mdjax.search.candidate import Sketch

Visits = dict[str, np.ndarray]


def change(sketch: Sketch, visits: Visits) -> np.ndarray:
    """The sketch after one random move. ``visits`` tells how much each chain's phases are used."""
    moves: dict[Callable[[], None], float] = {partial(_shake, sketch): 1}
    if sketch.chains and (phases := _Phases(sketch, visits)).size > 1:
        moves |= {phases.redraw: 2, phases.split: 2, phases.reorder: 2, phases.insert: 2}
    odds = np.array([*moves.values(), *([3, 1] if sketch.gates else [0, 0])], float)
    chosen = sketch.rng.choice(len(odds), p=odds / odds.sum())
    if chosen == len(moves) + 1:
        _sharpen(sketch)
    elif chosen == len(moves) or sketch.rng.random() < 0.7:
        # A hard gate has no gradient, so nothing could follow a move unless it is softened too.
        _soften(sketch)
    if chosen < len(moves):
        list(moves)[chosen]()
    return sketch.point()


def grow(sketch: Sketch, used: int) -> np.ndarray:
    """The sketch of a single chain, with work for each phase after the first ``used``."""
    size = len(sketch.parts[sketch.chains[0]])
    for k in range(used, size):
        phases = _Phases(sketch, dict.fromkeys(sketch.chains, np.ones(size)), new=k)
        (phases.redraw, phases.split, phases.insert)[sketch.rng.integers(3)]()
    return sketch.point()


def _shake(sketch: Sketch) -> None:
    size = sketch.rng.choice([0.1, 0.3])
    for name, part in sketch.parts.items():
        rows = sketch.rows.get(name)
        reach = 0.5 if rows is None else 1 + 2 * rows.diagonal
        part += size * reach * sketch.rng.normal(size=part.shape)


def _soften(sketch: Sketch) -> None:
    for name in sketch.gates:
        logits = sketch.logits(name)
        logits -= np.median(logits, 0)
        size = np.linalg.norm(logits, axis=1, keepdims=True) + 1e-9
        sketch.set_logits(name, logits * np.minimum(1, sketch.rng.choice([1, 3, 10, 30]) / size))


def _sharpen(sketch: Sketch) -> None:
    """Harden the whole gate, or the border between two phases."""
    rng = sketch.rng
    for name in sketch.gates:
        logits, factor = sketch.logits(name), rng.choice([3, 10, 30])
        if rng.random() < 0.5:
            logits *= factor
        else:
            j, k = rng.choice(len(logits), 2, replace=False)
            logits[k] = logits[j] + factor * (logits[k] - logits[j])
        sketch.set_logits(name, logits)


class _Phases:
    """One set of phases, picked at random, with the chains that run on it.

    A ``new`` phase is the one that every move changes, and those after it are passed over.
    """

    def __init__(self, sketch: Sketch, visits: Visits, new: int | None = None) -> None:
        self.sketch, self.rng, self.new = sketch, sketch.rng, new
        shape = sketch.parts[self.rng.choice(sketch.chains)].shape
        self.chains = [k for k in sketch.chains if sketch.parts[k].shape == shape]
        self.size = shape[0]
        self.used = self.size if new is None else new + 1
        first = sketch.chains[0] in self.chains
        self.starts, self.gates = (sketch.starts, sketch.gates) if first else ([], [])
        self.shares = [k for k in sketch.shares if len(sketch.parts[k]) == self.size]
        self.use = sum((visits[k] + 1e-9) / (visits[k] + 1e-9).sum() for k in self.chains)

    def redraw(self) -> None:
        """Give one or two little-used phases new rates, routes and entries."""
        sketch, rng = self.sketch, self.rng
        for _ in range(rng.integers(1, 3)):
            k = self._weak()
            for name in self.chains:
                part, speeds = sketch.parts[name], sketch.speeds(name)
                known = np.clip(speeds, -8, 6)
                speeds[k] = rng.uniform(known.min() - 1, known.max() + 1)
                part[k] = sketch.draw(name, 0.5)[k]
                part[:, k] = np.hypot(part[:, k], 0.3 * rng.random(self.size))
                sketch.set_speeds(name, speeds)
            self._share_start(k, int(rng.integers(self.used)))
            for name in self.shares:
                sketch.parts[name][k] = sketch.draw(name, 0.5)[k]

    def split(self) -> None:
        """Make a little-used phase the twin of another, side by side."""
        k = self._weak()
        j = int(self.rng.choice(np.delete(np.arange(self.used), k)))
        others = np.delete(np.arange(self.size), [j, k])
        for name in self.chains:
            part, speeds = self.sketch.parts[name], self.sketch.speeds(name)
            gap = self.rng.normal(0, 0.7)
            speeds[k], speeds[j] = speeds[j] + gap, speeds[j] - gap / 2
            part[k] = part[j]
            part[k, j] = 0.2
            part[others, k] = part[others, j] = 0.7 * part[others, j]
            if self.sketch.rows[name].returns:
                part[:, self.size + k] = part[:, self.size + j] = 0.7 * part[:, self.size + j]
            self.sketch.set_speeds(name, speeds)
        self._share_start(k, j)

    def insert(self) -> None:
        """Take out a little-used phase, and put it in series after another."""
        k, j = self._weak(), int(self.rng.integers(self.used - 1))
        self._renumber(k, j + 1)
        for name in self.chains:
            part, speeds = self.sketch.parts[name], self.sketch.speeds(name)
            speeds[j + 1] = speeds[j] = speeds[j] + np.log(2) * self.rng.uniform(0.3, 1.5)
            part[j + 1] = part[j]
            if j + 2 < self.size and not self.sketch.rows[name].free[j, j + 2]:
                part[j + 1, j + 2] = part[j, j + 1]
            part[j + 1, j] = part[:, j + 1] = 0
            part[j] *= self.rng.choice([0.1, 0.7])
            part[j, j + 1] = 1
            self.sketch.set_speeds(name, speeds)
        self._share_start(j + 1, j)

    def reorder(self) -> None:
        """Move a phase to another place, which matters where the structure fixes the route."""
        self._renumber(*self.rng.choice(self.size, 2, replace=False))
        _shake(self.sketch)

    def _weak(self) -> int:
        if self.new is not None:
            return self.new
        odds = 1 / (self.use + 0.3 / self.size)
        return int(self.rng.choice(self.size, p=odds / np.sum(odds)))

    def _share_start(self, k: int, like: int) -> None:
        """Let phase ``k`` take over some of the rows that start in phase ``like``."""
        sketch = self.sketch
        for name in self.starts:
            start = sketch.parts[name][0]
            start[like] *= 0.7
            start[k] = max(start[like], 0.1)
        for name in self.gates:
            logits = sketch.logits(name)
            noise = self.rng.normal(size=logits.shape[1]) * self.rng.choice([0.3, 1.5])
            logits[k] = logits[like] + noise
            sketch.set_logits(name, logits)
        for name in self.shares:
            sketch.parts[name][k] = sketch.parts[name][like]

    def _renumber(self, old: int, new: int) -> None:
        sketch, p = self.sketch, self.size
        order = np.insert(np.delete(np.arange(p), old), new, old)
        off = ~np.eye(p, dtype=bool)
        for name in self.chains:
            part, speeds = sketch.parts[name], sketch.speeds(name)[order]
            moves = sketch.rows[name].free[:, :p] & off
            part[:] = part[order]
            if sketch.rows[name].returns:
                part[:, p:] = part[:, p + order]
            if (moves == off).all():
                part[:, :p] = part[:, order]
            else:  # each phase keeps its chance of going on, along the route of its new place
                part[:, :p] = np.linalg.norm(part[:, :p] * off[order], axis=1)[:, None] * moves
            sketch.set_speeds(name, speeds)
        for name in self.starts:
            sketch.parts[name][0, :p] = sketch.parts[name][0, order]
        for name in self.gates:
            sketch.set_logits(name, sketch.logits(name)[order])
        for name in self.shares:
            sketch.parts[name][:] = sketch.parts[name][order]
