"""Choosing among models by an information criterion."""

from collections.abc import Iterable
from typing import Any

from mdjax.fitting.fit import fit
from mdjax.inference.comparison import check_comparable
from mdjax.inference.result import FitResult
from mdjax.models.base.model import Model, check_model


def select(
    models: Iterable[Model], y: Any, *, criterion: str = "bic", **keywords: Any
) -> list[FitResult]:
    """Fit each candidate to the same data, and return the results with the best first.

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
    results: list[FitResult] = []
    for i, model in enumerate(candidates):
        results.append(fit(model, y, **keywords))
        # A zero is an atom to one model, and an ordinary value to one on the whole line.
        if i:
            check_comparable({"models[0]": results[0], f"models[{i}]": results[i]})
    return sorted(results, key=lambda result: getattr(result, criterion))
