"""Standard errors for the parameters that a fit identifies."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._arrays import compiled, replace
from mdjax.data import Observations, merge_ties
from mdjax.inference.covariates import endless_slopes
from mdjax.inference.hessian import MAX_COORDINATES, curvature
from mdjax.inference.information import one_row, variances
from mdjax.inference.record import Record
from mdjax.inference.separation import saturation
from mdjax.models.base.free_parameters import count_free, free_parameters, repeats
from mdjax.objective.anchors import anchored_space
from mdjax.objective.coordinates import Point, Space, to_precision
from mdjax.objective.data_moments import summarise
from mdjax.objective.prior import Prior
from mdjax.objective.problem import Penalty, Problem, checked_penalty, penalised
from mdjax.objective.sharding import Hosts
from mdjax.parameters.description import Numbers, Parameters, Rows

if TYPE_CHECKING:
    import pandas as pd

_HELD = "held fixed"
_SEPARATED = "the gate separates the rows perfectly; use a ridge penalty"
_ENDLESS = "its best value is infinite, as for a group with no events; use a penalty"
_UNUSED = "no row starts in this phase, or in phase 0, which it is measured against"
_FLAT = "not identified: the likelihood is flat in it, or its best value is 0 or infinite"
_UNFINISHED = 'the fit stopped short of a maximum; go on from result.model with method="lbfgs"'
_NOT_FINITE = "the Hessian is not finite"


class Estimate(NamedTuple):
    """One number of a transform or a regression. Where ``error`` is NaN, ``note`` says why."""

    name: str
    value: float
    positive: bool
    of_covariate: bool
    error: float = np.nan
    note: str = ""


def freedom(parameters: Parameters) -> dict[str, np.ndarray]:
    """The entries that may move. A diagonal rate does, unless the sum of its row is held."""
    return {
        name: np.asarray(p.free | (p.diagonal & ~p.closed) if isinstance(p, Rows) else p.free)
        for name, p in parameters.items()
    }


def fitted_parameters(result: Record) -> Parameters:
    """The fitted values, with the masks of the fit: the reverse of `freedom`."""
    with jax.enable_x64(True):
        parameters = free_parameters(to_precision(result.model._leading()))
    for name, p in parameters.items():
        free = result._free[name]
        if isinstance(p, Rows):
            closed = ~(free & p.diagonal).any(1, keepdims=True)
            parameters[name] = replace(p, free=free & ~p.diagonal, closed=closed)
        else:
            parameters[name] = replace(p, free=free)
    return parameters


def fits_module(parameters: Parameters) -> bool:
    """Whether any weight of a user's module is free."""
    return any(isinstance(p, Numbers) and p.opaque and p.free.any() for p in parameters.values())


def estimates(parameters: Parameters, covariates: Sequence[str]) -> list[Estimate]:
    """The numbers that mean something on their own, as yet without standard errors."""
    return [
        Estimate(
            label,
            float(value),
            p.kind == "positive",
            p.kind in ("slopes", "logits"),
            note="" if free else _HELD,
        )
        for name, p in _reported(parameters).items()
        for label, value, free in zip(
            _labels(name, p, covariates), p.value.ravel(), p.free.ravel(), strict=True
        )
    ]


def with_errors(result: Record) -> list[Estimate]:
    """The estimates, each with its standard error or the reason that it has none."""
    found = _with_errors(result)
    if result._encoding.parts is None and result.candidates is None:
        return found
    # A covariate that a layer does not take is no estimate of zero.
    return [e for e in found if not (e.note == _HELD and e.value == 0 and e.of_covariate)]


def _with_errors(result: Record) -> list[Estimate]:
    parameters = fitted_parameters(result)
    found = estimates(parameters, result._encoding.covariates)
    if all(estimate.note for estimate in found):
        return found
    errors, notes = np.full(len(found), np.nan), np.full(len(found), _obstacle(result, parameters))
    if not notes[0]:
        with jax.enable_x64(True):
            errors, notes = _errors(result, parameters)
    return [
        estimate._replace(note=estimate.note or str(note))
        if estimate.note or note
        else estimate._replace(error=float(error))
        for estimate, error, note in zip(found, errors, notes, strict=True)
    ]


def table(found: list[Estimate], level: float) -> "pd.DataFrame":
    """See `FitResult.coefficients`."""
    import pandas as pd
    from scipy.special import ndtr, ndtri

    value, error = np.array([(e.value, e.error) for e in found], float).reshape(-1, 2).T
    positive = np.array([e.positive for e in found], bool)
    reach = -ndtri((1 - level) / 2) * error * np.array([[-1], [1]])
    with np.errstate(over="ignore"):
        ends = np.where(
            positive, value * np.exp(reach / np.where(positive, value, np.inf)), value + reach
        )
    z = np.where(positive, np.nan, value / error)
    columns = {"estimate": value, "standard_error": error, "lower": ends[0], "upper": ends[1]}
    columns |= {"z": z, "p_value": 2 * ndtr(-np.abs(z)), "note": [e.note for e in found]}
    return pd.DataFrame(columns, index=pd.Index([e.name for e in found], name="name"))


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
    return float(level)


