"""From a model to the sites of `sample_model`, and from their draws back to a model."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import init_to_uniform

from mdjax._arrays import argument, as_float, is_traced
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import Fixed, free_parameters
from mdjax.models.base.model import AnyModel, Model, check_model
from mdjax.numpyro.canonical import Arrays, Order, in_order
from mdjax.numpyro.centred import SUFFIX, Centred, unpacked
from mdjax.numpyro.constraints import bounded_logs
from mdjax.numpyro.sites import Layout, Site, build, lay_out, value_at
from mdjax.parameters.description import Numbers, Rows

# The key, in the ``infer`` dictionary of a site, of its `Origin`.
ORIGIN = "mdjax"
# Ordered log rates start at least this far apart.
_LEAST_GAP = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """What a site of `sample_model` stands for."""

    name: str
    layout: Layout
    site: Site
    order: Order | None

    @property
    def key(self) -> str:
        return f"{self.name}.{self.site.name}"


def posterior_model(
    name: str, template: AnyModel, samples: Mapping[str, Any], *, fixed: Fixed = None
) -> AnyModel:
    """The draws of `sample_model` as one model, with the draws on its batch axes.

    Every method then gives a value for each draw: ``model.survival(grid[:, None])`` has the shape
    ``(len(grid), draws)``.

    Args:
        name: As given to `sample_model`.
        template: As given to `sample_model`.
        samples: The values of the sites, with any leading axes: from ``MCMC.get_samples``, a
            guide's ``sample_posterior`` or ``median``, or ``Predictive``.
        fixed: As given to `sample_model`.

    Examples:
        >>> from mdjax.numpyro import posterior_model
        >>> samples = {"ph.S.log_rates": np.log([[1.0], [4.0]])}
        >>> np.round(posterior_model("ph", md.PH.init(1), samples).mean(), 9).tolist()
        [1.0, 0.25]
    """
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples must be a dict, such as mcmc.get_samples(), got {samples!r:.80}")
    pattern = re.escape(name) + r"\.((base\.)*coefficients|gate\.slopes)"
    slopes = [samples[key] for key in samples if re.fullmatch(pattern, str(key))]
    layout = lay_out(template, fixed, np.shape(slopes[0])[-1] if slopes else None)
    draws: dict[str, Any] = {}
    remedy = "pass the name, the template and `fixed` that sample_model was given"
    for site in sorted(layout.sites, key=lambda site: site.role != "numbers"):
        key, shape = f"{name}.{site.name}", site.shape
        if centred := key not in samples and key + SUFFIX in samples:
            key, shape = key + SUFFIX, (shape[0] + layout.row_size,)
        if key not in samples:
            raise ValueError(f"samples has no {key!r}, only {', '.join(samples)}; {remedy}")
        draw = argument(key, samples[key])
        if draw.shape[max(draw.ndim - len(shape), 0) :] != shape:
            raise ValueError(
                f"samples[{key!r}] has shape {draw.shape}, which must end in {shape}; {remedy}"
            )
        draws[site.name] = unpacked(layout, site, draw, draws) if centred else draw
        if site.role == "paces":
            _warn_of_held_rates(f"{name}.{site.name}", draws[site.name])
    return build(layout, draws)[0]


def median_by_name(guide: Any, params: dict[str, Any]) -> dict[str, Any]:
    """The ``median`` of an `AutoDelta`, with the value of each centred site for its draw.

    Such a guide could hold the value itself, but in raw units it would stall on the ridge.
    """
    found, trace = type(guide).median(guide, params), guide.prototype_trace
    for name in [
        name for name in found if name.endswith(SUFFIX) and ORIGIN in trace[name]["infer"]
    ]:
        origin, own = trace[name]["infer"][ORIGIN], name.removesuffix(SUFFIX)
        prefix = own.removesuffix(origin.site.name)
        movers = {s.name: prefix + s.name for s in origin.layout.sites if s.role == "numbers"}
        # A site that is hidden from this guide belongs to another, which alone knows its value.
        if all(key in trace for key in movers.values()):
            draws = {site: found.get(key, trace[key]["value"]) for site, key in movers.items()}
            found[own] = unpacked(origin.layout, origin.site, found.pop(name), draws)
    return found


def _warn_of_held_rates(key: str, logs: Any) -> None:
    if is_traced(logs):
        return
    with jax.core.eval_context():
        held = int((jnp.abs(bounded_logs(logs)) < jnp.abs(logs)).any(-1).sum())
    if held:
        warnings.warn(
            f"{held} draws of {key!r} are too far from zero for floats, and stand for the wrong "
            "law; give the template a center= near the covariates and its transform a scale= near "
            "y, or rescale the data, and sample again",
            stacklevel=3,
        )


def init_to_model(start: Any) -> Callable[..., Any]:
    """An ``init_strategy`` that starts the sites of `sample_model` at a fit.

    A model on the boundary is moved just inside it. For ``ordered=True``, any acyclic model of the
    right size is first brought to the ordered form of the same law. Other sites start as they
    would by default.

    Args:
        start: A `mdjax.FitResult` or a model. Or a dict of them under the names given to
            `sample_model`, which may also hold plain values for other sites.

    Examples:
        >>> import numpyro
        >>> from mdjax.numpyro import init_to_model, sample_model
        >>> strategy = init_to_model(md.PH([1.0], [[-3.0]]))
        >>> with numpyro.handlers.substitute(substitute_fn=strategy):
        ...     round(float(sample_model("ph", md.PH.init(1)).S[0, 0]), 9)
        -3.0
    """
    if not isinstance(start, Mapping):
        model = _model_of(start)
        check_model(model, "start")
        return partial(_initial_value, starts={}, default=model)
    return partial(_initial_value, starts={k: _model_of(v) for k, v in start.items()}, default=None)


def _model_of(start: Any) -> Any:
    model = start.model if isinstance(start, FitResult) else start
    if isinstance(model, Model) and is_traced(model):
        raise TypeError("start is traced; call init_to_model outside jit")
    return model


def _initial_value(site: dict[str, Any], starts: dict[str, Any], default: Any) -> Any:
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if site["name"] in starts:
        return as_float(starts[site["name"]])
    origin = site["infer"].get(ORIGIN)
    if origin and origin.key in starts:
        return _as_draw(site["fn"], starts[origin.key])
    model = origin and starts.get(origin.name, default)
    if model is None:
        return init_to_uniform(site)
    check_model(model, f"start[{origin.name!r}]")
    key = origin.site.parameter
    value = value_at(origin.site, origin.layout.parameters[key], _matched(origin, model)[key])
    if origin.order is not None and origin.site.role == "paces":
        steps = _LEAST_GAP * np.arange(len(value))
        sign = 1 if origin.order.form == "rising" else -1
        value = sign * (np.maximum.accumulate(sign * value - steps) + steps)
    return _as_draw(site["fn"], value)


def _as_draw(prior: Any, value: Any) -> Any:
    """What a prior, perhaps inside a plate or a mask, draws for this value of its site."""
    inner, value = prior, as_float(value)
    while hasattr(inner, "base_dist"):
        inner = inner.base_dist
    draw = inner.packed(value) if isinstance(inner, Centred) else value
    return jnp.broadcast_to(draw, prior.shape())


def _matched(origin: Origin, model: Model) -> Arrays:
    """The parameters of a model, which must be one of those that the sites can reach."""
    given, wanted = free_parameters(model), origin.layout.parameters
    kinds = given, free_parameters(origin.layout.template)
    shapes = [{k: (p.kind, p.value.shape) for k, p in found.items()} for found in kinds]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"the start for {origin.name!r} has the parameters {shapes[0]}, but its template has "
            f"{shapes[1]}; fit the template itself"
        )
    anchors = origin.layout.template._anchors()
    for p in wanted.values():
        if isinstance(p, Numbers) and p.tilts is not None and anchors[p.tilts] is None:
            anchors[p.tilts] = np.zeros(p.value.shape[-1])
    if anchors.keys() == model._anchors().keys():
        # A fit may measure its parameters at a centre or a scale of its own.
        with jax.core.eval_context():
            given = free_parameters(model._with_anchors(anchors))
    values = {k: np.asarray(p.value, float) for k, p in given.items()}
    if origin.order is not None:
        values = in_order(origin.order, wanted, values)
    for key, p in wanted.items():
        if p.kind == "positive" and (values[key] <= 0).any():
            raise ValueError(
                f"the start for {origin.name!r} has {key} = {values[key]}, but the prior keeps it "
                "positive, as it is in the template; use the fit as the template"
            )
        size = np.abs(values[key]).max(-1, keepdims=True) if isinstance(p, Rows) else None
        if size is not None and (extra := (p.value == 0) & (values[key] > 1e-6 * size)).any():
            row, column = np.argwhere(extra)[0]
            label = p.columns[int(column >= p.split)]  # type: ignore[union-attr]
            raise ValueError(
                f"the start for {origin.name!r} is positive in row {row} of {label}, where its "
                "template is zero; fit the template itself, or use the fit as the template"
            )
    return values
