"""Densities and distribution functions on bare arrays.

``alpha`` has shape ``(..., p)`` and ``S`` shape ``(..., p, p)``. Their leading axes broadcast
against ``y``. Below, ``s`` is the exit vector and ``1`` a column of ones. If ``alpha`` sums to
less than one the rest is an atom at zero, and the log-density there is the log of its mass.
"""

from jaxtyping import Array, ArrayLike

from mdjax._arrays import argument, compiled
from mdjax.functional.checks import check_backend, check_pair, check_transform
from mdjax.functional.law import Law
from mdjax.linalg.chain import DISCRETE, Chain, shortfall
from mdjax.transforms import Transform

__all__ = [
    "dph_log_cdf",
    "dph_log_prob",
    "dph_log_survival",
    "iph_log_cdf",
    "iph_log_prob",
    "iph_log_survival",
    "ph_log_cdf",
    "ph_log_prob",
    "ph_log_survival",
]


def ph_log_prob(
    alpha: ArrayLike, S: ArrayLike, y: ArrayLike, *, expm: str = "uniformization"
) -> Array:
    """``log(alpha exp(S y) s)``.

    Examples:
        >>> value = md.functional.ph_log_prob([1.0], [[-2.0]], 3.0)
        >>> round(float(value), 4)
        -5.3069
    """
    return _evaluate("log_prob", alpha, S, y, check_backend(expm))


def ph_log_survival(
    alpha: ArrayLike, S: ArrayLike, y: ArrayLike, *, expm: str = "uniformization"
) -> Array:
    """``log(alpha exp(S y) 1)``.

    Examples:
        >>> value = md.functional.ph_log_survival([1.0], [[-2.0]], 3.0)
        >>> round(float(value), 4)
        -6.0
    """
    return _evaluate("log_survival", alpha, S, y, check_backend(expm))


def ph_log_cdf(
    alpha: ArrayLike, S: ArrayLike, y: ArrayLike, *, expm: str = "uniformization"
) -> Array:
    """``log(1 - alpha exp(S y) 1)``.

    Examples:
        >>> value = md.functional.ph_log_cdf([1.0], [[-2.0]], 3.0)
        >>> round(float(value), 4)
        -0.0025
    """
    return _evaluate("log_cdf", alpha, S, y, check_backend(expm))


def dph_log_prob(alpha: ArrayLike, S: ArrayLike, y: ArrayLike) -> Array:
    """``log(alpha S^(y - 1) s)``.

    Examples:
        >>> value = md.functional.dph_log_prob([1.0], [[0.5]], 3)
        >>> round(float(value), 4)
        -2.0794
    """
    return _evaluate("log_prob", alpha, S, y, DISCRETE)


def dph_log_survival(alpha: ArrayLike, S: ArrayLike, y: ArrayLike) -> Array:
    """``log(alpha S^y 1)``.

    Examples:
        >>> value = md.functional.dph_log_survival([1.0], [[0.5]], 3)
        >>> round(float(value), 4)
        -2.0794
    """
    return _evaluate("log_survival", alpha, S, y, DISCRETE)


def dph_log_cdf(alpha: ArrayLike, S: ArrayLike, y: ArrayLike) -> Array:
    """``log(1 - alpha S^y 1)``.

    Examples:
        >>> value = md.functional.dph_log_cdf([1.0], [[0.5]], 3)
        >>> round(float(value), 4)
        -0.1335
    """
    return _evaluate("log_cdf", alpha, S, y, DISCRETE)


def iph_log_prob(
    alpha: ArrayLike,
    S: ArrayLike,
    transform: Transform,
    y: ArrayLike,
    *,
    expm: str = "uniformization",
) -> Array:
    """``log(|t'(y)| alpha exp(S t(y)) s)``, where ``t(Y)`` is phase-type.

    Examples:
        >>> value = md.functional.iph_log_prob([1.0], [[-2.0]], md.transforms.Pareto(), 3.0)
        >>> round(float(value), 4)
        -3.4657
    """
    return _evaluate("log_prob", alpha, S, y, check_backend(expm), transform)


def iph_log_survival(
    alpha: ArrayLike,
    S: ArrayLike,
    transform: Transform,
    y: ArrayLike,
    *,
    expm: str = "uniformization",
) -> Array:
    """``log P(Y > y)``, where ``t(Y)`` is phase-type.

    Examples:
        >>> value = md.functional.iph_log_survival([1.0], [[-2.0]], md.transforms.Pareto(), 3.0)
        >>> round(float(value), 4)
        -2.7726
    """
    return _evaluate("log_survival", alpha, S, y, check_backend(expm), transform)


def iph_log_cdf(
    alpha: ArrayLike,
    S: ArrayLike,
    transform: Transform,
    y: ArrayLike,
    *,
    expm: str = "uniformization",
) -> Array:
    """``log P(Y <= y)``, where ``t(Y)`` is phase-type.

    Examples:
        >>> value = md.functional.iph_log_cdf([1.0], [[-2.0]], md.transforms.Pareto(), 3.0)
        >>> round(float(value), 4)
        -0.0645
    """
    return _evaluate("log_cdf", alpha, S, y, check_backend(expm), transform)


def _evaluate(
    method: str, alpha: ArrayLike, S: ArrayLike, y: ArrayLike, kind: str, *transform: Transform
) -> Array:
    alpha, S = check_pair(alpha, S, kind == DISCRETE)
    checked = tuple(check_transform("transform", t, alpha) for t in transform) or (None,)
    return _compiled(method, alpha, S, argument("y", y), kind, checked)


@compiled
def _compiled(method: str, alpha: Array, S: Array, y: Array, kind: str, transforms: tuple) -> Array:
    chain = Chain(S, shortfall(S, float(kind == DISCRETE))[..., None], kind)
    return getattr(Law(alpha, shortfall(alpha, 1.0), (chain,), transforms), method)(y)
