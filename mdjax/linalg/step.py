"""One short step of a chain, by each of the four back ends.

With a step ``h`` of at most one over the fastest rate, ``P = I + h S`` is non-negative and

    exp(S h (k + r)) V = E^k exp(-r) sum_m r^m P^m V / m!,       E = exp(S h).

The back end supplies ``E``. The series for the fraction ``r`` and the powers of ``E`` are shared.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot, einsum, with_value
from mdjax.linalg.binary import power_of_two
from mdjax.linalg.chain import Chain, reachable
from mdjax.linalg.layout import by_platform
from mdjax.linalg.pade import pade_step

_STACK = 32
_RUNGE_KUTTA_STEPS = 256


Clock = tuple[Array, Array | None]  # a stage's time and choice, for each row


class Step(NamedTuple):
    """What every time of a stage shares.

    Attributes:
        length: ``h``, a power of two, so that times split into ``k + r`` without rounding.
        matrix: ``E``.
        absorbed: ``1 - E 1``, formed from non-negative terms. It carries no derivative.
        series: ``P^m V / m!`` for each choice of the end ``V``; one term in discrete time.
        log_size: The logarithm of what each end was divided by, to bring it near one.
    """

    length: Float[Array, ""]
    matrix: Float[Array, "p p"]
    absorbed: Float[Array, " p"]
    series: Float[Array, "choices terms p c"]
    log_size: Float[Array, " choices"]


def prepare(chain: Chain, ends: Float[Array, "choices p c"]) -> Step:
    """The step of one chain."""
    S, dtype = chain.S, chain.S.dtype
    exits = lax.stop_gradient(chain.exits.sum(-1))
    size = power_of_two(ends.max((1, 2)))
    size = jnp.where(size > 0, size, 1)
    ends = ends / size[:, None, None]
    if chain.discrete:
        return Step(jnp.ones((), dtype), S, exits, ends[:, None], jnp.log(size))

    p = S.shape[0]
    fastest = lax.stop_gradient(jnp.max(-jnp.diagonal(S)))
    length = power_of_two(1 / jnp.where(fastest > 0, fastest, 1))
    weights = series_weights(p, dtype)
    terms = weights.size
    P = jnp.eye(p, dtype=dtype) + S * length
    stack, stride = powers(P, min(_STACK, terms))

    def apply(V: Array) -> Array:
        blocks = [V]
        while len(blocks) * len(stack) < terms:
            blocks.append(einsum("ij,ajc->aic", stride, blocks[-1]))
        products = einsum("mij,bajc->abmic", stack, jnp.stack(blocks))
        return products.reshape(len(V), -1, *V.shape[1:])[:, :terms]

    # Absorption within the step needs more Poisson events than the m moves before it.
    tails = np.cumsum(weights[::-1])[::-1] - weights
    leaving = lax.stop_gradient(apply((exits * length)[None, :, None]))[0, :, :, 0]
    absorbed = dot((tails / math.e).astype(dtype), leaving)
    if chain.kind == "uniformization":
        matrix = _polynomial((weights / math.e).astype(dtype), stack, stride)
    else:
        matrix = _SHORT_STEPS[chain.kind](S * length)
        # Rounding noise must neither open a path that the chain lacks nor go negative.
        matrix = with_value(matrix, jnp.where(reachable(S), jnp.maximum(matrix, 0), 0))
    series = apply(ends) * weights.astype(dtype)[:, None, None]
    return Step(length, matrix, absorbed, series, jnp.log(size))


def split(time: Array, length: Array) -> tuple[Array, Array]:
    """``time / length`` as a whole number, which may overflow to ``inf``, and a fraction."""
    whole = jnp.floor(lax.stop_gradient(time) / length)
    start = jnp.where(whole < jnp.inf, whole * length, lax.stop_gradient(time))
    return whole, (time - start) / length


def powers(
    matrix: Float[Array, "p p"], count: int, start: Float[Array, "s p"] | None = None
) -> tuple[Float[Array, "count s p"], Float[Array, "s p"]]:
    """``start`` times the powers below ``count``, and times the power ``count`` itself."""
    return by_platform(partial(_powers, count), matrix, start)


def _powers(count: int, accelerated: bool, matrix: Array, start: Array | None) -> tuple:
    """A CPU takes them one by one, in a loop that compiles as one. An accelerator doubles."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if not accelerated:
        first = identity if start is None else start
        return lax.scan(lambda x, _: (_small_dot(x, matrix), x), first, length=count)[::-1]
    stack = matrix[None]
    while len(stack) < count:
        stack = jnp.concatenate([stack, _small_dot(stack[: count - len(stack)], stack[-1])])
    stack = jnp.concatenate([identity[None], stack])
    stack = stack if start is None else _small_dot(start, stack)
    return stack[:-1], stack[-1]


def _small_dot(a: Array, b: Array) -> Array:
    """``a @ b``. Spelt out for small matrices, it fuses with what is around it."""
    return jnp.sum(a[..., None] * b[..., None, :, :], -2) if b.shape[-1] <= 12 else dot(a, b)


def series_weights(p: int, dtype: np.dtype) -> np.ndarray:
    """``1 / m!``. An entry of the series starts as late as ``m = p - 1``, then needs a full run."""
    run, representable = (18, 168) if jnp.finfo(dtype).bits == 64 else (11, 32)
    terms = min(-(-(p - 1 + run) // 4) * 4, representable)  # whole vectors for the processor
    return np.array([1 / math.factorial(m) for m in range(terms)])


def _polynomial(weights: np.ndarray, stack: Array, stride: Array) -> Array:
    """``sum_m weights[m] P^m`` from the first powers of ``P`` (Paterson and Stockmeyer)."""
    padded = np.pad(weights, (0, -len(weights) % len(stack))).reshape(-1, len(stack))
    *blocks, result = einsum("bm,mij->bij", padded, stack)
    for block in reversed(blocks):
        result = block + dot(result, stride)
    return result


def _runge_kutta(A: Array) -> Array:
    """Integrate ``X' = X A`` from the identity over unit time, by the classical method."""
    A = A / _RUNGE_KUTTA_STEPS

    def advance(change: Array, _: None) -> tuple[Array, None]:
        # The state is X - I, so that the small increments are not lost against the ones.
        first = A + dot(change, A)
        second = first + dot(first, A) / 2
        third = first + dot(second, A) / 2
        fourth = first + dot(third, A)
        return change + (first + 2 * second + 2 * third + fourth) / 6, None

    change, _ = lax.scan(advance, jnp.zeros_like(A), length=_RUNGE_KUTTA_STEPS)
    return jnp.eye(len(A), dtype=A.dtype) + change


def _jax_step(A: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jax.scipy.linalg.expm(A, max_squarings=2)


_SHORT_STEPS = {"pade": pade_step, "jax": _jax_step, "ode": _runge_kutta}
