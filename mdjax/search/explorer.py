"""The plan of the search: race fresh starts, then change the best fits and climb again."""

from collections.abc import Iterator
from itertools import chain, cycle, islice, repeat

import numpy as np

from mdjax.data import Observations
from mdjax.models.base.display import concrete_chains
from mdjax.objective.coordinates import to_precision
from mdjax.objective.problem import Problem
from mdjax.objective.start import template_point
from mdjax.optimisers.loop import Run
from mdjax.optimisers.options import Options
from mdjax.parameters.description import Parameters, Rows
from mdjax.parameters.structures import generator
from mdjax.search import lineage
from mdjax.search.candidate import Sketch, at_rest, reachable
from mdjax.search.lineage import Ancestor
from mdjax.search.moves import change, grow
from mdjax.search.proposals import Proposals
from mdjax.search.race import FIRST_LAP, Race

# Runs are made in heats of this size, whatever the number of cores.
_HEAT = 8
_HEAT_STEPS = 430
# The number of fits that are bred from, and how far apart their objectives must be.
_ELITE = 4
_DISTINCT = 0.3
# A heat that gains less than this has found nothing new.
_NEWS = 0.05
# Runs this close per unit of weight have ended at the same value.
_ALIKE = 1e-8
# On many rows, an optimum this far behind per unit of weight is not worth climbing to its top.
_BEHIND = 1e-4
# The limits of a default search: runs, and work in the unit of `_step_cost`.
_MOST_RUNS = 320
_BUDGET = 19.0
# With more phases than this, random starts are poor and steps are dear.
FEW_PHASES = 8
_SQUARED = 352
# The idle heats that end a search which began from structured starts or from smaller fits.
_INFORMED_PATIENCE = 3
# A brief search ends when one more run has less than this chance of a new optimum.
_UNSEEN = 0.05


