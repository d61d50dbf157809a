"""Data under which a linear score has no best value, found from the data alone.

Each row that bounds its value on both sides pins its score. One that bounds it on one side only
gains as its score moves the other way. No estimate exists if some change of the coefficients
leaves the former where they are and helps the latter, which is a linear programme (Albert and
Anderson 1984, for logits; Silvapulle and Burridge 1986, for censored data).
"""

import numpy as np
from jaxtyping import Bool, Float

from mdjax.data import Observations
from mdjax.objective.data_moments import Summary
from mdjax.objective.sharding import Hosts
from mdjax.parameters.support import Support

# A change of a standardised score that is only rounding.
_NOISE = 1e-6
# The rows of each host that join the programme in one round, and the most rounds.
_CUTS = 64
_ROUNDS = 100


def running_off(
    support: Support, data: Observations, summary: Summary, free: np.ndarray, hosts: Hosts
) -> Bool[np.ndarray, " h"]:
    """The covariates whose coefficients run off. ``free`` marks an intercept, then each slope."""
    lower, upper, exact = _bounds(data, not (support.discrete or support.signed[0]))
    floor = np.full(len(lower), -np.inf) if data.entry is None else data.entry
    if support.discrete:
        lower, exact = np.where(exact, lower - 1, lower), np.zeros_like(exact)
    least = -np.inf if support.signed[0] else -1 if support.discrete else 0
    above, below = exact | (lower > np.maximum(floor, least)), upper < np.inf
    if data.horizon is not None:
        below &= exact | (upper < data.horizon)
    if not hosts.sum((above != below).sum()):
        return np.zeros(len(free) - 1, bool)
    design, back = _design(data, summary, free)
    sides = above.astype(int) - below
    direction = _ray(design[above & below], (design * sides[:, None])[sides != 0], hosts)
    effect = np.abs(back @ direction) * summary.spread
    return effect > 1e-3 * effect.max(initial=0)


def fitted_exactly(
    data: Observations, signed: bool, summary: Summary, free: np.ndarray, hosts: Hosts
) -> bool:
    """Whether a value, or its logarithm, that is linear in the free columns satisfies every row."""
    lower, upper, exact = _bounds(data, not signed)
    above = ~exact & (lower > (-np.inf if signed else 0))
    below = ~exact & (upper < np.inf)
    design = _design(data, summary, free)[0]
    values = np.concatenate([lower[exact], lower[above], upper[below]])
    rows = np.concatenate([design[exact], design[above], design[below]])
    sides = np.repeat([0, 1, -1], [exact.sum(), above.sum(), below.sum()])
    for scaled in [values] if signed or not free[1:].any() else [np.log(values), values]:
        scaled = scaled - hosts.sum(scaled.sum()) / max(hosts.sum(len(scaled)), 1)
        scaled /= hosts.gather(np.abs(scaled).max(initial=0)).max() or 1.0
        misses = np.column_stack([rows, -scaled])
        # The last coordinate is the sharpness of the law, which must grow.
        sharpness = np.eye(misses.shape[1])[-1]
        bounds = np.vstack([(misses * sides[:, None])[sides != 0], sharpness])
        if _ray(misses[sides == 0], bounds, hosts, sharpness)[-1] > 1e3 * _NOISE:
            return True
    return False


def _bounds(data: Observations, zero_is_atom: bool) -> tuple[np.ndarray, ...]:
    """Each row's bounds, which an atom does not have, and whether they are equal."""
    exact = np.ones(len(data.y), bool) if data.censored is None else ~data.censored
    upper = np.where(exact, data.y, np.inf) if data.upper is None else data.upper
    atom = exact & (data.y == 0) & zero_is_atom
    return np.where(atom, -np.inf, data.y), np.where(atom, np.inf, upper), exact & ~atom


def _design(data: Observations, summary: Summary, free: np.ndarray) -> tuple[np.ndarray, ...]:
    """Well scaled columns that span the free ones, and the matrix from their slopes to those."""
    ones = np.ones((len(data.y), int(free[0])))
    if not free[1:].any():
        return ones, np.zeros((len(free) - 1, ones.shape[1]))
    back = np.asarray(summary.whitening, float).T
    if not free.all():
        back = np.diag(1 / np.asarray(summary.spread, float))[:, free[1:]]
    columns = (data.covariates - free[0] * np.asarray(summary.center)) @ back
    return np.hstack([ones, columns]), np.pad(back, ((0, 0), (ones.shape[1], 0)))


def _ray(
    pinned: Float[np.ndarray, "n k"],
    bounds: Float[np.ndarray, "m k"],
    hosts: Hosts,
    goal: Float[np.ndarray, " k"] | None = None,
) -> Float[np.ndarray, " k"]:
    """A ``d`` with ``pinned @ d == 0``, ``bounds @ d >= 0`` and ``goal @ d > 0``, or else zeros.

    By default the goal is the sum of the bounds.
    """
    none = np.zeros(pinned.shape[1])
    basis = _eigenvectors(hosts.sum(pinned.T @ pinned), null=True)
    if not basis.size:
        return none
    bounds = bounds @ basis
    bounds[np.abs(bounds).max(1) < _NOISE] = 0
    # A direction that changes no row at all would only name innocent columns.
    felt = _eigenvectors(hosts.sum(bounds.T @ bounds), null=False)
    if not felt.size:
        return none
    basis, bounds = basis @ felt, bounds @ felt
    gain = hosts.sum(bounds.sum(0)) if goal is None else goal @ basis

    from scipy.optimize import linprog

    # Few rows decide, so the programme takes in only those that its last answer broke.
    cuts = np.zeros((1, len(gain)))
    for _ in range(_ROUNDS):
        found = linprog(-gain, -cuts, np.zeros(len(cuts)), bounds=(-1, 1))
        if not found.success or -found.fun < 1e3 * _NOISE:
            break
        slack = bounds @ found.x
        broken = np.flatnonzero(slack < -_NOISE)
        if hosts.sum(len(broken)) == 0:
            return basis @ found.x
        broken = broken[np.argsort(slack[broken])][:: -(-len(broken) // _CUTS) or 1]
        more = np.pad(bounds[broken], ((0, _CUTS - len(broken)), (0, 0)))
        cuts = np.vstack([cuts, *hosts.gather(more)])
    return none


def _eigenvectors(gram: np.ndarray, null: bool) -> np.ndarray:
    sizes, vectors = np.linalg.eigh(gram)
    return vectors[:, (sizes <= _NOISE**2 * sizes.max(initial=0)) == null]
