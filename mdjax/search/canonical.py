"""Mixtures of Erlang laws, written as chains with a given pattern of zeros."""

from typing import NamedTuple

import numpy as np

from mdjax.search.erlangs import Mixture


class Series(NamedTuple):
    """Phases in a row, each of which leads on to the next or out.

    Attributes:
        start: The law of the first phase.
        rates: How fast each phase is left.
        onward: The chance of going on from it.
    """

    start: np.ndarray
    rates: np.ndarray
    onward: np.ndarray

    def shares(self) -> np.ndarray:
        """Where each phase leads, with the exit in the last column."""
        return np.column_stack([np.diag(self.onward[:-1], 1), 1 - self.onward])

    def fits(self, start: np.ndarray, routes: np.ndarray) -> bool:
        """Whether it uses only these first phases, and these entries of `shares`."""
        return not (self.start[~start].any() or self.shares()[~routes].any())


def side_by_side(mixture: Mixture, phases: int) -> Series:
    """Each component in phases of its own. Any phases that are left over are never entered."""
    ends, size = np.cumsum(mixture.shapes), mixture.shapes.sum()
    start, onward = np.zeros(phases), (np.arange(phases) < size).astype(float)
    start[ends - mixture.shapes], onward[ends - 1] = mixture.weights, 0
    rates = np.pad(np.repeat(mixture.rates, mixture.shapes), (0, phases - size), "edge")
    return Series(start, rates, onward)


def coxian(series: Series) -> Series:
    """The same law, always started in the first phase and with falling rates (Cumani 1982).

    Phase ``k`` stands for a tick of a clock with the ``k``-th highest rate, at which the given
    chain moves on with the ratio of its own rate to that. No faster phase is still occupied then.
    """
    rates, (here, own, onward) = np.sort(series.rates)[::-1], series
    exits = np.zeros(len(rates))
    for k, rate in enumerate(rates):
        moved = here * np.minimum(own / rate, 1)
        exits[k] = moved @ (1 - onward)
        here = here - moved + np.roll(moved * onward, 1)
    return stopped(rates, exits)


def stopped(rates: np.ndarray, exits: np.ndarray) -> Series:
    """The Coxian chain that leaves from each phase with these probabilities."""
    reached = np.cumsum(exits[::-1])[::-1]
    onward = np.append(reached[1:], 0) / np.where(reached > 0, reached, 1)
    return Series(np.eye(len(rates))[0], rates, onward)


def backwards(chain: Series) -> Series:
    """A Coxian chain run backwards: the same law, started anywhere and left only at the end."""
    exits = np.cumprod(np.append(1, chain.onward[:-1])) * (1 - chain.onward)
    return Series(exits[::-1], chain.rates[::-1], np.append(np.ones(len(exits) - 1), 0))


def blocks(start: np.ndarray, routes: np.ndarray) -> np.ndarray | None:
    """The shapes of a pattern that is rows of phases side by side, if it is."""
    shapes = np.diff(np.flatnonzero(routes[:, -1]), prepend=-1)
    if shapes.sum() != len(start):
        return None
    ones = np.ones(len(shapes))
    own = side_by_side(Mixture(ones, shapes, ones), len(start))
    alike = np.array_equal(own.start > 0, start) and np.array_equal(own.shares() > 0, routes)
    return shapes if alike else None