class Explorer:
    """Decides where each run starts, and when to stop.

    Attributes:
        race: All the runs.
        given: The coordinates of the user's model.
        most: The most runs that will be made.
    """

    def __init__(
        self, problem: Problem, data: Observations, options: Options, many_rows: bool = False
    ) -> None:
        self._many_rows = many_rows
        self.race = Race(problem, options.tol, options.max_steps)
        self.most = options.starts or _MOST_RUNS
        self._automatic, self._brief = options.starts is None, options.brief
        self._space, self._data = to_precision(problem.space), data
        self.given = at_rest(self._space, np.asarray(template_point(problem.space)))
        self._rng = generator(options.key)
        self._phases = most_phases(reachable(self._space.parameters))
        self._chains = concrete_chains(self._space.template).chains
        self._gated = any(p.kind == "logits" for p in self._space.parameters.values())
        self._parents: list[Ancestor] = []
        if (family := lineage.current.get()) is not None:
            self._parents = family.parents(self._space)
            family.add(self._space, lambda: self.leaders(_ELITE))

    def heats(self) -> Iterator[None]:
        """Carry out the search, pausing after each heat."""
        race, rng = self.race, self._rng
        given = race.enter(self.given)
        # Where there are better starts to be had, the user's must earn its steps like any other.
        informed = self._phases > FEW_PHASES or bool(self._parents)
        race.heat([given], -np.inf, 0 if informed else _HEAT_STEPS)
        if self.most == 1:
            return
        yield
        proposals = Proposals(self._space, self._data)
        structured = proposals.structured(rng) if self._phases > FEW_PHASES else []
        # Local optima multiply with the phases, and again with a gate.
        patience = (self._phases - 1) * (3 if self._gated else 1) + 1
        if structured or self._parents:
            patience = min(patience, _INFORMED_PATIENCE)
        starts = chain(structured, map(proposals.fresh, repeat(rng)))

        opening = min(_HEAT * min(self._phases - 0.5, 3), max(self.most // 3, _HEAT))
        if structured or self._parents:
            opening = _HEAT if structured else _HEAT // 2
        count = max(self._affordable(int(opening), 3 * FIRST_LAP), 2)
        runs = self._inherited(count)
        runs += map(race.enter, islice(starts, min(count, self._left)))
        runs += [given] * informed
        race.heat(runs, -np.inf, FIRST_LAP)
        yield
        runs.sort(key=lambda run: -run.value)
        race.heat(runs[: max(self._affordable(_HEAT, _HEAT_STEPS), 1)], -np.inf, _HEAT_STEPS)
        yield

        # One phase seldom has a second optimum. If every start found the same, the search is over.
        least = race.best.value - _ALIKE * float(self._space.summary.weight)
        agreed = all(run.converged and run.value > least for run in race.runs)
        if self._automatic and self._phases == 1 and agreed:
            return

        record, idle = race.best.value, 0
        while self._left:
            settled = idle >= patience or (idle > 0 and self._confirmed())
            if self._automatic and (settled or self._spare() < 0 or self._seen_all()):
                return
            elite = self.leaders(_ELITE)
            size = self._affordable(_HEAT, 2 * FIRST_LAP)
            if not size:
                return
            fresh = size if not elite else (1 if self._gated else 3) * size // _HEAT
            runs = [
                race.enter(self._offspring(elite) if i < size - fresh else next(starts))
                for i in range(min(size, self._left))
            ]
            bar = elite[-1].value if elite else -np.inf
            if self._many_rows:
                bar = max(bar, record - _BEHIND * float(self._space.summary.weight))
            race.heat(runs + elite[:1], bar, _HEAT_STEPS)
            idle = 0 if race.best.value > record + _NEWS else idle + 1
            record = race.best.value
            yield

    def leaders(self, count: int) -> list[Run]:
        """The best runs that stand at different optima."""
        found: list[Run] = []
        for run in sorted(self.race.runs, key=lambda run: -run.value):
            if run.value > -np.inf and (not found or run.value < found[-1].value - _DISTINCT):
                found.append(run)
        return found[:count]

    @property
    def _left(self) -> int:
        return self.most - len(self.race.runs)

    def _pick(self, elite: list[Run]) -> Run:
        return elite[min(self._rng.geometric(0.5), len(elite)) - 1]

    def _offspring(self, elite: list[Run]) -> np.ndarray:
        parent = self._pick(elite)
        sketch = Sketch(self._space, parent.x, self._rng)
        return change(sketch, sketch.visits(parent.state.memory.statistics.counts))

    def _inherited(self, count: int) -> list[Run]:
        """Runs from the optima of smaller models: the best as they are, and some with more."""
        runs = [
            self.race.enter(parent.point(parent.leaders()[0]), warm_up=0)
            for parent in self._parents[: self._left]
        ]
        for parent in islice(cycle(self._parents), min(3 * count, self._left)):
            x = parent.point(self._pick(parent.leaders()))
            runs.append(self.race.enter(grow(Sketch(self._space, x, self._rng), parent.phases)))
        return runs

    def _confirmed(self) -> bool:
        """Whether, on many rows, as many runs as a heat has have ended at the very best value.

        Runs end that close together only at an isolated optimum. Along a ridge, where more heats
        do gain, they end apart.
        """
        least = self.race.best.value - _ALIKE * float(self._space.summary.weight)
        return self._many_rows and sum(run.value > least for run in self.race.runs) >= _HEAT

    def _seen_all(self) -> bool:
        """Whether the runs of a brief search keep ending at the same few optima.

        After ``n`` runs that found ``w``, the basins of the others are expected to hold a share of
        ``w (w + 1) / (n (n - 1))`` of all starts (Boender and Rinnooy Kan, 1987).
        """
        values = np.sort([run.value for run in self.race.runs if run.value > -np.inf])
        n, w = len(values), 1 + int(np.sum(np.diff(values) > _NEWS))
        return self._brief and w * (w + 1) < _UNSEEN * n * (n - 1)

    def _spare(self) -> float:
        """The steps that are left in the budget."""
        return _BUDGET / self._step_cost() - sum(run.steps for run in self.race.runs)

    def _affordable(self, runs: int, steps: int) -> int:
        """How many of these runs to make. With few phases, a heat is always whole."""
        if self._phases <= FEW_PHASES or not self._automatic:
            return runs
        return int(np.clip(self._spare() // steps, 0, runs))

    def _step_cost(self) -> float:
        """The seconds of one step on one core, if nothing is stiff. A clock would vary results."""
        chains, data, p = self._chains, self._data, self._phases
        # Only a single chain with one start for all rows costs the same for any number of phases.
        plain = len(chains) == 1 and not self._gated and data.upper is None
        continuous = not chains[0].discrete
        per_row = (0.15 if plain else 0.1 * p if continuous else 0.03 * p) * 1e-6
        per_row = 0.008e-6 * p**3 if self._space.template._support.ordered else per_row
        calls = self._space.template._passes(len(chains))
        calls *= 1 + (data.upper is not None) + (data.entry is not None)
        fixed = (4e-4 if continuous else 2e-4) + 1e-7 * p**3 / 2
        if p > FEW_PHASES:
            # Few rows go through every squaring, spare ones too. Of many, about as many do.
            fixed += 1e-8 * p**2 * min(len(self.race.problem.data.y), _SQUARED)
        return calls * (fixed + per_row * len(data.y))


def most_phases(parameters: Parameters) -> int:
    """The size of the largest chain."""
    rows = (p for p in parameters.values() if isinstance(p, Rows) and p.kind != "shares")
    return max((len(p.value) for p in rows), default=1)
