"""The one form that data take inside the library, and the way into it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from mdjax._arrays import is_traced
from mdjax.data import checks
from mdjax.data.arguments import Argument, as_argument, check_alignment, check_size, first
from mdjax.data.keywords import with_defaults
from mdjax.data.labels import cause_codes
from mdjax.linalg.events import Events
from mdjax.parameters.support import Design, Support


class Observations(NamedTuple):
    """Checked data, as NumPy or JAX arrays with rows on axis 0.

    Attributes:
        y: Shape ``(n,)`` or ``(n, d)``. The value, or where censored its lower bound, which is
            ``-inf`` for left censoring.
        censored: Booleans shaped like ``y``. Present whenever ``upper`` is.
        upper: Shaped like ``y``. The upper bound where censored, and ``y`` elsewhere.
        entry: Shaped like ``y``. The point of left truncation, or ``-inf`` for none.
        weights: Shape ``(n,)``.
        covariates: Shape ``(n, h)``, with no intercept.
        offset: Shape ``(n,)``. Present only with ``covariates``, which may then have no column.
        horizon: Shaped like ``y``. The point of right truncation, or ``inf`` for none. Present
            only with ``entry``, which therefore tells of truncation on either side.
        cause: Shape ``(n,)``. The position of the event's cause as a float, or -1 for any.
        changes, later_covariates, later_offset: As in `Design`, where a row is a whole life.
    """

    y: Any
    censored: Any
    upper: Any
    entry: Any
    weights: Any
    covariates: Any
    offset: Any = None
    horizon: Any = None
    cause: Any = None
    changes: Any = None
    later_covariates: Any = None
    later_offset: Any = None

    @property
    def design(self) -> Design | None:
        """What a regression takes."""
        return (
            None if self.covariates is None else Design(*map(self.__getattribute__, Design._fields))
        )

    def every_design(self) -> tuple[Any, Any, Any]:
        """The covariates and offsets by row and stretch, and each stretch's share of its row."""
        xp: Any = jnp if is_traced(self) else np
        x, offset = self.covariates[:, None], None if self.offset is None else self.offset[:, None]
        if self.changes is None:
            return x, offset, 1
        real = xp.concatenate([xp.ones((len(x), 1), bool), self.changes < np.inf], 1)
        offset = None if offset is None else xp.concatenate([offset, self.later_offset], 1)
        shares = (real / real.sum(1, keepdims=True)).astype(x.dtype)
        return xp.concatenate([x, self.later_covariates], 1), offset, shares

    @property
    def events(self) -> Events:
        """What is known about each value."""
        return Events(self.y, self.censored, self.upper)


def checked_rows(
    support: Support, y: Any, *, atom: bool = False, fitting: bool = False, **rows: Any
) -> tuple[Observations, Any]:
    """Check a user's arrays, and bring them to the convention of ``Events``.

    Concrete arguments give NumPy arrays, which may share memory with the input and must not be
    written to. A tracer has only its shape checked. ``atom`` says that the model may have mass at
    zero: discrete data may then hold exact zeros, and an ``entry`` of 0 truncates. Beside the
    rows, which are not yet joined by subject, come any labels that they gave the causes.
    """
    given = with_defaults(y, rows)
    for name, value in given.items():
        check_size(name, value)
    check_alignment(given)

    values = checks.response(support, as_argument("y", y, booleans=False))
    if support.ordered:
        checks.check_sequence(given)
    flags, bounds, entries, horizon = (
        None if given[name] is None else checks.per_value(name, given[name], values)
        for name in ("censored", "upper", "entry", "horizon")
    )
    signed = _signed(support)
    is_censored = _censoring(values, flags, bounds)
    checks.check_values(support, signed, values, is_censored, atom)
    if entries is not None and bounds is not None:
        values = from_entry(signed, values, bounds, entries, is_censored)
    if entries is not None:
        checks.check_entry(support, signed, entries, values, is_censored)
    if bounds is not None and support.discrete:
        checks.check_counts(bounds)

    lower, top, start = values.values, None, None
    if bounds is not None:
        top = bounds.values
        open_below = ~signed & (lower == 0) & is_censored & (top < np.inf)
        lower = lower if support.from_zero else _open_where(open_below, lower)
    if entries is not None:
        start = entries.values
        start = start if support.from_zero else _entry(signed, start, values.values, atom)
    cause = labels = None
    if given["cause"] is not None:
        bounded = ~is_censored if top is None else top < np.inf
        cause, labels = cause_codes(support.causes, given["cause"], ~is_censored, bounded, fitting)
    if support.causes and values.concrete:
        remedy = "An event at zero leaves by no phase. Give it a small upper, or a small time."
        values.refuse((values.values == 0) & ~is_censored & ~signed, "is zero", remedy)
    end = None
    if horizon is not None and _may_hold(horizon.values < np.inf):
        checks.check_horizon(support, horizon, values, is_censored)
        xp: Any = jnp if is_traced(lower, top, is_censored, horizon.values) else np
        end = horizon.values
        top = xp.where(is_censored, xp.minimum(np.inf if top is None else top, end), lower)
        start = np.broadcast_to(-np.inf, lower.shape) if start is None else start
    offset = given["offset"]
    if offset is not None:
        checks.check_takes_offset(support)
        offset = checks.offset(offset, len(lower))
    found = Observations(
        y=lower,
        censored=is_censored if _may_hold(is_censored) else None,
        upper=top if top is not None and _may_hold(is_censored & (top < np.inf)) else None,
        entry=start
        if end is not None or (start is not None and _may_hold(start > -np.inf))
        else None,
        weights=checks.weights(given["weights"], len(lower)),
        covariates=checks.covariates(support, given["covariates"], len(lower), offset is not None),
        offset=offset,
        horizon=end,
        cause=cause,
    )
    return found, labels


