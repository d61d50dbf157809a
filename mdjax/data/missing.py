"""Dropping the rows that have a missing value, when the user asks for that."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax.data.arguments import as_argument, names_in
from mdjax.data.keywords import LABELS
from mdjax.data.labels import as_labels, factorised
from mdjax.parameters.support import Support

if TYPE_CHECKING:
    from mdjax.data.table import Table


def wants_drop(missing: Any, support: Support | None = None) -> bool:
    """Read the keyword ``missing``."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", not {missing!r:.40}.')
    if missing == "drop" and support is not None and support.ordered:
        raise ValueError("Gaps are one sequence, from which none can be dropped. Fit a whole run.")
    return missing == "drop"


def drop_missing(
    given: Mapping[str, Any], columns: Iterable[tuple["Table", str]], table: "Table | None"
) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments with only their complete rows, and a mask of those rows.

    Args:
        given: The arguments by keyword. Column names among them are passed on as they are.
        columns: Every column of a table that is used.
        table: The one that the arguments name.
    """
    arrays = {
        name: as_argument(name, value, booleans=takes_booleans(name), gaps=True)
        for name, value in given.items()
        if value is not None and not names_in(value) and name not in LABELS
    }
    # One value for all rows is left to the usual checks.
    arrays = {name: array for name, array in arrays.items() if array.values.ndim}
    labels = {
        name: as_labels(name, _column(given[name], table))
        for name in LABELS
        if np.ndim(given[name]) or names_in(given[name])
    }
    gaps = {
        f"{own.argument}[{name!r}]": own.raw(name).isna().to_numpy()
        for own, name in columns
        if name not in names_in(given["cause"])
    }
    gaps |= {name: factorised(x.reshape(-1))[0] < 0 for name, x in labels.items()}
    for name, array in arrays.items():
        gaps[name] = np.isnan(array.values).any(axis=tuple(range(1, array.values.ndim)))
    lengths = {name: len(gap) for name, gap in gaps.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arguments differ in length: {lengths}. Pass a value for each row.")
    # Only an event needs a cause.
    if "cause" in gaps and given["censored"] is not None:
        flags = as_argument("censored", _column(given["censored"], table), gaps=True)
        gaps["cause"] &= flags.values.reshape(-1) == 0
    elif "cause" in gaps and given["upper"] is not None:
        ends = as_argument("upper", _column(given["upper"], table), gaps=True)
        gaps["cause"] &= ends.values.reshape(-1) < np.inf
    complete = np.atleast_1d(~np.any(list(gaps.values()), axis=0))
    if "subject" in labels:
        # What is left of a life would have a gap, or end too early.
        codes = factorised(labels["subject"])[0]
        complete &= ~np.isin(codes, codes[~complete])
    if complete.size and not complete.any():
        counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
        raise ValueError(
            f"Every row has a missing value, so none is left. They are missing in {counts}."
        )
    kept = {name: array._replace(values=array.values[complete]) for name, array in arrays.items()}
    own = {name: x[complete] for name, x in labels.items() if not names_in(given[name])}
    return {**given, **kept, **own}, complete


def _column(value: Any, table: "Table | None") -> Any:
    return table.raw(value) if table is not None and isinstance(value, str) else value


def takes_booleans(name: str) -> bool:
    """Whether true and false count as 1 and 0 in an argument."""
    return name not in ("y", "upper", "entry", "offset", "horizon")
