"""Fresh starts for the search, made to suit the data."""

from itertools import zip_longest
from typing import Any

import jax
import numpy as np

from mdjax._arrays import steady_on_host
from mdjax.data import Observations
from mdjax.models.base.model import Model
from mdjax.objective.anchors import LANDMARKS, guessed, quantiles
from mdjax.objective.coordinates import Point, Space
from mdjax.search import canonical, erlangs
from mdjax.search.candidate import Rng, Sketch, single_chain
from mdjax.search.cells import Cells, bounds_of

# The phases' time scales are spread over these quantiles.
_SCALES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)


class Proposals:
    """Draws starts whose transforms and rates lie on the scales that the data span."""

    def __init__(self, space: Space, data: Observations) -> None:
        self.space, self.data = space, data
        self.scales, self.landmarks = (
            quantiles(space.template, data, q) for q in (_SCALES, LANDMARKS)
        )
        self.center, self._center_times = self._located(None)
        self._transformed = bool(space.template._transforms())
        self._plain: Sketch | None = None

    def fresh(self, rng: Rng) -> np.ndarray:
        sketch, times = self._origin(rng)
        spread, ordered = rng.choice([0.0, 0.5, 1.0]), rng.random() < 0.7
        concentration = float(rng.choice([0.2, 1.0, 4.0]))
        for name in sketch.starts:
            sketch.parts[name][:, :-1] = sketch.draw(name, 2.0)[:, :-1]
        for name in sketch.shares:
            sketch.parts[name][:] = sketch.draw(name, concentration)
        for name in sketch.chains:
            sketch.parts[name][:] = sketch.draw(name, concentration)
            p = len(sketch.parts[name])
            span = np.sort(np.log(np.clip(np.nan_to_num(times[name], nan=1), 1e-12, 1e12)))
            place = 0.5 + spread * (rng.random(p) - 0.5)
            place = np.sort(place) if ordered else place
            scales = np.interp(place, np.linspace(0, 1, len(span)), span) + rng.normal(0, 0.3, p)
            # A path may pass through anything from one phase to all of them.
            sketch.set_speeds(name, rng.random() * np.log(p) - scales)
        for name in sketch.gates:
            part = sketch.parts[name]
            part[:] = rng.normal(size=part.shape) * rng.choice([0.1, 0.5, 2.0])
        for name in sketch.named("slopes"):
            sketch.parts[name][:] = 0
        for name in sketch.named("real", "positive"):
            part, center = sketch.parts[name], self.space.split(self.center)[name]
            if np.array_equal(part, center):  # a user's own, for which there is no guess
                size = 1 if self.space.parameters[name].kind == "positive" else np.abs(part).mean()
                part += 0.5 * size * rng.normal(size=part.shape)
        return sketch.point()

    def structured(self, rng: Rng) -> list[np.ndarray]:
        """Mixtures of Erlang laws that fit the data, in the structure of one continuous chain.

        The most promising come first. Other families get none.
        """
        names = single_chain(self.space.parameters)
        if names is None or self.space.parameters[names[1]].kind != "rates":
            return []
        rows = Sketch(self.space, self.center, rng).rows
        start, routes = (np.asarray(rows[name].value) > 0 for name in names)
        cells = Cells(*self._times(names[1]), self.data.weights, len(routes))
        if not cells.size:
            return []
        found = _in_pattern(cells, start[0, :-1], routes, rng)
        return [self._written(series, *names, rng) for series in found]

    def _written(self, series: canonical.Series, start: str, chain: str, rng: Rng) -> np.ndarray:
        sketch = Sketch(self.space, self.center, rng)
        first = sketch.parts[start][0]
        first[:-1] = np.sqrt(series.start * (1 - first[-1] ** 2))
        sketch.parts[chain][:] = np.sqrt(series.shares())
        sketch.set_speeds(chain, np.log(series.rates))
        # The entries that are lifted from zero must add up to little along a whole path.
        return sketch.point(0.1 / (int(sketch.rows[chain].free.sum()) + 1) ** 0.5)

    def _times(self, chain: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chain's time at each row's bounds and entry, under the guessed transform."""
        model = self._guessed(None)
        bounds = bounds_of(self.data)
        usable = np.isfinite(bounds)
        y = model._base_values(bounds, self.data.offset)
        y = np.where(usable, y, self.scales[0, 0]).ravel()
        # Few sizes, so that later fits share the program.
        _, times = _locate(
            self.space, model, np.resize(y, (4 ** (y.size.bit_length() // 2 + 1), 1))
        )
        found = np.asarray(times[chain], float)[: y.size].reshape(bounds.shape)
        rising = all(transform.increasing for transform in model._transforms())
        found = np.where(
            usable & ~np.isnan(found), found, np.where((bounds > 0) == rising, np.inf, 0)
        )
        if model._support.discrete:  # a count says only roughly what its mean was
            return found[0], found[0], np.zeros_like(found[0])
        return found[:2].min(0), found[:2].max(0), found[2] if rising else np.zeros_like(found[2])

    def _origin(self, rng: Rng) -> tuple[Sketch, dict[str, np.ndarray]]:
        """The model under a new guess of its transforms, and the times of its chains."""
        if self._transformed:
            x, times = self._located(rng)
            return Sketch(self.space, x, rng), times
        if self._plain is None or self._plain.rng is not rng:
            self._plain = Sketch(self.space, self.center, rng)
        return self._plain.copy(), self._center_times

    def _located(self, rng: Rng | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return jax.tree.map(np.asarray, _locate(self.space, self._guessed(rng), self.scales))

    def _guessed(self, rng: Rng | None) -> Model:
        return guessed(self.space.template, self.landmarks, rng)


def _in_pattern(
    cells: Cells, start: np.ndarray, routes: np.ndarray, rng: Rng
) -> list[canonical.Series]:
    """Fits to the cells that use only these first phases and routes."""
    p = len(start)
    if (shapes := canonical.blocks(start, routes)) is not None:
        return [canonical.side_by_side(x, p) for x in erlangs.with_shapes(cells, shapes, rng)]
    shared = [canonical.stopped(*fit) for fit in erlangs.in_series(cells, p)]
    apart = [canonical.side_by_side(x, p) for x in erlangs.with_any_shapes(cells, p, rng)]
    found = []
    # The two kinds take turns, since the second gains far more once its phases are set free.
    for series in (x for pair in zip_longest(apart, shared) for x in pair if x is not None):
        row = canonical.coxian(series)
        forms = row, canonical.backwards(row), series
        found += [form for form in forms if form.fits(start, routes)][:1]
    return found


@steady_on_host
def _locate(space: Space, model: Model, y: Any) -> tuple[Point, dict[str, Any]]:
    """A model's coordinates, and each chain's times at some rows, in the unit of its rates."""
    x = space.point(model)
    model = space.model(x)
    times = jax.vmap(lambda row: model._typical_time(row, space.summary.design))(y)
    units = space.time_units(model)
    chains = {k: p for k, p in space.counted.items() if p.kind != "start"}
    return x, {k: times[:, p.variable] / units.get(k, 1) for k, p in chains.items()}
