"""The keywords that describe the rows of ``y``, listed once for every function that takes them."""

import inspect
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from mdjax._precision import Function


class RowKeywords(TypedDict, total=False):
    """Each has an entry for every row, and defaults to ``None``. `mdjax.fit` documents them."""

    covariates: Any
    weights: Any
    censored: Any
    upper: Any
    entry: Any
    offset: Any
    horizon: Any
    cause: Any
    subject: Any


ROW_KEYWORDS = tuple(RowKeywords.__annotations__)
# These hold labels, so a list of texts is no list of columns.
LABELS = ("cause", "subject")


def takes_rows(function: Function) -> Function:
    """Spell out ``**rows`` in a function's signature: after ``data``, or as the first keywords."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    at = sum(p.kind is not p.KEYWORD_ONLY or p.name == "data" for p in named)
    kind = inspect.Parameter.KEYWORD_ONLY
    named[at:at] = (inspect.Parameter(name, kind, default=None) for name in ROW_KEYWORDS)
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    return function


def with_defaults(y: Any, rows: Mapping[str, Any]) -> dict[str, Any]:
    """``y`` and every keyword by name. ``rows`` also holds whatever a caller misspelt."""
    for name in rows:
        if name not in ROW_KEYWORDS:
            raise TypeError(
                f"got an unexpected keyword argument {name!r}; rows are described by "
                + ", ".join(ROW_KEYWORDS)
            )
    given = {"y": y} | {name: rows.get(name) for name in ROW_KEYWORDS}
    for name in LABELS:
        if isinstance(labels := given[name], list | tuple):
            given[name] = np.fromiter(labels, object, len(labels))
    return given
