"""Mixtures of Erlang laws, fitted in NumPy. A step costs the same for any number of phases."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from mdjax.search.candidate import Rng
from mdjax.search.cells import Cells

_MOST_COMPONENTS = 16
# A search of shapes tries so many mixtures at a time, until some rounds bring no news.
_BROOD, _PATIENCE, _MOST_ROUNDS = 24, 12, 60
_NEWS = 0.05
# The quantiles at which a ladder's bulk may end, how much its stays grow, and the phases after it.
_BULKS, _GROWTHS, _SLOW = (0.8, 0.9, 0.95, 0.99), (1, 4, 20, 200), (1, 3)
_LADDERS = 3
# A component with less than this share of the rows gives up its phases.
_NEGLIGIBLE = 1e-9


class Mixture(NamedTuple):
    """Components on the last axis, of one mixture or of a batch. Unused ones have no weight."""

    weights: np.ndarray
    shapes: np.ndarray
    means: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return self.shapes / self.means

    def at(self, index: object) -> "Mixture":
        return Mixture(*(x[index] for x in self))  # type: ignore[call-overload]

    def used(self) -> "Mixture":
        return self.at(self.weights > 0)


Fits = list[tuple[float, Mixture]]
# The M-step of shapes and means, from each component's rows, mean time and mean log time.
Rule = Callable[[Mixture, np.ndarray], Mixture]


def with_shapes(cells: Cells, shapes: np.ndarray, rng: Rng) -> list[Mixture]:
    """Different fits with these shapes, the best first."""
    size = 2 * _BROOD, len(shapes)
    levels = (np.argsort(rng.random(size)) + rng.random(size)) / len(shapes)
    start = Mixture(np.ones(size) / size[1], np.broadcast_to(shapes, size), cells.quantiles(levels))
    return [mixture for _, mixture in _ranked(*_climb(cells, start, _held, 100))]


def in_series(cells: Cells, phases: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Different fits of one row of phases, the best first: its rates, and where paths leave it."""
    fits = _with_one_rate(cells, phases) + _ladders(cells, phases)[:_LADDERS]
    return [(rates, exits) for _, rates, exits in sorted(fits, key=lambda fit: -fit[0])]


