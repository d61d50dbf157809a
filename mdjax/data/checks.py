"""The shape and the values that each argument may have."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mdjax.data.arguments import Argument, as_argument
from mdjax.parameters.support import Support

_COUNT_LIMIT = 2.0**53


def response(support: Support, y: Argument) -> Argument:
    """``y`` in the shape ``(n,)`` or ``(n, d)`` that the model needs."""
    shape, variables = y.values.shape, support.variables
    if y.values.size == 0:
        raise ValueError(f"y is empty (shape {shape}). Pass at least one observation.")
    if variables in (None, 1) and shape[1:] in ((), (1,)):
        return y._replace(values=y.values.reshape((-1,) if variables is None else (-1, 1)))
    if variables is None:
        raise ValueError(
            f"y has shape {shape}, but a univariate model needs one column. Pass one column, or "
            "use a multivariate model."
        )
    if shape[1:] != (variables,):
        raise ValueError(
            f"y has shape {shape}, but the model has {variables} variables and needs "
            f"{variables} columns. Pass shape (n, {variables}), with a row for each observation."
        )
    return y


def per_value(name: str, value: Any, y: Argument) -> Argument:
    """An argument with one entry for each entry of ``y``."""
    argument = as_argument(name, value, booleans=name == "censored")
    shape, wanted = argument.values.shape, y.values.shape
    if len(wanted) == 1 or wanted[1] == 1:
        argument = _per_row(argument, wanted[0])
        return argument._replace(values=argument.values.reshape(wanted))
    if shape not in ((), wanted):
        cause = "is ambiguous" if shape[1:] in ((), (1,)) else "does not match y"
        raise ValueError(
            f"{name} has shape {shape}, which {cause}. It applies to each margin, so pass shape "
            f"{wanted}, a column for each variable."
        )
    if argument.columns != y.columns and sorted(argument.columns) == sorted(y.columns):
        raise ValueError(
            f"{name} has the columns of y in a different order, and columns are paired by "
            f"position. Pass {name}[{list(y.columns)}]."
        )
    return _broadcast(argument, wanted)


def weights(value: Any, rows: int) -> Any:
    """Frequency weights of shape ``(n,)``, which are ones by default."""
    if value is None:
        return np.broadcast_to(1.0, rows)  # takes no memory
    argument = _per_row(as_argument("weights", value), rows)
    if argument.concrete:
        remedy = "A weight is how often its row was seen."
        argument.refuse(np.isinf(argument.values), "is infinite", remedy)
        argument.refuse(argument.values < 0, "is negative", remedy)
        if not argument.values.any():
            raise ValueError("weights are all zero. Give at least one row a positive weight.")
    return argument.values


def covariate_matrix(value: Any) -> Argument:
    """Finite covariates of shape ``(n, h)``. A vector is one column."""
    argument = as_argument("covariates", value)
    if argument.values.ndim > 2:
        raise ValueError(f"{argument.name} must have shape (n, h), not {argument.values.shape}.")
    if argument.values.ndim < 2:
        argument = argument._replace(values=argument.values.reshape(argument.values.size, 1))
    if argument.concrete:
        argument.refuse(np.isinf(argument.values), "is infinite", "Covariates must be finite.")
    return argument


def offset(value: Any, rows: int) -> Any:
    """A finite offset of shape ``(n,)``."""
    argument = _per_row(as_argument("offset", value, booleans=False), rows)
    if argument.concrete:
        remedy = "An offset must be finite. Leave out the rows that have no exposure."
        argument.refuse(np.isinf(argument.values), "is infinite", remedy)
    return argument.values


def check_takes_offset(support: Support) -> None:
    """Refuse an offset for a model that would ignore it."""
    if not support.offset:
        raise ValueError(
            "An offset was given, but no part of this model takes one. Wrap the model in "
            "ScaleRegression or ProportionalIntensities, or leave the offset out."
        )


def covariates(support: Support, value: Any, rows: int, has_offset: bool = False) -> Any:
    """The covariates of a regression model, or ``None`` for any other."""
    matrix = None if value is None else covariate_matrix(value).values
    if matrix is None or matrix.shape[1] == 0:
        if has_offset:
            return np.empty((rows, 0))
        if support.regression:
            raise ValueError(
                "A regression model needs covariates. Pass covariates=, or data= with a formula "
                "such as 'y ~ x'. Without covariates, use its base model."
            )
        return None
    if support.regression is False:
        raise ValueError(
            "covariates were given, but this is not a regression model. Wrap it in "
            "ScaleRegression, ProportionalIntensities or MixtureOfExperts, or leave the "
            "covariates out."
        )
    _check_rows("covariates", len(matrix), rows)
    return matrix


def check_values(
    support: Support, signed: np.ndarray, y: Argument, censored: Any, atom: bool
) -> None:
    """Refuse values that the model cannot give."""
    if not y.concrete:
        return
    values = y.values
    remedy = "For a value only known to exceed a bound, pass the bound and mark it as censored."
    y.refuse(values == np.inf, "is infinite", remedy)
    remedy = "For a value only known to be at most a bound, pass that bound as upper."
    y.refuse((values == -np.inf) & ~censored, "is infinite", remedy)
    remedy = "The model has no negative values. Shift the data, or use the GEV transform."
    if support.discrete:
        remedy = "A count cannot be negative, so shift the data."
    y.refuse(_negative(values, signed), "is negative", remedy)
    if support.discrete:
        check_counts(y)
        if not atom:
            remedy = (
                "This model starts at 1, as it has no atom at zero. md.fit adds one where the "
                "data hold zeros, and MixedPoisson is a model of counts from 0."
            )
            y.refuse((values == 0) & ~censored, "is zero", remedy)


def check_counts(argument: Argument) -> None:
    """Refuse what is not a whole number that float64 holds exactly."""
    if not argument.concrete:
        return
    values = argument.values
    argument.refuse(
        values != np.floor(values),
        "is not a whole number",
        "A discrete model starts at 1, or at 0 if it has an atom, and gives only whole numbers. "
        "Round the data, or use a continuous model.",
    )
    argument.refuse(
        (values >= _COUNT_LIMIT) & (values < np.inf),
        "is too large",
        "Counts must be below 2^53, where float64 starts to skip whole numbers. Use a "
        "continuous model.",
    )


def check_entry(
    support: Support, signed: np.ndarray, entry: Argument, y: Argument, censored: Any
) -> None:
    """Refuse points of truncation under which the row could not have been seen."""
    if not entry.concrete:
        return
    values = entry.values
    entry.refuse(_negative(values, signed), "is negative", "Pass -inf for a row not truncated.")
    truncated = signed | (values > 0) | (support.from_zero & (values == 0))
    remedy = "A row is seen only because it exceeds its entry, on the same scale as y."
    entry.refuse(truncated & (values > y.values), "is above y", remedy)
    if support.discrete:
        check_counts(entry)
        remedy = "A count must exceed its entry. For counts seen from k upwards, pass k - 1."
        entry.refuse(truncated & (values == y.values) & ~censored, "equals y", remedy)


def check_horizon(support: Support, horizon: Argument, y: Argument, censored: Any) -> None:
    """Refuse points of right truncation under which the row could not have been seen."""
    remedy = "A row is seen only because it is at most its horizon. Pass inf for no truncation."
    horizon.refuse(horizon.values < y.values, "is below y", remedy)
    horizon.refuse((horizon.values == y.values) & censored, "equals a censored y", remedy)
    if support.discrete:
        check_counts(horizon)
    elif not any(support.signed):
        horizon.refuse(horizon.values <= 0, "is not positive", remedy)


def check_sequence(given: dict[str, Any]) -> None:
    """Refuse what has no meaning for gaps that depend on each other."""
    for name in ("weights", "upper", "entry", "horizon", "subject"):
        if given[name] is not None:
            raise ValueError(
                f"An arrival process takes no {name}, since its gaps are one sequence. Pass them "
                "in their order, with censored for one whose end was not seen."
            )


def _negative(values: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Negative entries of unsigned variables, other than the ``-inf`` of an open bound."""
    return (values < 0) & (values > -np.inf) & ~signed


def _per_row(argument: Argument, rows: int) -> Argument:
    shape = argument.values.shape
    if not shape:
        return _broadcast(argument, (rows,))
    if shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{argument.name} has shape {shape}. Pass one value for each row, shape ({rows},)."
        )
    _check_rows(argument.name, shape[0], rows)
    return argument._replace(values=argument.values.reshape(rows))


def _broadcast(argument: Argument, shape: tuple[int, ...]) -> Argument:
    library = np if argument.concrete else jnp
    return argument._replace(values=library.broadcast_to(argument.values, shape))


def _check_rows(name: str, found: int, rows: int) -> None:
    if found != rows:
        raise ValueError(
            f"{name} has length {found:,}, but y has {rows:,} rows. Pass one for each row of y."
        )
