"""Whether the coefficients of a design matrix can be told apart."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# A column is collinear when the others explain all but this share of its spread.
_TOLERANCE = 1e-7
_ROUNDING = 4 * np.finfo(float).eps
_CHUNK_ROWS = 2**14
_SPLINE = re.compile(r"\b(bs|cc|cr|cs)\(.*\)(?=\[\d+\])")


def check_design(
    covariates: Float[np.ndarray, "n h"],
    names: Sequence[str],
    weights: Float[np.ndarray, " n"] | None = None,
) -> None:
    """Refuse constant and collinear columns, whatever their units and origins.

    Every model has an intercept of its own, so that counts as a column. Rows of zero weight do not
    count.
    """
    matrix = np.asarray(covariates, dtype=float)
    if weights is not None and not np.all(weights):
        matrix = matrix[np.asarray(weights) > 0]
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    size, spread = np.maximum(np.abs(low), np.abs(high)), high / 2 - low / 2
    for column in np.flatnonzero(spread <= _ROUNDING * size).tolist():
        raise ValueError(
            f"The covariate {names[column]!r} is constant ({float(low[column])!r} in every row "
            "that has weight). Remove it: the model has an intercept of its own."
        )
    if len(matrix) <= len(names):
        raise ValueError(
            f"{len(names)} covariates and an intercept are collinear on {len(matrix)} rows. "
            "Use fewer covariates or more rows."
        )

    factor = _centred_factor(matrix, low / 2 + high / 2, spread)
    lengths = np.linalg.norm(factor, axis=0)
    factor /= lengths
    # A column far from zero has lost digits of its spread to rounding.
    noise = _ROUNDING * size / spread * np.sqrt(len(matrix)) / lengths
    for column in range(1, len(names)):
        shares = np.abs(np.linalg.solve(factor[:column, :column], factor[:column, column]))
        tolerance = max(_TOLERANCE, noise[column] + shares @ noise[:column])
        if abs(factor[column, column]) <= tolerance:
            involved = np.flatnonzero(shares >= min(100 * tolerance, shares.max()))
            others = ", ".join(repr(names[other]) for other in involved.tolist())
            raise ValueError(
                f"The covariate {names[column]!r} is collinear with {others}: up to a constant, "
                "it is a linear combination of them. "
                + _remedy(names[column], [names[other] for other in involved.tolist()])
            )


def _remedy(name: str, others: Sequence[str]) -> str:
    spline = _SPLINE.search(name)
    if spline is None or not any(spline[0] in other for other in others):
        return "Remove one of these columns."
    if spline[1] == "bs" or "constraints" in spline[0]:
        return "Lower the spline's df, or remove a term that it already spans."
    return (
        "This basis sums to one, and the model has an intercept of its own. "
        f"Write {spline[0][:-1]}, constraints='center')."
    )


def _centred_factor(matrix: np.ndarray, middle: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The triangular QR factor of the scaled columns after an intercept, a chunk at a time."""
    factor = np.empty((0, matrix.shape[1] + 1))
    for start in range(0, len(matrix), _CHUNK_ROWS):
        chunk = (matrix[start : start + _CHUNK_ROWS] - middle) / spread
        chunk = np.column_stack([np.ones(len(chunk)), chunk])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, chunk]), mode="r"))
    return factor[1:, 1:]
