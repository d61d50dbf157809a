"""The way in to fitting."""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
from jax.sharding import Mesh

from mdjax._arrays import has_x64, is_traced, replace
from mdjax.data import Observations, merge_ties, read
from mdjax.data.arguments import Argument
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.fitting.verdict import Ended, judge, precision_notes
from mdjax.inference.covariates import on_scale
from mdjax.inference.result import FitResult
from mdjax.inference.standard_errors import freedom
from mdjax.models.base.free_parameters import Fixed, count_free, may_have_atom
from mdjax.models.base.model import Model, check_model, phases
from mdjax.models.base.precision import for_user
from mdjax.objective.anchors import anchored_space, as_given
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.data_moments import summarise
from mdjax.objective.likelihood import for_data, row_terms
from mdjax.objective.problem import Penalty, Problem, checked_penalty
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import check_informative, describe, finish, with_values
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome, climb_once
from mdjax.optimisers.options import Options, check_options
from mdjax.search.multistart import search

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
    penalty: Penalty | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    dtype: Any = "float64",
    context: Mapping[str, Any] | None = None,
    **keywords: Unpack[RowKeywords],
) -> FitResult:
    """Fit a model by maximum likelihood, keeping its family, its size, its zeros and its ties.

    On Ctrl-C the fit stops, warns, and returns the best model so far.

    Args:
        model: The start, such as ``md.PH.init(3)``.
        y: The values, of shape ``(n,)`` or ``(n, d)``. With ``data``, a column name, a list of
            them or a formula. Exact zeros in continuous data are fitted as an atom.
        data: A pandas or polars frame. The next five arguments may then name its columns.
        covariates: Shape ``(n, h)``, for a regression model, with no intercept column.
        weights: Frequency weights, one per row.
        censored: True where the value is only known to exceed ``y``.
        upper: The value lies in ``(y, upper]``. ``upper == y`` is exact, ``inf`` right-censored
            and ``y == 0`` left-censored.
        entry: The row was seen only because it exceeds ``entry``.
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
        penalty: A function of the model, subtracted from the log-likelihood.
        batch_size: Rows drawn for each step of ``"em"`` or of an optax optimiser.
        progress: Show a bar. By default, on long fits in a terminal or a notebook.
        mesh: Devices to share the rows among. Each host passes only its own rows.
        dtype: ``"float64"``, whatever JAX is set to, or ``"float32"``.
        context: Your own names, for a formula to use.

    Examples:
        >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
        >>> round(float(result.model.S[0, 0]), 9), result.converged
        (-0.5, True)
    """
    _check_start(model, y, penalty)
    options = check_options(method, max_steps, tol, starts, key, batch_size, progress, dtype)
    support, hosts = model._support, Hosts(mesh)
    atom = support.discrete or may_have_atom(model)
    rows, encoding = read(support, y, data=data, atom=atom, context=context, **keywords)
    # The model is described, and rebuilt at the end, in the precision that it will be used in.
    # A mesh that the caller has set would clash with the one that the rows are dealt over.
    with jax.enable_x64(options.double or has_x64()), jax.set_mesh(None):
        model, merged = jax.device_get(model), hosts.alike(merge_ties(rows))
        notes = check_informative(model, merged, hosts)
        total = float(hosts.sum(merged.weights.sum()))
        summary = summarise(model, merged, hosts.sum)
        model = on_scale(for_data(model, merged), summary, fixed)
        parameters, atom_notes = describe(model, merged, fixed, hosts)
        space = anchored_space(model, parameters, summary, merged, hosts, pin=penalty is None)
        with jax.enable_x64(options.double):
            _check_range(rows)
            outcome = _climb(to_precision(space), merged, len(rows.y), penalty, hosts, options)
            if outcome.run.value == -np.inf:
                raise ValueError(_why_impossible(to_precision(space), rows, options))
        try:
            ended = _conclude(outcome, space, merged, options)
            verdict = judge(ended, encoding, hosts, options)
        except KeyboardInterrupt:
            # The climb is over, so it takes a second Ctrl-C to throw it away.
            ended = _conclude(outcome, space, merged, options)
            verdict = judge(ended, encoding, hosts, options)
    digits = 100 if has_x64() and options.double else 30
    with jax.enable_x64(options.double or has_x64()), jax.set_mesh(None):
        fitted = as_given(space, ended.model, parameters, digits)
    converged, ending, remarks = verdict
    notes += remarks + atom_notes + precision_notes(fitted, options)
    quiet = converged or (options.tol == 0 and not outcome.interrupted)
    for note in notes if quiet else [ending, *notes]:
        warnings.warn(note, stacklevel=2)
    return FitResult(
        model=for_user(fitted),
        log_likelihood=ended.value,
        objective=outcome.objective,
        trace=np.array(outcome.run.trace),
        converged=converged,
        message="; ".join([ending, *notes]),
        steps=outcome.run.steps,
        method=options.method,
        num_observations=int(total) if total.is_integer() else total,
        num_parameters=count_free(parameters),
        starts=outcome.starts,
        starts_at_best=outcome.starts_at_best,
        _data=jax.tree.map(_own_copy, rows),
        _encoding=encoding,
        _free=freedom(parameters),
        _penalty=penalty,
    )


def _check_start(model: Model, y: Any, penalty: Any) -> None:
    check_model(model)
    if is_traced(model, y if isinstance(y, jax.Array) else None):
        raise TypeError(
            "fit cannot run under jit, vmap or grad; md.em_step and md.log_likelihood can"
        )
    if (size := max(phases(model))) > MAX_FIT_PHASES:
        raise ValueError(f"the model has {size} phases; fit takes at most {MAX_FIT_PHASES}")
    if penalty is not None and not callable(penalty):
        raise TypeError(
            "penalty must be a function of the model, such as "
            f"lambda model: (model.coefficients**2).sum(), got {penalty!r:.60}"
        )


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


def _climb(
    space: Space,
    data: Observations,
    unmerged: int,
    penalty: Penalty | None,
    hosts: Hosts,
    options: Options,
) -> Outcome:
    placed = hosts.place(data, unmerged)
    problem = Problem(space, *placed, checked_penalty(penalty, space), hosts.mesh)
    if options.method == "auto":
        return search(problem, data, hosts, options)
    return climb_once(problem.in_batches(options.batch_size), options)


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
    cost = 0 if problem.penalty is None else float(problem.penalty(given.as_given(model)))
    return Ended(outcome, last, model, last.value + cost, data)


def _why_impossible(space: Space, rows: Observations, options: Options) -> str:
    start = with_values(space.template, {name: p.value for name, p in space.parameters.items()})
    terms = np.asarray(row_terms(start, to_precision(rows)))
    bad = np.flatnonzero(~np.isfinite(terms) & (rows.weights > 0))
    remedy = "Check that the model's structure and transform can produce such a value"
    if options.method != "auto":
        remedy += ', and that the start suits the scale of the data, or use method="auto"'
    if bad.size:
        return f"the model gives row {bad[0]} (y = {rows.y[bad[0]]}) no probability. {remedy}"
    return (
        "the objective or its gradient is not finite at the start. Check any penalty, transform "
        "or gate of your own, centre covariates that lie far from zero, or rescale the data"
    )
