"""The steps that every fit takes before its climb and after it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import has_x64, replace, steady
from mdjax.data import Encoding, Observations, for_fitting, read
from mdjax.data.arguments import Argument, numbered
from mdjax.fitting.verdict import Ended, judge, precision_notes
from mdjax.inference.covariates import on_scale
from mdjax.inference.record import freedom
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import Fixed, count_free, may_have_atom
from mdjax.models.base.model import Model
from mdjax.models.base.precision import for_user
from mdjax.objective.anchors import anchored_space, as_given
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.data_moments import summarise
from mdjax.objective.likelihood import for_data, row_terms
from mdjax.objective.parts import with_parts, without_late
from mdjax.objective.prior import Prior, usual_prior
from mdjax.objective.problem import Problem, checked_penalty
from mdjax.objective.programs import forget_changed_code
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import check_informative, describe, finish, with_values
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options
from mdjax.parameters.description import Parameters


class Job(NamedTuple):
    """A model and data that are ready for a climb.

    Attributes:
        rows: This host's rows, as given.
        data: The same, sorted and with ties merged.
        space: The models to choose from, anchored at the data.
        parameters: The user's own, with their masks.
        penalty: As for `fit`.
        notes: What the user should be warned of so far.
    """

    rows: Observations
    data: Observations
    encoding: Encoding
    hosts: Hosts
    options: Options
    space: Space
    parameters: Parameters
    penalty: Any
    notes: list[str]


class Reading(NamedTuple):
    """Rows that have been read and checked, which a fit takes in place of ``y``."""

    rows: Observations
    encoding: Encoding


def reading(model: Model, y: Any, **keywords: Any) -> Reading:
    """The rows for a model. Zeros are let through for counts, since a fit gives them an atom."""
    if isinstance(y, Reading):
        return y
    atom = model._objective == "log-likelihood" and (
        model._support.discrete or may_have_atom(model)
    )
    return Reading(*read(model._support, y, atom=atom, **keywords))


def dropped(encoding: Encoding) -> list[str]:
    count = encoding.dropped
    whose = "" if encoding.subjects is None else " of subjects"
    return (
        [f"dropped {count:,} row{'s' * (count > 1)}{whose} with a missing value"] if count else []
    )


@contextmanager
def in_precision(double: bool) -> Iterator[None]:
    # A mesh that the caller has set would clash with the one that the rows are dealt over.
    with jax.enable_x64(double), jax.set_mesh(None):
        yield


def prepare(
    model: Model,
    rows: Observations,
    encoding: Encoding,
    hosts: Hosts,
    options: Options,
    fixed: Fixed,
    penalty: Any,
    seen: bool = False,
) -> Job:
    """``seen`` says that the model's own code was checked for changes a moment ago."""
    if model._support.ordered and (hosts.mesh is not None or options.batch_size is not None):
        raise ValueError("gaps are one sequence, so their fit takes neither mesh nor batch_size")
    # The model is described, and rebuilt at the end, in the precision that it will be used in.
    with in_precision(options.double or has_x64()):
        model = _with_causes(jax.device_get(model), rows, encoding, hosts)
        data = hosts.alike(for_fitting(rows, model._support))
        if not seen:
            forget_changed_code(model, 0 if data.covariates is None else data.covariates.shape[1])
        notes = dropped(encoding) + check_informative(model, data, hosts)
        summary = summarise(model, data, hosts.sum)
        model = on_scale(for_data(model, data), summary, fixed)
        fixed = with_parts(model, encoding.parts, fixed)
        fixed, late = without_late(model, data, encoding.covariates, fixed, hosts)
        notes += late
        parameters, atom_notes = describe(model, data, fixed, hosts)
        space = anchored_space(model, parameters, summary, data, hosts, pin=not callable(penalty))
    return Job(rows, data, encoding, hosts, options, space, parameters, penalty, notes + atom_notes)


def _with_causes(model: Model, rows: Observations, encoding: Encoding, hosts: Hosts) -> Model:
    if model._support.causes and rows.cause is None:
        raise ValueError("a CompetingRisks is fitted to times with their causes; pass cause=")
    if encoding.causes is None:
        return model
    if hosts.several:
        raise ValueError("each host sees only its own labels; name them in CompetingRisks(causes=)")
    return model._named(encoding.causes)


def problem_of(job: Job, snug: bool = False) -> Problem:
    """The objective. JAX must be set to the precision of the climb."""
    with numbered(_row_numbers(job)):
        _check_range(job.rows)
    snug |= job.space.template._support.ordered
    space, placed = to_precision(job.space), job.hosts.place(job.data, len(job.rows.y), snug)
    penalty = usual_prior(space) if job.penalty == "auto" else checked_penalty(job.penalty, space)
    return Problem(space, *placed, penalty, job.hosts.mesh)


