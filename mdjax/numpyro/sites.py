"""The free parameters of a template as sample sites, and the way between the two."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import as_float, compiled, is_traced, replace
from mdjax.models.base.free_parameters import Fixed, free_parameters
from mdjax.models.base.model import Model, check_model
from mdjax.numpyro.constraints import safe_rates
from mdjax.parameters.description import Numbers, Parameters, Rows, Values, keeping_signs

# A fit often ends on the boundary, which is infinitely far away for a sampler.
LEAST_SHARE = 1e-4


class Site(NamedTuple):
    """A sample site, which fills some entries of one parameter.

    Attributes:
        name: What follows the model's name and a dot.
        parameter: A key of the model's `_parameters`.
        role: ``"numbers"`` and ``"intercepts"`` are entries as they are. ``"paces"`` are the
            logarithms of the rates, or of the odds, at which phases are left. ``"shares"`` are
            probability vectors.
        shape: The shape of its value.
        entries: The flat indices of its entries; for paces, those of the diagonal.
    """

    name: str
    parameter: str
    role: Literal["numbers", "intercepts", "paces", "shares"]
    shape: tuple[int, ...]
    entries: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        return np.reshape(self.entries, self.shape)


class Layout(eqx.Module):
    """A template, its parameters, and the sites that stand for the free ones."""

    template: Model
    parameters: Parameters
    sites: tuple[Site, ...] = eqx.field(static=True)

    @property
    def covariates(self) -> int:
        """How many covariates the slopes are for."""
        slopes = (p for p in self.parameters.values() if p.kind in ("slopes", "logits"))
        return max((p.value.shape[-1] - (p.kind == "logits") for p in slopes), default=0)

    @property
    def row_size(self) -> int:
        """The length of the typical row: the variables, the covariates and any offset."""
        support = self.template._support
        return (support.variables or 1) + self.covariates + support.offset

    def values(self, draws: Mapping[str, Array]) -> Values:
        """The parameters at one value of each site. Those with no draw keep the template's."""
        values = {}
        for key, p in self.parameters.items():
            p = replace(p, value=as_float(p.value))
            own = [(s, draws[s.name]) for s in self.sites if s.parameter == key and s.name in draws]
            if isinstance(p, Rows) and own:
                values[key] = p.from_weights(_weights(p, own))
                continue
            flat = p.value.ravel()
            for site, draw in own:
                flat = flat.at[site.places].set(draw)
            values[key] = flat.reshape(p.value.shape)
        return values

    def over_batch(
        self, function: Callable[..., Any], draws: Mapping[str, Array], *vectors: Array
    ) -> Any:
        """``function(values, *vectors)`` for each of a batch, whose leading axes broadcast."""
        shapes = {site.name: site.shape for site in self.sites}
        batch = jnp.broadcast_shapes(
            *(x.shape[: x.ndim - len(shapes[name])] for name, x in draws.items()),
            *(x.shape[:-1] for x in vectors),
        )

        def mapped(draws: Mapping[str, Array], *vectors: Array) -> Any:
            return function(self.values(draws), *vectors)

        for _ in batch:
            mapped = eqx.filter_vmap(mapped)
        return mapped(
            {k: jnp.broadcast_to(x, batch + shapes[k]) for k, x in draws.items()},
            *(jnp.broadcast_to(x, batch + x.shape[-1:]) for x in vectors),
        )


def lay_out(template: Any, fixed: Fixed, covariates: int | None) -> Layout:
    """The layout of a template, given the number of covariates if that is known."""
    check_model(template, "template")
    if is_traced(template):
        raise TypeError(
            "template is traced, but its zeros must be known, as they decide what is free; build "
            "it from constants with no key, and keep it out of arguments that are compiled"
        )
    if covariates is not None:
        with jax.core.eval_context():
            template = template._for_covariates(covariates)
    elif template._support.regression and _lacks_coefficients(template):
        raise ValueError(
            "template has no coefficients yet; pass covariates= to sample_model, or give it "
            "coefficients of the right shape"
        )
    parameters = keeping_signs(free_parameters(template, fixed))
    sites = (
        site
        for key, p in parameters.items()
        for site in (_of_rows(key, p) if isinstance(p, Rows) else _of_numbers(key, p))
        if site.entries
    )
    return Layout(template, parameters, tuple(sites))


