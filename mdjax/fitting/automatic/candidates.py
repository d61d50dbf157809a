"""The models that `autofit` chooses among, all as restrictions of one large model.

They differ only in which entries are held, so that a transform is compiled once for all of them.
Their chains have no jumps, so that a pass over the data has a closed form.
"""

from typing import Any, NamedTuple

import numpy as np

from mdjax._arrays import replace
from mdjax.linalg.chain import DIAGONAL
from mdjax.models.mixed_poisson import MixedPoisson
from mdjax.models.regression.base import covariate_parameters
from mdjax.models.regression.experts import MixtureOfExperts
from mdjax.models.regression.proportional_intensities import ProportionalIntensities
from mdjax.models.regression.scale import ScaleRegression
from mdjax.models.regression.shape import ShapeRegression
from mdjax.models.survival.cure import Cure
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.objective.prior import Prior
from mdjax.parameters.description import Numbers, Parameters, Rows
from mdjax.transforms import GeneralizedGamma, Loglogistic, Weibull
from mdjax.transforms.probit import Probit, as_class

MOST_PHASES = 4
# A phase with this logit is never entered, in floating point.
CLOSED = -1000.0
MATRIX = "matrix S"
# At this rate, one log-logistic phase is a Weibull law to four digits.
WEIBULL_RATE = 1e4
_FIRST_CURE = 0.3
# From the innermost layer outwards.
_LAYERS: dict[str, Any] = {
    "gate": MixtureOfExperts,
    "shape": ShapeRegression,
    "rate": ProportionalIntensities,
    "scale": ScaleRegression,
}


class Form(NamedTuple):
    """A transform, and its part in a model.

    Attributes:
        single: The name of one phase with a free rate.
        spread: The parameter that covariates may move.
        held: The parameters that stay as they are.
    """

    name: str
    single: str
    transform: Any
    spread: str
    held: tuple[str, ...] = ()


# With a free rate, one phase of the first is the Burr law, which runs from power tails to the
# Weibull. One of the second is the lognormal law at a rate of one, and near the gamma above it.
BURR = Form("log-logistic", "Burr", Loglogistic, "theta")
LOGNORMAL = Form("lognormal", "power-lognormal", Probit, "sigma", ("q",))


class Candidate(NamedTuple):
    """A model to try.

    Attributes:
        effects: What covariates move: any of "scale", "rate", "shape", "gate" and "cure".
        rate: Where a single phase's rate is held, which makes it a law of two parameters.
        cured: It has a cure fraction.
    """

    phases: int
    effects: frozenset[str]
    rate: float | None = None
    cured: bool = False

    def plus(self, phases: int = 0, *effects: str) -> "Candidate":
        return Candidate(self.phases + phases, self.effects.union(effects), cured=self.cured)


def largest(form: Form, effects: frozenset[str], counts: bool, cure: bool) -> Any:
    """The model that holds every candidate with some of these effects."""
    alpha, S = np.full(MOST_PHASES, 1 / MOST_PHASES), -np.eye(MOST_PHASES)
    model: Any = IPH(replace(PH(alpha, S), expm=DIAGONAL), form.transform())
    for effect, layer in _LAYERS.items():
        model = layer(model) if effect in effects else model
    return MixedPoisson(model) if counts else Cure(model) if cure else model


def extracted(model: Any, candidate: Candidate) -> Any:
    """A candidate as a model of its own, from its fit inside the largest."""
    layers, p = {type(layer): layer for layer in model._layers()}, candidate.phases
    bottom, experts = layers[IPH], layers.get(MixtureOfExperts)
    alpha = np.asarray(bottom.alpha)
    shares = alpha[:p]
    if experts is not None:
        logits = np.append(0, np.asarray(experts.gate)[: p - 1, 0])
        shares = np.ones(p) if "gate" in candidate.effects else np.exp(logits - logits.max())
    transform = bottom.transform
    transform = as_class(GeneralizedGamma, transform) if type(transform) is Probit else transform
    S = bottom.S[:p, :p]
    if candidate.rate == WEIBULL_RATE:
        scale = transform.gamma * (-S[0, 0]) ** (-1 / transform.theta)
        S, transform = -np.eye(1), Weibull(transform.theta, scale=scale)
    plain: Any = IPH(PH(alpha.sum() * shares / shares.sum(), S), transform)
    if candidate.cured and "cure" not in candidate.effects:
        plain = Cure(plain, layers[Cure].fraction)
    for effect, layer in (_LAYERS | {"cure": Cure}).items():
        if effect in candidate.effects:
            changes = {"gate": layers[layer].gate[: p - 1]} if effect == "gate" else {}
            plain = replace(layers[layer], base=plain, **changes)
    return MixedPoisson(plain) if MixedPoisson in layers else plain


