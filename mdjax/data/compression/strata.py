"""Sorting rows into strata, in each of which the log-likelihood is a function of one number."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax.data.compression.gauss import ORDER
from mdjax.data.observations import Observations
from mdjax.data.ties import merge_ties, row_codes

# What a term stands for: a whole row, or one of the two halves of a truncated row.
ROW, VALUE, ENTRY = 0, 1, 2
# A value with this share of the weight, and so many times the mean, is a spike that a model may sit
# on. It stays as it is.
_SPIKE_SHARE, _SPIKE_RATIO = 0.01, 8


class Terms(NamedTuple):
    """The terms of a log-likelihood.

    Attributes:
        rows: One for each term. An `ENTRY` is right-censored at its point, and is subtracted.
        role: `ROW`, `VALUE` or `ENTRY`.
    """

    rows: Observations
    role: np.ndarray

    def take(self, index: Any) -> "Terms":
        return jax.tree.map(lambda x: x[index], self)

    @property
    def open_below(self) -> np.ndarray:
        """The left-censored rows, whose number is ``upper``."""
        y, censored, upper = self.rows[:3]
        if upper is None:
            return np.broadcast_to(False, len(y))
        return censored & (upper < np.inf) & ((y == 0) | (y == -np.inf))

    @property
    def values(self) -> np.ndarray:
        """The number that each term is a function of."""
        rows = self.rows
        return rows.y if rows.upper is None else np.where(self.open_below, rows.upper, rows.y)

    def at(self, values: np.ndarray, weights: np.ndarray) -> "Terms":
        """Terms of the same kinds, at other numbers."""
        rows = self.rows._replace(y=np.where(self.open_below, self.rows.y, values), weights=weights)
        if rows.upper is not None:
            rows = rows._replace(upper=np.where(rows.upper == np.inf, np.inf, values))
        return self._replace(rows=rows)


def joined(*parts: Any) -> Any:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def cells(rows: Observations, *more: np.ndarray) -> np.ndarray:
    """A code for each row, the same where the design, horizon, cause and ``more`` are."""
    columns = [] if rows.covariates is None else list(rows.covariates.T)
    columns += [x for x in (rows.offset, rows.horizon, rows.cause, *more) if x is not None]
    columns = [x for x in columns if len(x) and x.min() < x.max()]
    return row_codes(columns) if columns else np.broadcast_to(0, len(rows.y))


def stratified(data: Observations, signed: bool) -> tuple[Terms, Terms, np.ndarray]:
    """The terms that must stay as they are, the others by stratum, and the bounds of the strata.

    ``data`` are of one variable, sorted and with ties merged.
    """
    terms = _terms(data)
    rows, values = terms.rows, terms.values
    free = np.isfinite(values) if signed else (values > 0) & (values < np.inf)
    free &= rows.weights <= data.weights.sum() * max(_SPIKE_SHARE, _SPIKE_RATIO / len(data.y))
    kinds = [terms.role, rows.censored, rows.entry]
    if rows.upper is not None:
        # An interval with two ends is a function of two numbers.
        free &= ~rows.censored | (rows.upper == np.inf) | terms.open_below
        kinds += [terms.open_below, terms.open_below & (rows.y == 0)]
    codes = cells(rows, *kinds)
    if not codes.any() and free.all():
        return terms.take(slice(0)), terms, np.array([0, len(values)])
    index = np.flatnonzero(free)
    # NumPy sorts short integers by radix, in linear time.
    codes = codes.astype(np.min_scalar_type(codes.max()))[index]
    order = np.argsort(codes, kind="stable")
    index, codes = index[order], codes[order]
    sizes = np.diff(np.flatnonzero(codes[1:] != codes[:-1]) + 1, prepend=0, append=len(codes))
    large = sizes > ORDER + 2
    if not large.all():
        index = index[np.repeat(large, sizes)]
    stays = np.ones(len(values), bool)
    stays[index] = False
    return (
        terms.take(np.flatnonzero(stays)),
        terms.take(index),
        np.append(0, np.cumsum(sizes[large])),
    )


def _terms(data: Observations) -> Terms:
    """A truncated row is a term in its value less one in its entry, which are compressed apart."""
    whole = Terms(data, np.broadcast_to(np.int8(ROW), len(data.y)))
    if data.entry is None or data.horizon is not None:
        return whole
    # What an entry of 0 means depends on the value that it comes with.
    apart = np.isfinite(data.entry) & (data.entry != 0) & (data.y != 0)
    if data.upper is not None:
        apart &= ~data.censored | (data.upper == np.inf)
    _, cell, sizes = np.unique(cells(data)[apart], return_inverse=True, return_counts=True)
    apart[apart] = sizes[cell] > 4 * ORDER
    if not apart.any():
        return whole
    if data.censored is None:
        whole = whole._replace(rows=data._replace(censored=np.zeros(len(data.y), bool)))
    rows = whole.take(apart).rows
    never = np.full(len(rows.y), -np.inf)
    entries = rows._replace(y=rows.entry, censored=np.ones(len(never), bool), entry=never)
    entries = entries if rows.upper is None else entries._replace(upper=-never)
    halves = (merge_ties(rows._replace(entry=never)), VALUE), (merge_ties(entries), ENTRY)
    return joined(whole.take(~apart), *(Terms(x, np.full(len(x.y), k, np.int8)) for x, k in halves))


def paired(terms: Terms) -> Observations:
    """Rows again. In each cell, the values and the entries are matched in rising order."""
    if not terms.role.any():
        return terms.rows
    terms = terms.take(np.lexsort((terms.rows.y, cells(terms.rows))))
    values, entries = (terms.take(terms.role == role) for role in (VALUE, ENTRY))
    ends = [np.cumsum(half.rows.weights) for half in (values, entries)]
    cuts = np.union1d(*ends)
    weights = np.diff(cuts, prepend=0)
    i, j = (np.minimum(np.searchsorted(end, cuts), len(end) - 1) for end in ends)
    rows = values.take(i).rows._replace(entry=entries.rows.y[j], weights=weights)
    # Where both sums should end together, as they do with each cell, rounding leaves a sliver.
    real = weights > 1e-12 * cuts
    return joined(terms.take(terms.role == ROW).rows, jax.tree.map(lambda x: x[real], rows))
