"""Merging identical rows, so that each is evaluated once."""

import numpy as np
from jaxtyping import Bool, Int

from mdjax.data.observations import Observations
from mdjax.parameters.support import Support

# Up to this many distinct values, a binary search stays in cache and beats an indirect sort.
_FEW_LEVELS = 4096


def merge_ties(observations: Observations) -> Observations:
    """Sort rows by ``y``, merge identical ones by adding weights, and remove weightless ones."""
    weights = np.asarray(observations.weights)
    fields = {
        name: np.asarray(value)
        for name, value in observations._asdict().items()
        if value is not None and name != "weights"
    }
    if not weights.all():
        kept = weights > 0
        weights, fields = weights[kept], {name: value[kept] for name, value in fields.items()}
    columns = [
        column
        for value in fields.values()
        if value.size
        for column in value.reshape(len(value), -1).T
    ]

    if len(columns) == 1 and weights.min() == weights.max():
        y, counts = np.unique(columns[0], return_counts=True)
        y = y.reshape(-1, *fields["y"].shape[1:])
        return observations._replace(y=y, weights=counts * weights[0])

    if list(fields) == ["y", "censored"] and len(columns) == 2 and weights.min() == weights.max():
        y, censored = fields.values()
        if y.dtype == np.float64 and y.min() >= 0:
            # Such numbers sort as their bits do, and the flag takes the room of the sign.
            keys = np.sort(y.view(np.uint64) << 1 | censored, axis=None)
            first = np.flatnonzero(_changes(keys))
            weights = np.diff(first, append=len(keys)) * weights[0]
            keys = keys[first].reshape(-1, *y.shape[1:])
            y, censored = (keys >> 1).view(np.float64), (keys & 1).astype(bool)
            return observations._replace(y=y, censored=censored, weights=weights)

    order, new = _sorted(columns)
    rows, weights = order[new], weights[order]
    merged = {name: value.take(rows, axis=0) for name, value in fields.items()}
    if len(rows) < len(order):
        weights = np.add.reduceat(weights, np.flatnonzero(new))
    return observations._replace(weights=weights, **merged)


def for_fitting(observations: Observations, support: Support) -> Observations:
    """The rows with ties merged, unless their order counts."""
    if support.ordered:
        return observations._replace(weights=np.array(observations.weights))
    return merge_ties(observations)


def _sorted(columns: list[np.ndarray]) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The rows in lexicographic order, and which of them differ from the one before."""
    first = columns[0]
    sample = first[:: len(first) // (4 * _FEW_LEVELS) + 1]
    if len(columns) > 1 and len(np.unique(sample)) <= _FEW_LEVELS:
        return _sorted([row_codes(columns)])
    order = np.argsort(first)
    new = _changes(first[order])
    # Only the rows that tie in the first column need the others.
    tied = np.flatnonzero(~(new & np.append(new[1:], True))) if len(columns) > 1 else order[:0]
    if len(tied):
        rows = order[tied]
        within, new[tied] = _sorted([row_codes([column[rows] for column in columns])])
        order[tied] = rows[within]
    return order, new


def _changes(key: np.ndarray) -> Bool[np.ndarray, " n"]:
    return np.concatenate([[True], key[1:] != key[:-1]])


def row_codes(columns: list[np.ndarray]) -> Int[np.ndarray, " n"]:
    """One integer for each row, in the rows' lexicographic order."""
    codes, size = _ranks(columns[0])
    distinct = size
    for column in columns[1:]:
        if distinct == len(codes):
            break
        ranks, distinct = _ranks(column)
        if size * distinct > np.iinfo(np.int64).max:
            codes, size = _ranks(codes)
        codes, size = codes * distinct + ranks, size * distinct
    return codes


def _ranks(column: np.ndarray) -> tuple[Int[np.ndarray, " n"], int]:
    if column.dtype == bool and column.any() and not column.all():
        return column.astype(np.intp), 2
    levels = np.unique(column)
    if len(levels) <= _FEW_LEVELS:
        return np.searchsorted(levels, column), len(levels)
    return np.unique(column, return_inverse=True)[1], len(levels)
