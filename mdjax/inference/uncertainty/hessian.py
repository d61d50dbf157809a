"""The Hessian of a fit's objective, in the coordinates that are off the boundary.

It is made of central differences of the exact gradient, which the fit's own loop computes.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mdjax._arrays import replace, steady
from mdjax._progress import Progress
from mdjax.inference.information import one_row
from mdjax.objective.coordinates import Space
from mdjax.objective.problem import Evaluation, Problem
from mdjax.optimisers.loop import Run
from mdjax.optimisers.quasi_newton import evaluator, quasi_newton
from mdjax.parameters.description import Rows

# Each coordinate costs two passes over the data.
MAX_COORDINATES = 2_000
# The step along a coordinate whose curvature is at most about one per unit of weight.
_STEP = 2.0**-16
_STIFF = 16.0


class Curvature(NamedTuple):
    """The objective to second order, along the coordinates listed in ``moving``."""

    moving: Int[np.ndarray, " k"]
    gradient: Float[np.ndarray, " k"]
    information: Float[np.ndarray, "k k"]


def curvature(parts: list[tuple[int, Problem]], x: np.ndarray) -> Curvature | None:
    """The gradient and minus the Hessian of a sum of problems, or ``None`` if not finite."""
    problem, multiples = parts[0][1], [k for k, _ in parts]
    # A user's penalty may have kinks, as a lasso has, which differences would take for curvature.
    if own := callable(problem.penalty):
        parts = [(k, replace(part, penalty=None)) for k, part in parts]
    each = [evaluator(Run(quasi_newton(x), part, x, 0)) for _, part in parts]

    def evaluate(point: np.ndarray) -> Evaluation:
        found = (function(point) for function in each)
        return jax.tree.map(lambda *xs: sum(map(np.multiply, multiples, xs)), *found)

    if not np.isfinite((found := evaluate(x)).value):
        return None
    index, weight = _interior(problem, x, found), float(problem.weight)

    def change(coordinate: int, step: float) -> np.ndarray:
        """A column of the Hessian, from one side if the other has no finite value."""
        sides = []
        for sign in (1, -1):
            point = x + sign * step * (np.arange(len(x)) == coordinate)
            if np.isfinite((moved := evaluate(point)).value):
                sides.append((moved.gradient - found.gradient) / (point - x)[coordinate])
        return np.mean(sides, 0) if sides else np.full(len(x), np.nan)

    hessian = np.empty((len(index), len(index)))
    with Progress(None, len(index), "column") as progress:
        for k, coordinate in enumerate(index):
            column = change(coordinate, _STEP)
            if _STIFF < (bend := abs(column[coordinate]) / weight) < np.inf:
                column = change(coordinate, _STEP / np.sqrt(bend))
            hessian[k] = column[index]
            progress.update(k + 1, float(found.value))
    gradient = np.asarray(found.gradient)[index]
    if own:
        slope, bend = jax.device_get(_penalty_near(problem.space, problem.penalty, x))
        gradient, hessian = gradient - slope[index], hessian - bend[np.ix_(index, index)]
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return None
    return Curvature(index, gradient, -(hessian + hessian.T) / 2)


@steady
def _penalty_near(space: Space, penalty: Any, x: Any) -> tuple[Any, Any]:
    """The gradient and the Hessian of a penalty."""
    slope = jax.grad(lambda x: penalty(space.as_given(space.model(x))) + 0.0)
    return slope(x), jax.jacfwd(slope)(x)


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
