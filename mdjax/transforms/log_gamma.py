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
_TERMS, _REACH, _DEPTH = 24, 4.0, 33.0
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
    logs, by_w, by_q = _evaluate(*primals)
    return logs, jax.tree.map(lambda a, b: a * tangents[0] + b * tangents[1], by_w, by_q)


@jax.custom_jvp
def invert(log_time: Array, q: Array) -> Array:
    """The ``w`` at which the logarithm of the cumulative hazard is the finite ``log_time``."""
    return _solve(log_time, q)


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    w = invert(*primals)
    _, by_w, by_q = _evaluate(w, primals[1])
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


class _Fall(NamedTuple):
    """How far the log-density lies below its peak, with its derivatives, and ``exp(q w)``."""

    depth: Array
    by_w: Array
    by_q: Array
    growth: Array


def _fall(w: Array, q: Array) -> _Fall:
    z = q * w
    flat = jnp.abs(q) < jnp.finfo(q.dtype).eps ** 1.5
    growth, small = jnp.exp(z), flat | (jnp.abs(z) < 0.25)
    near, inverse = jnp.where(small, w, 0), jnp.where(small, 0, 1 / jnp.where(flat, 1, q))
    # Near zero: the series of (e^z - 1 - z) / z^2, and of its derivative.
    u = q * near
    second = _horner([1 / math.factorial(n) for n in range(2, 13)], u)
    third = _horner([(n - 2) / math.factorial(n) for n in range(3, 12)], u)
    by_w = (growth - 1) * inverse + near * (1 + u * second)
    depth = (growth - 1 - z) * inverse * inverse + near * near * second
    return _Fall(depth, by_w, (w * by_w - 2 * depth) * inverse + near * near * near * third, growth)


@jax.jit
def _evaluate(w: Array, q: Array) -> tuple[Logs, Logs, Logs]:
    """`log_hazards` and its derivatives in ``w`` and ``q``, which share their nodes."""
    info = jnp.finfo(w.dtype)
    # Past this exponent, the hazard and the log-density are multiples of exp(q w).
    edge = 12 - math.log(info.eps)
    beyond = q * w > edge
    inner = jnp.where(beyond, edge * (1 / jnp.where(q * q < info.tiny**0.5, 1, q)), w)
    shift = jnp.where(beyond, w - inner, 0)
    excess = q * shift

    fall = _fall(inner, q)
    upper, ratio, ratio_w, ratio_q = _tail_ratio(inner, q, fall)
    peak, peak_q = jax.jvp(log_peak, (q,), (jnp.ones_like(q),))
    density, density_q, log_ratio = peak - fall.depth, peak_q - fall.by_q, jnp.log(ratio)
    # |tail_w| is 1 / ratio. In this form both outputs need the same sums, so XLA runs one loop.
    tail, tail_w, tail_q = density + log_ratio, ratio_w - fall.by_w, density_q + ratio_q

    faint = tail < math.log(info.eps)
    mass = jnp.exp(jnp.where(faint, -1, tail))
    time = jnp.where(upper, -tail, -jnp.log1p(-mass))
    log_time, odds, share = jnp.log(time), mass / (1 - mass), 1 / time
    lost = excess > 0.75 * math.log(info.max) - edge
    stretch = jnp.exp(jnp.where(lost, 0, excess))

    def choose(right: Array, left: Array, far_left: Array, limit: float = 0) -> Array:
        far_left = jnp.where(lost, limit, far_left * stretch)
        return jnp.where(upper, right, jnp.where(faint, far_left, left))

    logs = Logs(
        choose(log_time + excess, log_time, tail, -math.inf),
        choose(excess - log_ratio, density + time, density, -math.inf),
    )
    by_w = Logs(
        choose(-share * tail_w, share * odds * tail_w, tail_w),
        choose(-ratio_w, odds * tail_w - fall.by_w, -fall.by_w),
    )
    by_q = Logs(
        choose(shift - share * tail_q, share * odds * tail_q, tail_q + shift * tail),
        choose(shift - ratio_q, density_q + odds * tail_q, density_q + shift * density),
    )
    return logs, by_w, by_q


def _tail_ratio(w: Array, q: Array, fall: _Fall) -> tuple[Array, Array, Array, Array]:
    """Whether the upper tail is taken, its mass over the density, and that ratio's log-slopes."""
    summed = fall.growth < jnp.minimum(1 + q * q, _REACH * q * q)
    upper = jnp.where(summed, q < 0, w >= 0)
    side = jnp.where(upper, 1, -1)
    length = _length(*lax.stop_gradient((side * fall.by_w, fall.growth, side * q)))
    span, x = jnp.where(summed, 0, side * length), jnp.where(summed, fall.growth, 0)

    def add(sums: Any, term: Array) -> tuple[Any, None]:
        (total, by_w, by_q), (n, node, weight) = sums, term
        # DLMF 8.7.1, from its last term.
        shrink = 1 / (1 + n * q * q)
        series = (
            1 + x * shrink * total,
            x * shrink * (by_w + total * q),
            x * shrink * (by_q + total * (w - 2 * n * q * shrink)),
        )
        step = span * node
        further = _fall(step, q)
        depth = fall.by_w * step + fall.growth * further.depth
        height = weight * jnp.exp(-depth)
        integral = (
            total + height,
            by_w - height * fall.growth * further.by_w,
            by_q - height * (w * depth - fall.depth * step + fall.growth * further.by_q),
        )
        return tuple(jnp.where(summed, *pair) for pair in zip(series, integral, strict=True)), None

    nodes, weights = np.polynomial.legendre.leggauss(_TERMS)
    terms = as_float(np.stack([np.arange(_TERMS, 0, -1), (nodes + 1) / 2, weights / 2], 1))
    (total, by_w, by_q), _ = lax.scan(add, (jnp.zeros_like(x),) * 3, terms)
    size = jnp.where(summed, jnp.abs(q), length)
    return upper, size * total, by_w / total, by_q / total + summed / jnp.where(summed, q, 1)


def _length(slope: Array, growth: Array, q: Array) -> Array:
    """About the distance to the right in which the log-density falls by `_DEPTH`."""
    # The root if (e^z - 1 - z) / z^2 were 1 / (2 - z). A steep fall needs a fixed-point step too.
    k = 2 * slope + q * _DEPTH
    root = 4 * _DEPTH / (k + jnp.sqrt(k * k + 8 * _DEPTH))
    return jnp.where(q * root > 0.1, jnp.log1p(q * (q * _DEPTH + root) / growth) / q, root)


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

    def improve(step: int, w: Array) -> Array:
        logs, by_w, _ = _evaluate(w, p)
        return w + (target - logs.time) / by_w.time

    return jnp.where(q < 0, -1, 1) * lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def _log_below(log_time: Array) -> Array:
    """``log(1 - exp(-t))``."""
    time = jnp.exp(log_time)
    early = jnp.where(log_time < -40, log_time, jnp.log(-jnp.expm1(-time)))
    return jnp.where(time < 1, early, jnp.log1p(-jnp.exp(-time)))


def _stirling(inverse: Array | float) -> Array:
    """``log Gamma(1 / inverse)`` less Stirling's formula."""
    return inverse * _horner(_STIRLING, inverse * inverse)


def _horner(coefficients: Sequence[float], x: Any) -> Any:
    """A polynomial, constant term first. Unlike ``jnp.polyval``, it fuses with its neighbours."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
