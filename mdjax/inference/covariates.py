"""What a fit does for a model with covariates, before it starts and after it ends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdjax._arrays import replace
from mdjax.data import Observations
from mdjax.inference.separation import saturation
from mdjax.models.base.free_parameters import Fixed, free_parameters
from mdjax.objective.coordinates import to_precision
from mdjax.objective.data_moments import Summary
from mdjax.objective.problem import Problem
from mdjax.objective.sharding import Hosts
from mdjax.parameters.description import Numbers


def on_scale(model: Any, summary: Summary, fixed: Fixed) -> Any:
    """The start, ready for the scale of the covariates. A module with held parts is left alone."""
    if summary.center is None:
        return model
    own = [p for p in free_parameters(model, fixed).values() if isinstance(p, Numbers) and p.opaque]
    if not own or not all(p.free.all() for p in own):
        return model
    return to_precision(model)._scaled_for(summary.center, summary.spread)


def covariate_notes(
    fitted: Any, problem: Problem, data: Observations, names: Sequence[str], hosts: Hosts
) -> list[str]:
    """Warnings about coefficients that have no finite best value."""
    if data.covariates is None:
        return []
    notes, space = [], problem.space
    for name, reached in free_parameters(fitted).items():
        p = space.parameters[name]
        if not isinstance(p, Numbers):
            continue
        p = replace(p, value=reached.value)
        if p.kind == "logits" and problem.penalty is None:
            notes += _separation(saturation(p, data, space.summary, hosts.sum).separated, names)
    return notes


def _separation(separated: np.ndarray, names: Sequence[str]) -> list[str]:
    involved = [repr(names[j]) for j in np.flatnonzero(separated[:, 1:].any(0)).tolist()]
    if not involved:
        return []
    return [
        f"the gate separates the rows perfectly by {', '.join(involved)}, or nearly, so its "
        "coefficients are undetermined and it may predict badly. Pass a ridge penalty, such as "
        "penalty=lambda model: ((model.gate[:, 1:] * spread) ** 2).sum() / 2, where spread holds "
        "the standard deviations of the covariates"
    ]
