"""The keywords that hold labels: the cause of each event, and the subject of each row."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mdjax._arrays import is_traced
from mdjax._containers import is_from
from mdjax.data.arguments import row_number
from mdjax.parameters.causes import Label, as_label, check_causes


def as_labels(name: str, value: Any, rows: int | None = None) -> np.ndarray:
    """A vector of labels of any type. With ``rows``, one label stands for all of them."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but its labels must be known; keep it out of jit")
    if is_from("polars", value, "Series"):
        value = np.fromiter(value.to_list(), object, len(value))
    labels = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if rows is None:
        return labels.reshape(-1) if labels.shape[1:] == (1,) else labels
    if labels.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"{name} has shape {labels.shape}, but y has {rows:,} rows. Pass a label for each row."
        )
    return np.broadcast_to(labels.reshape(-1), rows)


def factorised(labels: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """A code for each label, by first appearance and -1 if it is missing, and the labels."""
    import pandas as pd

    codes, found = pd.factorize(labels.astype(object) if labels.dtype.kind in "US" else labels)
    return codes, list(found.tolist())


def cause_codes(
    causes: Any, value: Any, exact: Any, bounded: Any, fitting: bool = False
) -> tuple[Any, Any]:
    """The position of each row's cause, or -1; and the labels, if the data gave them.

    Args:
        causes: As in `Support`.
        value: The keyword.
        exact: The rows that need a cause.
        bounded: The rows that may have one, since their event has happened.
        fitting: The labels will stay with the model. Only then may they be the numbers from 1,
            which other rows could not tell from positions.
    """
    if causes == 0:
        raise ValueError("cause was given, but the model has none. Wrap it in CompetingRisks.")
    if is_traced(value, exact, bounded):
        # Labels cannot be traced, so these are positions. A wrong one gives NaN.
        if not is_traced(value) and (
            isinstance(causes, tuple) or np.asarray(value).dtype.kind in "US"
        ):
            raise TypeError("cause holds labels, so censored and upper must not be traced")
        value = value if is_traced(value) else np.asarray(value, float)
        count = len(causes) if isinstance(causes, tuple) else causes
        wrong = (value >= count) | (value % 1 != 0) | (exact & (value < 0))
        return jnp.where(bounded, jnp.where(wrong, jnp.nan, value), -1), None
    codes = np.full(len(exact), -1)
    codes[bounded], found = factorised(as_labels("cause", value, len(exact))[bounded])
    if (lacking := exact & (codes < 0)).any():
        raise ValueError(
            f"cause is missing at row {row_number(lacking.argmax())}, which is not censored. Give "
            'every event its cause, or leave such rows out with missing="drop".'
        )
    seen: list[Any] = list(map(as_label, found))
    labels = causes if isinstance(causes, tuple) else learnt(causes, seen, fitting)
    known = {label: k for k, label in enumerate(labels or range(causes or len(seen)))}
    for code, label in enumerate(seen):
        if label not in known:
            raise ValueError(
                f"cause at row {row_number((codes == code).argmax())} is {label!r}, but the causes "
                f"are {list(known)!r:.200}. Mark the rows without an event as censored, or name "
                "the causes, as in CompetingRisks(base, causes=[...])."
            )
    places = np.array([*(known[label] for label in seen), -1], float)[codes]
    return places, None if isinstance(causes, tuple) else labels


def learnt(count: int | None, seen: list[Label], fitting: bool) -> tuple[Label, ...] | None:
    """The labels in sorted order, unless they are positions or cannot be the causes."""
    ordered = tuple(sorted(seen, key=lambda label: (isinstance(label, str), label)))
    if count is None:
        return ordered
    if not any(isinstance(label, str) for label in seen):
        return ordered if fitting and ordered == tuple(range(1, count + 1)) else None
    if len(seen) != count:
        raise ValueError(
            f"The events have {len(seen)} causes, {list(ordered)!r:.200}, but the model has "
            f"{count}. Mark the rows without an event as censored, or name the causes, as in "
            "CompetingRisks(base, causes=[...])."
        )
    return check_causes(ordered)  # type: ignore[return-value]
