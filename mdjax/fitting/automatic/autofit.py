"""The way in to choosing a model from the data."""

import dataclasses
import threading
import warnings
from collections.abc import Mapping
from typing import Any, Literal, Unpack

import jax
import numpy as np

from mdjax._progress import Progress
from mdjax.data import Observations, merge_ties, read
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.fitting.automatic import candidates, strategy
from mdjax.fitting.automatic.candidates import BURR, LOGNORMAL, Form
from mdjax.fitting.automatic.choice import explanation, table
from mdjax.fitting.automatic.family import Family, Fitted
from mdjax.fitting.follow_up import before_plateau
from mdjax.fitting.job import Job, Reading, in_precision, prepare, result_of
from mdjax.fitting.usability import infinite_mean
from mdjax.inference.record import freedom
from mdjax.inference.result import FitResult
from mdjax.inference.scores import row_scores, weighted_mean
from mdjax.models.average import Average
from mdjax.models.base.free_parameters import count_free, free_parameters
from mdjax.models.base.model import settled
from mdjax.models.base.precision import for_user
from mdjax.models.mixed_poisson import MixedPoisson
from mdjax.objective.anchors import as_given
from mdjax.objective.coordinates import to_precision
from mdjax.objective.data_moments import at_atom
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options, check_options
from mdjax.parameters.structures import generator
from mdjax.parameters.support import Support
from mdjax.search.race import in_threads

MAX_COVARIATES = 300
# With more distinct rows, the choice is made on a sample. The chosen models are fitted to all.
_SAMPLE = 6_000
# With more covariates, they move only the scale.
_RICH = 60
# A cure is tried if the survival stays level for as long as these many events took before it.
_PLATEAU = 5
# A member keeps its centre where moving it to zero would take a number out of float32.
_DIGITS = 30


@takes_rows
def autofit(
    y: Any,
    *,
    data: Any = None,
    counts: bool = False,
    average: bool = True,
    key: Any = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
    missing: Literal["raise", "drop"] = "raise",
    **keywords: Unpack[RowKeywords],
) -> FitResult:
    """Choose a model that predicts well, and fit it.

    It chooses the transform, the phases, what the covariates move and the strength of the penalty,
    and whether some never have the event, if the survival of censored data levels off.
    The result's ``message`` says what it chose and why, and ``candidates`` lists what it tried.

    Args:
        y: One variable that is not negative: values, a column name or a formula, as for `fit`.
        data: As for `fit`, and so are the keywords that describe rows.
        counts: The values are counts from zero, and get a `MixedPoisson`.
        average: Return the weighted average of the best models, each widened for the error in its
            parameters. ``False`` returns the best alone, as it was fitted.
        key: A JAX key or a whole number, for the sample of large data.
        progress: As for `fit`, and so are ``context`` and ``missing``.

    Examples:
        >>> from scipy import stats
        >>> result = md.autofit(stats.lognorm(0.5, scale=20).ppf(np.arange(1, 41) / 41))
        >>> round(float(result.model.quantile(0.5)))
        20
    """
    for name, value in {"counts": counts, "average": average}.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    options = check_options("auto", None, 1e-8, None, key, None, progress, "float64")
    whole = reading_for(y, counts, data=data, context=context, missing=missing, **keywords)
    sample, effects = _sampled(whole, options), _effects(whole.rows, counts)
    cure = not counts and before_plateau(whole.rows, Hosts(None))[0] >= _PLATEAU

    def family(form: Form, rows: Reading) -> Family:
        start = candidates.largest(form, effects, counts, cure)
        return Family(form, prepare(start, *rows, Hosts(None), options, None, "auto"), average)

    with Progress(options.progress):
        with in_precision(True):
            families = [family(form, sample) for form in ([BURR] if counts else [LOGNORMAL, BURR])]
            fits = _try(families, effects, options)
            reasons = strategy.objections(fits)
            size = float(families[0].job.space.summary.weight)
            weights = strategy.weigh(fits, reasons, size, average)
            order = [k for k in np.argsort(-weights, kind="stable") if weights[k]]
            chosen = [fits[k] for k in order]
            final = {f.form: f if sample is whole else family(f.form, whole) for f in families}
            if sample is not whole:
                chosen = [final[fit.form].refitted(fit) for fit in chosen]
        result, notes = _alone(final[chosen[0].form].job, chosen[0])
        if average:
            with in_precision(True):
                members = [(final[fit.form], fit) for fit in chosen]
                model, total = _averaged(result, members, weights[order])
                notes += _without_mean(members)
            result = dataclasses.replace(result, model=for_user(model), log_likelihood=total)
    tried = table(fits, weights, reasons)
    why = explanation(tried, whole.rows, None if sample is whole else len(sample.rows.y), counts)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return dataclasses.replace(
        result, method="autofit", message=f"{why}; {result.message}", candidates=tried
    )


