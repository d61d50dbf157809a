"""Fitting and scoring the candidates of one transform, with one compiled loop."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import compiled, replace
from mdjax.data import Observations
from mdjax.fitting.automatic.candidates import Candidate, Form, restricted, with_new_phase
from mdjax.fitting.job import Job, problem_of
from mdjax.objective.anchors import LANDMARKS, guessed, quantiles
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.likelihood import row_terms
from mdjax.objective.start import template_point
from mdjax.optimisers.loop import Run
from mdjax.parameters.description import Parameters
from mdjax.search.race import Race
from mdjax.search.strength import Tuned, tune

_TOLERANCE, _STEPS, _TRIAL_STEPS = 1e-7, 400, 40
# The starts of a new phase: its share, its log rate, and how much sharper every phase becomes.
_NEW_PHASES = [
    (0.1, -2, 1.2),
    (0.1, 2.5, 1.2),
    (0.5, -3, 2),
    (0.5, 3, 2),
    (0.3, -8, 4),
    (0.3, 8, 4),
]


class Fitted(NamedTuple):
    """A candidate under the prior that the data chose. ``parameters`` are its values and masks."""

    form: Form
    candidate: Candidate
    tuned: Tuned
    parameters: Parameters
    starts: int


class Family:
    """The candidates of one transform. JAX must be set to float64."""

    def __init__(self, form: Form, job: Job) -> None:
        self.form, self.job, self.problem = form, job, problem_of(job)

    def first(self, candidate: Candidate) -> Fitted:
        """A candidate of one phase, from a guess."""
        space = self.problem.space
        start = guessed(space.template, quantiles(space.template, self.job.data, LANDMARKS))
        values = jax.device_get(_values(start))
        # The guess is of the transform alone.
        own = {
            k: replace(p, value=values[k]) for k, p in space.parameters.items() if "transform" in k
        }
        return self._fit(candidate, [space.parameters | own], self.problem.penalty)

    def grown(self, parent: Fitted, candidate: Candidate) -> Fitted:
        """A candidate with other effects, or one more phase, from the fit of its parent."""
        starts, size = [parent.parameters], parent.candidate.phases
        if candidate.phases > size:
            starts = [with_new_phase(starts[0], self.form, size, *how) for how in _NEW_PHASES]
        return self._fit(candidate, starts, parent.tuned.run.problem.penalty)

    def held_out(self, fitted: Fitted, shares: np.ndarray) -> np.ndarray:
        """Each row's log score when it is left out. ``shares`` has the weights of each fold."""
        run, rows = fitted.tuned.run, shares.shape[1]
        data, race = run.problem.data, Race(run.problem, 10 * _TOLERANCE, _STEPS)
        for share in shares:
            weights = np.array(data.weights)
            weights[:rows] -= share
            race.problem = replace(run.problem, data=data._replace(weights=jax.device_put(weights)))
            race.enter(run.x, warm_up=0)
        race.heat(race.runs, -np.inf, _STEPS)
        terms = np.array([self.terms(fold, data)[:rows] for fold in race.runs])
        return (shares * np.where(shares > 0, terms, 0)).sum(0) / shares.sum(0)

    def terms(self, run: Run, data: Observations) -> np.ndarray:
        return np.asarray(_terms(run.problem.space, run.x, data))

    def _fit(self, candidate: Candidate, starts: list[Parameters], prior: Any) -> Fitted:
        spaces = [self._space(restricted(start, self.form, candidate)) for start in starts]
        race = Race(replace(self.problem, space=spaces[0], penalty=prior), _TOLERANCE, _STEPS)
        runs = [race.enter(np.asarray(template_point(space)), warm_up=0) for space in spaces]
        race.heat(runs, -np.inf, _TRIAL_STEPS)
        race.heat(sorted(runs, key=lambda run: -run.value)[:2], -np.inf, _STEPS)
        tuned = tune(race.best, _STEPS, rounds=2)
        values = jax.device_get(_values_at(spaces[0], tuned.run.x))
        parameters = {k: replace(p, value=values[k]) for k, p in spaces[0].parameters.items()}
        return Fitted(self.form, candidate, tuned, parameters, len(runs))

    def _space(self, parameters: Parameters) -> Space:
        space = self.problem.space
        return to_precision(Space(space.template, parameters, space.summary, space.shown))


@compiled
def _values(model: Any) -> dict[str, Any]:
    return {name: p.value for name, p in model._parameters().items()}


@compiled
def _values_at(space: Space, x: Any) -> dict[str, Any]:
    return _values(space.model(x))


@compiled
def _terms(space: Space, x: Any, data: Observations) -> Any:
    return row_terms(space.model(x), data)
