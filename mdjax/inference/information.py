"""What a matrix of information determines, when some of its directions are flat."""

import numpy as np
from jaxtyping import Bool, Float

# A quantity is undetermined when flat directions give at least this share of its variance.
_FLAT_SHARE = 0.1


def one_row(weight: float) -> float:
    """The weight that counts as one observation: 1, unless the total is very small or large.

    A fit stops on a gain per unit of weight, so what it can resolve grows with the total.
    """
    return float(np.clip(1, 2e-5 * weight, 2e-2 * weight))


def variances(
    information: Float[np.ndarray, "k k"], slopes: Float[np.ndarray, "m k"], flat: float
) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The variance of each quantity with these gradients, and whether it is determined.

    A curvature below ``flat`` cannot be told from none. Such a direction is given the most
    curvature that it could have, and a quantity that even then owes it much is undetermined.
    """
    curvatures, directions = np.linalg.eigh(information)
    parts = (slopes @ directions) ** 2 / np.maximum(np.abs(curvatures), flat)
    return parts.sum(1), is_determined(parts, curvatures < flat)


def is_determined(parts: Float[np.ndarray, "m k"], flat: Bool[np.ndarray, " k"]) -> np.ndarray:
    """Whether each quantity owes little of its variance, given by direction, to the flat ones."""
    return parts[:, flat].sum(1) <= _FLAT_SHARE * parts.sum(1)
