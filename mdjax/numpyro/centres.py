"""Where the prior of each site lies, given the data and the sites before it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.ops.provenance import eval_provenance

from mdjax._arrays import as_float, compiled, replace
from mdjax.numpyro.constraints import bounded_logs
from mdjax.numpyro.sites import Layout, Site
from mdjax.parameters.description import Numbers, Values
from mdjax.parameters.support import Design
from mdjax.transforms import Transform
from mdjax.transforms.wrappers import Accelerated

# Standard deviations: of the log of a positive parameter, and of the effect of one standard
# deviation of a covariate.
_POSITIVE, _SLOPE = 1.5, 2.0

# The quantiles that `Transform._guess` takes, of a standard exponential law less its extremes.
_QUANTILES = -np.log1p(-np.array([0.01, 0.1, 0.5, 0.9, 0.99]))
_LOG_SCALES = np.arange(-50.0, 51.0)


@compiled
def of_numbers(layout: Layout, site: Site, row: Array, x: Array) -> tuple[Array, Array]:
    """The centre and the standard deviation of a site that holds plain numbers."""
    p = layout.parameters[site.parameter]
    scaled = layout.template._map_transforms(lambda j, t: _at_scale(t, row[j]))
    guess: Any = scaled._parameters()[site.parameter]
    unit = jnp.broadcast_to(guess.unit, p.value.shape).ravel()[site.places]
    if p.kind in ("slopes", "logits"):
        spread = jnp.where((x == x[0]).all(0), 1, x.std(0))
        columns = site.places % p.value.shape[-1] - (p.kind == "logits")
        return jnp.zeros(site.shape, spread.dtype), _SLOPE * unit / spread[columns]
    middle = as_float(guess.value).ravel()[site.places]
    middle = 0 * middle if isinstance(p, Numbers) and p.sized else middle
    return (jnp.log(middle), as_float(_POSITIVE)) if p.kind == "positive" else (middle, unit)


@compiled
def typical_row(layout: Layout, scale: Array, x: Array, offset: Array) -> Array:
    """What `_typical_time` takes: each variable's scale, the covariates' means and the offset's."""
    template, offset = layout.template, offset.mean(keepdims=True)
    # As a ratio, since counts are also moved off zero, which their mean has no need of.
    scale = scale * (template._base_values(1.0, offset) / template._base_values(1.0, None))
    return jnp.concatenate([scale, x.mean(0)[: layout.covariates], offset])[: layout.row_size]


def centre(layout: Layout, site: Site, row: Array, draws: Values) -> Array:
    """The centre of a site of paces or intercepts, which the sites of plain numbers may move."""
    return _centre(layout, site, _visits(layout, site), row, _plain(layout, draws))


def moves(layout: Layout, site: Site, row: Array) -> bool:
    """Whether the `centre` of a site depends on another site."""
    plain = any(s.role == "numbers" for s in layout.sites)
    return plain and _moves(layout, site, _visits(layout, site), row)


@compiled
def _moves(layout: Layout, site: Site, visits: np.ndarray, row: Array) -> bool:
    draws = _plain(layout, {s.name: jnp.ones(s.shape) for s in layout.sites})
    return bool(
        eval_provenance(lambda draws: _centre(layout, site, visits, row, draws), draws=draws)
    )


def _plain(layout: Layout, draws: dict[str, Any]) -> Values:
    return {s.name: draws[s.name] for s in layout.sites if s.role == "numbers" and s.name in draws}


@compiled
def _centre(layout: Layout, site: Site, visits: np.ndarray, row: Array, draws: Values) -> Array:
    p: Any = layout.parameters[site.parameter]
    signed = np.array(layout.template._support.signed)
    means = slice(len(signed), len(signed) + layout.covariates)

    def intercept(values: Values, row: Array) -> Array:
        """The one at which the logit of the typical row is zero."""
        slopes = values[site.parameter][site.places // p.value.shape[1], 1:]
        return -jnp.sum(slopes * row[means], -1)

    def pace(values: Values, row: Array) -> Array:
        """The log rate at which a chain ends in the time that it runs for in the typical row."""
        # A transform of the whole line has a location of its own, which sets the unit of time.
        y = jnp.where(signed, 1, row[: len(signed)])
        model = layout.template._with(values)
        model = model._map_transforms(
            lambda _, t: Accelerated(None, as_float(0)) if t.signed else t
        )
        design = Design(row[means], row[-1] if model._support.offset else None)
        time = model._typical_time(y, design)[p.variable]
        usable = (time > 0) & (time < jnp.inf)
        return jnp.log(visits) - bounded_logs(jnp.log(jnp.where(usable, time, 1)))

    return layout.over_batch(pace if site.role == "paces" else intercept, draws, row)


def _at_scale(transform: Transform, scale: Array) -> Transform:
    """The transform with positive parameters that suit exponential data of this mean."""
    # A guess needs concrete quantiles, and the scale may be traced.
    guesses = [transform._guess(np.exp(size) * _QUANTILES, None) for size in _LOG_SCALES]
    if guesses[0] is None:
        return transform
    changes = {}
    for field in transform.positive + transform._sized:
        logs = np.log([getattr(guess, field) for guess in guesses])
        changes[field] = jnp.exp(jnp.interp(jnp.log(scale), as_float(_LOG_SCALES), as_float(logs)))
    return replace(transform, **changes)


def concentration(p: Any) -> np.ndarray:
    """Dirichlet parameters: one, but in a series such that every exit is equally likely."""
    ways = (p.value > 0).astype(float)
    if p.kind in ("rates", "steps"):
        n = len(ways)
        np.fill_diagonal(ways, 0)
        if (ways[:, :n] == np.eye(n, k=1)).all():
            exits = ways[:, n:].sum(1)
            ways[np.arange(n - 1), np.arange(1, n)] = np.cumsum(exits[::-1])[::-1][1:]
    return ways


def _visits(layout: Layout, site: Site) -> np.ndarray:
    """For each phase of a site, the most phases that a path through it is expected to visit."""
    if site.role != "paces":
        return np.ones(site.shape)
    p = layout.parameters[site.parameter]
    ways, n = concentration(p), len(p.value)
    visits = np.linalg.inv(np.eye(n) - ways[:, :n] / ways.sum(1, keepdims=True))
    lengths = np.where(visits > 1e-12, visits.sum(1, keepdims=True), 0).max(0)
    return lengths[site.places // p.value.shape[1]]
