"""The way in to fitting."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack

import jax
import numpy as np
from jax.sharding import Mesh

from mdjax._arrays import is_traced
from mdjax._progress import Progress
from mdjax.data import Observations
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.fitting.job import Job, in_precision, prepare, problem_of, reading, result_of
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import Fixed
from mdjax.models.base.model import Model, check_model, phases
from mdjax.objective.problem import Penalty, Problem
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.methods import Outcome, climb_once
from mdjax.optimisers.options import Options, check_options
from mdjax.search.compressed import climb_compressed
from mdjax.search.explorer import FEW_PHASES, most_phases
from mdjax.search.multistart import search
from mdjax.search.shapes import check_shapes, with_best_shapes
from mdjax.search.strength import tune

MAX_FIT_PHASES = 256


@takes_rows
def fit(
    model: Model,
    y: Any,
    *,
    data: Any = None,
    method: Any = "auto",
    max_steps: int | None = None,
    tol: float = 1e-8,
    starts: int | None = None,
    key: Any = None,
    fixed: Fixed = None,
    penalty: Penalty | Literal["auto"] | None = None,
    shapes: Literal["auto"] | None = None,
    batch_size: int | None = None,
    compress: Literal["auto", False] = "auto",
    progress: bool | None = None,
    mesh: Mesh | None = None,
    dtype: Any = "float64",
    context: Mapping[str, Any] | None = None,
    missing: Literal["raise", "drop"] = "raise",
    **keywords: Unpack[RowKeywords],
) -> FitResult:
    """Fit a model by maximum likelihood, keeping its family, its size, its zeros and its ties.

    On Ctrl-C the fit stops, warns, and returns the best model so far.

    Args:
        model: The start, such as ``md.PH.init(3)``.
        y: The values, of shape ``(n,)`` or ``(n, d)``. With ``data``, a column name, a list of
            them or a formula. Exact zeros are fitted as an atom, where they need one.
        data: A pandas or polars frame. The keywords that describe rows may then name its columns.
        covariates: Shape ``(n, h)``, for a regression model, with no intercept column.
        weights: Frequency weights, one per row.
        censored: True where the value is only known to exceed ``y``.
        upper: The value lies in ``(y, upper]``. ``upper == y`` is exact, ``inf`` right-censored
            and ``y == 0`` left-censored.
        entry: The row was seen only because it exceeds ``entry``.
        offset: A known term of the score of a `ScaleRegression` or `ProportionalIntensities`, such
            as the log of an exposure. A formula may hold it as ``offset(...)``.
        horizon: The row was seen only because it is at most ``horizon``.
        cause: For `CompetingRisks`, the cause of each event: its position from 0, or its label. It
            is ignored in right-censored rows.
        subject: A label for each row. The rows of one subject are stretches ``(entry, y]`` of one
            life, each with its own covariates, and count as one observation.
        method: ``"auto"`` searches for the best fit, with ``model`` as one of its starts.
            ``"em"``, ``"lbfgs"`` or an optax optimiser climb once, from ``model`` as given.
        max_steps: The most steps of one run.
        tol: Stop when the objective gains less than this per unit of weight. With 0, run
            exactly ``max_steps`` steps.
        starts: The effort of ``"auto"``: how many runs it makes. By default it decides itself.
        key: A JAX key or a whole number, for the search and for batches. The same inputs always
            give the same result.
        fixed: Names of parameters to hold still, such as ``["transform"]``, or a mapping from
            names to boolean masks that are true where an entry is held.
        penalty: A function of the model, subtracted from the log-likelihood. ``"auto"`` is a
            prior on gates, coefficients and matrices, whose strength the data choose.
        shapes: With ``"auto"``, an Erlang or hyper-Erlang ``model`` only sets the most phases. The
            data choose the number of components and their shapes, and one run finishes the fit.
        batch_size: Rows drawn for each step of ``"em"`` or of an optax optimiser.
        compress: Where it pays, climb on a few hundred points that stand for the rows, and check
            the result on all of them. ``False`` never does, and nor does ``tol=0``.
        progress: Show a bar. By default, on long fits in a terminal or a notebook.
        mesh: Devices to share the rows among. Each host passes only its own rows.
        dtype: ``"float64"``, whatever JAX is set to, or ``"float32"``.
        missing: ``"drop"`` leaves out the rows that lack a value, and warns of how many.
        context: Your own names, for a formula to use.

    Examples:
        >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
        >>> round(float(result.model.S[0, 0]), 9), result.converged
        (-0.5, True)
    """
    check_start(model, y, penalty)
    options = check_options(
        method, max_steps, tol, starts, key, batch_size, progress, dtype, compress
    )
    if shapes is not None:
        check_shapes(shapes, model, fixed, Hosts(mesh))
        options = dataclasses.replace(options, starts=options.starts or 1)
    with Progress(options.progress):
        rows = reading(model, y, data=data, context=context, missing=missing, **keywords)
        if shapes is not None:
            model = with_best_shapes(model, rows.rows, options.key)
        job = prepare(model, *rows, Hosts(mesh), options, fixed, penalty)
        with in_precision(options.double):
            outcome = climb_job(job)
        result, notes = result_of(job, outcome)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return result


def check_start(model: Model, y: Any, penalty: Any) -> None:
    check_model(model)
    if is_traced(model, y if isinstance(y, jax.Array) else None):
        raise TypeError(
            "fit cannot run under jit, vmap or grad; md.em_step and md.log_likelihood can"
        )
    if (size := max(phases(model))) > MAX_FIT_PHASES:
        raise ValueError(f"the model has {size} phases; fit takes at most {MAX_FIT_PHASES}")
    if not (
        penalty is None or callable(penalty) or (isinstance(penalty, str) and penalty == "auto")
    ):
        raise TypeError(
            'penalty must be "auto" or a function of the model, such as '
            f"lambda model: (model.coefficients**2).sum(), got {penalty!r:.60}"
        )


def climb_job(job: Job) -> Outcome:
    # With many phases, spare rows cost more than a program of its own.
    problem = problem_of(job, snug=most_phases(job.space.parameters) > FEW_PHASES)
    return climb_compressed(partial(_climb_on, job), problem, job.data, job.options)


def _climb_on(job: Job, problem: Problem, data: Observations, known: list[np.ndarray]) -> Outcome:
    """The whole climb, on the job's rows or on points that stand for them."""
    options = job.options

    def climb(problem: Problem, options: Options) -> Outcome:
        if options.method == "auto":
            return search(problem, data, job.hosts, options, known)
        return climb_once(problem.in_batches(options.batch_size), options)

    if job.penalty != "auto":
        return climb(problem, options)
    # The strength is always found by quasi-Newton steps. Another method then climbs under it.
    trial = options
    if options.method not in ("auto", "lbfgs"):
        trial = dataclasses.replace(
            options, method="lbfgs", batch_size=None, max_steps=1000, tol=1e-8
        )
    outcome = climb(problem, trial)
    if outcome.interrupted or outcome.run.value == -np.inf:
        return outcome
    try:
        run = tune(outcome.run, trial.max_steps).run
    except KeyboardInterrupt:
        return outcome._replace(interrupted=True)
    return outcome._replace(run=run, rivals=()) if trial is options else climb(run.problem, options)
