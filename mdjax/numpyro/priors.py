"""Weakly informative priors on the free parameters of any model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, compiled, entry, is_traced, numbers, replace
from mdjax.data.checks import covariate_matrix
from mdjax.models.base.free_parameters import Fixed
from mdjax.models.base.model import AnyModel, check_model
from mdjax.numpyro.canonical import find_order
from mdjax.numpyro.constraints import bounded_logs
from mdjax.numpyro.normals import Form, Normals
from mdjax.numpyro.posterior import ORIGIN, Origin
from mdjax.numpyro.sites import Layout, Site, build, lay_out
from mdjax.parameters.description import Numbers, Values
from mdjax.transforms import Transform
from mdjax.transforms.wrappers import Accelerated

# Standard deviations: of a log rate, of the log of a positive parameter, of the effect of one
# standard deviation of a covariate, and of a gate's logit at the mean of the covariates.
_RATE, _POSITIVE, _SLOPE, _INTERCEPT = 2.0, 1.5, 2.0, 2.0

# The quantiles that `Transform._guess` takes, of a standard exponential law less its extremes.
_QUANTILES = -np.log1p(-np.array([0.01, 0.1, 0.5, 0.9, 0.99]))
_LOG_SCALES = np.arange(-50.0, 51.0)


class _Data(NamedTuple):
    """All that the priors know of the data."""

    scale: Array
    covariates: Array


def sample_model(
    name: str,
    template: AnyModel,
    *,
    scale: ArrayLike = 1.0,
    covariates: ArrayLike | None = None,
    ordered: bool = False,
    fixed: Fixed = None,
) -> AnyModel:
    """Draw a model like ``template``, with a weakly informative prior on each free parameter.

    The log rate of each phase is ``Normal(m, 2)``, with ``m`` such that the chain ends near
    ``scale``. Probability vectors are Dirichlet, positive parameters log-normal, and a coefficient
    is ``Normal(0, 2 / spread)`` for the standard deviation of its covariate. Sites are named
    ``"name.parameter"`` and hold values in the units of the data, so ``scale`` and ``covariates``
    shape the prior but never the meaning of a draw. Inside a plate the result has batch axes.

    Args:
        name: The prefix of the sites.
        template: A concrete model of any family. Its zeros and ties are kept, as by `mdjax.fit`.
        scale: A typical size of ``y``, such as its mean; a number, or one for each variable.
        covariates: For a regression, shape ``(n, h)``. Only their means and spreads are used.
            Without them, the template's coefficients are taken to be for standardised ones.
        ordered: Keep the rates in order, which makes a ``"coxian"``, ``"gerlang"`` or
            ``"hyperexponential"`` model identifiable and loses none of its laws.
        fixed: Parameters that keep the template's values, as for `mdjax.fit`.

    Examples:
        >>> import numpyro
        >>> from mdjax.numpyro import sample_model
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     model = sample_model("ph", md.PH.init(3, "coxian"), scale=100.0, ordered=True)
        >>> model.alpha.tolist(), bool(model.S[0, 0] < model.S[1, 1] < model.S[2, 2])
        ([1.0, 0.0, 0.0], True)
    """
    if not isinstance(name, str):
        raise TypeError(f'name must be text, as in sample_model("ph", template), got {name!r:.80}')
    check_model(template, "template")
    x = _read_covariates(template, covariates)
    layout = lay_out(template, fixed, None if x is None else x.shape[1])
    data = _Data(_read_scale(template, scale), _standard(layout) if x is None else as_float(x))
    order = find_order(layout) if ordered else None

    draws: dict[str, Array] = {}
    # The centre of each role depends on the draws of those before it.
    for role in ("numbers", "intercepts", "paces", "shares"):
        earlier = {site.name: draws[site.name] for site in layout.sites if site.name in draws}
        for site in (site for site in layout.sites if site.role == role):
            p = layout.parameters[site.parameter]
            form: Form = "positive" if p.kind == "positive" else "real"
            if role == "shares":
                prior: Any = dist.Dirichlet(_concentration(p).ravel()[site.places])
                prior = prior.to_event(len(site.shape) - 1)
            elif role == "paces":
                centre = _pace(layout, site, _visits(p, site), data, earlier)
                prior = Normals(centre, _RATE, order.form if order else form, site.shape)
            else:
                prior = Normals(*_numbers(layout, site, data, earlier), form, site.shape)
            infer = {ORIGIN: Origin(name, layout, site, order)}
            draws[site.name] = as_float(numpyro.sample(f"{name}.{site.name}", prior, infer=infer))

    model, values = build(layout, draws)
    _record(name, layout, values)
    return model


def _record(name: str, layout: Layout, values: Values) -> None:
    """Deterministic sites for the matrices, and whatever else is made of several sites.

    They also make NumPyro map each draw back through the model, which it must: the bijection of
    the rates moves with the other parameters.
    """
    for key, p in layout.parameters.items():
        if isinstance(p, Numbers):
            if p.kind == "logits" and p.free.any():
                numpyro.deterministic(f"{name}.{key}", values[key])
            continue
        value = values[key][..., 0, :] if p.kind == "start" else values[key]
        for label, part in zip(p.columns, (np.s_[: p.split], np.s_[p.split :]), strict=True):
            if label and (p.free[:, part].any() or (label == key and p.kind != "start")):
                column = label == "atom" or label.startswith("exit_vector")
                numpyro.deterministic(f"{name}.{label}", value[..., p.split if column else part])


@compiled
def _numbers(layout: Layout, site: Site, data: _Data, earlier: Values) -> tuple[Array, Array]:
    """The centre and the standard deviation of a site that holds plain numbers."""
    p = layout.parameters[site.parameter]
    if site.role == "intercepts":
        rows, middle = site.places // p.value.shape[1], data.covariates.mean(0)
        centre = layout.over_batch(
            lambda values: -jnp.sum(values[site.parameter][rows, 1:] * middle, -1), earlier
        )
        return centre, as_float(_INTERCEPT)
    if p.kind in ("slopes", "logits"):
        x = data.covariates
        spread = jnp.where((x == x[0]).all(0), 1, x.std(0))
        columns = site.places % p.value.shape[-1] - (p.kind == "logits")
        return jnp.zeros(site.shape, spread.dtype), _SLOPE / spread[columns]
    scaled = layout.template._map_transforms(lambda j, t: _at_scale(t, data.scale[j]))
    guess: Any = scaled._parameters()[site.parameter]
    centre = as_float(guess.value).ravel()[site.places]
    if p.kind == "positive":
        return jnp.log(centre), as_float(_POSITIVE)
    return centre, jnp.broadcast_to(guess.unit, p.value.shape).ravel()[site.places]


def _at_scale(transform: Transform, scale: Array) -> Transform:
    """The transform with positive parameters that suit exponential data of this mean."""
    # A guess needs concrete quantiles, and the scale may be traced.
    guesses = [transform._guess(np.exp(size) * _QUANTILES, None) for size in _LOG_SCALES]
    if guesses[0] is None:
        return transform
    changes = {}
    for field in transform.positive:
        logs = np.log([getattr(guess, field) for guess in guesses])
        changes[field] = jnp.exp(jnp.interp(jnp.log(scale), as_float(_LOG_SCALES), as_float(logs)))
    return replace(transform, **changes)


@compiled
def _pace(layout: Layout, site: Site, visits: np.ndarray, data: _Data, earlier: Values) -> Array:
    """The log rate at which a chain ends in the time that it runs for in a typical row."""
    variable = layout.parameters[site.parameter].variable  # type: ignore[union-attr]
    # A transform of the whole line has a location of its own, which sets the unit of time.
    y = jnp.where(np.array(layout.template._support.signed), 1, data.scale)

    def centre(values: Values) -> Array:
        model = layout.template._with(values)
        model = model._map_transforms(
            lambda _, t: Accelerated(None, as_float(0)) if t.signed else t
        )
        time = model._typical_time(y, data.covariates.mean(0))[variable]
        usable = (time > 0) & (time < jnp.inf)
        return jnp.log(visits) - bounded_logs(jnp.log(jnp.where(usable, time, 1)))

    return layout.over_batch(centre, earlier)


def _concentration(p: Any) -> np.ndarray:
    """Dirichlet parameters: one, but in a series such that every exit is equally likely."""
    ways = (p.value > 0).astype(float)
    if p.kind in ("rates", "steps"):
        n = len(ways)
        np.fill_diagonal(ways, 0)
        if (ways[:, :n] == np.eye(n, k=1)).all():
            exits = ways[:, n:].sum(1)
            ways[np.arange(n - 1), np.arange(1, n)] = np.cumsum(exits[::-1])[::-1][1:]
    return ways


def _visits(p: Any, site: Site) -> np.ndarray:
    """For each phase of a site, the most phases that a path through it is expected to visit."""
    ways, n = _concentration(p), len(p.value)
    visits = np.linalg.inv(np.eye(n) - ways[:, :n] / ways.sum(1, keepdims=True))
    lengths = np.where(visits > 1e-12, visits.sum(1, keepdims=True), 0).max(0)
    return lengths[site.places // p.value.shape[1]]


def _read_scale(template: Any, scale: ArrayLike) -> Array:
    value, variables = numbers("scale", scale), template._support.variables or 1
    if value.shape not in ((), (variables,)):
        raise ValueError(
            f"scale has shape {value.shape}, but it must be one number, or one for each of the "
            f"model's variables, of which there are {variables}; pass y.mean(0)"
        )
    if not is_traced(value) and (bad := ~((value > 0) & (value < np.inf))).any():
        raise ValueError(
            f"{entry('scale', value, bad)}, but it must be positive and finite; pass the mean of "
            "the finite values of y, or their standard deviation if they can be negative"
        )
    return jnp.broadcast_to(as_float(value), (variables,))


def _read_covariates(template: Any, covariates: ArrayLike | None) -> Any:
    if covariates is None:
        return None
    if not template._support.regression:
        raise ValueError("covariates were given, but template is not a regression model")
    x = covariate_matrix(covariates).values
    if x.size == 0:
        raise ValueError(f"covariates is empty (shape {x.shape}); pass those of the rows to fit")
    return x


def _standard(layout: Layout) -> Array:
    """Two rows that stand for covariates of mean zero and spread one."""
    widths = [
        p.value.shape[-1] - (p.kind == "logits")
        for p in layout.parameters.values()
        if p.kind in ("slopes", "logits")
    ]
    return as_float(np.outer([-1, 1], np.ones(max(widths, default=0))))
