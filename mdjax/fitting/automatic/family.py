"""Fitting the candidates of one transform, with one compiled loop."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import replace, steady
from mdjax.fitting.automatic.candidates import (
    MATRIX,
    WEIBULL_RATE,
    Candidate,
    Form,
    near_weibull,
    restricted,
    widened,
    with_new_phase,
)
from mdjax.fitting.job import Job, problem_of
from mdjax.fitting.margins import Margin, margins
from mdjax.fitting.usability import tail_indices
from mdjax.models.base.free_parameters import count_free
from mdjax.objective.anchors import LANDMARKS, guessed, quantiles
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.prior import Prior
from mdjax.objective.start import template_point
from mdjax.parameters.description import Parameters
from mdjax.search.race import Race
from mdjax.search.strength import Tuned, tune

_TOLERANCE, _STEPS, _TRIAL_STEPS = 1e-7, 400, 40
_MOST_WIDENING = 0.3  # of the log of the spread
_LOOSE = 4.0  # the standard deviation of the log rates, for a start with a new phase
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
    """A candidate under the prior that the data chose.

    Attributes:
        parameters: Its values and masks.
        predicting: The same as it predicts, which is widened if it is for an average.
        tail_index: The least over the rows, as it predicts.
        repeats: It is its parent again.
    """

    form: Form
    candidate: Candidate
    tuned: Tuned
    parameters: Parameters
    predicting: Parameters
    tail_index: float
    repeats: bool = False


class Family:
    """The candidates of one transform. JAX must be set to float64."""

    def __init__(self, form: Form, job: Job, widen: bool) -> None:
        self.form, self.job, self.problem = form, job, problem_of(job, snug=True)
        self.widen, data = widen, job.data
        seen = True if data.censored is None else ~data.censored
        seen = seen if data.upper is None else data.upper < np.inf
        self.events = min(float(np.sum(data.weights * seen)), float(job.space.summary.weight))

    @property
    def curable(self) -> bool:
        return "fraction" in self.problem.space.parameters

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
        """A candidate with other effects, another rate or one more phase, from its parent."""
        starts, size = [parent.parameters], parent.candidate.phases
        prior: Any = parent.tuned.run.problem.penalty
        if candidate.phases > size:
            # Under a tight prior every new phase would fall back onto the others.
            loose = np.minimum(prior.precisions[MATRIX], _LOOSE**-2)
            prior = Prior(prior.precisions | {MATRIX: loose})
            starts = [with_new_phase(starts[0], self.form, size, *how) for how in _NEW_PHASES]
        elif candidate.rate == WEIBULL_RATE and parent.candidate.rate != WEIBULL_RATE:
            starts = [near_weibull(parent.parameters)]
        return self._fit(candidate, starts, prior)

    def refitted(self, fitted: Fitted) -> Fitted:
        """A fit of another family of the same form, on the rows of this one."""
        return self._fit(fitted.candidate, [fitted.parameters], fitted.tuned.run.problem.penalty)

    def size(self, candidate: Candidate) -> int:
        """The number of free parameters."""
        return count_free(restricted(self.problem.space.parameters, self.form, candidate))

    def model(self, parameters: Parameters) -> Any:
        """The largest model at these values."""
        space = self._space(parameters)
        return jax.device_get(_model_at(space, np.asarray(template_point(space)))[0])

    def margin(self, parameters: Parameters) -> Margin:
        """The law that has the tail, which for counts is that of their mean."""
        model = self.model(parameters)
        return margins(model._layers()[model._support.discrete], self.job.data)[0]

    def _fit(self, candidate: Candidate, starts: list[Parameters], prior: Any) -> Fitted:
        spaces = [self._space(restricted(start, self.form, candidate)) for start in starts]
        race = Race(replace(self.problem, space=spaces[0], penalty=prior), _TOLERANCE, _STEPS)
        runs = [race.enter(np.asarray(template_point(space)), warm_up=0) for space in spaces]
        for run in runs:
            # Counts that need nodes of their own are rare, and double the time to compile.
            run.lean = self.problem.space.template._support.discrete
        race.heat(runs, -np.inf, _TRIAL_STEPS)
        race.heat(sorted(runs, key=lambda run: -run.value)[:2], -np.inf, _STEPS)
        tuned = tune(race.best, _STEPS, rounds=2)
        values = jax.device_get(_model_at(spaces[0], tuned.run.x)[1])
        parameters = {k: replace(p, value=values[k]) for k, p in spaces[0].parameters.items()}
        predicting = parameters
        if self.widen:
            # With k parameters, a fit's residuals have 1 - k / n of the true variance, and its
            # errors on new rows have 1 + k / n of it.
            share = np.nan_to_num(tuned.parameters) / max(self.events, 1)
            predicting = widened(parameters, self.form, np.exp(min(share, _MOST_WIDENING)))
        light = candidate.rate == WEIBULL_RATE
        index = np.inf if light else float(tail_indices(self.margin(predicting)).min())
        index = 0.0 if candidate.cured else index
        return Fitted(self.form, candidate, tuned, parameters, predicting, index)

    def _space(self, parameters: Parameters) -> Space:
        space = self.problem.space
        return to_precision(Space(space.template, parameters, space.summary, space.shown))


@steady
def _values(model: Any) -> dict[str, Any]:
    return {name: p.value for name, p in model._parameters().items()}


@steady
def _model_at(space: Space, x: Any) -> tuple[Any, dict[str, Any]]:
    model = space.model(x)
    return model, _values(model)
