"""Each variable of a fitted model beside its data, in NumPy, so that no kernel is compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.functional.law import clock
from mdjax.linalg.chain import Chain
from mdjax.models.base.display import concrete_chains
from mdjax.models.base.model import Distribution
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.support import Design
from mdjax.transforms import Transform
from mdjax.transforms.base import growth

# Rows are read in blocks of one of these sizes, so that later fits share the program.
_BLOCKS = 1 << 10, 1 << 16
# The rows whose laws stand for all.
_SAMPLE = 64
# A time is split into at most 2 ** _BITS steps, each this share of the shortest stay.
_BITS, _STEP = 200, 2.0**-10


class Reading(NamedTuple):
    """What the law of each row makes of one value.

    Attributes:
        time: The chain's time there.
        power, rate: The row's `Transform._growth`.
    """

    time: Float[np.ndarray, " n"]
    power: Float[np.ndarray, " n"]
    rate: Float[np.ndarray, " n"]


class Margin(NamedTuple):
    """One variable.

    Attributes:
        name: What messages call it.
        chains: Those that lead into its chain, and then its own.
        transform: That of the model at the bottom, before covariates act on it.
        data: Its own column of the rows.
    """

    model: Any
    variable: int
    name: str
    chains: tuple[Chain, ...]
    transform: Transform | None
    data: Observations

    @property
    def signed(self) -> bool:
        return self.transform is not None and self.transform.signed

    @property
    def increasing(self) -> bool:
        return self.transform is None or self.transform.increasing

    @property
    def unbounded(self) -> Bool[np.ndarray, " n"]:
        """The rows that are right-censored."""
        if self.data.upper is not None:
            return self.data.upper == np.inf
        censored = self.data.censored
        return np.zeros(len(self.data.y), bool) if censored is None else censored

    def read(self, y: np.ndarray, rows: Any = slice(None)) -> Reading:
        """The reading of one value for each of these rows."""
        if self.transform is None and self.data.design is None:
            return Reading(y, np.ones(len(y)), np.zeros(len(y)))
        return Reading(*self._evaluate(y, rows, start=False))

    def sample(self) -> np.ndarray:
        """Rows that are evenly spaced by weight, or one if all have the same law."""
        running = np.cumsum(self.data.weights)
        size = 1 if self.data.design is None else _SAMPLE
        return np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1])

    def start(self, rows: np.ndarray) -> Float[np.ndarray, "n p"]:
        """The law of the first phase of its own chain, in these rows."""
        if self.data.design is None:
            alpha = np.tile(concrete_chains(self.model).alpha, (len(rows), 1))
        else:
            (alpha,) = self._evaluate(np.ones(len(rows)), rows, start=True)
        for chain in self.chains[:-1]:
            alpha = _occupancy(alpha, chain, np.full(len(alpha), np.inf))[:, len(chain.S) :]
        return alpha

    def beyond(self, start: np.ndarray, time: np.ndarray) -> Float[np.ndarray, " n"]:
        """Roughly, the chance of a value above the one that has this time."""
        states, p = _occupancy(start, self.chains[-1], time), start.shape[1]
        return (states[:, :p] if self.increasing else states[:, p:]).sum(1)

    def _evaluate(self, y: np.ndarray, rows: Any, start: bool) -> list[np.ndarray]:
        columns = y, jax.tree.map(lambda x: x[rows], self.data.design)
        size, parts = _BLOCKS[len(y) > 16 * _BLOCKS[0]], []
        with jax.enable_x64(True):
            model = to_precision(self.model)
            for first in range(0, len(y), size):
                index = np.minimum(np.arange(first, first + size), len(y) - 1)
                block = jax.tree.map(lambda x, index=index: x[index].astype(float), columns)
                *reading, alpha = _read(model, self.variable, *block)
                parts.append([np.asarray(x) for x in ([alpha] if start else reading)])
        return [np.concatenate(x)[: len(y)] for x in zip(*parts, strict=True)]


def margins(model: Any, data: Observations) -> list[Margin]:
    """The variables that are the absorption time of a chain, or a transform of it."""
    support, law = model._support, concrete_chains(model)
    chain = law.chains[0]
    # A variable that rewards the phases of a continuous chain has a chain of at most its size.
    rewarded = not isinstance(model._layers()[-1], Distribution)
    if support.discrete != chain.discrete or (rewarded and chain.discrete):
        return []
    if support.variables is None:
        return [Margin(model, 0, "y", law.chains, law.transforms[0], data)]
    found = []
    for j in range(support.variables):
        own = 0 if rewarded else j
        fields = {
            name: getattr(data, name) for name in ("y", "censored", "upper", "entry", "horizon")
        }
        column = data._replace(**jax.tree.map(lambda x, j=j: x[:, j], fields))
        chains = law.chains[0 if law.in_series else own : own + 1]
        found.append(Margin(model, j, f"column {j} of y", chains, law.transforms[own], column))
    return found


@compiled
def _read(model: Any, variable: int, y: Array, design: Design | None) -> list[Array]:
    law = model._at(design)._chains()
    transform = law.transforms[variable]
    reading = y if transform is None else clock(transform, y), *growth(transform)
    alpha = jnp.broadcast_to(law.alpha, (len(y), law.alpha.shape[-1]))
    return [*(jnp.broadcast_to(x, y.shape) for x in reading), alpha]


def _occupancy(alpha: np.ndarray, chain: Chain, time: np.ndarray) -> np.ndarray:
    """The chance of each phase and each absorbing state at these times, to about three digits.

    A discrete chain takes its steps at the times of a Poisson process.
    """
    p, c = chain.exits.shape
    moves = np.pad(np.hstack([chain.S * (1 - np.eye(p)), chain.exits]), ((0, c), (0, 0)))
    step = _STEP / max(moves.sum(1).max(), 1e-300)
    power = moves * step + np.diag(1 - moves.sum(1) * step)
    steps = np.floor(np.clip(time / step, 0, 2.0**_BITS))
    states = np.pad(alpha, ((0, 0), (0, c)))
    while (steps >= 1).any():
        states = np.where((steps % 2 == 1)[:, None], states @ power, states)
        power = power @ power
        # Only what leaves a slow phase is held accurately, so that decides what stays.
        power, steps = power / power.sum(1, keepdims=True), steps // 2
    return states
