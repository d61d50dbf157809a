"""The probabilities of a count whose mean is a multiple of a phase-type time, in closed form.

With ``A`` and ``a`` the chain's matrix and exits over that multiple, ``P = (I - A)^-1`` takes the
phase from one event to the next, and

    P(N = n) = alpha P^(n + 1) a,        P(N > n) = alpha P^(n + 1) 1.

Each row has its own matrix. The rows lie along the last axis, where the processor takes several at
once. Nothing is subtracted, and all is computed in float64, whose range it needs.
"""

import math
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from mdjax._arrays import dot, safe_log, with_value
from mdjax._precision import precise
from mdjax._rules import largest, with_pullback
from mdjax.functional.quadrature import fewest_jumps
from mdjax.functional.quantiles import ABOVE, AT, BELOW
from mdjax.linalg.binary import exponent, two_to
from mdjax.linalg.chain import Chain
from mdjax.linalg.own import product

# The entries of the matrices that are held at a time.
_HELD = 1 << 15
# The derivative in a phase that is never reached is followed until it is this many times the rest.
_CEILING = 1e60


def pays(phases: int, rows: int) -> bool:
    """Whether it is quicker than an integral, for so many rows that could share their nodes."""
    return phases <= 4 or (phases <= 8 and rows * phases**4 <= 1 << 18)


def log_chances(
    alpha: Array, chain: Chain, log_scale: Array, count: Array, kind: Array, kinds: tuple[int, ...]
) -> Array:
    """As `log_integrals`, for a mean that is ``exp(log_scale)`` times the time of absorption."""
    return precise(_in_blocks, always=True)(alpha, chain, log_scale, count, kind, kinds)


