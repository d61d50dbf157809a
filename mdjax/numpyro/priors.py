"""Weakly informative priors on the free parameters of any model."""

import warnings
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, entry, is_traced, numbers
from mdjax.data.checks import check_takes_offset, covariate_matrix
from mdjax.models.base.free_parameters import Fixed
from mdjax.models.base.model import AnyModel, check_model
from mdjax.numpyro import centres
from mdjax.numpyro.canonical import Order, find_order
from mdjax.numpyro.centred import SUFFIX, Centred, unpacked
from mdjax.numpyro.claims import claim_on, point_guides, replays_a_guide
from mdjax.numpyro.normals import Form, Normals
from mdjax.numpyro.posterior import ORIGIN, Origin, median_by_name
from mdjax.numpyro.sites import Layout, Site, build, lay_out
from mdjax.parameters.description import Numbers, Values

# The standard deviation of a log rate, and of a gate's logit at the mean of the covariates.
_SPREAD = 2.0
# In standard deviations of a covariate.
_FAR = 2.5


def sample_model(
    name: str,
    template: AnyModel,
    *,
    scale: ArrayLike = 1.0,
    covariates: ArrayLike | None = None,
    ordered: bool = False,
    fixed: Fixed = None,
    offset: ArrayLike | None = None,
) -> AnyModel:
    """Draw a model like ``template``, with a weakly informative prior on each free parameter.

    The log rate of each phase is ``Normal(m, 2)``, with ``m`` such that the chain ends near
    ``scale``. Probability vectors are Dirichlet, positive parameters log-normal, and a coefficient
    is ``Normal(0, 2 / spread)`` for the standard deviation of its covariate. Sites are named
    ``"name.parameter"`` and hold values in the units of the data, so ``scale`` and ``covariates``
    shape the prior but never the meaning of a draw. Inside a plate the result has batch axes.
    Where other parameters move the centre of a site, samplers see it as ``"name.site.centred"``.

    Args:
        name: The prefix of the sites.
        template: A concrete model of any family. Its zeros and ties are kept, as by `mdjax.fit`.
        scale: A typical size of ``y``, such as its mean; a number, or one for each variable.
        covariates: For a regression, shape ``(n, h)``. Only their means and spreads are used.
            Without them, the template's coefficients are taken to be for standardised ones.
        ordered: Keep the rates in order, which makes a ``"coxian"``, ``"gerlang"`` or
            ``"hyperexponential"`` model identifiable and loses none of its laws.
        fixed: Parameters that keep the template's values, as for `mdjax.fit`.
        offset: The offsets that the model will be `given`. Only their mean is used.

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
    _warn_of_far_chances(layout, x)
    order = find_order(layout) if ordered else None
    scale, x = _read_scale(template, scale), _standard(layout) if x is None else x
    data = scale, x, _read_offset(template, offset)
    if is_traced(data) and replays_a_guide():
        data = _as_data(tuple(map(as_float, data)))
    with _untraced(data):
        scale, x, offset = map(as_float, data)
        row = centres.typical_row(layout, scale, x, offset)
        priors = {site: _fixed_prior(layout, site, order, x, row) for site in layout.sites}

    draws: dict[str, Array] = {}
    for role in ("numbers", "intercepts", "paces", "shares"):
        for site in (site for site in layout.sites if site.role == role):
            origin, prior = Origin(name, layout, site, order), priors[site]
            if isinstance(prior, Centred):
                draws[site.name] = _sample_centred(origin, priors, draws)
            else:
                draws[site.name] = _sample(origin, prior)

    model, values = build(layout, draws)
    _record(name, layout, values)
    return model


def _warn_of_far_chances(layout: Layout, x: Any) -> None:
    """The prior of a cure fraction or of causes holds at the template's centre."""
    if x is None or is_traced(x):
        return
    for p in layout.parameters.values():
        if isinstance(p, Numbers) and p.tilts is not None:
            center = layout.template._anchors()[p.tilts]
            distance = np.abs(x.mean(0) - np.asarray(0 if center is None else center))
            if ((distance > _FAR * x.std(0)) & np.atleast_2d(p.free).any(0)).any():
                warnings.warn(
                    f"the prior of {p.tilts!r} holds far from these covariates, where it then "
                    "lies at 0 or 1; give that layer of the template center=x.mean(0)",
                    stacklevel=3,
                )


def _untraced(*data: Any) -> Any:
    """Samplers keep the bijections of their first trace, which had best hold no tracers."""
    return nullcontext() if is_traced(*data) else jax.core.eval_context()


