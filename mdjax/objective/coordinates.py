"""The coordinates in which every algorithm moves a model.

- A row of probabilities is a direction: its entries are the squares of its coordinates, scaled to
  their sum. Optima lie on the boundary, which square roots reach and logarithms do not.
- A row of rates is such a direction, with the logarithm of its total on the diagonal.
- Rates are measured against the time that a typical row of data runs for. The coordinates then
  have no unit, and moving a transform or a coefficient does not drag the rates along.
- Coefficients are those of whitened covariates.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import dot, is_traced, replace
from mdjax.models.base.model import Model
from mdjax.objective.data_moments import Summary
from mdjax.parameters.description import Numbers, Parameters, Rows, Values

Point = Float[Array, " coordinates"]


class Statistics(NamedTuple):
    """What an E-step yields, for each block of rows: expected events, and the exposure to them."""

    counts: Values
    exposure: Values


class Space(eqx.Module):
    """The models of one family and structure, as the points of a real vector space.

    Attributes:
        shown: The anchors of the user's own model, if the template has others.
        bases: For coefficients, the matrix that takes coordinates to them, and its inverse.
    """

    template: Model
    parameters: Parameters
    summary: Summary
    shown: dict[str, Any] | None
    bases: dict[str, Any]

    def __init__(
        self, template: Model, parameters: Parameters, summary: Summary, shown: Any = None
    ) -> None:
        self.template, self.parameters, self.summary = template, parameters, summary
        self.shown = shown
        self.bases = {
            name: _basis(p, summary)
            for name, p in parameters.items()
            if isinstance(p, Numbers) and p.kind in ("slopes", "logits")
        }

    @property
    def slices(self) -> dict[str, slice]:
        names = sorted(self.parameters)
        ends = np.cumsum([self.parameters[name].value.size for name in names]).tolist()
        return dict(zip(names, map(slice, [0, *ends], ends), strict=False))

    def split(self, x: Any) -> dict[str, Any]:
        """The coordinates of each parameter. Those of a NumPy vector are views into it."""
        return {k: x[at].reshape(self.parameters[k].value.shape) for k, at in self.slices.items()}

    def join(self, parts: dict[str, Any]) -> Point:
        shapes = {name: self.parameters[name].value.shape for name in self.slices}
        return jnp.concatenate([jnp.broadcast_to(parts[k], s).ravel() for k, s in shapes.items()])

    @property
    def counted(self) -> dict[str, Rows]:
        """The parameters that have an M-step in closed form."""
        items = self.parameters.items()
        return {k: p for k, p in items if isinstance(p, Rows) and p.counts}

    def values(self, x: Point) -> Values:
        """Each parameter's value, with rates still in units of the typical time."""
        values = {}
        for name, part in self.split(x).items():
            p = self.parameters[name]
            values[name] = _rows(p, part) if isinstance(p, Rows) else self._numbers(name, p, part)
        return values

    def build(self, values: Values) -> Model:
        times = self.time_units(self.template._with(values))
        return self.template._with(
            {k: v / times[k] if k in times else v for k, v in values.items()}
        )

    def model(self, x: Point) -> Model:
        return self.build(self.values(x))

    def as_given(self, model: Model) -> Model:
        """A model of this space in the form that the user knows, for penalties and reports."""
        return model if self.shown is None else model._with_anchors(self.shown)

    def point(self, model: Model) -> Point:
        """The coordinates of a model of this space."""
        times, parts = self.time_units(model), {}
        for name, given in model._parameters().items():
            p = self.parameters[name]
            if isinstance(p, Rows):
                parts[name] = _directions(p, given.value * times.get(name, 1))
            elif p.kind in ("slopes", "logits"):
                parts[name] = dot(given.value / p.unit, self.bases[name][1])
            elif p.sized:
                parts[name] = jnp.arcsinh(given.value / p.unit)
            else:
                parts[name] = jnp.log(given.value) if p.kind == "positive" else given.value / p.unit
        return self.join(parts)

    def statistics(self, values: Values, gradient: Values) -> Statistics:
        """The E-step, from the gradient of the log-likelihood with every entry independent."""
        counts, exposure = {}, {}
        for name, p in self.counted.items():
            counts[name] = jnp.where(p.diagonal, 0, values[name] * gradient[name])
            source = jnp.where(p.diagonal, gradient[name], 0) if p.kind == "rates" else counts[name]
            exposure[name] = source.sum(1, keepdims=True)
        return Statistics(counts, exposure)

    def no_statistics(self, x: Point) -> Statistics:
        """An E-step that has seen nothing."""
        values = self.values(x)
        return jax.tree.map(jnp.zeros_like, self.statistics(values, values))

    def maximise(self, x: Point, statistics: Statistics) -> Point:
        """The M-step: events divided by exposure. A phase that is never visited stays as it is."""
        parts = self.split(x)
        for name, p in self.counted.items():
            weights = p.ratios(statistics.counts[name], statistics.exposure[name])
            total = weights.sum(1, keepdims=True)
            visited = (total > 0) & (total < jnp.inf)
            parts[name] = jnp.where(visited, _directions(p, weights), parts[name])
        return self.join(parts)

    def em_point(self, x: Point, statistics: Statistics, push: Point) -> Point:
        """The M-step where there is one, and elsewhere ``push``, shortened to at most one."""
        pushed = self.join({name: name not in self.counted for name in self.parameters})
        push /= jnp.maximum(1, jnp.max(jnp.abs(push) * pushed))
        return jnp.where(pushed, x + push, self.maximise(x, statistics))

    def metric(self, x: Point, statistics: Statistics) -> Point:
        """The inverse curvature that each coordinate would have if the paths were observed.

        A gradient step in this metric is an EM step to first order.
        """
        parts, weight = self.split(x), self.summary.weight
        metric = {}
        for name, p in self.parameters.items():
            if isinstance(p, Numbers):
                metric[name] = p.free * (1 + len(p.value) if p.kind == "logits" else 1) / weight
                continue
            visits: Any = weight
            if name in statistics.counts:
                events = p.tied_sum(jnp.abs(statistics.counts[name])).sum(1, keepdims=True)
                visits = jnp.maximum(events, weight / 200)
            radius = jnp.sum(jnp.where(p.free, parts[name] ** 2, 0), 1, keepdims=True)
            metric[name] = jnp.where(p.diagonal, ~p.closed, p.free * radius / 4) / visits
        return self.join(metric)

    def time_units(self, model: Model) -> Values:
        """The unit of time of each block of rates. A block with held entries keeps the user's."""
        typical = model._typical_time(self.summary.typical, self.summary.design)
        return {
            name: jnp.where(p.floating, typical[p.variable], 1)
            for name, p in self.counted.items()
            if p.kind == "rates"
        }

    def _numbers(self, name: str, p: Numbers, x: Array) -> Array:
        if name in self.bases:
            value = dot(x, self.bases[name][0]) * p.unit
        elif p.sized:
            value = jnp.sinh(x) * p.unit
        else:
            value = jnp.exp(x) if p.kind == "positive" else x * p.unit
        return jnp.where(p.free, value, p.value)


