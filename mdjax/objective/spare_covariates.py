"""Filling a problem up with covariates that are zero, so that many formulas share one loop.

Their coefficients are held at zero, so the objective is the same. Only the compiled loop sees them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import replace
from mdjax.linalg.layout import CHUNK, accelerated
from mdjax.objective.prior import Prior
from mdjax.objective.problem import LEAST_CHUNK, Problem
from mdjax.parameters.description import Numbers

_WIDTHS = (4, 8, 12, 16, 24, 32, 48, 64)


class Widened(NamedTuple):
    """A problem for the loop, and which of its coordinates are those of the user's problem."""

    problem: Problem
    own: np.ndarray | None


def widened(problem: Problem) -> Widened:
    """The problem with spare covariates, unless it is better left as it is."""
    space, data, penalty = problem.space, problem.data, problem.penalty
    count = 0 if data.covariates is None else data.covariates.shape[1]
    # The more rows there are, the more the spare columns slow each step.
    if not 0 < count <= _WIDTHS[-1] or len(data.y) > CHUNK or accelerated():
        return Widened(problem, None)
    # A user's own penalty or gate must see the covariates as they were given.
    layers: list[Any] = space.template._layers()
    if problem.mesh is not None or callable(penalty) or not all(map(_takes_spares, layers)):
        return Widened(problem, None)
    width = next(width for width in _WIDTHS if width >= count)
    extra = width - count if len(data.y) <= LEAST_CHUNK else count % 2

    def pad(x: Any, value: int = 0) -> Any:
        if x is None:
            return None
        x = np.asarray(x)
        return np.concatenate([x, np.full((*x.shape[:-1], extra), value, x.dtype)], -1)

    def with_identity(matrix: Any) -> Any:
        result = np.eye(len(matrix) + extra, dtype=matrix.dtype)
        result[: len(matrix), : len(matrix)] = matrix
        return result

    template = layers[-1]
    for layer in reversed(layers[:-1]):
        fields = {name: pad(getattr(layer, name)) for name in layer._by_covariate}
        template = replace(layer._over(template), **fields)
    parameters, own = dict(space.parameters), []
    for name in space.slices:
        real = np.ones((p := parameters[name]).value.shape, bool)
        if isinstance(p, Numbers) and name in space.bases:
            parameters[name], real = replace(p, value=pad(p.value), free=pad(p.free)), pad(real)
        own.append(real.ravel())
    summary = space.summary._replace(
        center=pad(space.summary.center),
        spread=pad(space.summary.spread, 1),
        whitening=with_identity(space.summary.whitening),
        opening=pad(space.summary.opening),
    )
    bases = jax.tree.map(with_identity, space.bases)
    space = replace(
        space, template=template, parameters=parameters, summary=summary, bases=bases, shown=None
    )
    if isinstance(penalty, Prior):
        terms = penalty.precisions.items()
        penalty = Prior({k: pad(x, 1) if k.startswith(("slopes", "gate")) else x for k, x in terms})
    data = data._replace(
        covariates=pad(data.covariates), later_covariates=pad(data.later_covariates)
    )
    return Widened(replace(problem, space=space, data=data, penalty=penalty), np.concatenate(own))


def _takes_spares(layer: Any) -> bool:
    fields = (getattr(layer, name) for name in layer._by_covariate)
    return all(x is None or eqx.is_array(x) for x in fields)