def _with_one_rate(cells: Cells, phases: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """All shapes up to ``phases`` with a common rate, which can approach any law (Tijms 1994)."""
    longest = cells.quantiles(np.array([0.5, 0.7, 0.85, 0.95, 0.99, 1]))[:, None]
    shapes = np.tile(np.arange(1, phases + 1), (len(longest), 1))
    start = Mixture(np.ones(shapes.shape) / phases, shapes, longest * shapes / phases)
    fits = _ranked(*_climb(cells, start, _one_rate, 150))
    return [(value, mixture.rates, mixture.weights) for value, mixture in fits]


def _ladders(cells: Cells, phases: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Most phases span the bulk, with stays that grow evenly, and a few slow ones reach the tail.

    The time to the end of each is taken for gamma, which is close enough to rank them.
    """
    top, stays = cells.quantiles(np.ones(1))[0], []
    for level, growth, slow in product(_BULKS, _GROWTHS, _SLOW):
        bulk = np.geomspace(1, growth, phases - slow)
        bulk *= cells.quantiles(np.array([level]))[0] / bulk.sum()
        tail = np.geomspace(bulk.sum() / 2, max(top, bulk.sum()) / 4, slow + 1)[1:]
        stays.append(np.append(bulk, tail))
    means, variances = np.cumsum(stays, 1), np.cumsum(np.square(stays), 1)
    start = Mixture(np.ones(means.shape) / phases, means**2 / variances, means)
    values, fits = _climb(cells, start, lambda batch, _: batch._replace(means=means), 20)
    exits = 0.99 * fits.weights + 0.01 / phases
    return [(values[i], 1 / stays[i], exits[i]) for i in np.argsort(-values)]


def with_any_shapes(cells: Cells, phases: int, rng: Rng) -> list[Mixture]:
    """Different fits whose shapes add up to ``phases`` at most, the best first."""
    room, rule = min(phases, _MOST_COMPONENTS), partial(_best_shapes, phases)

    def tried(starts: list[Mixture]) -> Fits:
        batch = Mixture(*map(np.array, zip(*starts, strict=True)))
        # Unused components are sorted to the end, so that most can be left out.
        order = np.argsort(batch.weights == 0, 1, kind="stable")
        order = order[:, : (batch.weights > 0).sum(1).max()]
        batch = Mixture(*(np.take_along_axis(x, order, 1) for x in batch))
        return _ranked(*_climb(cells, _climb(cells, batch, _held, 10)[1], rule, 30))

    def filled(mixture: Mixture) -> Mixture:
        spare = (0, room - len(mixture.weights))
        return Mixture(
            np.pad(mixture.weights, spare), *(np.pad(x, spare, "edge") for x in mixture[1:])
        )

    counts = np.round(np.geomspace(1, room, _BROOD)).astype(int)
    elite = tried([filled(_spread(cells, count, phases, rng)) for count in counts])
    idle = 0
    for _ in range(_MOST_ROUNDS):
        record, parents = elite[0][0], [mixture for _, mixture in elite[:4]]
        picks = np.minimum(rng.geometric(0.5, _BROOD - 1), len(parents)) - 1
        brood = [_changed(cells, parents[i].used(), phases, room, rng) for i in picks]
        elite = _distinct(elite + tried([filled(x.used()) for x in (parents[0], *brood)]))
        idle = 0 if elite[0][0] > record + _NEWS else idle + 1
        if idle == _PATIENCE:
            break
    return [mixture.used() for _, mixture in elite]


def _spread(cells: Cells, count: int, phases: int, rng: Rng) -> Mixture:
    means = cells.quantiles((np.arange(count) + rng.random(count)) / count)
    shapes = 1 + rng.multinomial(phases - count, rng.dirichlet(np.ones(count)))
    return Mixture(np.ones(count) / count, shapes, means)


def _changed(cells: Cells, parent: Mixture, phases: int, room: int, rng: Rng) -> Mixture:
    """The mixture with a component dropped, added or split, or with other shapes."""
    weights, shapes, means = (x.astype(float) for x in parent)
    move = rng.choice(["drop", "add", "replace", "split", "reshape"])
    if len(weights) > 1 and (move in ("drop", "replace") or len(weights) == room):
        kept = np.arange(len(weights)) != rng.integers(len(weights))
        weights, shapes, means = weights[kept], shapes[kept], means[kept]
    if move in ("add", "replace") and len(weights) < room:
        weights = np.append(weights, rng.uniform(0.02, 0.2))
        shapes = np.append(shapes, phases ** rng.random())
        means = np.append(means, cells.quantiles(rng.beta(0.7, 0.7, 1)))
    elif move == "split" and len(weights) < room:
        k = rng.choice(len(weights), p=weights / weights.sum())
        gap = np.exp(0.7 / np.sqrt(shapes[k]))
        weights[k], shapes[k], means[k] = weights[k] / 2, shapes[k] * 2, means[k] / gap
        weights, shapes = np.append(weights, weights[k]), np.append(shapes, shapes[k])
        means = np.append(means, means[k] * gap**2)
    else:
        shapes = shapes * np.exp(rng.normal(0, 0.7, len(shapes)) * (rng.random(len(shapes)) < 0.5))
    extra = np.maximum(np.round(shapes) - 1, 0)
    extra *= min((phases - len(extra)) / max(extra.sum(), 1), 1)
    return Mixture(weights / weights.sum(), 1 + extra.astype(int), means)


def _climb(cells: Cells, batch: Mixture, rule: Rule, steps: int) -> tuple[np.ndarray, Mixture]:
    """EM on each mixture of a batch. The values are those before the last step."""
    from scipy.special import gammaln

    for _ in range(steps):
        weights, shapes, rates = batch.weights, batch.shapes, batch.rates
        scale = np.log(np.maximum(weights, 1e-300)) + shapes * np.log(rates) - gammaln(shapes)
        terms = (
            np.stack([np.where(weights > 0, scale, -1e300), -rates, shapes - 1], -1) @ cells.basis
        )
        top = terms.max(1)
        terms = np.exp(np.maximum(terms - top[:, None], -200))
        total = terms.sum(1)
        values, expected = cells.complete(top + np.log(total))
        sums = terms @ ((expected / total)[:, :, None] * cells.basis.T)
        rows = np.maximum(sums[..., 0], 1e-300)
        shares = rows / rows.sum(1, keepdims=True)
        used = shares > _NEGLIGIBLE
        means = np.where(used, sums[..., 1] / rows, batch.means)
        batch = rule(Mixture(shares * used, shapes, means), sums[..., 2] / rows)
    return values, batch


def _held(batch: Mixture, mean_logs: np.ndarray) -> Mixture:
    return batch


def _one_rate(batch: Mixture, mean_logs: np.ndarray) -> Mixture:
    weights, shapes, means = batch
    stay = (weights * means).sum(1) / (weights * shapes).sum(1)
    return Mixture(weights, shapes, shapes * stay[:, None])


def _best_shapes(phases: int, batch: Mixture, mean_logs: np.ndarray) -> Mixture:
    """Each further phase of a component gains less than the last, so the largest gains are best."""
    weights, _, means = batch
    shape = np.arange(1, phases + 1)
    narrowing = (shape + 1) * np.log1p(1 / shape) - 1
    gains = weights[..., None] * (narrowing - (np.log(means) - mean_logs)[..., None])
    spare = phases - (weights > 0).sum(1)
    bar = -np.sort(-gains.reshape(len(gains), -1))[np.arange(len(gains)), spare]
    return Mixture(weights, 1 + (gains > np.maximum(bar, 0)[:, None, None]).sum(2), means)


def _ranked(values: np.ndarray, batch: Mixture) -> Fits:
    return _distinct([(value, batch.at(i)) for i, value in enumerate(values)])


def _distinct(fits: Fits) -> Fits:
    found: Fits = []
    for fit in sorted(fits, key=lambda fit: -fit[0]):
        if not found or fit[0] < found[-1][0] - _NEWS:
            found.append(fit)
    return found
