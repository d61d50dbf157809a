"""Gauss rules of weighted points (Golub and Welsch, 1969), for many panels at once."""

import numpy as np
from jaxtyping import Float, Int

# The nodes of a rule. It sums polynomials of degree 2 * ORDER - 1 exactly.
ORDER = 8
# The points that are worked on at a time, so that they stay in cache.
_BATCH = 1 << 14

Rules = tuple[Float[np.ndarray, "panels order"], Float[np.ndarray, "panels order"]]


def gauss_rules(
    u: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    start: Int[np.ndarray, " panels"],
    stop: Int[np.ndarray, " panels"],
) -> Rules:
    """The nodes and weights for each range of points. A spare node has no weight."""
    # The rule of the rules of a panel's pieces has the same moments, and so is the panel's own.
    pieces = -(-(stop - start) // _BATCH)
    first = np.repeat(start, pieces) + _BATCH * spans(np.zeros_like(pieces), pieces)
    last = np.minimum(first + _BATCH, np.repeat(stop, pieces))
    nodes, masses = np.empty((2, len(first), ORDER))
    # A long piece is quicker in a batch of its own, where nothing has to be gathered or repeated.
    batch, long = (np.cumsum(last - first) - 1) // _BATCH, last - first > _BATCH // 8
    breaks = np.flatnonzero(np.diff(batch) | long[1:] | long[:-1]) + 1
    for own in np.split(np.arange(len(first)), breaks):
        if len(own):
            index = spans(first[own], last[own]) if len(own) > 1 else slice(*first[own], *last[own])
            nodes[own], masses[own] = _lanczos(u[index], weights[index], last[own] - first[own])
    if len(first) == len(start):
        return nodes, masses
    ends = ORDER * np.cumsum(pieces)
    return gauss_rules(nodes.ravel(), masses.ravel(), ends - ORDER * pieces, ends)


def spans(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The whole numbers of each range, one range after another."""
    sizes = stop - start
    return np.repeat(stop - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def _lanczos(u: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> Rules:
    first = np.cumsum(sizes) - sizes

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("i,i", a, b)[None] if len(first) == 1 else np.add.reduceat(a * b, first)

    def each(x: np.ndarray) -> np.ndarray:
        return x if len(x) == 1 else np.repeat(x, sizes)

    low, high = np.minimum.reduceat(u, first), np.maximum.reduceat(u, first)
    middle, half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1)
    t, mass = (u - each(middle)) / each(half), np.add.reduceat(weights, first)
    jacobi = np.zeros((len(sizes), ORDER, ORDER))
    q, behind = np.sqrt(weights / each(mass)), np.zeros(1)
    for k in range(ORDER):
        r = t * q
        r -= behind
        jacobi[:, k, k] = inner(r, q)
        if k + 1 < ORDER:
            r -= each(jacobi[:, k, k]) * q
            norm = np.sqrt(inner(r, r))
            # With fewer distinct points than nodes, only rounding is left.
            jacobi[:, k + 1, k] = norm = np.where(norm > 1e-13, norm, 0)
            r *= each(1 / np.where(norm > 0, norm, np.inf))
            q *= each(norm)
            q, behind = r, q
    nodes, vectors = np.linalg.eigh(jacobi)
    nodes = np.clip(middle[:, None] + half[:, None] * nodes, low[:, None], high[:, None])
    return nodes, mass[:, None] * vectors[:, 0] ** 2
