"""The cumulative hazard of the law with density ``C exp(-(exp(q w) - 1 - q w) / q ** 2)``.

``x = a exp(q w)`` is gamma with shape ``a = 1 / q ** 2``, and at ``q = 0`` the law is normal. All
follows from the ratio of one tail to the density. That is a series where ``x`` is small, and
elsewhere an integral away from the mode, where the log-concave density only falls.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import as_float

# The series serves x < min(1 + a, _REACH). The integral ends at exp(-_DEPTH) of its first value.
_TERMS, _REACH, _DEPTH = 24, 4.0, 32.0
_NEWTON_STEPS = 6
# Stirling's series (DLMF 5.11.1) holds to the last digit from this argument on.
_LARGE = 9
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Logs(NamedTuple):
    """The logarithms of the cumulative hazard ``t`` and of the hazard ``dt / dw``."""

    time: Array
    hazard: Array


@jax.custom_jvp
def log_hazards(w: Array, q: Array) -> Logs:
    """Both logarithms at a finite ``w``."""
    return _evaluate(w, q)[0]


@log_hazards.defjvp
def _log_hazards_jvp(primals: tuple, tangents: tuple) -> tuple[Logs, Logs]:
    logs, by_w, by_q = _with_slopes(*primals)
    return logs, jax.tree.map(lambda a, b: a * tangents[0] + b * tangents[1], by_w, by_q)


@jax.custom_jvp
def invert(log_time: Array, q: Array) -> Array:
    """The ``w`` at which the logarithm of the cumulative hazard is the finite ``log_time``."""
    return _solve(log_time, q)


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    w = invert(*primals)
    _, by_w, by_q = _with_slopes(w, primals[1])
    return w, tangents[0] * (1 / by_w.time) - tangents[1] * (by_q.time / by_w.time)


def log_peak(q: Array) -> Array:
    """``log C``, the log-density at the mode. Its derivatives need no polygamma function."""
    near = q * q < 1 / _LARGE
    a = 1 / jnp.where(near, 1, q * q)
    error = _stirling(jnp.where(near, q * q, 1 / (a + _LARGE)))
    # log Gamma(1 + a) by way of Gamma(_LARGE + a), in terms that all vanish with a.
    rising = np.poly(-np.arange(1, _LARGE))[-2::-1] / math.factorial(_LARGE - 1)
    log_factorial = (a + _LARGE - 0.5) * jnp.log1p(a / _LARGE) + a * (math.log(_LARGE) - 1)
    log_factorial += error - _stirling(1 / _LARGE) - jnp.log1p(a * _horner(rising.tolist(), a))
    far = (a + 0.5) * jnp.log(a) - a - log_factorial
    return jnp.where(near, -math.log(2 * math.pi) / 2 - error, far)


@jax.jit
def _with_slopes(w: Array, q: Array) -> tuple[Logs, Logs, Logs]:
    """Both partial derivatives in one forward pass, so that reverse mode stores no nodes."""
    w = jnp.broadcast_to(w, jnp.broadcast_shapes(w.shape, q.shape))

    def along_w(q: Array) -> tuple[Logs, Logs]:
        return jax.jvp(lambda w: _evaluate(w, q)[0], (w,), (jnp.ones_like(w),))

    logs, by_q, by_w = jax.jvp(along_w, (q,), (jnp.ones_like(q),), has_aux=True)
    return logs, by_w, by_q


@jax.jit
def _evaluate(w: Array, q: Array) -> tuple[Logs, Array]:
    """`log_hazards`, and ``log(d log t / dw)``, which their difference would lose."""
    info = jnp.finfo(w.dtype)
    # Past this exponent, the hazard and the log-density are multiples of exp(q w).
    edge = 12 - math.log(info.eps)
    beyond = q * w > edge
    excess = jnp.where(beyond, q * w - edge, 0)
    w = jnp.where(beyond, edge / jnp.where(beyond, q, 1), w)

    z = q * w
    growth, small = jnp.exp(z), jnp.abs(z) < 0.4
    near, divisor = jnp.where(small, w, 0), jnp.where(small, 1, q)
    bend = near * _remainder(q * near)
    drop = jnp.where(small, near * bend, (growth - 1 - z) / divisor / divisor)
    slope = jnp.where(small, near + q * near * bend, (growth - 1) / divisor)
    upper, log_ratio = _tail_ratio(slope, growth, q)

    log_density = log_peak(q) - drop
    log_tail = log_density + log_ratio
    lost = excess + jnp.log1p(lax.stop_gradient(drop)) > 0.8 * math.log(info.max)
    stretch = jnp.exp(jnp.where(lost, 0, excess))
    faint = log_tail < math.log(info.eps)
    tail = jnp.exp(jnp.where(faint, -1, log_tail))
    time = jnp.where(upper, -log_tail, -jnp.log1p(-tail))
    log_time = jnp.log(time)
    left = Logs(
        jnp.where(faint, log_tail * stretch, log_time),
        jnp.where(faint, log_density * stretch, log_density + time),
    )
    logs = Logs(
        jnp.where(upper, log_time + excess, jnp.where(lost, -jnp.inf, left.time)),
        jnp.where(upper, excess - log_ratio, jnp.where(lost, -jnp.inf, left.hazard)),
    )
    rest = jnp.where(upper, -log_time, jnp.where(faint, excess, log_tail + time - log_time))
    return logs, rest - log_ratio


def _tail_ratio(slope: Array, growth: Array, q: Array) -> tuple[Array, Array]:
    """Whether the tail taken is the upper one, and the logarithm of its mass over the density.

    ``slope`` is that of minus the log-density, and ``growth`` is ``exp(q w)``.
    """
    summed = growth < jnp.minimum(1 + q * q, _REACH * q * q)
    upper = jnp.where(summed, q < 0, slope >= 0)
    side = jnp.where(summed, 0, jnp.where(upper, 1, -1))
    # At a distance s into the tail, the log-density is lower by b s + c s^2 _remainder(p s).
    b, c, p = side * slope, jnp.where(summed, 1, growth), side * q
    length = _length(*lax.stop_gradient((b, c, p)))
    b, c, p = b * length, c * length * length, p * length
    x = jnp.where(summed, growth, 0)

    def add(sums: tuple[Array, Array], term: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (series, integral), (n, s, weight) = sums, term
        integral += weight * jnp.exp(-s * (b + c * s * _wide_remainder(p * s)))
        # DLMF 8.7.1, from its last term.
        return (1 + series * x * (1 / (1 + n * q * q)), integral), None

    nodes, weights = np.polynomial.legendre.leggauss(_TERMS)
    terms = tuple(map(as_float, (np.arange(_TERMS, 0, -1), (nodes + 1) / 2, weights / 2)))
    (series, integral), _ = lax.scan(add, (jnp.ones_like(x), jnp.zeros_like(x)), terms)
    size = jnp.log(jnp.where(summed, jnp.abs(q), length))
    return upper, size + jnp.log(jnp.where(summed, series, integral))


def _length(b: Array, c: Array, p: Array) -> Array:
    """A little over the distance in which the log-density falls by `_DEPTH`."""
    s = 2 * _DEPTH / (b + jnp.hypot(b, jnp.sqrt(2 * _DEPTH * c)))
    # From this root for p = 0: a fixed-point step if the fall is steeper, else one of Newton's.
    steep = p * s > 0.1
    bend = s * _wide_remainder(p * s)
    newton = s + (_DEPTH - s * (b + c * bend)) / (b + c * s * (1 + p * bend))
    return jnp.where(steep, jnp.log1p(p * (p * _DEPTH + s) / c) / jnp.where(steep, p, 1), newton)


@jax.jit
def _solve(log_time: Array, q: Array) -> Array:
    """Newton's method on ``log t``, which for ``q >= 0`` bends little and only one way."""
    log_max = math.log(jnp.finfo(q.dtype).max)
    # Changing the signs of both w and q swaps the tails.
    p, log_below = jnp.abs(q), _log_below(log_time)
    time = jnp.exp(jnp.minimum(log_time, 0.4 * log_max))
    mirrored = jnp.where(time > 40, -time, jnp.log(-log_below))
    target = jnp.where(q < 0, mirrored, log_time)
    below, above = jnp.where(q < 0, -time, log_below), jnp.where(q < 0, log_below, -time)

    # Start from the series' first term where x is small, or else where the density is as low as
    # the tail.
    first_term = p * p * (below - log_peak(p) - jnp.log(p)) - 1
    left, right = jnp.maximum(-below - math.log(2), 0), jnp.maximum(-above - jnp.log(2 + p * p), 0)
    rise = jnp.sqrt(2 * right) + p * (right + 0.2)
    start = jnp.where(p * rise > 0.01, jnp.log1p(p * rise) / p, rise)
    start = jnp.where(left > 0, -jnp.sqrt(2 * left) - p * left / 3, start)
    start = jnp.where(first_term < jnp.log((1 + p * p) / 4), first_term / p, start)

    def improve(_: int, w: Array) -> Array:
        logs, log_slope = _evaluate(w, p)
        return w + (target - logs.time) * jnp.exp(-log_slope)

    return jnp.where(q < 0, -1, 1) * lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def _log_below(log_time: Array) -> Array:
    """``log(1 - exp(-t))``."""
    time = jnp.exp(log_time)
    early = jnp.where(log_time < -40, log_time, jnp.log(-jnp.expm1(-time)))
    return jnp.where(time < 1, early, jnp.log1p(-jnp.exp(-time)))


def _remainder(z: Array) -> Array:
    """``(exp(z) - 1 - z) / z ** 2`` for ``|z| < 0.6``."""
    return _horner([1 / math.factorial(n) for n in range(2, 14)], z)


def _wide_remainder(z: Array) -> Array:
    """The same for ``|z| < 10``, by doubling the argument: no branch and no exponential."""
    value = _remainder(z / 16)
    for part in (1 / 32, 1 / 16, 1 / 8, 1 / 4):
        half = 0.5 + part * z * value
        value = half * half + 0.5 * value
    return value


def _stirling(inverse: Array | float) -> Array:
    """``log Gamma(1 / inverse)`` less Stirling's formula."""
    return inverse * _horner(_STIRLING, inverse * inverse)


def _horner(coefficients: Sequence[float], x: Any) -> Any:
    """A polynomial, constant term first. Unlike ``jnp.polyval``, it fuses with its neighbours."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
