"""Residuals: where each observation stands in its own fitted law."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.linalg.events import Events
from mdjax.linalg.layout import CHUNK
from mdjax.models.base.model import Distribution, Model
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.structures import as_key
from mdjax.parameters.support import Support

_KINDS = ("cox-snell", "normal")


def residuals(model: Model, data: Observations, kind: str, key: Any) -> np.ndarray:
    """See `FitResult.residuals`."""
    from scipy.special import ndtri_exp

    if kind not in _KINDS:
        raise ValueError(f"unknown kind {kind!r}; choose one of {', '.join(_KINDS)}")
    edges = _edges(model._support, data)
    with jax.enable_x64(True):
        key = as_key(0 if key is None else key)
        share = np.array(jax.random.uniform(key, edges.shape[1:], minval=2.0**-53))
        model = to_precision(model)
        if model._support.ordered:
            laws = _row_laws(model, to_precision(data.events))
            below, within, above = _log_gaps(laws, edges)
        else:
            below, within, above = _log_shares(model, edges, data.design)
    if kind == "cox-snell":
        share[edges[2] == np.inf] = 0
    # Both tails are sums of positive terms, and the smaller one is used.
    with np.errstate(divide="ignore"):
        log_cdf = np.logaddexp(below, within + np.log(share))
        log_survival = np.logaddexp(above, within + np.log1p(-share))
    early = log_cdf < log_survival
    tail = np.minimum(log_cdf, log_survival) - np.logaddexp(log_cdf, log_survival)
    if kind == "normal":
        values = np.where(early, 1, -1) * ndtri_exp(tail)
    else:
        values = np.where(early, -np.log1p(-np.exp(tail)), -tail)
    return values.reshape(data.y.shape)


def _edges(support: Support, data: Observations) -> Float[np.ndarray, "4 n d"]:
    """The point of entry, the two ends of what was observed, and the horizon."""
    y = np.asarray(data.y, float)
    censored = np.zeros(y.shape, bool) if data.censored is None else data.censored
    before = y - 1 if support.discrete else y
    before = np.where((y == 0) & ~np.array(support.signed), -np.inf, before)
    entry = np.full(y.shape, -np.inf) if data.entry is None else data.entry
    lower = np.maximum(np.where(censored, y, before), entry)
    upper = np.where(censored, np.inf if data.upper is None else data.upper, y)
    horizon = np.full(y.shape, np.inf) if data.horizon is None else data.horizon
    return np.stack([entry, lower, upper, horizon]).reshape(4, len(y), -1)


def _log_shares(model: Any, edges: np.ndarray, design: Any) -> Float[np.ndarray, "3 n d"]:
    """The log-probability between each pair of edges, with every variable in its window."""
    _, n, d = edges.shape
    if design is None and not isinstance(model, Distribution):
        margins = [_log_shares(model.marginal(j), edges[..., j, None], None) for j in range(d)]
        return np.concatenate(margins, -1)
    own = np.eye(d, dtype=bool)[:, None]
    size = min(n, CHUNK // d)
    result = np.empty((3, n, d))
    for start in range(0, n, size):
        # The last chunk reaches back to be full, so that one shape is compiled.
        rows = slice(min(start, n - size), start + size)
        part = edges[:, None, rows]
        lower, upper = np.where(own, part[:3], part[:1]), np.where(own, part[1:], part[3:])
        empty = np.asarray((lower >= upper).any(-1, keepdims=True))
        ends = np.where(empty, -np.inf, lower), np.where(empty, np.inf, upper)
        found = _log_boxes(model, *ends, jax.tree.map(itemgetter(rows), design))
        result[:, rows] = np.where(empty[..., 0], -np.inf, found).transpose(0, 2, 1)
    return result


def _log_gaps(laws: Model, edges: np.ndarray) -> Float[np.ndarray, "3 n 1"]:
    """The same for a law of each row's own."""
    empty = edges[:3] >= edges[1:]
    ends = np.where(empty, -np.inf, edges[:3]), np.where(empty, np.inf, edges[1:])
    return np.where(empty, -np.inf, _log_boxes(laws, *ends, None)[..., None])


@compiled
def _row_laws(model: Model, events: Events) -> Model:
    return model._row_laws(events)


@compiled
def _log_boxes(model: Model, lower: Any, upper: Any, design: Any) -> Array:
    if model._support.variables is None:
        lower, upper = lower[..., 0], upper[..., 0]
    return model._log_terms(Events(lower, lower < upper, upper), design)
