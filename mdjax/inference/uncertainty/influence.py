"""What each row does to a function of the fit, to first order."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.inference.scores import in_bands
from mdjax.inference.uncertainty.intervals import slopes
from mdjax.inference.uncertainty.quadratic import Quadratic
from mdjax.inference.uncertainty.quantity import check_table
from mdjax.objective.coordinates import Space
from mdjax.objective.likelihood import row_terms
from mdjax.parameters.support import Design


def influence(
    function: Any, design: Design | None, local: Quadratic, data: Observations
) -> tuple[np.ndarray, list[str]]:
    """See `FitResult.influence`. JAX must be set to float64."""
    if local.space.template._support.ordered:
        raise ValueError("a gap cannot be left out of its sequence, so it has no influence")
    linear = slopes(function, design, local)
    check_table(len(data.y), linear.error.size)
    lost = linear.rough | linear.undetermined
    axes, changes = local.axes[~local.flat], np.where(lost, 0, linear.changes[~local.flat])
    # A pass over the rows for each axis, or for each value if those are fewer.
    if changes.shape[1] < len(axes):
        axes, changes = changes.T @ axes, np.eye(changes.shape[1])
    found = np.zeros((len(data.y), changes.shape[1]))
    for axis, change in zip(axes, changes, strict=True):
        size = np.abs(axis).max() or 1
        scores = in_bands(partial(_scores, local.space, local.x, axis / size), data)
        found += np.outer(np.where(data.weights > 0, scores, 0) * data.weights, size * change)
    found[:, lost] = np.nan
    notes = [
        note.partition(". Its interval")[0] + ". Its influences are NaN" for note in linear.notes()
    ]
    return found.reshape(len(data.y), *linear.quantity.shape), notes


@compiled
def _scores(space: Space, x: Any, direction: Any, rows: Observations) -> Array:
    return jax.jvp(lambda x: row_terms(space.model(x), rows), (x,), (direction,))[1]
