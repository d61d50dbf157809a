"""The plan of the search: race fresh starts, then change the best fits and climb again."""

from collections.abc import Iterator

import jax
import numpy as np

from mdjax.data import Observations
from mdjax.models.base.display import outline
from mdjax.objective.coordinates import to_precision
from mdjax.objective.problem import Problem
from mdjax.objective.start import template_point
from mdjax.optimisers.loop import Run
from mdjax.optimisers.options import Options
from mdjax.search.candidate import Sketch
from mdjax.search.moves import change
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
# The limits of a default search: runs, and work in the unit of `_step_cost`.
_MOST_RUNS = 320
_BUDGET = 19.0


class Explorer:
    """Decides where each run starts, and when to stop.

    Attributes:
        race: All the runs.
        given: The coordinates of the user's model.
        most: The most runs that will be made.
    """

    def __init__(self, problem: Problem, data: Observations, options: Options) -> None:
        self.race = Race(problem, options.tol, options.max_steps)
        self.given = np.asarray(template_point(problem.space))
        self.most = options.starts or _MOST_RUNS
        self._automatic = options.starts is None
        self._space, self._data = to_precision(problem.space), data
        seed = [0, 0] if options.key is None else np.asarray(jax.random.key_data(options.key))
        self._rng = np.random.default_rng(seed)
        self._phases = max((len(p.value) for p in self._space.counted.values()), default=1)
        self._chains = outline(self._space.template).chains
        self._gated = any(p.kind == "logits" for p in self._space.parameters.values())

    def heats(self) -> Iterator[None]:
        """Carry out the search, pausing after each heat."""
        race, rng = self.race, self._rng
        race.heat([race.enter(self.given)], -np.inf, _HEAT_STEPS)
        if self.most == 1:
            return
        proposals = Proposals(self._space, self._data)
        opening = min(_HEAT * min(self._phases - 0.5, 3), max(self.most // 3, _HEAT))
        runs = [race.enter(proposals.fresh(rng)) for _ in range(min(int(opening), self._left))]
        race.heat(runs, -np.inf, FIRST_LAP)
        yield
        runs.sort(key=lambda run: -run.value)
        race.heat(runs[:_HEAT], -np.inf, _HEAT_STEPS)
        yield

        # Local optima multiply with the phases, and again with a gate.
        patience = (self._phases - 1) * (3 if self._gated else 1) + 1
        record, idle = race.best.value, 0
        while self._left and not (self._automatic and (idle >= patience or self._spent())):
            elite = self.leaders(_ELITE)
            fresh = _HEAT if not elite else 1 if self._gated else 3
            runs = [
                race.enter(self._offspring(elite) if i < _HEAT - fresh else proposals.fresh(rng))
                for i in range(min(_HEAT, self._left))
            ]
            race.heat(runs + elite[:1], elite[-1].value if elite else -np.inf, _HEAT_STEPS)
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

    def _offspring(self, elite: list[Run]) -> np.ndarray:
        parent = elite[min(self._rng.geometric(0.5), len(elite)) - 1]
        counts = parent.state.memory.statistics.counts
        visits = {name: np.abs(np.asarray(rows)).sum(1) for name, rows in counts.items()}
        return change(Sketch(self._space, parent.x, self._rng), visits)

    def _spent(self) -> bool:
        return sum(run.steps for run in self.race.runs) * self._step_cost() > _BUDGET

    def _step_cost(self) -> float:
        """The seconds of one step on one core, if nothing is stiff. A clock would vary results."""
        chains, data, p = self._chains, self._data, self._phases
        # Only a single chain with one start for all rows costs the same for any number of phases.
        plain = len(chains) == 1 and not self._gated and data.upper is None
        continuous = not chains[0].discrete
        per_row = (0.15 if plain else 0.1 * p if continuous else 0.03 * p) * 1e-6
        calls = self._space.template._passes(len(chains))
        calls *= 1 + (data.upper is not None) + (data.entry is not None)
        fixed = (4e-4 if continuous else 2e-4) + 1e-7 * p**3 / 2
        return calls * (fixed + per_row * len(data.y))
