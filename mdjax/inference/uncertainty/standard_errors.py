"""Standard errors for the parameters that a fit identifies."""

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._arrays import compiled, replace
from mdjax.data import Observations, merge_ties
from mdjax.inference.covariates import endless_slopes
from mdjax.inference.record import Record, fitted_parameters
from mdjax.inference.separation import saturation
from mdjax.inference.uncertainty.quadratic import UNFINISHED, Quadratic
from mdjax.models.base.free_parameters import repeats
from mdjax.objective.coordinates import Point, Space
from mdjax.objective.prior import Prior
from mdjax.objective.sharding import Hosts
from mdjax.parameters.description import Numbers, Parameters

if TYPE_CHECKING:
    import pandas as pd

_HELD = "held fixed"
_SEPARATED = "the gate separates the rows perfectly; use a ridge penalty"
_ENDLESS = "its best value is infinite, as for a group with no events; use a penalty"
_UNUSED = "no row starts in this phase, or in phase 0, which it is measured against"
_FLAT = "not identified: the likelihood is flat in it, or its best value is 0 or infinite"


class Estimate(NamedTuple):
    """One number of a transform or a regression. Where ``error`` is NaN, ``note`` says why.

    ``changes`` are those along the axes of the `Quadratic`.
    """

    name: str
    value: float
    positive: bool
    of_covariate: bool
    error: float = np.nan
    note: str = ""
    changes: Any = None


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


def with_errors(result: Record, expand: Callable[[], Quadratic | str]) -> list[Estimate]:
    """The estimates, each with its standard error or the reason that it has none."""
    found = _with_errors(result, expand)
    if result._encoding.parts is None and result.candidates is None:
        return found
    # A covariate that a layer does not take is no estimate of zero.
    return [e for e in found if not (e.note == _HELD and e.value == 0 and e.of_covariate)]


def _with_errors(result: Record, expand: Callable[[], Quadratic | str]) -> list[Estimate]:
    parameters = fitted_parameters(result)
    found = estimates(parameters, result._encoding.covariates)
    if all(estimate.note for estimate in found):
        return found
    if isinstance(local := expand(), str):
        return [estimate._replace(note=estimate.note or local) for estimate in found]
    with jax.enable_x64(True):
        changes = local.axes @ np.asarray(_slopes(local.space, local.x)).T
        errors, determined = local.errors(changes)
        notes = _notes(result, parameters, local, determined)
    return [
        estimate._replace(note=estimate.note or str(note))
        if estimate.note or note
        else estimate._replace(error=float(error), changes=moves)
        for estimate, error, note, moves in zip(found, errors, notes, changes.T, strict=True)
    ]


def covariance(found: list[Estimate]) -> "pd.DataFrame":
    """See `FitResult.covariance`."""
    import pandas as pd

    known = [k for k, estimate in enumerate(found) if not estimate.note]
    matrix = np.full((len(found), len(found)), np.nan)
    if known:
        changes = np.array([found[k].changes for k in known])
        matrix[np.ix_(known, known)] = changes @ changes.T
    names = pd.Index([estimate.name for estimate in found], name="name")
    return pd.DataFrame(matrix, index=names, columns=names)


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
        bare = name == "coefficients" and p.value.ndim == 1 and p.tilts is None
        return [x if bare else f"{moved}: {x}" for moved in p.moves for x in covariates]
    if p.kind == "logits":
        columns = ["Intercept", *covariates]
        return [f"phase {k + 1}: {column}" for k in range(len(p.value)) for column in columns]
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(p.value.shape)]


def _notes(
    result: Record, parameters: Parameters, local: Quadratic, determined: np.ndarray
) -> np.ndarray:
    """For each reported number, why it has no standard error."""
    data = merge_ties(result._data)
    # Only a prior parts these from the scale of their chain.
    shared = repeats(parameters) if isinstance(result._penalty, Prior) else ()
    causes = np.concatenate(
        [
            np.full(p.value.size, _FLAT)
            if p.trade is not None and p.trade.variable in shared
            else _run_off(p, local.tied[name], data, local.space).ravel()
            for name, p in _reported(parameters).items()
        ]
    )
    ended = result.converged or np.isin(causes, [_SEPARATED, _ENDLESS]).any()
    notes = np.where(determined, "", _FLAT if ended else UNFINISHED)
    return np.where(causes == "", UNFINISHED if local.unfinished else notes, causes)


def _run_off(p: Numbers, tied: np.ndarray, data: Observations, space: Space) -> np.ndarray:
    """Why each entry has no finite best value. One that is ``tied`` to a penalty has one."""
    if p.kind not in ("slopes", "logits") or tied.all():
        return np.full(p.value.shape, "")
    if p.kind == "slopes":
        endless = endless_slopes(
            replace(p, free=p.free & ~tied), space.parameters, space, data, Hosts(None)
        )
        return np.where(endless, _ENDLESS, "")
    return np.select([tied, *saturation(p, data, space.summary)], ["", _UNUSED, _SEPARATED], "")


@compiled
def _slopes(space: Space, x: Any) -> jax.Array:
    """The gradient of each reported number."""

    def reported(x: Point) -> jax.Array:
        found = space.as_given(space.model(x))._parameters()
        return jnp.concatenate([found[name].value.ravel() for name in _reported(space.parameters)])

    return jax.jacrev(reported)(x)
