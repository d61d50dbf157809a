"""Phase-type probabilities in multiple precision, and awkward models to try them on."""

import mpmath
import numpy as np

METHODS = ("log_prob", "log_survival", "log_cdf")
DIGITS = 90

to_mp = np.vectorize(mpmath.mpf, otypes=[object])


def _expm(A):
    """A Taylor series of the matrix shifted to be non-negative, squared up: nothing cancels."""
    shift = -min(np.diagonal(A))
    squarings = max(int(mpmath.mag(shift or 1)) + 10, 0)
    term = total = to_mp(np.eye(len(A)))
    short = (A + term * shift) / mpmath.mpf(2) ** squarings
    for m in range(1, len(A) + 24):
        term = term @ short / m
        total = total + term
    total = total * mpmath.exp(-shift / mpmath.mpf(2) ** squarings)
    for _ in range(squarings):
        total = total @ total
    return total


def _logs(alpha, S, y):
    p = len(S)
    exits = -S.sum(1)
    A = to_mp(np.zeros((p + 1, p + 1)))
    A[:p, :p], A[:p, p] = S, exits
    law = alpha @ _expm(A * y)[:p]
    return [mpmath.log(x) for x in (law[:p] @ exits, law[:p].sum(), law[p] + (1 - alpha.sum()))]


def exact_logs(alpha, S, times):
    """The three `METHODS` at each time, of shape ``(3, n)``."""
    with mpmath.workdps(DIGITS):
        return np.array([_logs(to_mp(alpha), to_mp(S), y) for y in to_mp(times)], float).T


def exact_derivatives(alpha, S, y, direction):
    """The first two derivatives of the `METHODS` along a direction in ``(alpha, S, y)``."""
    with mpmath.workdps(DIGITS):
        step = mpmath.mpf(2) ** -70
        pairs = list(zip((alpha, S, y), direction, strict=True))
        low, middle, high = (
            np.array(_logs(*(to_mp(x) + to_mp(d) * (sign * step) for x, d in pairs)))
            for sign in (-1, 0, 1)
        )
        return np.array([(high - low) / (2 * step), (high - 2 * middle + low) / step**2], float)


def stiff_model(rng, phases, points, octaves=40):
    """A sparse model with rates up to ``2^octaves`` apart, and times from both of its tails.

    Every number has few enough bits that the sums of ``alpha`` and of each row are exact, in
    float32 as well if ``octaves`` is at most 16.
    """
    shape = phases, phases + 1
    rates = rng.integers(1, 8, shape) * 2.0 ** (rng.integers(0, octaves, shape) - octaves // 2)
    # A series through all the phases makes absorption certain.
    rates *= (rng.random(shape) < 0.25) | np.eye(*shape, 1, bool)
    rates *= 1 - np.eye(*shape)
    S = rates[:, :-1] - np.diag(rates.sum(1))
    alpha = rng.multinomial(16, rng.dirichlet(np.full(phases, 0.3))) / 16
    first, last = 1e-4 / rates.max(), 1e3 / rates[rates > 0].min()
    times = np.exp(rng.uniform(np.log(first), np.log(last), points)).astype(np.float32)
    return alpha, S, times.astype(float)


def padded(alpha, S, phases):
    """The same law with phases that are never entered, so that models can share one shape."""
    S = np.asarray(S, float)
    larger = np.eye(phases) * np.diagonal(S).min()
    larger[: len(S), : len(S)] = S
    return np.pad(np.asarray(alpha, float), (0, phases - len(S))), larger


def error(found, expected):
    """The largest ``|found - expected| / max(1, |expected|)``."""
    return np.max(np.abs(np.asarray(found, float) - expected) / np.maximum(1, np.abs(expected)))
