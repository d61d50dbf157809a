"""The objective of a finished fit, and its shape near the estimate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mdjax.data import Observations, for_fitting
from mdjax.inference.information import is_determined, one_row
from mdjax.inference.record import Record, fits_module, fitted_parameters
from mdjax.inference.uncertainty.hessian import MAX_COORDINATES, curvature
from mdjax.models.base.free_parameters import count_free
from mdjax.objective.anchors import anchored_space
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.data_moments import summarise
from mdjax.objective.prior import Prior
from mdjax.objective.problem import Penalty, Problem, checked_penalty, penalised
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import template_point
from mdjax.optimisers.options import check_options
from mdjax.search.compressed import in_parts
from mdjax.search.explorer import FEW_PHASES, most_phases

UNFINISHED = 'the fit stopped short of a maximum; go on from result.model with method="lbfgs"'


class Quadratic(NamedTuple):
    """The objective to second order. Entries of ``alpha`` and ``S`` on the boundary stay there.

    Attributes:
        x: The estimate.
        axes: Independent moves away from it, each of one standard error.
        flat: The axes whose curvature cannot be told from none. They are given the most that they
            could have.
        unfinished: A Newton step would still gain as much as a row tells.
        tied: For each parameter, the entries that the penalty depends on.
    """

    space: Space
    x: Float[np.ndarray, " coordinates"]
    axes: Float[np.ndarray, "k coordinates"]
    flat: Bool[np.ndarray, " k"]
    unfinished: bool
    tied: dict[str, np.ndarray]

    def errors(self, changes: Float[np.ndarray, "k m"]) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of quantities that change so along the axes, and if it is determined.

        Matrices that give the same law lie along flat axes, and a function of the law does not
        change there. One that owes much of its variance to them is not determined by the data.
        """
        size = np.abs(changes).max(0, initial=0)
        with np.errstate(invalid="ignore"):
            parts = (changes / np.where(size > 0, size, 1)) ** 2
        return size * np.sqrt(parts.sum(0)), is_determined(parts.T, self.flat)


def rebuilt(result: Record, pin: bool = False) -> tuple[Problem, Observations]:
    """What a fit maximised, and its rows with ties merged. JAX must be set to float64."""
    model = to_precision(result.model._leading())
    data = for_fitting(result._data, model._support)
    parameters, penalty = fitted_parameters(result), result._penalty
    space = anchored_space(model, parameters, summarise(model, data), data, Hosts(None), pin)
    penalty = (
        to_precision(penalty) if isinstance(penalty, Prior) else checked_penalty(penalty, space)
    )
    snug = model._support.ordered or most_phases(parameters) > FEW_PHASES  # as in the fit
    return Problem(space, *Hosts(None).place(data, len(result._data.y), snug), penalty), data


def expanded(result: Record) -> Quadratic | str:
    """The quadratic, or the reason that there is none. JAX must be set to float64."""
    if reason := why_no_hessian(result):
        return reason
    problem, data = rebuilt(result)
    x = np.asarray(template_point(problem.space))
    usual = check_options("auto", None, 1e-8, None, None, None, None, "float64")
    if (local := curvature(in_parts(problem, data, usual), x)) is None:
        return "the Hessian is not finite"
    # Per unit of weight, and with stiff coordinates stretched, no curvature is much above one.
    weight = float(problem.weight)
    scale = np.maximum(np.abs(np.diagonal(local.information)) / weight, 1) ** -0.5
    curvatures, directions = np.linalg.eigh(local.information * np.outer(scale, scale) / weight)
    # Along a curved ridge, or on the way to infinity, the curvature is about the gradient left.
    flat = max(2 * float(np.linalg.norm(local.gradient * scale / weight)), 1e-8)
    axes = np.zeros((len(scale), len(x)))
    axes[:, local.moving] = (directions / np.sqrt(weight * np.maximum(abs(curvatures), flat))).T
    axes[:, local.moving] *= scale
    # This is twice what a Newton step would gain.
    unfinished = np.sum((axes[:, local.moving] @ local.gradient) ** 2) > one_row(weight)
    tied = penalised(problem, x)
    return Quadratic(problem.space, x, axes, curvatures < flat, bool(unfinished), tied)


def why_no_refit(result: Record) -> str:
    """Why the objective of a fit cannot be had again, if it cannot."""
    if result.objective != result.model._objective:
        return f"the fit maximised a {result.objective}"
    if callable(result._penalty) and (reason := _penalty_gone(result, result._penalty)):
        return reason
    if not np.isclose(result._data.weights.sum(), result.num_observations, rtol=1e-6, atol=0):
        return "this host holds only some of the rows"
    if fits_module(fitted_parameters(result)):
        return 'a module was fitted as the gate; fit again with fixed=["gate"] to take it as known'
    return ""


def why_no_hessian(result: Record) -> str:
    if result.objective != "log-likelihood":
        return f"the fit maximised a {result.objective}"
    if reason := why_no_refit(result):
        return reason
    if (count := count_free(fitted_parameters(result))) > MAX_COORDINATES:
        return f"the model has {count} parameters, and the Hessian takes at most {MAX_COORDINATES}"
    return ""


def _penalty_gone(result: Record, penalty: Penalty) -> str:
    """Why the penalty is no longer the one that the fit used, if it is not."""
    try:
        value = result.log_likelihood - float(penalty(to_precision(result.model._leading())))
    except ValueError as error:
        # A file keeps no code, so a loaded result has a penalty that only says so.
        return str(error)
    # The trace of an optax fit may hold estimates from batches.
    slack = 1e-5 * (abs(value) + result.num_observations)
    if result.method != "optax" and not abs(value - result.trace[-1]) <= slack:
        return "the penalty has changed since the fit, as when it reads the variable of a loop"
    return ""
