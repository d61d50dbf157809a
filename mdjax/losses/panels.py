"""A survival function as polynomials on panels, whose Laplace transform has a closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from mdjax._arrays import einsum, with_value

# Gives the survival of each of ``n`` laws at points of shape ``(points, n)`` or ``(points, 1)``.
Survival = Callable[[Array], Array]

# The panels grow by this factor until they hold the tail, and shrink by it towards zero.
_STRIDE = 64.0
_NOTHING, _FARTHEST = 1e-17, 1e150


class Panels(NamedTuple):
    """Each law's Legendre coefficients on each panel ``(low, high)``, which laws may share."""

    low: Float[Array, "panels #n"]
    high: Float[Array, "panels #n"]
    coefficients: Float[Array, "panels order n"]

    def integral(self, power: int, end: Array | float = jnp.inf) -> Float[Array, " n"]:
        """That of ``x ** power`` times the function up to an edge, for a power of 0 or 1."""
        half, (mean, slope) = (self.high - self.low) / 2, self.coefficients[:, :2].swapaxes(0, 1)
        moment = mean if power == 0 else (self.low + half) * mean + half * slope / 3
        return 2 * jnp.sum(jnp.where(self.high <= end, half * moment, 0), 0)

    def misfit(self) -> Float[Array, "panels n"]:
        return jnp.abs(lax.stop_gradient(self.coefficients[:, -2:])).sum(1)


def fitted(survival: Survival, low: Array, high: Array, order: int) -> Panels:
    """The polynomials that agree with a function at the ends of each panel and in between."""
    return _through(low, high, _values(survival, low, high, order))


def _values(survival: Survival, low: Array, high: Array, order: int) -> Array:
    def panel(ends: tuple[Array, Array]) -> Array:
        return survival(ends[0] + (ends[1] - ends[0]) * (1 + _nodes(order)[:, None]) / 2)

    return lax.map(jax.checkpoint(panel), (low, high))


def _through(low: Array, high: Array, values: Array) -> Panels:
    order = values.shape[1]
    solve = np.linalg.inv(legendre.legvander(_nodes(order), order - 1))
    return Panels(low, high, einsum("kj,pjn->pkn", solve, values))


def _nodes(order: int) -> np.ndarray:
    return -np.cos(np.pi * np.arange(order) / (order - 1))


