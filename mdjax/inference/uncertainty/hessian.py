"""The exact Hessian of a fit's objective, in the coordinates that are off the boundary."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mdjax._arrays import compiled
from mdjax._progress import Progress
from mdjax.inference.information import one_row
from mdjax.linalg.kernel import table_only
from mdjax.objective.coordinates import Point
from mdjax.objective.problem import Evaluation, Problem
from mdjax.parameters.description import Rows

# Each coordinate costs a pass over the data.
MAX_COORDINATES = 2_000


class Curvature(NamedTuple):
    """The objective to second order, along the coordinates listed in ``moving``."""

    moving: Int[np.ndarray, " k"]
    gradient: Float[np.ndarray, " k"]
    information: Float[np.ndarray, "k k"]


def curvature(problem: Problem, x: np.ndarray) -> Curvature | None:
    """The gradient and minus the Hessian at ``x``, or ``None`` if they are not finite."""
    # The kernel's slow path is compiled only if some row needs it.
    for lean in (True, False):
        found, _ = _along(problem, x, np.zeros_like(x), lean)
        if not found.undefined:
            return _columns(problem, x, found, lean) if np.isfinite(float(found.value)) else None
    return None


@compiled
def _along(problem: Problem, x: Any, direction: Any, lean: bool) -> tuple[Evaluation, Point]:
    with table_only(lean):
        found, change = jax.jvp(problem.evaluate, (x,), (direction,))
    return found, change.gradient


def _columns(problem: Problem, x: np.ndarray, found: Evaluation, lean: bool) -> Curvature | None:
    index = _interior(problem, x, found)
    hessian = np.empty((len(index), len(index)))
    with Progress(None, len(index), "column") as progress:
        for k, coordinate in enumerate(index):
            direction = np.eye(1, len(x), coordinate)[0]
            hessian[k] = np.asarray(_along(problem, x, direction, lean)[1])[index]
            progress.update(k + 1, float(found.value))
    if not np.isfinite(hessian).all():
        return None
    return Curvature(index, np.asarray(found.gradient)[index], -(hessian + hessian.T) / 2)


def _interior(problem: Problem, x: np.ndarray, found: Evaluation) -> np.ndarray:
    """The free coordinates, less those of events that the fitted model no longer uses."""
    space, moving = problem.space, np.zeros(x.shape, bool)
    parts, masks = space.split(x), space.split(moving)
    rare = 0.01 * one_row(float(problem.weight))
    for name, p in space.parameters.items():
        free = np.array(p.free)
        if isinstance(p, Rows):
            shares = np.where(free, parts[name] ** 2, 0)
            sized = p.diagonal & ~np.asarray(p.closed) & free.any(1, keepdims=True)
            counts = np.asarray(found.statistics.counts.get(name, 0))
            free &= (shares > 1e-4) | (np.abs(counts) > rare)
            # A row is a direction, so one of its coordinates is spare.
            free[np.arange(len(free)), shares.argmax(1)] = False
            free |= sized
        masks[name][...] = free
    return np.flatnonzero(moving)