def _fixed_prior(layout: Layout, site: Site, order: Order | None, x: Array, row: Array) -> Any:
    """The law of a site or, if other sites move its centre, of its distance from that."""
    p = layout.parameters[site.parameter]
    if site.role == "shares":
        prior = dist.Dirichlet(centres.concentration(p).ravel()[site.places])
        return prior.to_event(len(site.shape) - 1)
    form: Form = "positive" if p.kind == "positive" else "real"
    if site.role == "numbers":
        return Normals(*centres.of_numbers(layout, site, row, x), form, site.shape)
    form = order.form if order and site.role == "paces" else form
    if centres.moves(layout, site, row):
        return Centred(Normals(as_float(np.zeros(site.shape)), _SPREAD, form, site.shape), row)
    return Normals(centres.centre(layout, site, row, {}), _SPREAD, form, site.shape)


def _sample(origin: Origin, prior: Any, suffix: str = "") -> Array:
    return as_float(numpyro.sample(origin.key + suffix, prior, infer={ORIGIN: origin}))


def _sample_centred(origin: Origin, priors: dict[Site, Any], draws: Values) -> Array:
    """Draw a site by way of its distance from its centre, unless the program needs it by name."""
    layout, site = origin.layout, origin.site
    prior = priors[site].at(centres.centre(layout, site, priors[site].row, draws))
    movers = {s.name: law.stretch for s, law in priors.items() if s.role == "numbers"}
    claim = claim_on(origin.key, prior.uncentred(), [f"{origin.name}.{key}" for key in movers])
    if claim.anew:
        return _sample(origin, prior.uncentred())
    if claim.taken:
        with _untraced(prior.row):
            medians = {key: s.value(jnp.zeros_like(s.loc)) for key, s in movers.items()}
            own = prior.uncentred(centres.centre(layout, site, prior.row, medians))
        return _sample(origin, own)
    for guide in point_guides():
        guide.median = partial(median_by_name, guide)  # type: ignore[method-assign]
    with ExitStack() as stack:
        if claim.start is not None:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*skipping initialization")
            start = {origin.key + SUFFIX: prior.packed(as_float(claim.start))}
            stack.enter_context(numpyro.handlers.substitute(data=start))
        draw = _sample(origin, prior, SUFFIX)
    return as_float(numpyro.deterministic(origin.key, unpacked(layout, site, draw, draws)))


@jax.custom_jvp
def _as_data(data: Any) -> Any:
    """The identity, which warns if anything that is being learned flows through it."""
    return data


@_as_data.defjvp
def _warn_of_learned_data(primals: tuple, tangents: tuple) -> tuple:
    warnings.warn(
        "the scale, covariates or offset of sample_model depend on another site, but an autoguide "
        "holds them at their first values, so its draws will be wrong; pass fixed numbers, such "
        "as the mean of y and the complete rows of the covariates",
        stacklevel=2,
    )
    return primals[0], tangents[0]


def _record(name: str, layout: Layout, values: Values) -> None:
    """Deterministic sites for the matrices, and whatever else is made of several sites."""
    for key, p in layout.parameters.items():
        if isinstance(p, Numbers):
            if p.kind == "logits" and p.free.any():
                numpyro.deterministic(f"{name}.{key}", values[key])
            continue
        value = values[key][..., 0, :] if p.kind == "start" else values[key]
        for label, part in zip(p.columns, (np.s_[: p.split], np.s_[p.split :]), strict=True):
            if label and (p.free[:, part].any() or (label == key and p.kind != "start")):
                column = label == "atom" or label.startswith("exit_vector")
                found = value[..., p.split if column else part]
                single = p.kind == "shares" and p.value.shape == (1, 2) and p.split == 1
                numpyro.deterministic(f"{name}.{label}", found[..., 0, 0] if single else found)


def _read_scale(template: Any, scale: ArrayLike) -> Any:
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
    return (jnp if is_traced(value) else np).broadcast_to(value, (variables,))


def _read_covariates(template: Any, covariates: ArrayLike | None) -> Any:
    if covariates is None:
        return None
    if not template._support.regression:
        raise ValueError("covariates were given, but template is not a regression model")
    x = covariate_matrix(covariates).values
    if x.size == 0:
        raise ValueError(f"covariates is empty (shape {x.shape}); pass those of the rows to fit")
    return x


def _read_offset(template: Any, offset: ArrayLike | None) -> Any:
    if offset is None:
        return np.zeros(1)
    check_takes_offset(template._support)
    value = numbers("offset", offset).reshape(-1)
    if value.size == 0 or not (is_traced(value) or np.isfinite(value).all()):
        raise ValueError("offset is empty or not finite; pass that of the rows to fit")
    return value


def _standard(layout: Layout) -> np.ndarray:
    """Two rows that stand for covariates of mean zero and spread one."""
    return np.outer([-1.0, 1.0], np.ones(layout.covariates))
