"""All that a result holds beside its model, to JSON and back."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdjax.data import Encoding, Observations
from mdjax.inference.result import FitResult
from mdjax.objective.prior import Prior
from mdjax.parameters.causes import labels_of
from mdjax.storage.values import Node, write_array, write_number

_PLAIN: dict[str, type] = {
    "objective": str,
    "converged": bool,
    "message": str,
    "steps": int,
    "method": str,
    "num_parameters": int,
    "starts": int,
    "starts_at_best": int,
}


def write_result(result: FitResult) -> dict[str, Any]:
    return {
        "log_likelihood": write_number(result.log_likelihood),
        "num_observations": write_number(result.num_observations),
        **{name: kind(getattr(result, name)) for name, kind in _PLAIN.items()},
        "penalised": result._penalty is not None,
        "prior": _write_prior(result._penalty),
        "candidates": _write_table(result.candidates),
        "free": {name: write_array(mask) for name, mask in result._free.items()},
        "encoding": result._encoding.to_json(),
        "trace": write_array(result.trace),
        "data": {name: write_array(column) for name, column in result._data._asdict().items()},
    }


def read_result(node: Node, model: Any, context: Mapping[str, Any] | None) -> FitResult:
    if model._batch_shape:
        raise node.invalid(f"belongs to one model, but there are batch axes {model._batch_shape}")
    plain = {
        name: node.field(name).natural() if kind is int else node.field(name).of(kind)
        for name, kind in _PLAIN.items()
    }
    trace, count = node.field("trace"), node.field("num_observations")
    if (values := trace.floats()).ndim != 1:
        raise trace.invalid(f"has shape {values.shape}, but it must be a vector")
    if not 0 < count.number() < np.inf:
        raise count.invalid(f"is {count.value}, but it must be positive")
    data = _read_data(node.field("data"), model)
    return FitResult(
        model=model,
        log_likelihood=node.field("log_likelihood").number(),
        num_observations=count.value,
        trace=values,
        **plain,  # type: ignore[arg-type]
        _data=data,
        _encoding=_read_encoding(node.field("encoding"), data, context),
        _free=_read_free(node.field("free"), model._leading(), data),
        _penalty=_read_penalty(node),
        candidates=node.fields().get("candidates", Node(None)).optional(_read_table),
    )


def _write_prior(penalty: Any) -> dict[str, Any] | None:
    if not isinstance(penalty, Prior):
        return None
    return {term: write_array(precision) for term, precision in penalty.precisions.items()}


def _read_penalty(node: Node) -> Any:
    if (prior := node.fields().get("prior", Node(None))).value is None:
        return _lost_penalty if node.field("penalised").of(bool) else None
    precisions = {term: field.floats() for term, field in prior.fields().items()}
    if not all(((x >= 0) & (x < np.inf)).all() for x in precisions.values()):
        raise prior.invalid("holds a precision that is negative or not finite")
    return Prior(precisions)


def _write_table(frame: Any) -> dict[str, Any] | None:
    if frame is None:
        return None
    columns = {name: column.to_numpy() for name, column in frame.items()}
    return {k: x.tolist() if x.dtype == object else write_array(x) for k, x in columns.items()}


def _read_table(node: Node) -> Any:
    import pandas as pd

    def words(column: Node) -> Any:
        return pd.Series([cell.of(str) for cell in column.entries()], dtype=object)

    fields = node.fields().items()
    columns = {name: words(x) if type(x.value) is list else x.array() for name, x in fields}
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise node.invalid(f"is no table: {error}") from error


def _lost_penalty(model: Any) -> Any:
    raise ValueError(
        "this fit had a penalty, which is code and was not saved with it; fit again from "
        "result.model with the same penalty"
    )


def _read_data(node: Node, model: Any) -> Observations:
    support, y = model._support, node.field("y").floats()
    width = () if support.variables is None else (support.variables,)
    if y.ndim == 0 or y.shape[1:] != width or len(y) == 0:
        raise node.field("y").invalid(f"has shape {y.shape}, which does not suit the model")

    def column(field: Node, shape: tuple[int, ...], finite: bool = False) -> np.ndarray:
        array = field.floats()
        if array.shape != shape:
            raise field.invalid(f"has shape {array.shape}, but it must have shape {shape}")
        if (bad := ~np.isfinite(array) if finite else np.isnan(array)).any():
            raise field.invalid(f"holds {array[bad][0]} at row {np.argwhere(bad)[0, 0]}")
        return array

    upper, entry = (
        node.field(k).optional(lambda n: column(n, y.shape)) for k in ("upper", "entry")
    )
    censored = node.field("censored").optional(lambda field: field.flags(y.shape))
    weights = column(node.field("weights"), y.shape[:1], finite=True)
    if np.isnan(y).any() or (weights < 0).any():
        raise node.invalid("holds a value that is NaN, or a weight that is negative")
    if upper is not None and (censored is None or (upper < y).any()):
        raise node.field("upper").invalid("lies below y, or comes without censored")
    design, covariates = node.field("covariates"), None
    if support.regression:
        size = design.field("shape").entries(2)[1].natural()
        covariates = column(design, (len(y), size), finite=True)
    elif design.value is not None:
        raise design.invalid("is given, but the model is no regression")
    offset = None
    if node.value.get("offset") is not None:  # Format 1 has no such field.
        if not support.offset:
            raise node.field("offset").invalid("is given, but the model takes none")
        offset = column(node.field("offset"), y.shape[:1], finite=True)

    def added(name: str, shape: Any, finite: bool = False) -> np.ndarray | None:
        """A field that files before format 3 do not have."""
        return None if node.value.get(name) is None else column(node.field(name), shape, finite)

    horizon, cause = added("horizon", y.shape), added("cause", y.shape[:1])
    if horizon is not None and (entry is None or (horizon < y).any()):
        raise node.field("horizon").invalid("lies below y, or comes without entry")
    count = len(labels_of(support.causes or 0))
    if (cause is None) != (count == 0) or not np.isin(
        -1 if cause is None else cause, range(-1, count)
    ).all():
        raise node.invalid("holds causes that are not those of the model")
    later: Any = ()
    if node.value.get("changes") is not None:
        if covariates is None or not support.clocked:
            raise node.field("changes").invalid("is given, but the model follows none")
        shape = len(y), node.field("changes").field("shape").entries(2)[1].natural()
        x = column(node.field("later_covariates"), (*shape, covariates.shape[1]), finite=True)
        known = None if offset is None else column(node.field("later_offset"), shape, finite=True)
        later = added("changes", shape), x, known
    fields = y, censored, upper, entry, weights, covariates, offset, horizon, cause
    return Observations(*fields, *later)


def _read_encoding(node: Node, data: Observations, context: Mapping[str, Any] | None) -> Encoding:
    try:
        encoding = Encoding.from_json(node.value, context)
    except ValueError as error:
        raise node.invalid(f"cannot be read. {error}") from error
    found = len(encoding.responses), len(encoding.covariates)
    needed = data.y[0].size, 0 if data.covariates is None else data.covariates.shape[1]
    if found != needed:
        raise node.invalid(f"names {found} responses and covariates, but the data have {needed}")
    if encoding.subjects is not None and len(np.unique(encoding.subjects)) != len(data.y):
        raise node.invalid("and the data disagree on the number of subjects")
    in_formula = encoding.recipe is not None and bool(encoding.recipe.offsets)
    if (in_formula or "offset" in (encoding.keywords or {})) != (data.offset is not None):
        raise node.invalid("and the data disagree on whether there is an offset")
    return encoding.knowing(data)


def _read_free(node: Node, model: Any, data: Observations) -> dict[str, np.ndarray]:
    def described(model: Any) -> Any:
        if data.covariates is not None:
            model._for_covariates(data.covariates.shape[1])
        return model._parameters()

    try:
        with jax.enable_x64(True):
            parameters = eqx.filter_eval_shape(described, model)
    except ValueError as error:
        raise node.invalid(f"does not suit the model: {error}") from error
    return {name: node.field(name).flags(p.value.shape) for name, p in parameters.items()}
