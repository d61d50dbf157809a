"""The models that `autofit` chooses among, all as restrictions of one large model.

They differ only in which entries are held, so that a transform is compiled once for all of them.
Their chains have no jumps, so that a pass over the data has a closed form.
"""

from typing import Any, NamedTuple

import numpy as np

from mdjax._arrays import replace
from mdjax.linalg.chain import DIAGONAL
from mdjax.models.regression.experts import MixtureOfExperts
from mdjax.models.regression.proportional_intensities import ProportionalIntensities
from mdjax.models.regression.scale import ScaleRegression
from mdjax.models.regression.shape import ShapeRegression
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Numbers, Parameters, Rows
from mdjax.transforms import Transform

MOST_PHASES = 4
# A phase with this logit is never entered, in floating point.
CLOSED = -1000.0


class Form(NamedTuple):
    """A transform, and its part in a model.

    Attributes:
        spread: The parameter that covariates may move.
        unit_rate: Its own parameters are enough, so the first phase keeps a rate of one.
    """

    transform: Transform
    spread: str
    unit_rate: bool
    held: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return type(self.transform).__name__


class Candidate(NamedTuple):
    """``effects`` are what covariates move: any of "scale", "rate", "shape" and "gate"."""

    phases: int
    effects: frozenset[str]

    def plus(self, phases: int = 0, *effects: str) -> "Candidate":
        return Candidate(self.phases + phases, self.effects.union(effects))


def largest(form: Form, effects: frozenset[str], center: Any) -> Any:
    """The model that holds every candidate with these effects, for covariates of these means."""
    alpha, S = np.full(MOST_PHASES, 1 / MOST_PHASES), -np.eye(MOST_PHASES)
    model: Any = IPH(replace(PH(alpha, S), expm=DIAGONAL), form.transform)
    if "gate" in effects:
        model = MixtureOfExperts(model)
    if "shape" in effects:
        model = ShapeRegression(model)
    if "rate" in effects:
        # A rate that is held at one is so for the typical row.
        model = ProportionalIntensities(model, center=center if form.unit_rate else None)
    return ScaleRegression(model) if "scale" in effects else model


def restricted(parameters: Parameters, form: Form, candidate: Candidate) -> Parameters:
    """The parameters of the largest model, with all that a candidate lacks held at no effect."""
    used, found = np.arange(MOST_PHASES) < candidate.phases, dict(parameters)
    for name, p in parameters.items():
        value = np.array(p.value)
        if isinstance(p, Rows) and p.kind == "rates":
            held = ~used | (form.unit_rate & (np.arange(MOST_PHASES) == 0))
            found[name] = p.restricted(np.broadcast_to(held[:, None], value.shape))
        elif isinstance(p, Rows) and p.split > 1:
            value[0, :-1] *= used * value[0, :-1].sum() / (value[0, :-1] @ used)
            found[name] = replace(p, value=value).restricted()
        elif isinstance(p, Numbers) and p.kind == "logits":
            columns = np.append(True, np.full(value.shape[1] - 1, "gate" in candidate.effects))
            free = used[1:, None] & columns
            value = np.where(free, value, 0)
            value[~used[1:], 0] = CLOSED
            found[name] = replace(p, value=value, free=free)
        elif isinstance(p, Numbers) and p.kind == "slopes":
            wanted = candidate.effects | ({form.spread} if "shape" in candidate.effects else set())
            rows = np.array([moved.removeprefix("transform.") in wanted for moved in p.moves])
            free = np.broadcast_to(rows[:, None], np.atleast_2d(value).shape).reshape(value.shape)
            found[name] = replace(p, value=np.where(free, value, 0), free=free)
        elif name.removeprefix("transform.") in form.held:
            found[name] = replace(p, free=np.zeros(value.shape, bool))
    return found


def with_new_phase(
    parameters: Parameters, form: Form, new: int, share: float, log_rate: float, sharpen: float
) -> Parameters:
    """A start from a fit of ``new`` phases: one more, at a rate relative to their mean."""
    values = {name: np.array(p.value) for name, p in parameters.items()}
    rate = np.exp(np.log(values["S"][:new, -1]).mean() + log_rate)
    values["S"][new, [new, -1]] = -rate, rate
    if "gate" in values:
        values["gate"][new - 1] = values["gate"][: new - 1].sum(0) / new
        values["gate"][new - 1, 0] += np.log(new * share / (1 - share))
    else:
        start = values["alpha"][0, :-1]
        start[:] = start * (1 - share) + share * start.sum() * (np.arange(MOST_PHASES) == new)
    # Where the phases make the spread, each of them has less of its own.
    values[f"transform.{form.spread}"] *= sharpen ** (1 if form.spread == "theta" else -1)
    return {name: replace(p, value=values[name]) for name, p in parameters.items()}