def _reported(parameters: Parameters) -> dict[str, Numbers]:
    # The layers' coefficients come first, from the outermost inwards.
    names = sorted(parameters, key=lambda name: (name.split("base.")[-1], len(name)))
    return {k: p for k in names if isinstance(p := parameters[k], Numbers) and not p.opaque}


def _labels(name: str, p: Numbers, covariates: Sequence[str]) -> list[str]:
    if p.kind == "slopes":
        # The outermost single score goes by the bare names of the covariates.
        bare = name == "coefficients" and p.value.ndim == 1
        return [x if bare else f"{moved}: {x}" for moved in p.moves for x in covariates]
    if p.kind == "logits":
        columns = ["Intercept", *covariates]
        return [f"phase {k + 1}: {column}" for k in range(len(p.value)) for column in columns]
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(p.value.shape)]


def _obstacle(result: Record, parameters: Parameters) -> str:
    """Why the Hessian would give no standard errors, if that is known without it."""
    if result.objective != "log-likelihood":
        return f"the fit maximised a {result.objective}"
    if callable(result._penalty) and (reason := _penalty_gone(result, result._penalty)):
        return reason
    if not np.isclose(result._data.weights.sum(), result.num_observations, rtol=1e-6, atol=0):
        return "this host holds only some of the rows"
    if fits_module(parameters):
        return 'a module was fitted as the gate; fit again with fixed=["gate"] to take it as known'
    if (count := count_free(parameters)) > MAX_COORDINATES:
        return f"the model has {count} parameters, and the Hessian takes at most {MAX_COORDINATES}"
    return ""


def _penalty_gone(result: Record, penalty: Penalty) -> str:
    """Why the penalty is no longer the one that the fit used, if it is not."""
    try:
        with jax.enable_x64(True):
            value = result.log_likelihood - float(penalty(to_precision(result.model._leading())))
    except ValueError as error:
        # A file keeps no code, so a loaded result has a penalty that only says so.
        return str(error)
    # The trace of an optax fit may hold estimates from batches.
    slack = 1e-5 * (abs(value) + result.num_observations)
    if result.method != "optax" and not abs(value - result.trace[-1]) <= slack:
        return "the penalty has changed since the fit, as when it reads the variable of a loop"
    return ""


def _errors(result: Record, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    model, data = to_precision(result.model._leading()), merge_ties(result._data)
    space = anchored_space(model, parameters, summarise(model, data), data, Hosts(None), pin=False)
    reported = _reported(parameters)
    size = sum(p.value.size for p in reported.values())
    placed = Hosts(None).place(data, len(result._data.y))
    penalty = result._penalty
    penalty = (
        to_precision(penalty) if isinstance(penalty, Prior) else checked_penalty(penalty, space)
    )
    problem = Problem(space, *placed, penalty)
    x, slopes = map(np.asarray, _point_and_slopes(space))
    local = curvature(problem, x)
    if local is None:
        return np.full(size, np.nan), np.full(size, _NOT_FINITE)

    # Per unit of weight, and with stiff coordinates stretched, no curvature is much above one.
    weight = float(problem.weight)
    scale = np.maximum(np.abs(np.diagonal(local.information)) / weight, 1) ** -0.5
    information = local.information * np.outer(scale, scale) / weight
    gradient = local.gradient * scale / weight
    # Along a curved ridge, or on the way to infinity, the curvature is about the gradient left.
    flat = max(2 * float(np.linalg.norm(gradient)), 1e-8)
    spread, determined = variances(
        information, np.vstack([slopes[:, local.moving] * scale, gradient]), flat
    )
    tied = penalised(problem, jnp.asarray(x))
    # Only a prior parts these from the scale of their chain.
    shared = repeats(parameters) if isinstance(penalty, Prior) else ()
    causes = np.concatenate(
        [
            np.full(p.value.size, _FLAT)
            if p.trade is not None and p.trade.variable in shared
            else _run_off(p, tied[name], data, space).ravel()
            for name, p in reported.items()
        ]
    )
    ended = result.converged or np.isin(causes, [_SEPARATED, _ENDLESS]).any()
    notes = np.where(determined[:-1], "", _FLAT if ended else _UNFINISHED)
    # The last variance is twice what a Newton step would gain.
    if spread[-1] * weight > one_row(weight):
        notes = np.full(size, _UNFINISHED)
    return np.sqrt(spread[:-1] / weight), np.where(causes == "", notes, causes)


def _run_off(p: Numbers, tied: np.ndarray, data: Observations, space: Space) -> np.ndarray:
    """Why each entry has no finite best value. One that is ``tied`` to a penalty has one."""
    if p.kind not in ("slopes", "logits") or tied.all():
        return np.full(p.value.shape, "")
    if p.kind == "slopes":
        endless = endless_slopes(replace(p, free=p.free & ~tied), space, data, Hosts(None))
        return np.where(endless, _ENDLESS, "")
    return np.select([tied, *saturation(p, data, space.summary)], ["", _UNUSED, _SEPARATED], "")


@compiled
def _point_and_slopes(space: Space) -> tuple[Point, jax.Array]:
    """The fitted point, and there the gradient of each reported number."""

    def reported(x: Point) -> jax.Array:
        found = space.as_given(space.model(x))._parameters()
        return jnp.concatenate([found[name].value.ravel() for name in _reported(space.parameters)])

    x = space.point(space.template)
    return x, jax.jacrev(reported)(x)
