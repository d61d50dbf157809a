"""Intervals for any function of a fit, by the delta method or the bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdjax.inference.uncertainty.bootstrap import Refits, check_refits
from mdjax.inference.uncertainty.quadratic import UNFINISHED, Quadratic
from mdjax.inference.uncertainty.quantity import Quantity
from mdjax.inference.uncertainty.scales import Scale, probed
from mdjax.inference.uncertainty.standard_errors import check_level
from mdjax.parameters.support import Design

METHODS = ("auto", "delta", "bootstrap")
REFITS = 200
# So many refits should lie beyond each end of an interval.
_BEYOND = 2
# The values whose ends are tried for a model that makes them infinite.
_CHECKED = 16
# The standard errors along each axis that count as within reach.
_REACH = 4
# A value is far from linear if it moves this many times more, or less, than its slope says.
_BENT = 2

_UNDETERMINED = (
    "not determined by the data: it changes between models that fit equally well, as an entry of "
    "S does, or a tail beyond the last event. Its interval is the whole range"
)
_ENDLESS = "infinite for some models that fit nearly as well, so its interval has no end"
_NOT_LINEAR = (
    'far from linear within its interval, so the delta method may mislead; use method="bootstrap"'
)
_FIXED = (
    "the same for any fit of the best member, so its interval is only the spread of the members"
)
_ROUGH = (
    "infinite or has no slope at the fit, as the quantile of a count has none, so the delta method "
    'says nothing. Its interval is the whole range; use method="bootstrap"'
)


@dataclass(frozen=True, eq=False)
class Interval:
    """An estimate and its interval, each in the shape that the function returned.

    Attributes:
        method: ``"delta"`` or ``"bootstrap"``: the one that was used.
        message: What you were warned of, if anything.
    """

    estimate: Any
    lower: Any
    upper: Any
    standard_error: Any
    level: float
    method: str
    message: str = ""

    def __repr__(self) -> str:
        def shown(x: Any) -> str:
            style: Any = {"float_kind": "{:.6g}".format}
            return np.array2string(np.asarray(x), separator=", ", formatter=style, threshold=12)

        return (
            f"<Interval: {shown(self.estimate)}, from {shown(self.lower)} to {shown(self.upper)}; "
            f"{100 * self.level:g}% by the {self.method}{' method' * (self.method == 'delta')}>"
        )


class Source(NamedTuple):
    """A fitted model, and the two ways to its uncertainty. Each is worked out when it is called."""

    model: Any
    quadratic: Callable[[], Quadratic | str]
    refits: Callable[[int], Refits]


class _Ends(NamedTuple):
    quantity: Quantity
    scale: Scale
    lower: np.ndarray
    upper: np.ndarray
    error: np.ndarray
    method: str
    notes: list[str]


class Slopes(NamedTuple):
    """A quantity to first order.

    Attributes:
        changes: Along each axis of the quadratic.
        rough: It is not finite, or it varies and yet has no slope.
        undetermined: The data do not determine it.
    """

    quantity: Quantity
    scale: Scale
    changes: np.ndarray
    error: np.ndarray
    rough: np.ndarray
    undetermined: np.ndarray

    def notes(self, rough: bool = True) -> list[str]:
        shape = self.quantity.shape
        return _told(self.undetermined, shape, _UNDETERMINED) + _told(
            self.rough & rough, shape, _ROUGH
        )


def usable(local: Quadratic | str) -> Quadratic:
    if isinstance(local, str) or local.unfinished:
        reason = local if isinstance(local, str) else UNFINISHED
        raise ValueError(f"this fit cannot be differentiated: {reason}")
    return local


def slopes(function: Any, design: Design | None, local: Quadratic) -> Slopes:
    quantity = Quantity(function, design, local.space, local.x)
    moves = _REACH * local.axes[~local.flat]
    near = quantity.over(local.x + np.vstack([moves, -moves]))
    scale, varies = probed(quantity, local.space, local.x, near)
    changes = quantity.changes(local.axes)
    error, determined = local.errors(changes)
    # A probability that rounds to 0 or 1 has no slope either, but it stays as it is within reach.
    steps = ~np.isclose(near, quantity.value, rtol=1e-9, atol=1e-12).all(0)
    steps |= (quantity.value == np.round(quantity.value)) & (scale.high - scale.low > 1)
    rough = ~np.isfinite(quantity.value + error) | (varies & (error == 0) & steps)
    error = np.where(varies | rough, error, 0)
    return Slopes(quantity, scale, changes, error, rough, varies & ~rough & ~determined)


def interval(
    source: Source, function: Any, design: Design | None, level: Any, method: Any, count: Any
) -> Interval:
    """See `FitResult.interval`. JAX must be set to float64."""
    from scipy.special import ndtri

    level = check_level(level)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r:.60}")
    least = math.ceil(2 / (1 - level) - 1 - 1e-9)
    if count is not None:
        count = check_refits(count, least)
    z, linear, ends, notes = float(-ndtri((1 - level) / 2)), None, None, []
    if method != "bootstrap":
        local = source.quadratic()
        if method == "delta" or not (isinstance(local, str) or local.unfinished):
            linear = slopes(function, design, local := usable(local))
            ends, trusted = _delta(linear, local, z)
            ends = ends if trusted or method == "delta" else None
        elif not isinstance(local, str):
            notes = [UNFINISHED]
    if ends is None:
        refits = source.refits(count or check_refits(max(REFITS, _BEYOND * (least + 1))))
        ends = _percentiles(function, design, refits, level, linear)
    estimate, ends = _for_average(source.model, ends, z)
    value, lower, upper, error = (
        x.reshape(ends.quantity.shape)[()] for x in (estimate, *ends[2:5])
    )
    return Interval(value, lower, upper, error, level, ends.method, "; ".join(notes + ends.notes))


def _delta(linear: Slopes, local: Quadratic, z: float) -> tuple[_Ends, bool]:
    """The interval, and whether the bootstrap would have nothing to add."""
    quantity, scale = linear.quantity, linear.scale
    lost = linear.rough | linear.undetermined
    error = np.where(lost, np.inf, linear.error)
    lower, upper = _around(scale, quantity.value, error, z)
    nearby, bent = _at_extremes(linear, local, z)
    falls, rises = ((nearby == end).any(0) & ~lost for end in (-np.inf, np.inf))
    lower = np.where(lost | falls, scale.low, lower)
    upper = np.where(lost | rises, scale.high, upper)
    notes = linear.notes() + _told(falls | rises, quantity.shape, _ENDLESS)
    notes += _told(bent, quantity.shape, _NOT_LINEAR)
    trusted = not (linear.rough | bent).any()
    return _Ends(quantity, scale, lower, upper, error, "delta", notes), trusted


@np.errstate(all="ignore")
def _at_extremes(linear: Slopes, local: Quadratic, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The values where the least certain have moved ``z`` errors, and which are far from linear."""
    width = linear.error * linear.scale.slope(linear.quantity.value)
    sound = np.flatnonzero((width > 1e-6) & (width < np.inf) & ~linear.rough & ~linear.undetermined)
    widest = sound[np.argsort(-width[sound])[:_CHECKED]]
    moves = z * (linear.changes[~local.flat][:, widest] / linear.error[widest]).T
    values = linear.quantity.over(local.x + np.vstack([moves, -moves]) @ local.axes[~local.flat])
    high, low = (np.diagonal(x[:, widest]) for x in np.split(linear.scale.to_line(values), 2))
    ratio, bent = (high - low) / (2 * z * width[widest]), np.zeros(width.shape, bool)
    bent[widest] = np.isfinite(ratio) & ((ratio < 1 / _BENT) | (ratio > _BENT))
    return values, bent


