"""Fitting a model again to its own rows under random weights."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from mdjax._arrays import compiled, replace
from mdjax._progress import Progress
from mdjax.data import Observations
from mdjax.inference.record import Record
from mdjax.inference.uncertainty.quadratic import rebuilt
from mdjax.models.base.model import phases
from mdjax.objective.coordinates import Space
from mdjax.objective.problem import Problem
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import finish, template_point
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import check_options
from mdjax.parameters.description import Rows
from mdjax.parameters.structures import check_count, generator
from mdjax.search.compressed import climb_compressed
from mdjax.search.multistart import search
from mdjax.search.pool import Pool, plan_for

MAX_REFITS = 100_000
# The runs of a refit where the fit was a search, beside the one from just inside the estimate.
_STARTS = 3
_STEPS, _TOLERANCE = 2_000, 1e-8
# The least coordinate of a free entry at that start. On the boundary itself it would stay.
_INSIDE = 0.1


class Refits(NamedTuple):
    """The estimate ``x``, and that of each refit. ``notes`` tell of those that failed."""

    space: Space
    x: Float[np.ndarray, " coordinates"]
    points: Float[np.ndarray, "count coordinates"]
    notes: list[str]
    whole: bool

    def batch(self) -> Any:
        """The refits as one model. A gate of the user's own is the same in all."""
        models = [_as_given(self.space, finish(self.space, x)[0]) for x in self.points]

        def stack(*leaves: Any) -> Any:
            return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

        return jax.tree.map(stack, *models, is_leaf=callable)


def check_refits(count: Any, least: int = 1) -> int:
    if (count := check_count("count", count, least)) > MAX_REFITS:
        raise ValueError(f"that takes {count:,} refits, and the limit is {MAX_REFITS:,}")
    return count


def refit(result: Record, count: int, key: Any, progress: bool | None) -> Refits:
    """Each row's weight is replaced by a gamma variate with that mean and variance.

    Resampling would give it the same two, but could leave a level or all events out.
    """
    options = check_options("auto", None, _TOLERANCE, None, None, None, progress, "float64")
    problem, data = rebuilt(result, pin=not callable(result._penalty))
    space, size = problem.space, max(phases(problem.space.template))
    x = np.asarray(template_point(space))
    inside = _moved_inside(space, x)
    starts = _STARTS if result.starts > 1 and size > 1 else 1
    quiet = dataclasses.replace(
        options, progress=False, brief=True, starts=starts, max_steps=_STEPS
    )
    generators = generator(key).spawn(count)
    found: dict[int, tuple[np.ndarray, float, bool]] = {}

    def one(k: int) -> None:
        ordered = space.template._support.ordered
        rows = (
            _simulated(space, data, generators[k]) if ordered else _reweighted(data, generators[k])
        )
        own = dataclasses.replace(quiet, key=int(generators[k].integers(2**31)))

        def climb(problem: Problem, points: Observations, known: list[np.ndarray]) -> Outcome:
            return search(problem, points, Hosts(None), own, known + [inside] * (size > 1))

        placed, real = Hosts(None).place(rows, len(result._data.y), ordered)
        try:
            outcome = climb_compressed(climb, replace(problem, data=placed, rows=real), rows, own)
        except KeyboardInterrupt:
            return
        if not outcome.interrupted:
            found[k] = outcome.run.x, outcome.run.value, outcome.run.converged

    with Progress(options.progress, count, "refit") as bar:
        pool = Pool(plan_for(count, starts, size), True, data.censored is not None)
        pool.map(one, range(count), lambda: bar.update(len(found)))
    if not found:
        raise KeyboardInterrupt
    points, values, converged = map(np.array, zip(*map(found.get, sorted(found)), strict=True))
    if not (sound := values > -np.inf).any():
        raise ValueError("no refit has a finite likelihood")
    failures = {
        "were not made, since the bootstrap was interrupted": count - len(found),
        "found no finite likelihood, and are left out": np.sum(~sound),
        f"did not converge in {_STEPS:,} steps, and count as they stood": np.sum(
            sound & ~converged
        ),
    }
    notes = [f"{n:,} of {count:,} refits {what}" for what, n in failures.items() if n]
    return Refits(space, x, points[sound], notes, len(found) == count)


def _reweighted(data: Observations, rng: np.random.Generator) -> Observations:
    weights = np.maximum(rng.gamma(data.weights), 1e-12 * data.weights)
    return data._replace(weights=weights * data.weights.sum() / weights.sum())


def _simulated(space: Space, data: Observations, rng: np.random.Generator) -> Observations:
    """Gaps cannot be weighed one by one, so they are drawn from the fit, and censored alike."""
    model: Any = space.template
    y = np.asarray(model.sample(int(rng.integers(2**31)), len(data.y)))
    if data.censored is None:
        return data._replace(y=y)
    censored = data.censored & (y > data.y)
    return data._replace(y=np.where(censored, data.y, y), censored=censored)


def _moved_inside(space: Space, x: np.ndarray) -> np.ndarray:
    x = np.array(x)
    for name, part in space.split(x).items():
        if isinstance(p := space.parameters[name], Rows):
            part[...] = np.where(p.free, np.maximum(np.abs(part), _INSIDE), part)
    return x


@compiled
def _as_given(space: Space, model: Any) -> Any:
    return space.as_given(model)