def _basis(p: Numbers, summary: Summary) -> tuple[Any, Any]:
    """Whitens the columns that are free in every row that moves, and scales the others."""
    xp: Any = jnp if is_traced(summary) else np
    center, spread, whitening = summary.center, summary.spread, summary.whitening
    free = np.atleast_2d(p.free)
    mixed = np.asarray(free[free.any(1)].all(0))
    columns = mixed[p.kind == "logits" :]
    basis: Any = whitening
    if not columns.all():
        basis = np.diag(1 / np.asarray(spread))
        factor = np.linalg.qr(np.linalg.inv(np.asarray(whitening))[columns].T, mode="r")
        basis[np.ix_(columns, columns)] = np.linalg.inv(factor).T if columns.any() else 0
    if p.kind == "logits":
        shift = -(basis * center).sum(1) * (columns & mixed[0])
        basis = xp.block([[xp.ones((1, 1)), xp.zeros((1, len(basis)))], [shift[:, None], basis]])
    return basis, xp.linalg.inv(basis)


def _least(x: Array) -> float:
    """The smallest share of a free entry. It keeps the pattern of zeros what the user made it."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.35


def _rows(p: Rows, x: Array) -> Array:
    squares = jnp.where(p.free, x**2 + _least(x), 0)
    total = squares.sum(1, keepdims=True)
    size = jnp.exp(jnp.sum(jnp.where(p.diagonal, x, 0), 1, keepdims=True))
    if p.kind != "rates":
        # Rounding in a start of lower precision must not leave these rows off their sum.
        exact = p.value / p.value.sum(1, keepdims=True) if p.counts else p.value
        return replace(p, value=exact).from_weights(squares)
    return p.from_weights(size * squares / jnp.where(total > 0, total, 1))


def _directions(p: Rows, weights: Array) -> Array:
    weights = jnp.where(p.free, weights, 0)
    total = weights.sum(1, keepdims=True)
    total = jnp.where(total > 0, total, 1)
    # The derivative of a square root at zero would spoil that of a whole EM step.
    roots = jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights / total, 1)), 0)
    return jnp.where(p.diagonal, jnp.log(total), roots)


def to_precision(tree: Any) -> Any:
    """A tree with its float arrays, on the host, in the precision that JAX is set to."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda x: np.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)
