"""The causes of an event: their number or their labels, and the position of each."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from mdjax.parameters.structures import check_count

MAX_CAUSES = 100

Label = str | int
Causes = int | tuple[Label, ...]


def check_causes(causes: Any) -> Causes:
    if isinstance(causes, Iterable) and not isinstance(causes, str):
        causes = tuple(map(as_label, causes))
        if len(set(causes)) < len(causes) or None in causes:
            raise ValueError(f"causes must be distinct labels, got {causes!r:.80}")
    count = len(causes) if isinstance(causes, tuple) else causes
    if (count := check_count("the number of causes", count, 2)) > MAX_CAUSES:
        raise ValueError(f"there are {count:,} causes; the limit is {MAX_CAUSES}")
    return causes if isinstance(causes, tuple) else count


def labels_of(causes: Causes) -> tuple[Label, ...]:
    return causes if isinstance(causes, tuple) else tuple(range(causes))


def as_label(value: Any) -> Label | None:
    """Text or a whole number, and ``None`` for what is missing."""
    if isinstance(value, str):
        return str(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType") or value != value:
        return None
    if isinstance(value, Real | np.bool_) and float(value).is_integer():
        return int(value)  # type: ignore[arg-type]
    raise ValueError(f"a cause must be text or a whole number, got {value!r:.60}")


def positions(causes: Causes, values: Any) -> np.ndarray:
    """The position of each of these labels."""
    known = {label: k for k, label in enumerate(labels_of(causes))}
    values = np.asarray(values, dtype=object)
    for value in set(values.ravel().tolist()):
        if as_label(value) not in known:
            raise ValueError(f"cause is {value!r:.60}, but it must be one of {list(known)}")
    return np.array([known[value] for value in values.flat], float).reshape(values.shape)
