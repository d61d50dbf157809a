"""What a fit does for a model with covariates, before it starts and after it ends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdjax._arrays import replace
from mdjax.data import Observations
from mdjax.data.subjects import as_stretches
from mdjax.inference.existence import running_off
from mdjax.inference.separation import saturation
from mdjax.models.base.free_parameters import Fixed, free_parameters
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.data_moments import Summary
from mdjax.objective.sharding import Hosts
from mdjax.parameters.description import Numbers, Parameters

# A change of a shape's score, across the rows, that no group without events could ask for.
_FAR = 1.5
_SEPARATED = (
    "the gate separates the rows perfectly by {}, or nearly, so its coefficients are undetermined "
    "and it may predict badly. Pass a ridge penalty, such as penalty=lambda model: "
    "((model.gate[:, 1:] * spread) ** 2).sum() / 2, where spread holds the standard deviations of "
    "the covariates"
)
_RUNS_OFF = (
    "the likelihood keeps rising as the coefficients of {} run off to infinity, since they single "
    "out rows that are bounded on one side only, such as a group with no events or with only zero "
    'counts. Merge that group with another, or pass penalty="auto"'
)
_ONE_SIDED = (
    "the likelihood keeps rising as the coefficients of {} run off to infinity, since they single "
    "out rows in which a cure or a cause is certain, or never seen. Merge that group with another, "
    'or pass penalty="auto"'
)


def on_scale(model: Any, summary: Summary, fixed: Fixed) -> Any:
    """The start, ready for the scale of the covariates. A module with held parts is left alone."""
    if summary.center is None:
        return model
    own = [p for p in free_parameters(model, fixed).values() if isinstance(p, Numbers) and p.opaque]
    if not own or not all(p.free.all() for p in own):
        return model
    return to_precision(model)._scaled_for(summary.center, summary.spread)


def covariate_notes(
    fitted: Any,
    space: Space,
    penalised: dict[str, np.ndarray],
    data: Observations,
    names: Sequence[str],
    hosts: Hosts,
) -> list[str]:
    """Warnings about coefficients that have no finite best value."""
    if data.covariates is None:
        return []
    notes = []
    ended = free_parameters(fitted)
    for name, reached in ended.items():
        p = space.parameters[name]
        if not isinstance(p, Numbers) or not (p.free & ~penalised[name]).any():
            continue
        p = replace(p, value=reached.value)
        if p.kind == "logits":
            separated = saturation(p, data, space.summary, hosts.sum).separated & ~penalised[name]
            notes += _note(_SEPARATED, separated[:, 1:], names)
        elif p.kind == "slopes":
            p = replace(p, free=p.free & ~penalised[name])
            text = _RUNS_OFF if p.tilts is None else _ONE_SIDED
            notes += _note(text, endless_slopes(p, ended, space, data, hosts), names)
    return list(dict.fromkeys(notes))


def endless_slopes(
    p: Numbers, fitted: Parameters, space: Space, data: Observations, hosts: Hosts
) -> np.ndarray:
    """Which of these fitted slopes have no finite best value."""
    support, summary = space.template._support, space.summary
    if p.tilts is not None:
        # As a gate, whose intercepts are those of the mean chances.
        logs = np.log(np.maximum(np.asarray(fitted[p.tilts].value, float).mean(0), 1e-300))
        slopes, center = (
            np.atleast_2d(p.value),
            summary.first if p.value.ndim == 1 else summary.center,
        )
        odds = logs[:1] - logs[1:] if p.value.ndim == 1 else logs[1:] - logs[0]
        value: Any = np.column_stack([odds - slopes @ center, slopes])
        free: Any = np.column_stack([np.ones(len(odds), bool), np.atleast_2d(p.free)])
        gate = Numbers(value, "logits", free=free)
        rows = data if p.value.ndim == 1 else as_stretches(data)
        return saturation(gate, rows, summary, hosts.sum).separated[:, 1:].reshape(p.value.shape)
    data = as_stretches(data)
    found = np.array(
        [
            running_off(support, data, summary, np.append(has_scale(space, 0), free), hosts)
            for free in np.atleast_2d(p.free)
        ]
    ).reshape(p.value.shape)
    if p.value.ndim == 1:
        return found
    # A shape need not move all of a law one way, so the fit must also have gone far.
    ends = hosts.gather([data.covariates.min(0), data.covariates.max(0)])
    return found & (np.abs(p.value / p.unit) * np.ptp(ends, axis=(0, 1)) > _FAR)


def has_scale(space: Space, variable: int) -> bool:
    """Whether a fit is free to make all values of a variable larger or smaller."""
    transforms = space.template._transforms()
    moved = transforms[variable]._scale_parameters if transforms else ()
    rates = [p for p in space.counted.values() if p.kind == "rates" and p.variable == variable]
    own = [p for name, p in space.parameters.items() if name.rpartition(".")[2] in moved]
    numbers = [p.free.all() for p in own if isinstance(p, Numbers)]
    return all(np.asarray(p.floating) for p in rates) or ("S" not in moved and any(numbers))


def _note(text: str, marked: np.ndarray, names: Sequence[str]) -> list[str]:
    involved = [repr(names[j]) for j in np.flatnonzero(np.atleast_2d(marked).any(0)).tolist()]
    return [text.format(", ".join(involved))] if involved else []