def _in_blocks(
    alpha: Array, chain: Chain, log_scale: Array, count: Array, kind: Array, kinds: tuple[int, ...]
) -> Array:
    exits = chain.exits[..., 0]
    # Either way it is one. Beside a CDF, its derivative counts whole paths, as an E-step must.
    sure = dot(chain.occupation(), chain.exits)[..., 0] if BELOW in kinds else jnp.ones_like(exits)
    singles = log_scale, count, jnp.array(kinds)[kind], fewest_jumps(alpha, chain)
    parts = [(chain.S, 2), (alpha, 1), (exits, 1), (sure, 1), *((x, 0) for x in singles)]
    shape = jnp.broadcast_shapes(*(x.shape[: x.ndim - core] for x, core in parts))
    n = math.prod(shape)
    blocks = -(-n * alpha.shape[-1] ** 2 // _HELD)

    def by_block(x: Array, core: int) -> Array:
        tail = x.shape[x.ndim - core :]
        if x.ndim == core:
            return x[..., None]
        x = jnp.broadcast_to(x, (*shape, *tail)).reshape(n, *tail)
        x = jnp.pad(x, [(0, -n % blocks)] + [(0, 0)] * core, "edge") if n % blocks else x
        return jnp.moveaxis(x.reshape(blocks, -1, *tail), 1, -1)

    own, shared = eqx.partition([by_block(*part) for part in parts], [x.ndim > c for x, c in parts])

    def block(own: list) -> Array:
        return _log_rows(kinds, *eqx.combine(own, shared))

    if blocks == 1:
        return block(jax.tree.map(lambda x: x[0], own)).reshape(shape)
    return lax.map(jax.checkpoint(block), own).ravel()[:n].reshape(shape)


def _log_rows(kinds: tuple[int, ...], S: Array, *rows: Array) -> Array:
    alpha, exits, sure, log_scale, count, asked, jumps = rows
    p, n = len(S), max(x.shape[-1] for x in (S, *rows))
    # Far from the chain's rates a probability is a pure power of the scale, and would underflow.
    rates = [lax.stop_gradient(-S[i, i]) for i in range(p)]
    least = jnp.log(reduce(jnp.minimum, rates)) - 100
    most = jnp.log(reduce(jnp.maximum, rates)) + 460 / p + exponent(count + 1) * math.log(2)
    within = jnp.where(log_scale < least, least, jnp.where(log_scale > most, most, log_scale))
    low = jnp.where(asked == BELOW, 0, count + (asked == ABOVE))
    power = jnp.where(log_scale < least, low, jnp.where(asked == ABOVE, 0, -jumps))
    pace = jnp.broadcast_to(jnp.exp(-within), n)
    A, exits = S * pace, exits * pace
    end = jnp.where(asked == AT, exits, sure)
    if BELOW in kinds:
        # For a CDF, what leaves is kept in a further phase.
        below, further = asked == BELOW, ((0, 1), (0, 0))
        A = jnp.pad(jnp.concatenate([A, (below * exits)[:, None]], 1), (*further, (0, 0)))
        alpha, exits = jnp.pad(alpha, further), jnp.pad(~below * exits, further)
        end = jnp.where(below, jnp.arange(p + 1)[:, None] == p, jnp.pad(end, further))

    def pullback(args: PyTree, cotangent: PyTree, _: PyTree) -> Array:
        """The forward derivative, transposed, as for any function of a matrix."""
        direction = cotangent[0].swapaxes(0, 1)
        return jax.jvp(lambda P: _power(P, *args[1:])[0], args[:1], (direction,))[1].swapaxes(0, 1)

    P, fixed = _inverse(A, exits), lax.stop_gradient((exits, alpha > 0, count + 1))
    matrix, bits = with_pullback(_power, pullback, (P, pace), P, *fixed)
    total = product(alpha[None], product(matrix, end[:, None]))[0, 0]
    beyond = jnp.where(power == 0, 0, power * (log_scale - within))
    return safe_log(total) + lax.stop_gradient(bits) * math.log(2) + beyond


def _power(
    P: Float[Array, "p p n"], exits: Float[Array, "p n"], starts: Bool[Array, "p #n"], order: Array
) -> tuple[Float[Array, "p p n"], Float[Array, " n"]]:
    """``P ** order`` over a power of two, and its exponent, from the leading binary digit down."""
    fixed, digits = lax.stop_gradient(P), exponent(order)
    leaving, used = product(fixed, exits[:, None]), product(starts[None], fixed)[0] > 0

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, matrix, bits, lost = state
        sums = sum(lax.stop_gradient(matrix)[:, k] for k in range(len(P)))
        shift = lax.optimization_barrier(exponent(reduce(jnp.maximum, jnp.where(used, sums, 0))))
        # Restoring each row's sum from what is lost keeps a slow leak alive among many events.
        kept, factor = sums * two_to(bits), two_to(-shift)
        repair = jnp.where((lost[:, 0] < 0.5) & (kept > 0.25), (1 - lost[:, 0]) / kept, 1)
        factor = jnp.where(sums * factor > _CEILING, 0, factor)
        scaled = with_value(matrix * factor[:, None], matrix * (factor * repair)[:, None])
        scaled, halves = lax.optimization_barrier(scaled), jnp.floor(order * two_to(1 - left))
        odd = halves - 2 * jnp.floor(halves / 2) == 1
        second = jnp.where(odd, product(P, scaled), scaled)
        later = jnp.where(odd, leaving + product(fixed, lost), lost)
        more = two_to(bits + shift) * product(lax.stop_gradient(scaled), later)
        new = product(scaled, second), 2 * (bits + shift), lost + more
        return left - 1, *(jnp.where(left <= digits, *x) for x in zip(new, state[1:], strict=True))

    start: tuple[Array, ...] = largest(digits).astype(P.dtype), P, jnp.zeros_like(exits[0]), leaving
    _, matrix, bits, _ = lax.while_loop(lambda state: state[0] > 0, double, start)
    return matrix, bits


@jax.custom_jvp
def _inverse(A: Float[Array, "p p n"], exits: Float[Array, "p n"]) -> Float[Array, "p p n"]:
    """``(I - A)^-1``. As in `occupation`, each pivot is the sum of what leaves the phase."""
    p = len(A)
    columns, table = np.arange(p + 1)[:, None], jnp.concatenate([A, 1 + exits[:, None]], 1)
    for k in range(p):
        pivot = sum(table[k, k + 1 :])
        row = lax.optimization_barrier(jnp.where(columns == k, 1, table[k]) / pivot)
        rest = jnp.where(columns == k, 0, table) + table[:, k, None] * row
        table = lax.optimization_barrier(jnp.where(columns[:p, None] == k, row, rest))
    return table[:, :p]


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    P = _inverse(*primals)
    return P, product(product(P, tangents[0]), P)