def cut(
    survival: Survival, fixed: Survival, limit: Array, count: int, order: int, shared: bool
) -> Panels:
    """Panels over ``(0, limit)`` as far as it has mass, from halving the worst in turn.

    No scale need be known: the function is monotone and is read at both ends of a panel, so no
    drop can hide. ``fixed`` is ``survival`` without its derivative, and gives all the values.
    """
    n, slots = len(limit), jnp.arange(count)[:, None]
    width = 1 if shared else n

    def refine(k: Array, state: tuple) -> tuple:
        low, high, misfit, start, top, rest, known = state
        first = start.max(0)
        # Far below the median of the finite values, an error counts only by its width.
        half = (first + jnp.where(limit < jnp.inf, 0, rest)) / 2
        median = jnp.where((start > half) & (slots < k), low, 0).max(0)
        worth = (
            (high - low)
            / (high - low + median + 1e-300)
            / jnp.sqrt(start / (first + 1e-300) + 1e-12)
        )
        scores = jnp.where((low < limit) & (slots < k), misfit / (first + 1e-300) * worth, 0)
        # A mean needs all that lies within a limit, however unlikely.
        open_ended = (top <= limit) & (rest > first * jnp.where(limit < jnp.inf, 1e-100, _NOTHING))
        scores, open_ended = (
            x.max(-1, keepdims=True) if shared else x for x in (scores, open_ended)
        )
        grow = (k == 0) | (open_ended & (top < _FARTHEST) & (k < count // 2))
        place = jnp.where(grow, k, scores.argmax(0))
        worst = slots == place
        a, b = (jnp.where(worst, x, 0).sum(0) for x in (low, high))
        a, b = (
            jnp.where(grow, top, a),
            jnp.where(grow, jnp.maximum(top * _STRIDE * jnp.maximum(top, 1) ** 0.25, 1), b),
        )
        middle = jnp.where(
            a == 0, b / _STRIDE, jnp.where(b > 3 * a, jnp.sqrt(a) * jnp.sqrt(b), (a + b) / 2)
        )
        middle = jnp.where(grow, a, middle)
        ends = jnp.stack([a, middle]), jnp.stack([middle, b])
        values = _values(fixed, *ends, order)

        def put(old: Array, new: Array) -> Array:
            return jnp.where(slots == k, new[1], jnp.where(worst, new[0], old))

        new = *ends, _through(*ends, values).misfit(), values[:, 0]
        rest = jnp.where(grow, values[1, -1], rest)
        if shared:
            known = lax.dynamic_update_index_in_dim(known, values[0], place[0], 0)
        else:
            known = jnp.where(worst[:, None], values[0], known)
        known = lax.dynamic_update_index_in_dim(known, values[1], k, 0)
        return *map(put, state[:4], new), jnp.where(grow, b, top), rest, known

    ends, each = (jnp.zeros((count, m), limit.dtype) for m in (width, n))
    start = ends, ends, each, each, ends[0], each[0], jnp.zeros((count, order, n), limit.dtype)
    low, high, *_, known = lax.fori_loop(0, count, refine, start)
    # Only a derivative reads the function again.
    return _through(low, high, with_value(_values(survival, low, high, order), known))


def kernels(low: Array, high: Array, s: Array, order: int) -> Inexact[Array, "order ..."]:
    """The integral over a panel of ``exp(-s x)`` times each Legendre polynomial, if ``Re s >= 0``.

    They are spherical Bessel functions, whose recurrence runs down for small arguments, and up for
    large ones.
    """
    half = (high - low) / 2
    z = s * half
    small = z.real**2 + z.imag**2 < _reach(order) ** 2
    near, inverse = jnp.where(small, z, 0), 1 / jnp.where(small, 1, z)
    first, last = jnp.exp(-s * low - near), jnp.exp(-s * high)
    square = near * near
    odd: Any = 2.0 * np.arange(order) + 1

    def reduced(k: int) -> Array:
        """``2 i_k(z) / z ** k``, by its series."""
        steps: Any = [
            np.prod(odd[:k]) * (2 * k + 1),
            *(2 * j * (2 * k + 2 * j + 1) for j in range(1, 12)),
        ]
        return _horner(2 / np.cumprod(steps), square)

    def down(pair: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], Array]:
        return (factor * pair[0] + square * pair[1], pair[0]), pair[0]

    def up(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (now, following, power), (factor, series) = state, inputs
        state = following, now + (factor + 2) * inverse * following, -power * near
        return state, half * jnp.where(small, series * power, now)

    series = lax.scan(down, (reduced(order - 1), reduced(order)), odd, reverse=True)[1]
    zeroth = (first - last) * inverse
    return lax.scan(up, (zeroth, (zeroth - first - last) * inverse, first), (odd, series))[1]


def laplace(panels: Panels, s: Inexact[Array, "points n"]) -> Inexact[Array, "points n"]:
    """The transform of each law's function at its own points, by Horner's rule on every panel."""
    order = panels.coefficients.shape[1]

    def add(total: Array, panel: Panels) -> tuple[Array, None]:
        low, high, coefficients = panel
        taylor, left, right = (einsum("jk,kn->jn", x, coefficients) for x in _series(order))
        z = s * (high - low) / 2
        small = z.real**2 + z.imag**2 < _reach(order) ** 2
        near, inverse = jnp.where(small, z, 0), 1 / jnp.where(small, 1, z)
        first = jnp.exp(-s * low - near)
        far = inverse * (_horner(left, inverse) - jnp.exp(-2 * z) * _horner(right, inverse))
        return total + (high - low) / 2 * first * jnp.where(small, _horner(taylor, near), far), None

    return lax.scan(jax.checkpoint(add), jnp.zeros_like(s), panels)[0]


def _horner(coefficients: Any, x: Array) -> Array:
    """In real arithmetic, which compilers vectorise."""
    if jnp.isrealobj(x):
        return functools.reduce(lambda total, term: total * x + term, coefficients[::-1])
    real, imaginary = coefficients[-1] + 0 * x.real, 0 * x.real
    for k in reversed(range(len(coefficients) - 1)):
        real, imaginary = (
            real * x.real - imaginary * x.imag + coefficients[k],
            real * x.imag + imaginary * x.real,
        )
    return lax.complex(real, imaginary)


def _reach(order: int) -> float:
    """Up to this size of its argument, the series serves."""
    return 4.0 if order > 10 else 1.0


def _series(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each Legendre polynomial: its transform's Taylor series, and derivatives at -1 and 1."""
    terms, basis = 32 if order > 10 else 16, np.eye(order)
    nodes, weights = legendre.leggauss(order + terms)
    moments = [weights * (-nodes) ** j / math.factorial(j) for j in range(terms)]
    taylor = np.array(moments) @ legendre.legvander(nodes, order - 1)
    ends = (
        np.array([legendre.legval(x, legendre.legder(basis, j)) for j in range(order)])
        for x in (-1, 1)
    )
    return taylor, *ends  # type: ignore[return-value]
