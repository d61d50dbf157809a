"""Whether linear logits have run off: to switch a phase off, or to split the rows perfectly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from mdjax.data import Observations
from mdjax.inference.information import one_row, variances
from mdjax.objective.data_moments import Summary
from mdjax.parameters.description import Numbers

# With less information than this many rows give, a standardised coefficient has run off.
_SATURATED = 0.05
_MOST_COEFFICIENTS = 2_000
_BLOCK = 1 << 21


class Saturation(NamedTuple):
    """The coefficients of a gate that have no finite best value, by cause.

    Attributes:
        unused: No row starts in the phase, or in the first one, which it is measured against.
        separated: They sharpen a split that is already perfect.
    """

    unused: Bool[np.ndarray, "rows columns"]
    separated: Bool[np.ndarray, "rows columns"]


def saturation(
    gate: Numbers, data: Observations, summary: Summary, combine: Callable[[Any], Any] = np.asarray
) -> Saturation:
    """Judge by the information that the gate would have if every first phase were observed.

    That bounds the information in the data, and needs no likelihood.
    """
    value, free = np.asarray(gate.value, float), np.asarray(gate.free)
    if not 0 < free.sum() <= _MOST_COEFFICIENTS:
        return Saturation(np.zeros_like(free), np.zeros_like(free))
    # The logits of every phase, on an intercept and whitened covariates, are `value @ whiten`.
    whiten = np.eye(value.shape[1])
    whiten[1:, 0], whiten[1:, 1:] = summary.center, np.linalg.inv(np.asarray(summary.whitening))
    logits = np.vstack([np.zeros(len(whiten)), value]) @ whiten
    starts, information = map(combine, _information(logits, data, summary))
    unit = one_row(float(summary.weight))
    used = starts > unit / 2
    unused = free & ~(used[1:] & used[0])[:, None]

    # The free moves that change the odds between phases in use.
    contrasts = np.diag(used) - np.outer(used, used) / max(used.sum(), 1)
    lengths = np.linalg.norm(whiten, axis=1, keepdims=True)
    moves = np.kron(contrasts[1:], whiten / lengths)[free.ravel()]
    _, sizes, basis = np.linalg.svd(moves, full_matrices=False)
    basis = basis[sizes > 1e-12]
    reference = np.eye(len(used))[used.argmax()]
    slopes = np.kron(np.eye(len(used))[1:] - reference, np.linalg.inv(whiten).T) @ basis.T
    determined = variances(basis @ information @ basis.T, slopes, _SATURATED * unit)[1]
    return Saturation(unused, free & used[1:, None] & ~determined.reshape(free.shape))


def _information(logits: np.ndarray, data: Observations, summary: Summary) -> tuple[Any, Any]:
    """The expected starts in each phase, and the information matrix of a multinomial logit."""
    phases, width = logits.shape
    starts, information = np.zeros(phases), np.zeros((logits.size, logits.size))
    step = _BLOCK // logits.size + 1
    for first in range(0, len(data.y), step):
        rows = slice(first, first + step)
        z = (data.covariates[rows] - summary.center) @ np.asarray(summary.whitening).T
        z = np.column_stack([np.ones(len(z)), z])
        scores = z @ logits.T
        chances = np.exp(scores - scores.max(1, keepdims=True))
        chances /= chances.sum(1, keepdims=True)
        starts += data.weights[rows] @ chances
        z *= np.sqrt(data.weights[rows])[:, None]
        mixed = (chances[:, :, None] * z[:, None]).reshape(len(z), -1)
        information -= mixed.T @ mixed
        for k in range(phases):
            own = slice(k * width, (k + 1) * width)
            information[own, own] += mixed[:, own].T @ z
    return starts, information
