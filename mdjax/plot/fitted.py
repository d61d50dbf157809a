"""What a model says of one variable, in the population that any data stand for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._arrays import compiled
from mdjax.data import Observations
from mdjax.linalg.events import Events
from mdjax.models.base.model import Distribution
from mdjax.models.base.spare_rows import room_for
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.support import Design

# Points go to the model this many at a time, so that one shape is compiled.
_POINTS = 256
_MOST_ROWS = 512
_REACH, _FINEST, _SMOOTH = 230.0, 1e-9, 0.05
_FIRST_COUNTS = 5.0


class Fitted:
    """The law of one variable, for each member of a batch.

    Under regression it is the mixture of the rows' laws. Under truncation it is conditional on
    exceeding ``entry``, the least point of entry, as the Kaplan-Meier estimate is, and on lying
    within ``horizon``, the greatest of those.
    """

    def __init__(self, model: Any, margin: int, data: Observations | None) -> None:
        self.discrete, self.signed = model._support.discrete, model._support.signed[margin]
        self.batch_shape: tuple[int, ...] = model._batch_shape
        variables = model._support.variables or 1
        self._design: Design | None = None
        self._entries = np.full((1, variables), -np.inf)
        self._log_weights, self.entry = np.zeros((1, 1)), -np.inf
        self._horizons: np.ndarray | None = None
        self.horizon = np.inf
        if data is not None and (data.covariates is not None or data.entry is not None):
            self._choose_rows(data, margin)
        self._alone = not (model._support.regression or isinstance(model, Distribution))
        self._variable, self._margin = margin, 0 if self._alone else margin
        self._entries = self._entries[:, [margin]] if self._alone else self._entries
        self._log_shares = self._log_weights
        with jax.enable_x64(True):
            self._model = self._part(to_precision(model))
            if self._truncated:
                self._log_weights = np.asarray(self._with_hidden(self._model))

    @property
    def _truncated(self) -> bool:
        return self._horizons is not None or bool((self._entries > -np.inf).any())

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Of shape ``(len(y), members)``; the log-mass at a count or an atom."""
        return self._mixed(y, False)

    def log_survival(self, y: np.ndarray) -> np.ndarray:
        return self._mixed(y, True)

    def log_curve(self, model: Any, y: np.ndarray, beyond: bool) -> Any:
        """The log-density or log-survival of another model of the same rows, under JAX."""
        model = self._part(model)
        weights = self._with_hidden(model) if self._truncated else self._log_shares
        return jax.nn.logsumexp(self._terms(model, y[:, None], beyond) + weights, 1)

    def atom(self) -> float:
        """The mass at zero, averaged over a batch."""
        if self.signed or self.entry >= 0:
            return 0.0
        mass = float(-np.expm1(self.log_survival(np.zeros(1))).mean())
        return mass if mass > 1e-12 else 0.0

    def never(self) -> float:
        """The mass at infinity, averaged over a batch."""
        return float(np.exp(self.log_survival(np.array([np.inf]))).mean())

    def value(self, survival: np.ndarray) -> np.ndarray:
        """The least value with no more than this mass above it, to the accuracy of a picture.

        It is read off a table of the curve itself, since a mixture over rows or over a batch has
        no quantile function. The table is refined where the levels fall.
        """

        def at(x: np.ndarray) -> np.ndarray:
            size = np.exp(-_REACH / 2) * np.sinh(x) if self.signed else np.exp(x)
            return np.maximum(np.floor(size) if self.discrete else size, self.entry)

        def score(mass: np.ndarray) -> np.ndarray:
            return np.log(-np.log(np.clip(mass, 1e-300, 1 - 1e-16)))

        wanted, x, scores = score(survival), np.empty(0), np.empty(0)
        # The chance of a huge count is costly, so the table of counts grows only as it must.
        top = _FIRST_COUNTS if self.discrete else _REACH
        new = np.linspace(-1 if self.discrete else -_REACH, top, _POINTS)
        while len(new):
            found = score(np.exp(self.log_survival(at(new))).mean(1))
            x, order = np.unique(np.append(x, new), return_index=True)
            scores = np.fmax.accumulate(np.append(scores, found)[order])
            after = np.unique(np.searchsorted(scores, wanted))
            after = after[(after > 0) & (after < len(x))]
            wide = (np.diff(scores) > _SMOOTH) & (np.diff(x) > _FINEST)
            after = after[(wide & (np.diff(at(x)) > self.discrete))[after - 1]]
            shares = np.linspace(0, 1, max(_POINTS // max(len(after), 1), 1) + 2)[1:-1, None]
            new = (x[after - 1] + shares * (x[after] - x[after - 1])).ravel()
            if top < _REACH and scores[-1] < wanted.max(initial=-np.inf):
                top = min(1.5 * top, _REACH)
                new = np.linspace(x[-1], top, _POINTS)
        y = np.interp(wanted, scores, at(x))
        y = np.where((wanted <= scores[0]) & (not self.signed), max(self.entry, 0), y)
        return np.ceil(y) if self.discrete else y

    def _choose_rows(self, data: Observations, margin: int) -> None:
        """The distinct covariates and entries, or an evenly spaced sample of them."""
        y = data.y.reshape(len(data.y), -1)
        entries = np.full(y.shape, -np.inf) if data.entry is None else data.entry.reshape(y.shape)
        self.entry = float(entries[:, margin].min())
        horizons = None if data.horizon is None else data.horizon.reshape(y.shape)
        self.horizon = np.inf if horizons is None else float(horizons[:, margin].max())
        if data.covariates is None and y.shape[1] == 1:
            self._entries = np.array([[self.entry]])
            self._horizons = None if horizons is None else np.array([[self.horizon]])
            return
        rows = entries, horizons, data.design
        table = np.column_stack([x.reshape(len(y), x[0].size) for x in jax.tree.leaves(rows)])
        index, weights = np.arange(len(y)), data.weights
        if len(np.unique(table, axis=0)) > _MOST_ROWS:
            order = np.argsort(y[:, margin], kind="stable")
            index, weights = order[evenly(weights[order], _MOST_ROWS)], np.ones(_MOST_ROWS)
        _, first, row = np.unique(table[index], axis=0, return_index=True, return_inverse=True)
        # Some rows come twice, with half the weight, so that other data share the program.
        places = np.arange(room_for(len(first))) % len(first)
        shares = np.bincount(row.ravel(), weights) / weights.sum() / np.bincount(places)
        self._log_weights, index = np.log(shares[places])[:, None], index[first[places]]
        self._entries, self._horizons, self._design = jax.tree.map(lambda x: x[index], rows)

    def incidence(self, model: Any, y: np.ndarray) -> Any:
        """That of each cause, by point, member and cause, given no event before ``entry``."""
        weights = self._with_hidden(model) if self._truncated else self._log_shares
        found = _incidence(model, np.append(y, self.entry), self._design, len(weights))
        return jnp.sum((found[:-1] - found[-1]) * jnp.exp(weights)[..., None], 1)

    def _part(self, model: Any) -> Any:
        if model._support.ordered:
            return model.marginal()
        return model.marginal(self._variable) if self._alone else model

    def _with_hidden(self, model: Any) -> Any:
        """The log weights where a row stands for all those like it that truncation hid."""
        points = self._entries[:, self._margin], np.full(len(self._entries), self.entry)
        own = self._terms(model, points[0][None], True, own_horizon=True)[0]
        least = self._terms(model, points[1][None], True)[0]
        weights = self._log_shares - own
        return weights - jax.nn.logsumexp(least + weights, 0)

    def _mixed(self, y: np.ndarray, beyond: bool) -> np.ndarray:
        found = []
        for piece in np.split(y[:, None], range(_POINTS, len(y), _POINTS)):
            with jax.enable_x64(True):
                filled = piece[np.arange(_POINTS) % len(piece)]
                terms = np.asarray(self._terms(self._model, filled, beyond))[: len(piece)]
            found.append(np.logaddexp.reduce(terms + self._log_weights, 1))
        return np.concatenate(found)

    def _terms(self, model: Any, y: np.ndarray, beyond: bool, own_horizon: bool = False) -> Any:
        """The log-density or log-survival by point, row and member, with the rest past entry."""
        rows, variables = self._entries.shape
        own = np.arange(variables) == self._margin
        y = np.where(own, y[:, :, None], self._entries)
        shape = (len(y), rows, *[1] * len(self.batch_shape))
        y = y.reshape(shape if model._support.variables is None else (*shape, variables))
        censored = np.broadcast_to(beyond | ~own, y.shape)
        upper = None
        if self._horizons is not None:
            upper = np.where(own & (not own_horizon), self.horizon, self._horizons)
            upper = np.maximum(upper.reshape(y.shape[1:]), y)
        events = Events(y, censored, upper)  # type: ignore[arg-type]
        return _terms(model, events, self._design, (len(y), rows, *self.batch_shape))


@compiled
def _incidence(model: Any, y: Any, design: Any, rows: int) -> Any:
    laws = model._at(design)
    found = laws.incidence(y.reshape(-1, 1, *(1,) * len(model._batch_shape)))
    return jnp.broadcast_to(found, (len(y), rows, *found.shape[2:])).reshape(
        len(y), rows, -1, found.shape[-1]
    )


@compiled
def _terms(model: Any, events: Events, design: Any, shape: tuple[int, ...]) -> Any:
    terms = model._log_terms(events, design)
    return jnp.broadcast_to(terms, shape).reshape(*shape[:2], -1)


def evenly(weights: np.ndarray, count: int) -> np.ndarray:
    """A systematic sample of rows. With whole weights that sum to ``count`` it repeats each."""
    total = weights.cumsum()
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
