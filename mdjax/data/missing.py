"""Dropping the rows that have a missing value, when the user asks for that."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax.data.arguments import as_argument, names_in

if TYPE_CHECKING:
    from mdjax.data.table import Table


def wants_drop(missing: Any) -> bool:
    """Read the keyword ``missing``."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", not {missing!r:.40}.')
    return missing == "drop"


def drop_missing(
    given: Mapping[str, Any], columns: Iterable[tuple["Table", str]]
) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments with only their complete rows, and a mask of those rows.

    Args:
        given: The arguments by keyword. Column names among them are passed on as they are.
        columns: Every column of a table that is used.
    """
    arrays = {
        name: as_argument(name, value, booleans=takes_booleans(name), gaps=True)
        for name, value in given.items()
        if value is not None and not names_in(value)
    }
    # One value for all rows is left to the usual checks.
    arrays = {name: array for name, array in arrays.items() if array.values.ndim}
    gaps = {
        f"{table.argument}[{name!r}]": table.raw(name).isna().to_numpy() for table, name in columns
    }
    for name, array in arrays.items():
        gaps[name] = np.isnan(array.values).any(axis=tuple(range(1, array.values.ndim)))
    lengths = {name: len(gap) for name, gap in gaps.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arguments differ in length: {lengths}. Pass a value for each row.")
    complete = np.atleast_1d(~np.any(list(gaps.values()), axis=0))
    if complete.size and not complete.any():
        counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
        raise ValueError(
            f"Every row has a missing value, so none is left. They are missing in {counts}."
        )
    kept = {name: array._replace(values=array.values[complete]) for name, array in arrays.items()}
    return {**given, **kept}, complete


def takes_booleans(name: str) -> bool:
    """Whether true and false count as 1 and 0 in an argument."""
    return name not in ("y", "upper", "entry", "offset")
