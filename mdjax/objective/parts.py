"""Held coefficients for the layers that do not take a covariate, as by a formula's parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdjax.data import Observations
from mdjax.models.base.free_parameters import Fixed, free_parameters, requests
from mdjax.models.base.model import Model
from mdjax.models.regression.base import covariate_parameters
from mdjax.objective.sharding import Hosts
from mdjax.parameters.description import Numbers


def with_parts(model: Model, parts: Sequence[Sequence[int]] | None, fixed: Fixed) -> Fixed:
    """``fixed``, and with it each layer's coefficients outside its own part, which are zero."""
    if parts is None:
        return fixed
    names, masks = covariate_parameters(model), dict(requests(fixed))
    if len(parts) != len(names):
        layers = ", ".join(type(layer).__name__ for layer in names.values()) or "none"
        raise ValueError(
            f"the formula has {len(parts)} parts, but it needs one, or one for each layer that "
            f"takes covariates, the outermost first: {layers}"
        )
    parameters = free_parameters(model, fixed)
    for (name, layer), part in zip(names.items(), parts, strict=True):
        if (p := parameters.get(name)) is None:
            raise ValueError("a gate of your own reads every covariate, so it cannot have a part")
        columns = np.arange(p.value.shape[-1]) - (p.kind == "logits")
        outside = np.broadcast_to((columns >= 0) & ~np.isin(columns, part), p.value.shape)
        if p.value[outside].any():
            raise ValueError(
                f"the {type(layer).__name__} starts with a coefficient for a covariate that is "
                "not in its part of the formula; make it zero, or give no coefficients"
            )
        masks[name] = outside | ~p.free
    return masks


def without_late(
    model: Model, data: Observations, names: Sequence[str], fixed: Fixed, hosts: Hosts
) -> tuple[Fixed, list[str]]:
    """``fixed``, and for a layer that reads only first rows, what is alike in those."""
    if data.changes is None:
        return fixed, []
    ends = hosts.gather([data.covariates.min(0), data.covariates.max(0)])
    alike, masks, held = np.ptp(ends, axis=(0, 1)) == 0, dict(requests(fixed)), set()
    for name, p in free_parameters(model, fixed).items():
        if isinstance(p, Numbers) and (p.kind == "logits" or (p.tilts and p.value.ndim == 1)):
            late: Any = np.append(False, alike) if p.kind == "logits" else alike
            masks[name] = late | ~p.free
            held.update(
                np.flatnonzero(np.atleast_2d(late & p.free)[:, -len(alike) :].any(0)).tolist()
            )
    notes = [
        f"{names[j]!r} is the same in the first row of every subject, which is all that a gate or "
        "a cure fraction reads, so its coefficient there is held"
        for j in sorted(held)
    ]
    return masks, notes
