"""One model fitted to each of many groups of rows."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal, Unpack

from jax.sharding import Mesh

from mdjax._progress import Progress
from mdjax.data import read
from mdjax.data.keywords import RowKeywords, takes_rows, with_defaults
from mdjax.data.labels import learnt
from mdjax.fitting.fit import check_start, climb_job
from mdjax.fitting.groups.splitting import Groups
from mdjax.fitting.job import Job, in_precision, prepare, reading, result_of
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import Fixed
from mdjax.models.base.model import Model, phases
from mdjax.objective.coordinates import to_precision
from mdjax.objective.problem import Penalty, checked_penalty
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.options import check_options
from mdjax.search.pool import Pool, plan_for
from mdjax.search.shapes import check_shapes, with_best_shapes

# The most labels that one warning lists.
_SHOWN = 10


@takes_rows
def fit_groups(
    model: Model,
    y: Any,
    groups: Any,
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
) -> dict[Any, FitResult]:
    """Fit a model to each group of rows by itself, much faster than a loop over `fit`.

    Each group has its own search, stopping rule and warnings. One that cannot be fitted is left
    out of the result, with a warning that gives its label and the cause. If none can, that is an
    error. On Ctrl-C the groups under way keep their best models so far, and the rest are left out.

    The other arguments are those of `fit`, and hold for every group.

    Args:
        groups: A label for each row. With ``data``, a column name, or a list of them, which makes
            each label a tuple.

    Returns:
        A dict from each label, in sorted order, to its `FitResult`.

    Examples:
        >>> fits = md.fit_groups(md.PH.init(1), [1.0, 3.0, 4.0, 6.0], ["a", "a", "b", "b"])
        >>> {label: round(float(fit.model.S[0, 0]), 6) for label, fit in fits.items()}
        {'a': -0.5, 'b': -0.2}
    """
    check_start(model, y, penalty)
    options = check_options(
        method, max_steps, tol, starts, key, batch_size, progress, dtype, compress
    )
    if (hosts := Hosts(mesh)).several:
        raise ValueError("mesh spans several hosts; give each host whole groups, and no mesh")
    if shapes is not None:
        check_shapes(shapes, model, fixed, hosts)
        options = dataclasses.replace(options, starts=options.starts or 1)
    given = with_defaults(y, keywords)
    split = Groups(groups, given, data, context, missing)
    model = _with_causes(model, split, context, missing)
    quiet = dataclasses.replace(options, progress=False, brief=True)
    fitted: dict[Any, tuple[FitResult, list[str]]] = {}
    failed: dict[Any, Exception] = {}
    # The user's own code is traced once for each number of covariates, and not for each group.
    programs: dict[int, Any] = {}

    def fit_one(label: Any) -> None:
        try:
            rows = reading(model, **split.arguments(label), context=context, missing=missing)
            start = model if shapes is None else with_best_shapes(model, rows.rows, options.key)
            width = len(rows.encoding.covariates)
            job = prepare(start, *rows, hosts, quiet, fixed, penalty, seen=width in programs)
            if width not in programs:
                programs[width] = _penalty_program(job)
            with in_precision(options.double):
                outcome = climb_job(job._replace(penalty=programs[width]))
            fitted[label] = result_of(job, outcome)
        except (ValueError, TypeError) as error:
            failed[label] = error
        except KeyboardInterrupt:
            pass  # It had no model yet, and is reported with those that were never begun.

    censored = given["censored"] is not None or given["upper"] is not None
    plan = plan_for(len(split.rows), 8 if options.method == "auto" else 1, max(phases(model)))
    if mesh is not None:
        plan = plan._replace(fits=1, rows=0)  # each group takes all the devices in turn
    with Progress(options.progress, len(split.rows), "group") as bar:
        Pool(plan, options.double, censored).map(
            fit_one, split.rows, lambda: bar.update(len(fitted) + len(failed))
        )
    if not fitted:
        raise _why_none(split, failed)
    for note in _notes(split, fitted, failed):
        warnings.warn(note, stacklevel=2)
    return {label: fitted[label][0] for label in split.rows if label in fitted}


def _with_causes(model: Model, split: Groups, context: Any, missing: str) -> Model:
    """The model with the labels of all groups' causes, so that each means the same in all."""
    support, seen = model._support, set()  # type: ignore[var-annotated]
    if not support.causes or isinstance(support.causes, tuple):
        return model
    for label in split.rows:
        # A group that cannot be read is reported in its turn.
        with suppress(ValueError, TypeError):
            given: Any = split.arguments(label) | {"context": context, "missing": missing}
            seen.update(read(support._replace(causes=None), **given)[1].causes or ())
    labels = learnt(support.causes, list(seen), True)
    return model._named(labels or tuple(range(support.causes)))


def _penalty_program(job: Job) -> Any:
    if not callable(job.penalty):
        return job.penalty
    with in_precision(job.options.double):
        return checked_penalty(job.penalty, to_precision(job.space))


def _why_none(split: Groups, failed: dict[Any, Exception]) -> BaseException:
    if len(failed) < len(split.rows):
        return KeyboardInterrupt()
    label = next(iter(split.rows))
    kind = TypeError if isinstance(failed[label], TypeError) else ValueError
    error = kind(f"no group could be fitted. In group {label!r}: {_cause(failed[label])}")
    error.__cause__ = failed[label]
    return error


def _cause(error: Exception) -> str:
    return str(error) + " (Rows are counted within the group.)" * (" row " in str(error))


def _notes(
    split: Groups, fitted: dict[Any, tuple[FitResult, list[str]]], failed: dict[Any, Exception]
) -> Iterator[str]:
    """A warning for each group that failed, and one for all the groups that share any other."""
    if count := split.unlabelled:
        yield f"dropped {count:,} row{'s' * (count > 1)} with no label in groups"
    shared: dict[str, list[Any]] = {}
    for label in split.rows:
        if label in failed:
            yield f"group {label!r} is left out: {_cause(failed[label])}"
            continue
        notes = fitted[label][1] if label in fitted else ["left out, since the fit was interrupted"]
        for note in notes:
            shared.setdefault(note, []).append(label)
    for note, labels in shared.items():
        more = f" and {len(labels) - _SHOWN:,} more" * (len(labels) > _SHOWN)
        listed = ", ".join(map(repr, labels[:_SHOWN]))
        yield f"group{'s' * (len(labels) > 1)} {listed}{more}: {note}"
