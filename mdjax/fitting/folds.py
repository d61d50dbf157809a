"""Dealing rows into folds."""

import numpy as np
from jaxtyping import Float


def deal(
    weights: Float[np.ndarray, " n"], folds: int, rng: np.random.Generator
) -> Float[np.ndarray, "folds n"]:
    """The weight of each row that each fold holds out.

    A whole weight stands for so many observations, each of which has a fold of its own.
    """
    shares = np.zeros((folds, len(weights)))
    used = rng.permutation(np.flatnonzero(weights))
    shares[np.arange(len(used)) % folds, used] = weights[used]
    if (weights == np.round(weights)).all() and weights.max() < 2.0**53:
        several = weights > 1
        even = np.full(folds, 1 / folds)
        shares[:, several] = rng.multinomial(weights[several].astype(np.int64), even).T
    return shares