@np.errstate(all="ignore")
def _around(scale: Scale, value: np.ndarray, error: np.ndarray, z: float) -> np.ndarray:
    """The ends of a normal interval on the scale, or plain ones at an end of the range."""
    reach, centre = np.array([[-z], [z]]) * error, scale.to_line(value)
    ends = scale.from_line(centre + reach * scale.slope(value))
    plain = np.clip(value + reach, np.minimum(scale.low, value), np.maximum(scale.high, value))
    return np.where(np.isfinite(centre) & (error > 0), ends, plain)


def _percentiles(
    function: Any, design: Design | None, refits: Refits, level: float, linear: Slopes | None
) -> _Ends:
    quantity = Quantity(function, design, refits.space, refits.x)
    values = np.sort(quantity.over(refits.points), 0)
    scale = probed(quantity, refits.space, refits.x, values)[0] if linear is None else linear.scale
    counts, columns = np.sum(~np.isnan(values), 0), np.arange(values.shape[1])
    rank = np.maximum(np.floor((counts + 1) * (1 - level) / 2 + 1e-9), 1).astype(int)
    lower, upper = values[rank - 1, columns], values[counts - rank, columns]
    with np.errstate(all="ignore"):
        size = np.fmax(np.fmax.reduce(np.abs(values)), 1e-300)
        scaled = values / size
        squares = np.nansum((scaled - np.nansum(scaled, 0) / counts) ** 2, 0)
        error = np.where(size == np.inf, np.inf, size * np.sqrt(squares / (counts - 1)))
    undefined = "NaN in some refits, which its interval leaves out"
    notes = refits.notes + _told(counts < len(values), quantity.shape, undefined)
    if linear is not None:
        # Refits start at the estimate, so they would not wander where the data say nothing.
        lost, notes = linear.undetermined, notes + linear.notes(rough=False)
        lower, upper = np.where(lost, scale.low, lower), np.where(lost, scale.high, upper)
        error = np.where(lost, np.inf, error)
    return _Ends(quantity, scale, lower, upper, error, "bootstrap", notes)