def atom_rows(support: Support, observations: Observations) -> Bool[np.ndarray, " n"]:
    """The rows that are exactly the origin, where a model may have an atom.

    Raises:
        ValueError: If a row is exactly zero in only some columns, which no model can give.
    """
    zero = (np.asarray(observations.y) == 0) & ~_signed(support)
    if observations.censored is not None:
        zero &= ~np.asarray(observations.censored)
    if zero.ndim == 1:
        return zero
    origin = zero.all(axis=1)
    partly = zero & ~origin[:, None]
    if partly.any():
        # Rows are sorted and merged by now, so only its values tell the user which is meant.
        row, column = first(partly)
        raise ValueError(
            f"y (column {column}) is exactly zero in the row {observations.y[row].tolist()}, but "
            "the rest of that row is not. "
            "A multivariate model has an atom only where all its variables are zero together. "
            "Fit the rows without such zeros, or treat the zeros as left-censored by giving "
            "them a small positive upper."
        )
    return origin


def _signed(support: Support) -> np.ndarray:
    """Which variables may be negative, in a shape that broadcasts against ``y``."""
    return np.asarray(support.signed, dtype=bool)


def _censoring(y: Argument, flags: Argument | None, upper: Argument | None) -> Any:
    """Where the value is not known exactly, from either description or both."""
    if flags is not None and flags.concrete:
        flags.refuse(
            (flags.values != 0) & (flags.values != 1),
            "is neither a boolean nor 0 or 1",
            "Pass true where the value is only known to exceed y, such as status == 1.",
        )
    if upper is None:
        return np.broadcast_to(False, y.values.shape) if flags is None else flags.values != 0
    upper.refuse(upper.values < y.values, "is below y", "The value lies in (y, upper].")
    interval = upper.values > y.values
    if flags is not None:
        upper.refuse(
            interval != (flags.values != 0),
            "contradicts censored",
            "A censored value needs upper above y, and an exact one needs upper equal to y. "
            "upper alone says both, so censored can be left out.",
        )
    return interval


def from_entry(
    signed: np.ndarray, y: Argument, upper: Argument, entry: Argument, censored: Any
) -> Argument:
    """``y``, where what is left-censored is known to have passed its entry."""
    open_below = (
        censored & (upper.values < np.inf) & ((y.values == -np.inf) | (~signed & (y.values == 0)))
    )
    late = open_below & (entry.values > y.values) & (signed | (entry.values > 0))
    remedy = "The event came after the entry and by upper, so upper must be the later."
    entry.refuse(late & (entry.values >= upper.values), "is not below upper", remedy)
    if not _may_hold(late):
        return y
    return y._replace(values=(jnp if is_traced(late) else np).where(late, entry.values, y.values))


def _entry(signed: np.ndarray, entry: Any, y: Any, atom: bool) -> Any:
    """The points of truncation, with ``-inf`` for a 0 that hides nothing."""
    idle = ~signed & (entry == 0)
    if not _may_hold(idle):
        return entry
    zero = ~signed & (y == 0)
    # A fit gives an atom to a model whose data hold zeros.
    if atom or (isinstance(zero, np.ndarray) and zero.any()):
        # A zero that was seen in spite of an entry of 0 shows that 0 stands for no truncation.
        idle = idle & (idle & zero).any()
    return _open_where(idle, entry)


def _may_hold(mask: Any) -> bool:
    return not isinstance(mask, np.ndarray) or bool(mask.any())


def _open_where(mask: Any, bound: Any) -> Any:
    if not _may_hold(mask):
        return bound
    return (np if isinstance(mask, np.ndarray) else jnp).where(mask, -np.inf, bound)