def result_of(job: Job, outcome: Outcome) -> tuple[FitResult, list[str]]:
    """The result, and the warnings that go with it."""
    try:
        return _result(job, outcome)
    except KeyboardInterrupt:
        # The climb is over, so it takes a second Ctrl-C to throw it away.
        return _result(job, outcome)


def _result(job: Job, outcome: Outcome) -> tuple[FitResult, list[str]]:
    options, digits = job.options, 100 if has_x64() and job.options.double else 30
    if outcome.run.value == -np.inf:
        with in_precision(options.double):
            raise ValueError(_why_impossible(to_precision(job.space), job, options))
    with in_precision(options.double or has_x64()):
        ended = _conclude(outcome, job.space, outcome.points or job.data, options)
        converged, ending, remarks = judge(ended, job.encoding, job.hosts, options)
        fitted = as_given(job.space, ended.model, job.parameters, digits)
    notes = job.notes + remarks + precision_notes(fitted, options)
    quiet = converged or (options.tol == 0 and not outcome.interrupted)
    total, prior = float(job.hosts.sum(job.data.weights.sum())), outcome.run.problem.penalty
    result = FitResult(
        model=for_user(fitted),
        log_likelihood=ended.value,
        objective=outcome.objective,
        trace=np.array(outcome.run.trace),
        converged=converged,
        message="; ".join([ending, *notes]),
        steps=outcome.run.steps,
        method=options.method,
        num_observations=int(total) if total.is_integer() else total,
        num_parameters=count_free(job.parameters),
        starts=outcome.starts,
        starts_at_best=outcome.starts_at_best,
        _data=jax.tree.map(_own_copy, job.rows),
        _encoding=job.encoding,
        _free=freedom(job.parameters),
        _penalty=prior if isinstance(prior, Prior) else job.penalty,
    )
    return result, notes if quiet else [ending, *notes]


def _row_numbers(job: Job) -> np.ndarray | None:
    """The user's number for each row, if some were dropped."""
    left_out, subjects = job.encoding.left_out, job.encoding.subjects
    if subjects is not None:
        last = np.zeros(len(job.rows.y), int)
        last[subjects] = np.delete(np.arange(len(subjects) + len(left_out)), list(left_out))
        return last
    return np.delete(np.arange(len(job.rows.y) + len(left_out)), left_out) if left_out else None


def _own_copy(x: np.ndarray) -> np.ndarray:
    """An array that the user cannot change. One value for all rows stays one value."""
    return np.broadcast_to(np.array(x[:1]), x.shape) if x.strides[0] == 0 else np.array(x)


def _check_range(rows: Observations) -> None:
    """Refuse data that the precision of the fit would turn into zeros or infinities."""
    info = np.finfo(jax.numpy.result_type(float))
    for name, values in rows._asdict().items():
        if info.bits == 32 and values is not None and values.dtype != bool:
            size = np.abs(values)
            lost = (size > info.max) & (size < np.inf)
            lost |= (size > 0) & (size < info.tiny) & (name in ("y", "upper"))
            remedy = 'Rescale the data, or leave dtype at "float64".'
            Argument(name, values).refuse(lost, "is out of the range of float32", remedy)


def _conclude(outcome: Outcome, given: Space, data: Observations, options: Options) -> Ended:
    """The fitted model, and its objective on all rows."""
    run = outcome.run
    problem = run.problem.in_batches(None)
    # What was held still keeps all the digits that it was given with.
    exact = {
        name: replace(p, value=given.parameters[name].value)
        for name, p in problem.space.parameters.items()
    }
    model, x = finish(to_precision(replace(problem.space, parameters=exact)), to_precision(run.x))
    with jax.enable_x64(options.double):
        last = Run(run.algorithm, problem, to_precision(x), 0, run.lean).climb(0)
        cost = 0 if problem.penalty is None else float(_cost(problem, last.x))
    return Ended(outcome, last, model, last.value + outcome.gap + cost, data)


@steady
def _cost(problem: Problem, x: Any) -> Any:
    return problem.cost(problem.space.values(x))


def _why_impossible(space: Space, job: Job, options: Options) -> str:
    rows = job.rows
    start = with_values(space.template, {name: p.value for name, p in space.parameters.items()})
    terms = np.asarray(row_terms(start, to_precision(rows)))
    bad = np.flatnonzero(~np.isfinite(terms) & (rows.weights > 0))
    remedy = "Check that the model's structure and transform can produce such a value"
    if options.method != "auto":
        remedy += ', and that the start suits the scale of the data, or use method="auto"'
    if bad.size:
        row = job.encoding.row_number(int(bad[0]))
        return f"the model gives row {row} (y = {rows.y[bad[0]]}) no probability. {remedy}"
    return (
        "the objective or its gradient is not finite at the start. Check any penalty, transform "
        "or gate of your own, centre covariates that lie far from zero, or rescale the data"
    )