@np.errstate(all="ignore")
def _for_average(model: Any, ends: _Ends, z: float) -> tuple[np.ndarray, _Ends]:
    """The best member's interval, moved to the average and widened by the members' spread."""
    quantity, scale = ends.quantity, ends.scale
    if not (members := model._members()):
        return quantity.value, ends
    estimate, values = quantity.of(model), np.array([quantity.of(m) for _, m in members])
    weights = np.array([[weight] for weight, _ in members])
    centre, best = scale.to_line(estimate), scale.to_line(quantity.value)
    between = np.sum(weights * (scale.to_line(values) - centre) ** 2, 0)
    reach = np.sqrt(
        (scale.to_line(np.array([ends.lower, ends.upper])) - best) ** 2 + z**2 * between
    )
    moved = scale.from_line(centre + np.array([[-1], [1]]) * reach)
    # Where a value is infinite or at an end of its range, the interval just spans them all.
    known = np.vstack([ends.lower, ends.upper, estimate, values])
    lower, upper = np.where(
        np.isfinite(centre + best + between), moved, [known.min(0), known.max(0)]
    )
    spread = np.where(np.isinf(estimate), np.inf, np.sum(weights * (values - estimate) ** 2, 0))
    error = np.hypot(ends.error, np.sqrt(spread))
    fixed = (ends.error <= 1e-9 * np.abs(estimate)) & (error > 1e-6 * np.abs(estimate))
    notes = ends.notes + _told(fixed, quantity.shape, _FIXED)
    return estimate, ends._replace(lower=lower, upper=upper, error=error, notes=notes)


def _told(marked: np.ndarray, shape: tuple[int, ...], state: str) -> list[str]:
    if not marked.any():
        return []
    first = [int(i) for i in np.unravel_index(marked.argmax(), shape)]
    more = f", like {marked.sum() - 1:,} more," * int(marked.sum() > 1)
    return [f"{f'entry {first} of ' * bool(shape)}the function{more} is {state}"]
