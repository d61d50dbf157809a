"""The exponential of a general matrix, by Padé approximation with scaling and squaring.

The approximant is that of Higham (2005), "The scaling and squaring method for the matrix
exponential revisited".
"""

from functools import partial
from math import comb, perm
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, compiled, dot, is_traced
from mdjax.linalg.chain import reachable
from mdjax.linalg.loops import repeat

_DEGREE = 13
_COEFFICIENTS = [comb(_DEGREE, k) / perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]

# The approximant holds up to a norm of 5.37, but there the small entries cancel.
_LOG2_STEP_NORM = 1

# The off-diagonal part of an exponential, its diagonal, and its diagonal less one.
_Parts = tuple[Float[Array, "p p"], Float[Array, " p"], Float[Array, " p"]]


def expm(A: Float[ArrayLike, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """The matrix exponential ``exp(A) = I + A + A²/2! + ...`` of any real square matrix.

    It is the Padé approximant of degree 13 at ``A / 2^s``, squared ``s`` times, with no limit on
    ``s``. Entries that the zeros of ``A`` force to be zero are exactly zero, and a small diagonal
    entry keeps its digits beside a large one. Entries that overflow are infinite. A matrix that
    holds NaN or infinity gives NaN, and leaves the rest of its batch alone.

    Args:
        A: Shape ``(..., p, p)``.

    Returns:
        An array of the same shape. A float32 array stays float32.

    Example:
        >>> md.linalg.expm([[0, 1], [0, 0]]).round(6).tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """
    matrices = _real_square(A)
    return matrices if matrices.size == 0 else _batched_expm(matrices)


def pade_step(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The bare approximant to ``exp(A)``, for one matrix of norm at most about 4."""
    return jnp.eye(len(A), dtype=A.dtype) + _pade_less_identity(A)


def _real_square(A: Any) -> Array:
    try:
        array = jnp.asarray(A) if isinstance(A, jax.Array) or is_traced(A) else np.asarray(A)
    except ValueError as error:
        raise ValueError("A must be a square matrix, but its rows differ in length.") from error
    if not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"A must hold real numbers, not {array.dtype}.")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"A must be square, of shape (..., p, p), but has shape {array.shape}.")
    return jnp.asarray(array) if array.dtype == np.float32 else as_float(array)


@compiled
def _batched_expm(A: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    return jnp.vectorize(_expm, signature="(p,p)->(p,p)")(A)


def _expm(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    finite = jnp.isfinite(A).all()
    A = jnp.where(finite, A, 0)
    squarings = _squarings(jax.lax.stop_gradient(A))
    # Two factors, because 2^-s alone can underflow.
    for part in (squarings // 2, squarings - squarings // 2):
        A = A * jnp.ldexp(jnp.ones((), A.dtype), -part)
    step = _pade_less_identity(A)
    excess = jnp.diagonal(step)
    start = (_off_diagonal(step), 1 + excess, excess)
    (rest, diagonal, _), _ = repeat(_advance, _retreat, squarings, start, squarings.astype(A.dtype))
    result = rest + jnp.diag(diagonal)
    overflowed = jnp.abs(result) >= jnp.finfo(A.dtype).max
    result = jnp.where(overflowed, jnp.where(result > 0, jnp.inf, -jnp.inf), result)
    return jnp.where(finite, result, jnp.nan)


def _squarings(A: Float[Array, "p p"]) -> Array:
    """How often ``A`` must be halved. The norm is taken in two parts, as it may overflow."""
    shrink = 2.0**-32
    log_norm = jnp.log2((jnp.abs(A) * shrink).sum(axis=0).max()) - float(np.log2(shrink))
    return jnp.maximum(jnp.ceil(log_norm) - _LOG2_STEP_NORM, 0).astype(jnp.int32)


def _advance(parts: _Parts, left: Array, _: Any) -> tuple[_Parts, Array, Any]:
    return _square_if(left > 0, parts), left - 1, (parts, left)


def _retreat(note: tuple[_Parts, Array], cotangent: _Parts) -> _Parts:
    return jax.vjp(partial(_square_if, note[1] > 0), note[0])[1](cotangent)[0]


def _square_if(due: Array, parts: _Parts) -> _Parts:
    """A batch runs for as long as its largest matrix needs, so the others must stand still."""
    # A finished matrix is not squared even in passing, lest an overflow reach the gradient.
    squared = _square(jax.tree.map(lambda part: jnp.where(due, part, 0), parts))
    return jax.tree.map(lambda new, old: jnp.where(due, new, old), squared, parts)


def _square(parts: _Parts) -> _Parts:
    """Square a matrix without rounding a diagonal entry near one to one.

    That rounding is what makes many squarings harmful: it erases a slow rate beside a fast one.
    """
    rest, diagonal, excess = parts
    paths = dot(rest, rest)
    returns = jnp.diagonal(paths)
    rest = _off_diagonal(paths) + rest * diagonal[:, None] + rest * diagonal[None, :]
    excess = excess * (1 + diagonal) + returns
    near_one = jnp.abs(excess) < 0.5
    diagonal = jnp.where(near_one, 1 + excess, diagonal * diagonal + returns)
    excess = jnp.where(near_one, excess, diagonal - 1)
    return _saturate(rest), _saturate(diagonal), _saturate(excess)


def _saturate(x: Array) -> Array:
    """Hold an overflow at the largest float, so that its product with a zero stays zero."""
    largest = jnp.finfo(x.dtype).max
    return jnp.where(jnp.isfinite(x), x, jnp.where(x < 0, -largest, largest))


def _off_diagonal(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return jnp.where(jnp.eye(len(A), dtype=bool), 0, A)


def _pade_less_identity(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """``(V - U)⁻¹ (V + U) - I = 2 (V - U)⁻¹ U``, for the odd and even parts ``U`` and ``V``."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    second = dot(A, A)
    fourth = dot(second, second)
    sixth = dot(fourth, second)

    def in_even_powers(c: list[float]) -> Array:
        high = dot(sixth, c[6] * sixth + c[5] * fourth + c[4] * second)
        return high + c[3] * sixth + c[2] * fourth + c[1] * second + c[0] * identity

    odd = dot(A, in_even_powers(_COEFFICIENTS[1::2]))
    even = in_even_powers(_COEFFICIENTS[::2])
    return 2 * dot(_inverse(even - odd), odd)


@jax.custom_jvp
def _inverse(A: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse, without the noise that pivoting leaves where it must be zero."""
    return jnp.where(reachable(jnp.abs(A)), jnp.linalg.inv(A), 0)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -dot(dot(inverse, tangents[0]), inverse)
