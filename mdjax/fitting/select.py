"""Choosing among models by an information criterion."""

import threading
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._progress import Progress
from mdjax.fitting.fit import fit
from mdjax.fitting.padding import paddable_size, padded, trimmed
from mdjax.inference.comparison import check_comparable
from mdjax.inference.result import FitResult
from mdjax.models.base.homogeneous import core
from mdjax.models.base.model import Model, check_model
from mdjax.search.lineage import Lineage
from mdjax.search.race import in_threads

# Sizes up to this share a program. Beyond it, padding costs more in steps than it saves.
_SMALL = 10


class _Entry(NamedTuple):
    """A candidate's place in the list, its own size if it is padded, and the model to fit."""

    place: int
    phases: int | None
    start: Model


def select(
    models: Iterable[Model], y: Any, *, criterion: str = "bic", **keywords: Any
) -> list[FitResult]:
    """Fit each candidate to the same data, and return the results with the best first.

    Candidates that differ only in their size and zeros are compiled once, and each search also
    starts from the optima of the smaller candidates that it contains.

    Args:
        models: The candidates, such as a range of sizes under each of some transforms.
        y: As for `fit`.
        criterion: ``"bic"`` or ``"aic"``.
        **keywords: Passed on to `fit`.

    Examples:
        >>> candidates = [md.PH.init(phases, "erlang") for phases in (1, 2)]
        >>> best, *others = md.select(candidates, [0.8, 0.9, 1.0, 1.3], method="em")
        >>> best.model.S.shape
        (2, 2)
    """
    if criterion not in ("aic", "bic"):
        raise ValueError(f'unknown criterion {criterion!r}; choose "aic" or "bic"')
    if not isinstance(models, Iterable) or not (candidates := list(models)):
        raise ValueError("models must be a list of one or more starting models")
    for i, model in enumerate(candidates):
        check_model(model, f"models[{i}]")
        if model._objective != "log-likelihood":
            raise ValueError(f"models[{i}] has no likelihood, so it has no {criterion.upper()}")
    if len({model._support.discrete for model in candidates}) > 1:
        raise ValueError("models mixes discrete and continuous ones, whose criteria do not compare")
    groups = _groups(candidates, keywords)
    results: dict[int, FitResult] = {}
    with Progress(keywords.get("progress")):
        _compile([group[0].start for group in groups], y, keywords)
        for group in groups:
            lineage = Lineage()
            for i, phases, start in group:
                if phases is None:
                    results[i] = fit(start, y, **keywords)
                else:
                    with lineage.followed():
                        results[i] = trimmed(fit(start, y, **keywords), phases)
                # A zero is an atom to one model, and an ordinary value to one on the whole line.
                if (first := next(iter(results))) != i:
                    check_comparable({f"models[{j}]": results[j] for j in sorted((first, i))})
    return sorted(map(results.__getitem__, sorted(results)), key=attrgetter(criterion))


def _groups(candidates: list[Model], keywords: dict[str, Any]) -> list[list[_Entry]]:
    """The candidates in groups that share a program, each from its smallest to its largest."""
    fixed = keywords.get("fixed")
    # A penalty or a mask is made for the size of its model, and a single climb is cheap.
    plain = keywords.get("penalty") is None and not isinstance(fixed, Mapping)
    plain &= keywords.get("method", "auto") == "auto"
    sizes = [paddable_size(model) if plain else None for model in candidates]
    groups: dict[Any, list[int]] = {}
    for i in sorted(range(len(sizes)), key=lambda i: -(sizes[i] or 0)):
        kind: Any = i
        if (size := sizes[i]) is not None:
            kind = jax.tree.structure(candidates[i]), max(size, _SMALL)
        groups.setdefault(kind, []).append(i)

    def entries(members: list[int]) -> list[_Entry]:
        if len(members) == 1:
            return [_Entry(members[0], None, candidates[members[0]])]
        largest: Any = sizes[members[0]]
        order = sorted(members, key=lambda i: (sizes[i], np.count_nonzero(core(candidates[i]).S)))
        return [_Entry(i, sizes[i], padded(candidates[i], largest)) for i in order]

    return [entries(members) for members in sorted(groups.values(), key=min)]


def _compile(starts: list[Model], y: Any, keywords: dict[str, Any]) -> None:
    """Compile the programs of these models side by side, by fits of no steps."""
    if len(starts) == 1 or keywords.get("mesh") is not None:
        return
    brief: dict[str, Any] = keywords | {"max_steps": 0, "progress": False}
    if keywords.get("method", "auto") == "auto":
        brief["starts"] = 2

    def rehearse(start: Model) -> None:
        # The fit that follows gives any error or warning in its turn.
        with suppress(TypeError, ValueError):
            fit(start, y, **brief)

    with warnings.catch_warnings(action="ignore"):
        in_threads(rehearse, starts, threading.Event())
