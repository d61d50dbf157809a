"""The methods that climb once, from the model as given."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._progress import Progress
from mdjax.data import Observations
from mdjax.objective.problem import Problem
from mdjax.objective.start import template_point
from mdjax.optimisers.em import EM, OwnEM, check_plain
from mdjax.optimisers.loop import Algorithm, Run
from mdjax.optimisers.options import Options
from mdjax.optimisers.quasi_newton import QuasiNewton
from mdjax.optimisers.stochastic import Optax, StochasticEM


class Outcome(NamedTuple):
    """The run that won, and what else there is to tell.

    Attributes:
        rivals: The best runs that ended at other optima of the same problem.
        gap: If the run climbed on compressed points, what all the rows add to its objective.
        points: Those points, if the verdict may read them in place of the rows.
    """

    run: Run
    objective: str
    interrupted: bool
    starts: int = 1
    starts_at_best: int = 1
    rivals: tuple[Run, ...] = ()
    gap: float = 0.0
    points: Observations | None = None


def climb_once(problem: Problem, options: Options) -> Outcome:
    """Run the chosen method until it converges, runs out of steps or is interrupted."""
    x = np.asarray(template_point(problem.space))
    algorithm, objective = _algorithm(problem, x, options)
    # Short steps seldom leave the kernel's table. A line search soon does.
    lean = isinstance(algorithm, EM | StochasticEM) or (
        isinstance(algorithm, Optax) and not algorithm.searches
    )
    run = Run(algorithm, problem, x, options.tol, lean)
    with Progress(options.progress, options.max_steps, "step") as progress:
        try:
            run.climb(options.max_steps, lambda run: progress.update(run.steps, run.value))
        except KeyboardInterrupt:
            if not run.trace:
                raise
            return Outcome(run, objective, True)
    return Outcome(run, objective, False)


def _algorithm(problem: Problem, x: Any, options: Options) -> tuple[Algorithm, str]:
    model = problem.space.template
    if options.method == "lbfgs":
        return QuasiNewton(np.array(0, np.int32), dense=False), model._objective
    own = model._own_em_step()
    if options.method == "em" and own is None and options.batch_size is None:
        return EM(), model._objective
    key = jax.random.key(0) if options.key is None else options.key
    if options.method == "optax":
        return Optax(options.optimiser, x, key), model._objective
    if problem.penalty is not None:
        raise ValueError(
            "EM takes no penalty in batches or for this family; use an optax optimiser"
        )
    if own is None:
        return StochasticEM(key), model._objective
    check_plain(problem.data)
    return OwnEM(key), own[0]
