"""The log score of rows under a fitted model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.inference.record import Record
from mdjax.linalg.layout import CHUNK
from mdjax.models.base.free_parameters import may_have_atom
from mdjax.models.base.model import Model
from mdjax.objective.coordinates import to_precision
from mdjax.objective.data_moments import at_atom
from mdjax.objective.likelihood import row_terms

# Rows are filled up to a multiple of this, so that folds share a compiled program.
_BAND = 256


def row_scores(model: Model, data: Observations) -> Float[np.ndarray, " n"]:
    """Each row's log-likelihood before its weight, in float64 whatever JAX is set to."""
    with jax.enable_x64(True):
        if model._support.ordered:
            return np.asarray(_terms(*to_precision((model, data))))
        return in_bands(partial(_terms, to_precision(model)), data)


def in_bands(function: Callable[[Observations], Any], data: Observations) -> np.ndarray:
    """A compiled function's value for each row, from blocks of few sizes."""
    n, data = len(data.y), to_precision(data)
    size = min(-(-n // _BAND) * _BAND, CHUNK)
    rows = np.minimum(np.arange(-(-n // size) * size), n - 1).reshape(-1, size)
    parts = [function(jax.tree.map(lambda x, at=at: x[at], data)) for at in rows]
    return np.concatenate(parts)[:n]


def held_out_scores(result: Record, data: Observations) -> Float[np.ndarray, " n"]:
    """The scores of new rows. A zero stands for an atom, which the fit may have had no sign of."""
    scores, support = row_scores(result.model, data), result.model._support
    seen = at_atom(support, result._data)[result._data.weights > 0].any(0)
    novel = (at_atom(support, data) & ~seen).any(1)
    if novel.any() and not may_have_atom(result.model._leading()):
        return np.where(novel, -np.inf, scores)
    return scores


def weighted_mean(scores: np.ndarray, weights: Any) -> float:
    """A row of no weight does not count, even if it is impossible."""
    return float(np.average(np.where(weights > 0, scores, 0), weights=weights))


_terms = compiled(row_terms)