def held_in(model: Any, form: Form, candidate: Candidate) -> dict[str, Any]:
    """What was held in an `extracted` model, as ``fixed``."""
    fixed: dict[str, Any] = {f"transform.{name}": True for name in form.held}
    fixed["S"] = candidate.rate == 1
    for name, layer in covariate_parameters(model).items():
        if isinstance(layer, ShapeRegression):
            rows = np.array(layer._moves)[:, None] != f"transform.{form.spread}"
            fixed[name] = np.broadcast_to(rows, np.asarray(layer.coefficients).shape)
    return fixed


def extracted_prior(prior: Prior, phases: int) -> Prior:
    """The prior of an `extracted` model."""
    cuts: Any = {
        "start": np.s_[:phases],
        "gate": np.s_[:phases],
        MATRIX: np.s_[:phases, : phases + 2],
    }
    return Prior({term: x[cuts.get(term, ...)] for term, x in prior.precisions.items()})


def restricted(parameters: Parameters, form: Form, candidate: Candidate) -> Parameters:
    """The parameters of the largest model, with all that a candidate lacks held at no effect."""
    used, found = np.arange(MOST_PHASES) < candidate.phases, dict(parameters)
    for name, p in parameters.items():
        value = np.array(p.value)
        if isinstance(p, Rows) and p.kind == "rates":
            held = np.broadcast_to(~used[:, None] | (candidate.rate is not None), value.shape)
            found[name] = p.restricted(held)
        elif isinstance(p, Rows) and p.kind == "shares":
            fraction = (value[0, 0] or _FIRST_CURE) * candidate.cured
            found[name] = replace(p, value=np.array([[fraction, 1 - fraction]])).restricted()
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
            names = {f"transform.{form.spread}": "shape"}
            rows = np.array([names.get(moved, moved) in candidate.effects for moved in p.moves])
            free = np.broadcast_to(rows[:, None], np.atleast_2d(value).shape).reshape(value.shape)
            found[name] = replace(p, value=np.where(free, value, 0), free=free)
        elif name.removeprefix("transform.") in form.held:
            found[name] = replace(p, free=np.zeros(value.shape, bool))
    return found


def near_weibull(parameters: Parameters) -> Parameters:
    """A start at `WEIBULL_RATE`, from a log-logistic fit at a rate of one."""
    values = {name: np.array(p.value) for name, p in parameters.items()}
    values["S"][0] *= WEIBULL_RATE
    # The same median and about the same spread.
    values["transform.theta"] *= 0.65
    values["transform.gamma"] *= (WEIBULL_RATE / np.log(2)) ** (1 / values["transform.theta"])
    return {name: replace(p, value=values[name]) for name, p in parameters.items()}


def widened(parameters: Parameters, form: Form, factor: float) -> Parameters:
    """Each phase with this many times the spread of its logarithm, about the same median."""
    from scipy.special import log_ndtr, ndtri_exp

    values = {name: np.array(p.value) for name, p in parameters.items()}
    # The time at each phase's median. The transform's score there shrinks by the factor.
    before = np.log(2) / values["S"][:, -1]
    if form is BURR:
        after = np.logaddexp(0, (before + np.log(-np.expm1(-before))) / factor)
    else:
        after = -log_ndtr(ndtri_exp(-before) / factor)
    values["S"] *= (before / after)[:, None]
    values[f"transform.{form.spread}"] *= factor ** (-1 if form is BURR else 1)
    return {name: replace(p, value=values[name]) for name, p in parameters.items()}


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
