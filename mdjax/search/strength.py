"""Letting the data choose the strength of a prior, by the marginal likelihood.

Near a fit the objective is taken to be quadratic. Each term's variance then has a fixed point
(MacKay, 1992): its quantities' sum of squares, over the number of them that the data determine.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mdjax._arrays import replace, steady_on_host
from mdjax.objective.coordinates import Space
from mdjax.objective.prior import Prior, quantities, rule_of
from mdjax.optimisers.loop import Run
from mdjax.optimisers.quasi_newton import evaluator
from mdjax.parameters.description import Rows

# The Hessian costs a pass over the data for each coordinate. With more, the prior stays as it is.
MAX_COORDINATES = 400
_ROUNDS, _SWEEPS = 4, 40
_STUDENT = 4.0  # degrees of freedom
# A round whose climb gains less than this is the last.
_SETTLED = 0.2
# The quadratic model of a gate or a matrix holds only nearby, which bounds a round's change.
_STRIDE = 6.0


class Tuned(NamedTuple):
    """A fit under the prior that the data chose.

    Attributes:
        run: The last climb, whose problem holds the prior.
        log_likelihood: Its objective without the penalty.
        parameters: The effective number of parameters.
        evidence: The log of the marginal likelihood, up to a constant of the family.
    """

    run: Run
    log_likelihood: float
    parameters: float
    evidence: float


class _Local(NamedTuple):
    """The prior's quantities, their gradients, and minus the Hessian of the log-likelihood."""

    z: np.ndarray
    slopes: np.ndarray
    information: np.ndarray

    def curvature(self, precision: np.ndarray) -> np.ndarray:
        total = self.information + (self.slopes.T * precision) @ self.slopes
        return total + np.diag(1e-9 * (1 + np.diagonal(total)))


def tune(run: Run, max_steps: int, rounds: int = _ROUNDS) -> Tuned:
    """Alternate between the prior's strength and the fit, from a quasi-Newton run at an optimum."""
    prior: Any = run.problem.penalty
    sizes = {term: x.size for term, x in sorted(prior.precisions.items())}
    terms = np.repeat(list(sizes), list(sizes.values()))
    precision = np.concatenate([prior.precisions[term].ravel() for term in sizes]).astype(float)
    for _ in range(rounds):
        if (local := _local(run, precision)) is None:
            z = np.asarray(_quantities(run.problem.space, run.x)[0])
            return Tuned(run, run.value + precision @ z**2 / 2, np.nan, np.nan)
        before, precision = precision, _reestimated(local, precision, terms)
        parts = zip(sizes, np.split(precision, np.cumsum(list(sizes.values()))[:-1]), strict=True)
        dtype = run.x.dtype
        prior = Prior({k: x.reshape(prior.precisions[k].shape).astype(dtype) for k, x in parts})
        start = run.value - (precision - before) @ local.z**2 / 2
        run = restarted(run, replace(run.problem, penalty=prior)).climb(max_steps)
        if run.value - start < _SETTLED:
            break
    assert local is not None
    z = np.asarray(_quantities(run.problem.space, run.x)[0])
    determined = np.trace(np.linalg.solve(local.curvature(precision), local.information))
    evidence = run.value + _log_volume(local, precision)
    return Tuned(run, run.value + precision @ z**2 / 2, float(determined), evidence)


def restarted(run: Run, problem: Any, x: Any = None) -> Run:
    """A run of the same compiled loop, with no warm-up, on a problem of the same shapes."""
    algorithm = replace(run.algorithm, warm_up=np.array(0, np.int32))
    return Run(algorithm, problem, run.x if x is None else x, run.tol, run.lean)


@steady_on_host
def _quantities(space: Space, x: Any) -> tuple[Any, Any]:
    def flat(x: Any) -> Any:
        z = ravel_pytree(quantities(space, space.values(x)))[0]
        return z, z

    return jax.jacfwd(flat, has_aux=True)(jnp.asarray(x))[::-1]