def reading_for(y: Any, counts: bool, **keywords: Any) -> Reading:
    """The rows, which may or may not have covariates."""
    if isinstance(y, Reading):
        return y
    if keywords.get("cause") is not None:
        raise ValueError(
            'autofit takes no causes; use md.fit with md.CompetingRisks and penalty="auto"'
        )
    support = Support(counts, regression=None, offset=True, from_zero=counts, clocked=not counts)
    rows, encoding = read(support, y, atom=counts, **keywords)
    if encoding.parts is not None:
        raise ValueError("autofit chooses what each covariate moves, so its formula has no '|'")
    if len(encoding.covariates) > MAX_COVARIATES:
        raise ValueError(
            f"there are {len(encoding.covariates):,} covariates, and autofit takes at most "
            f'{MAX_COVARIATES}; use md.fit with penalty="auto"'
        )
    return Reading(rows, encoding)


def _effects(rows: Observations, counts: bool) -> frozenset[str]:
    """All that the covariates may move."""
    if rows.covariates is None:
        return frozenset()
    if not 0 < rows.covariates.shape[1] <= _RICH:
        return frozenset(["scale"])
    # Counts share their quadrature only between rows that differ in scale or start.
    return frozenset(["scale", "gate"] if counts else ["scale", "gate", "shape", "rate"])


def _sampled(whole: Reading, options: Options) -> Reading:
    """Evenly spaced rows, by weight. A heavy tie, as at a policy limit, keeps its share."""
    merged = merge_ties(whole.rows)
    if len(merged.y) <= _SAMPLE:
        return whole
    weights = np.asarray(merged.weights, float)
    # The rate at which the rows that are not sure of a place fill the places that are left.
    rising = np.sort(weights)
    rate = np.max(np.arange(1, _SAMPLE + 1) / np.cumsum(rising)[-_SAMPLE:])
    chances = np.minimum(rate * weights, 1)
    # One zero is enough to give the candidates their atom.
    chances[np.flatnonzero(at_atom(Support(False), merged))[:1]] = 1
    ends = np.floor(np.cumsum(chances) + generator(options.key).random())
    kept = np.diff(ends, prepend=0) > 0
    merged = merged._replace(weights=weights / chances * min(rate, 1))
    return whole._replace(rows=jax.tree.map(lambda column: column[kept], merged))


def _try(families: list[Family], effects: frozenset[str], options: Options) -> list[Fitted]:
    """The fits of all families, which compile and climb side by side."""
    stop = threading.Event()
    with Progress(options.progress, strategy.MOST_FITS * len(families), "model") as progress:
        values: list[float] = []

        def grow(family: Family) -> list[Fitted]:
            fits = []
            for fitted in strategy.grow(family, effects):
                fits.append(fitted)
                values.append(fitted.tuned.log_likelihood)
                progress.update(len(values), max(values))
                if stop.is_set():
                    break
            return fits

        return [fitted for fits in in_threads(grow, families, stop) for fitted in fits]


def _alone(job: Job, fitted: Fitted) -> tuple[FitResult, list[str]]:
    """The result of a candidate as a model of its own, and its warnings."""
    run: Any = fitted.tuned.run
    job = job._replace(space=run.problem.space, parameters=fitted.parameters)
    result, notes = result_of(job, Outcome(run, "log-likelihood", False))
    with in_precision(True):
        model = to_precision(candidates.extracted(to_precision(result.model), fitted.candidate))
        parameters = free_parameters(
            model, candidates.held_in(model, fitted.form, fitted.candidate)
        )
    return dataclasses.replace(
        result,
        model=for_user(model),
        num_parameters=count_free(parameters),
        _free=freedom(parameters),
        _penalty=candidates.extracted_prior(run.problem.penalty, fitted.candidate.phases),
    ), notes


def _averaged(
    best: FitResult, members: list[tuple[Family, Fitted]], weights: np.ndarray
) -> tuple[Any, float]:
    """The average, and its log-likelihood."""
    rows, counts = best._data, best.model._support.discrete
    models, scores = [], []
    for family, fit in members:
        largest = family.model(fit.predicting)
        # All candidates of a family are scored by one program, as the largest model.
        scores.append(row_scores(largest, rows))
        plain = as_given(family.job.space, settled(largest), fit.predicting, _DIGITS)
        models.append(candidates.extracted(plain, fit.candidate)._layers()[counts])
    model: Any = Average(tuple(models), weights, best=to_precision(best.model._layers()[counts]))
    mixed = np.logaddexp.reduce(np.log(weights)[:, None] + scores)
    value = weighted_mean(mixed, rows.weights) * best.num_observations
    return to_precision(MixedPoisson(model) if counts else model), value


def _without_mean(members: list[tuple[Family, Fitted]]) -> list[str]:
    """One member without a mean leaves the average without one. The best has its own warning."""
    family, best = members[0]
    heavy = [own.margin(fit.predicting) for own, fit in members if fit.tail_index <= 1]
    if (
        not heavy
        or best.candidate.cured
        or infinite_mean(family.margin(best.parameters), family.job.hosts)
    ):
        return []
    return infinite_mean(heavy[0], family.job.hosts)
