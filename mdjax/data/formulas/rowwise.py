"""Whether code that cannot be read, such as a user's function, treats each row by itself."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

_SINGLES, _BLOCKS = 128, 16


def is_rowwise(
    compute: Callable[[np.ndarray], list[np.ndarray]],
    inputs: Sequence[pd.Series],
    outputs: list[np.ndarray],
) -> bool:
    """Whether ``compute``, given the positions of some rows, repeats ``outputs`` there.

    Each distinct row is tried alone, which settles the matter. Where there are too many, the
    extremes and quantiles of every input and output are, and all rows are tried again in sorted
    blocks, none of which has the ranks, the order or the summaries of the whole.
    """
    tolerances = list(map(_tolerance, outputs))
    for rows in _trials([*inputs, *outputs]):
        try:
            again = compute(rows)
        except (TypeError, ValueError):
            return False
        if len(again) != len(outputs):
            return False
        for whole, part, tolerance in zip(outputs, again, tolerances, strict=True):
            if not np.allclose(whole[rows], part, rtol=0, atol=tolerance, equal_nan=True):
                return False
    return True


def _tolerance(values: np.ndarray) -> float:
    """Room for a function that rounds to float32, whatever the unit and the origin."""
    finite = values[np.isfinite(values)]
    return float(1e-6 * np.ptp(finite) + 1e-14 * np.abs(finite).max()) if finite.size else 0.0


def _trials(columns: Sequence[pd.Series | np.ndarray]) -> Iterator[np.ndarray]:
    if len(columns[0]) == 1:
        return
    ranks = np.array([_ranks(column) for column in columns])
    distinct = np.flatnonzero(~pd.DataFrame(ranks.T).duplicated())
    if len(distinct) <= _SINGLES:
        yield from distinct[:, None]
        return
    singles = set()
    for rank in ranks:
        firsts = np.unique(rank, return_index=True)[1]
        spaced = np.linspace(0, len(firsts) - 1, max(2, _SINGLES // len(ranks)))
        singles.update(firsts[spaced.astype(int)].tolist())
    yield from np.array(sorted(singles))[:, None]
    yield from np.array_split(np.lexsort(ranks[::-1])[::-1], _BLOCKS)


def _ranks(column: pd.Series | np.ndarray) -> np.ndarray:
    try:
        return pd.factorize(column, sort=True)[0]
    except TypeError:  # Lists, say, have no order and no hash.
        return np.arange(len(column))