def _local(run: Run, precision: np.ndarray) -> _Local | None:
    """By differences of the gradient, which needs nothing more to be compiled."""
    moving = _moving(run.problem.space, run.x)
    if not 0 < len(moving) <= MAX_COORDINATES:
        return None
    z, slopes = (np.asarray(x, float) for x in _quantities(run.problem.space, run.x))
    step = np.finfo(run.x.dtype).eps ** 0.4
    evaluate, gradients = evaluator(restarted(run, run.problem)), []
    for direction in np.vstack(
        [np.zeros_like(run.x), np.eye(len(run.x), dtype=run.x.dtype)[moving]]
    ):
        found = evaluate(run.x + step * direction)
        if found.value == -np.inf:
            return None
        gradients.append(np.asarray(found.gradient, float)[moving])
    hessian, slopes = (gradients[1:] - gradients[0]) / step, slopes[:, moving]
    sizes, axes = np.linalg.eigh(-(hessian + hessian.T) / 2 - (slopes.T * precision) @ slopes)
    return _Local(z, slopes, (axes * np.maximum(sizes, 0)) @ axes.T)


def _moving(space: Space, x: np.ndarray) -> np.ndarray:
    """The independent coordinates. A row is a direction, so its largest is spare."""
    moving = np.zeros(x.shape, bool)
    parts, masks = space.split(x), space.split(moving)
    for name, p in space.parameters.items():
        free = np.array(p.free)
        if isinstance(p, Rows):
            sized = p.diagonal & ~np.asarray(p.closed) & free.any(1, keepdims=True)
            free[np.arange(len(free)), np.where(free, parts[name] ** 2, -1).argmax(1)] = False
            free |= sized
        masks[name][...] = free
    return np.flatnonzero(moving)


def _log_volume(local: _Local, precision: np.ndarray) -> float:
    """The logarithm of the share of the prior's volume that the data leave."""
    prior = np.linalg.svd(local.slopes * np.sqrt(precision)[:, None], compute_uv=False)
    prior = prior[prior > 1e-7]
    free = len(local.information) - len(prior)
    posterior = np.linalg.slogdet(local.curvature(precision))[1]
    return float(np.log(prior).sum() - posterior / 2 + free * np.log(2 * np.pi) / 2)


def _reestimated(local: _Local, start: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The precisions at the fixed point of the quadratic model."""
    active = np.abs(local.slopes).max(1) > 1e-9
    blocks = []
    for term in np.unique(terms[active]):
        own = np.flatnonzero(active & (terms == term))
        rank = np.linalg.matrix_rank(local.slopes[own], 1e-7)
        back = np.linalg.pinv(local.slopes[own], 1e-7)
        resolved = rank / max(np.trace(back.T @ local.information @ back), 1e-300)
        rule = rule_of(term)
        blocks.append((str(term), own, rank, min(rule.least * resolved, rule.usual**2)))
    precision, weights = start.copy(), np.ones(len(start))
    for _ in range(_SWEEPS):
        gain = np.linalg.solve(local.curvature(precision), local.slopes.T)
        z = local.z - local.slopes @ (gain @ ((precision - start) * local.z))
        variance = np.einsum("ij,ji->i", local.slopes, gain)
        for term, own, rank, least in blocks:
            rule, squares = rule_of(term), z[own] ** 2
            strength = rule.usual**-2
            if rule.most is not None:
                determined = max(rank - precision[own] @ variance[own], 0)
                strength = max((determined + 1) / (weights[own] @ squares + least), rule.most**-2)
            if rule.heavy:
                size = strength * (squares + variance[own])
                weights[own] = (_STUDENT + rank / len(own)) / (_STUDENT + size)
            precision[own] = strength * weights[own]
            if not term.startswith("slopes"):
                precision[own] = np.clip(precision[own], start[own] / _STRIDE, start[own] * _STRIDE)
    return precision
