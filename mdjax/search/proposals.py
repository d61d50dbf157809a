"""Fresh starts for the search, made to suit the data."""

from typing import Any

import jax
import numpy as np

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.models.base.model import Model
from mdjax.objective.anchors import LANDMARKS, guessed, quantiles
from mdjax.objective.coordinates import Point, Space
from mdjax.search.candidate import Rng, Sketch

# The phases' time scales are spread over these quantiles.
_SCALES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)


class Proposals:
    """Draws starts whose transforms and rates lie on the scales that the data span."""

    def __init__(self, space: Space, data: Observations) -> None:
        self.space = space
        self.scales, self.landmarks = (
            quantiles(space.template, data, q) for q in (_SCALES, LANDMARKS)
        )
        self.center, _ = _locate(space, self._guessed(None), self.scales)

    def fresh(self, rng: Rng) -> np.ndarray:
        x, times = jax.tree.map(np.asarray, _locate(self.space, self._guessed(rng), self.scales))
        sketch = Sketch(self.space, x, rng)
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
        center = self.space.split(np.asarray(self.center))
        for name in sketch.named("real", "positive"):
            part = sketch.parts[name]
            if np.array_equal(part, center[name]):  # a user's own, for which there is no guess
                size = 1 if self.space.parameters[name].kind == "positive" else np.abs(part).mean()
                part += 0.5 * size * rng.normal(size=part.shape)
        return sketch.point()

    def _guessed(self, rng: Rng | None) -> Model:
        return guessed(self.space.template, self.landmarks, rng)


@compiled
def _locate(space: Space, model: Model, y: Any) -> tuple[Point, dict[str, Any]]:
    """A model's coordinates, and each chain's times at some rows, in the unit of its rates."""
    x = space.point(model)
    model = space.model(x)
    times = jax.vmap(lambda row: model._typical_time(row, space.summary.design))(y)
    units = space.time_units(model)
    chains = {k: p for k, p in space.counted.items() if p.kind != "start"}
    return x, {k: times[:, p.variable] / units.get(k, 1) for k, p in chains.items()}