@compiled
def build(layout: Layout, draws: dict[str, Array]) -> tuple[Any, Values]:
    """The model at the values of all sites, with their batch axes, and its parameters."""
    return layout.over_batch(lambda values: (layout.template._with(values), values), draws)


def value_at(site: Site, p: Rows | Numbers, value: np.ndarray) -> np.ndarray:
    """The value of a site when its parameter is ``value``, moved just off any boundary."""
    entries = value.ravel()[site.places]
    if isinstance(p, Numbers):
        return entries
    tiny = float(np.finfo(jnp.result_type(float)).tiny) ** 0.4
    if site.role == "shares":
        entries = np.maximum(entries, tiny)
        entries = np.maximum(entries / entries.sum(-1, keepdims=True), LEAST_SHARE)
        return entries / entries.sum(-1, keepdims=True)
    ways_out = np.where(p.free & ~_stays(p), value, 0).sum(1)
    leaving = np.maximum(ways_out[site.places // value.shape[1]], tiny)
    if p.kind == "rates":
        return np.log(leaving)
    return np.log(leaving / np.maximum(entries, LEAST_SHARE * leaving))


def _lacks_coefficients(template: Model) -> bool:
    try:
        eqx.filter_eval_shape(type(template)._parameters, template)
    except ValueError:
        return True
    return False


def _stays(p: Rows) -> np.ndarray:
    """The diagonal of a chain."""
    return np.eye(len(p.value), p.value.shape[1], dtype=bool)


def _site(name: str, key: str, role: Any, places: np.ndarray) -> Site:
    return Site(name, key, role, places.shape, tuple(places.ravel().tolist()))


def _of_numbers(key: str, p: Numbers) -> Iterator[Site]:
    index = np.arange(p.value.size).reshape(p.value.shape)
    parts = [(key, "numbers", index)]
    if p.kind == "logits":
        parts = [(f"{key}.slopes", "numbers", index[:, 1:])]
        parts += [(f"{key}.intercepts", "intercepts", index[:, 0])]
    for name, role, places in parts:
        free = np.asarray(p.free).ravel()[places]
        whole = free.all()
        yield _site(name if whole else f"{name}.free", key, role, places if whole else places[free])


def _of_rows(key: str, p: Rows) -> Iterator[Site]:
    index = np.arange(p.value.size).reshape(p.value.shape)
    # A row that is tied to an earlier one has no coordinates of its own.
    free = np.asarray(p.free) & p.coordinates().any(1, keepdims=True)
    if p.kind in ("rates", "steps"):
        stays = _stays(p)
        paced = free.any(1) & ~np.asarray(p.closed)[:, 0] if p.kind == "rates" else free[stays]
        name = "log_rates" if p.kind == "rates" else "log_odds"
        yield _site(f"{key}.{name}", key, "paces", index[stays][paced])
        free = free & ~stays
    counts = free.sum(1)
    sizes = np.unique(counts[counts > 1])
    for size in sizes:
        places = index[free & (counts == size)[:, None]]
        name = f"{key}.shares" if len(sizes) == 1 else f"{key}.shares_of_{size}"
        yield _site(name, key, "shares", places if p.kind == "start" else places.reshape(-1, size))


def _weights(p: Rows, draws: list[tuple[Site, Array]]) -> Array:
    """What `Rows.from_weights` takes: the shares of each row, times its pace."""
    shape = p.value.shape
    shares, paces = jnp.ones(p.value.size, p.value.dtype), jnp.ones(shape[0], p.value.dtype)
    for site, draw in draws:
        if site.role == "shares":
            shares = shares.at[site.places].set(draw)
        else:
            paces = paces.at[site.places // shape[1]].set(safe_rates(draw))
    stays = _stays(p) & (p.kind == "steps")
    return shares.reshape(shape) * jnp.where(stays, 1, paces[:, None])
