"""The smallest acyclic phase-type law with two or three given moments.

With three moments the forms and their parameters are those of Bobbio, Horváth and Telek (2005),
"Matching three moments with minimal acyclic phase type distributions", in the normalised moments
``n2 = m2 / m1 ** 2`` and ``n3 = m3 / (m1 m2)``.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from mdjax._arrays import entry, is_traced, numbers
from mdjax.functional.checks import MAX_PHASES
from mdjax.models.univariate.ph import PH

# The relative error that counts as a match. Moments on a boundary are off it by rounding.
_TOLERANCE = 1e-9


class _Series(NamedTuple):
    """An Erlang stage that is passed with probability ``p``, and then one that always is."""

    p: float
    shapes: tuple[int, int]
    means: tuple[float, float]

    def moments(self) -> np.ndarray:
        first, second = (
            np.cumprod([1, *(mean * (1 + np.arange(3) / shape))])
            for shape, mean in zip(self.shapes, self.means, strict=True)
        )
        first[1:] *= self.p
        factorials = np.array([1, 1, 2, 6])
        return (np.convolve(first / factorials, second / factorials)[:4] * factorials)[1:]

    def model(self, mean: float) -> PH:
        rates = np.repeat(np.divide(self.shapes, self.means), self.shapes) / mean
        alpha = np.zeros(len(rates))
        alpha[[0, self.shapes[0]]] = self.p, 1 - self.p
        return PH(alpha, np.diag(rates[:-1], 1) - np.diag(rates))


def match_moments(moments: ArrayLike) -> PH:
    """The acyclic `PH` with the fewest phases that has these raw moments, to nine digits.

    Its phases are in series: one exponential stage and one Erlang stage, the first of which may
    be skipped. A squared coefficient of variation ``c`` needs at least ``1 / c`` phases.

    Args:
        moments: ``(E[Y], E[Y ** 2])`` or ``(E[Y], E[Y ** 2], E[Y ** 3])``, as concrete numbers.

    Raises:
        ValueError: If no positive variable with a density has these moments, or if they need more
            than 1,024 phases.

    Examples:
        >>> model = md.match_moments([1.0, 3.0, 20.0])
        >>> len(model.alpha), np.round(model.moment([1, 2, 3]), 6).tolist()
        (2, [1.0, 3.0, 20.0])
    """
    mean, scaled = _checked(moments)
    if np.allclose(scaled, [1, 2, 6][: len(scaled)], _TOLERANCE, 0):
        return PH(np.ones(1), np.array([[-1 / mean]]))
    least = max(2, math.ceil((1 - _TOLERANCE) / (scaled[1] - 1)))
    with np.errstate(all="ignore"):
        for series in _candidates(least, scaled):
            series = series._replace(p=min(series.p, 1))
            valid = series.p > 0 and all(0 < part < np.inf for part in series.means)
            if valid and np.allclose(series.moments()[: len(scaled)], scaled, _TOLERANCE, 0):
                return series.model(mean)
    if least > MAX_PHASES:
        raise ValueError(
            f"a variance this small needs {least:,} phases, but the limit is {MAX_PHASES:,}"
        )
    raise ValueError(
        f"no acyclic law of up to {MAX_PHASES:,} phases matches moments[2] = "
        f"{scaled[-1] * mean**3:.9g}, whose lower bound is {scaled[1] ** 2 * mean**3:.9g}; move it "
        "further from the extremes, or match only the first two moments"
    )


def _checked(moments: ArrayLike) -> tuple[float, np.ndarray]:
    """The mean, and the moments of the variable divided by it."""
    if is_traced(moments):
        raise TypeError("moments must be concrete, since they set the number of phases")
    m = numbers("moments", moments).astype(float)
    if m.shape not in ((2,), (3,)):
        raise ValueError(f"moments has shape {m.shape}, but it must be two or three raw moments")
    if (bad := ~((m > 0) & np.isfinite(m))).any():
        raise ValueError(f"{entry('moments', m, bad)}, but each must be positive and finite")
    scaled = m / m[0] ** np.arange(1, len(m) + 1)
    if not scaled[1] > 1:
        raise ValueError(
            f"moments[1] is {m[1]:.9g}, but it must exceed the squared mean, {m[0] ** 2:.9g}. "
            "Give raw moments: the second is the variance plus the square of the mean"
        )
    if len(m) == 3 and not scaled[2] > scaled[1] ** 2:
        raise ValueError(
            f"moments[2] is {m[2]:.9g}, but for a positive variable it must exceed "
            f"moments[1] ** 2 / moments[0] = {m[1] ** 2 / m[0]:.9g}. Give the raw third moment"
        )
    return m[0], scaled


def _candidates(least: int, scaled: np.ndarray) -> Iterator[_Series]:
    """Solutions of the moment equations by rising order, whether or not they are valid laws."""
    if least <= MAX_PHASES:
        # This also covers the Erlang law, at which the equations for three moments are singular.
        yield _two_moments(least, scaled[1] - 1)
    for n in range(least, MAX_PHASES + 1) if len(scaled) == 3 else ():
        yield from _three_moments(n, scaled[1], scaled[2] / scaled[1])


def _two_moments(n: int, variation: float) -> _Series:
    if variation > 0.5 * (1 + _TOLERANCE) and n == 2:
        p = 1 / (2 * variation)
        return _Series(p, (1, 1), (variation, 0.5))
    # A mixture of Erlang laws of one rate, with n and n - 1 phases.
    root = math.sqrt(max(n * (1 + variation) - n**2 * variation, 0))
    p = 1 - (n * variation - root) / (1 + variation)
    return _Series(p, (1, n - 1), (1 / (n - 1 + p), (n - 1) / (n - 1 + p)))


def _three_moments(n: int, n2: float, n3: float) -> Iterator[_Series]:
    # The Erlang stage first.
    square = 12 * n2**2 * (n + 1) + 16 * n3 * (n + 1)
    square += n2 * (n * (n3 - 15) * (n3 + 1) - 8 * (n3 + 3))
    b = 2 * (4 - n * (3 * n2 - 4)) / (n2 * (4 + n - n * n3) + np.sqrt(n * n2 * max(square, 0)))
    a = (b * n2 - 2) * (n - 1) * b / ((b - 1) * n)
    yield _Series((b - 1) / a, (n - 1, 1), (a / b, 1 / b))
    # The exponential stage first: f is the mean over that of the Erlang stage.
    quartic = [
        n2 * (3 * n2 - 2 * n3) * (n - 1) ** 2,
        2 * n2 * (n3 - 3) * (n - 1) ** 2,
        6 * (n - 1) * (n - n2),
        4 * n * (2 - n),
        n * (n - 2),
    ]
    for f in np.sort(np.roots(quartic).real):
        a = 2 * (f - 1) * (n - 1) / ((n - 1) * (n2 * f**2 - 2 * f + 2) - n)
        yield _Series((f - 1) * a, (1, n - 1), (1 / (a * f), 1 / f))
        # A rarely passed stage has f - 1 lost to rounding, but shows in the higher moments.
        erlang = np.cumprod((1 + np.arange(3) / (n - 1)) / f)
        first = 1 - erlang[0]
        second = n2 - erlang[1] - 2 * first * erlang[0]
        mean = (n2 * n3 - erlang[2] - 3 * (first * erlang[1] + second * erlang[0])) / (3 * second)
        yield _Series(second / (2 * mean**2), (1, n - 1), (mean, 1 / f))
