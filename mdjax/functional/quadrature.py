"""Expectations of a power of a transformed absorption time, by the trapezoid rule in log time.

The integrand is smooth in log time whatever the stiffness, so the rule converges geometrically.
Nodes are evenly spread from the fastest rate to the last time that matters, and thin out doubly
exponentially beyond. All rows that share a matrix share one call of the kernel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import safe_log
from mdjax.functional.generating import decay_rates
from mdjax.linalg.chain import Chain, Stage
from mdjax.linalg.kernel import few_rows, log_paths
from mdjax.transforms.base import Transform, growth, kinks, log_value

# Terms below exp(-_DEPTH) of the largest are left out.
_DEPTH = 45.0
# Terms held in memory at a time.
_CHUNK = 1 << 20
_FAR = 1e30
_FEW = 512


class Scaled(NamedTuple):
    """The numbers ``exp(log_size) * value``.

    ``log_size`` is ``inf`` for a moment that does not exist. ``value`` is of moderate size, and
    holds the sign and all of the derivative, which therefore stays right at a zero.
    """

    log_size: Array
    value: Array

    def total(self) -> Array:
        """The numbers themselves."""
        size = jnp.exp(self.log_size)
        endless = (size == jnp.inf) & ~jnp.isnan(self.value)
        return jnp.where(endless, jnp.inf, jnp.where(endless, 0, size) * self.value)


class Window(NamedTuple):
    """The times up to ``limit``, or those after it."""

    limit: Array
    after: bool


def integrate(
    alpha: Float[Array, "*batch p"],
    chain: Chain,
    transform: Transform | None,
    k: Array,
    *,
    column: Array | None = None,
    centre: Array | None = None,
    window: Window | None = None,
) -> Scaled:
    """``E[(Y - centre) ** k]`` over the paths that end in ``column`` at a time in ``window``.

    All arguments broadcast, and the atom is left out. ``k`` is whole where the base is negative.
    """
    if (times := kinks(transform)) is None:
        return _smooth(alpha, chain, transform, k, column, centre, window, None)
    # Each stretch between two kinks gets a rule of its own.
    limit, after = window or Window(jnp.zeros((), alpha.dtype), True)
    batch = (alpha[..., 0], chain.S[..., 0, 0], k, column, centre, limit, times[..., 0])
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in batch if x is not None))
    times = jnp.moveaxis(times.reshape((1,) * (len(shape) + 1 - times.ndim) + times.shape), -1, 0)
    edges = jnp.concatenate([jnp.zeros_like(times[:1]), times, jnp.full_like(times[:1], jnp.inf)])
    edges = (jnp.maximum if after else jnp.minimum)(edges, limit)
    low = jnp.where(real := edges[1:] > edges[:-1], edges[:-1], 0)
    pieces = Window(jnp.where(real, edges[1:], 0) - low, False)
    log_size, value = _smooth(alpha, chain, transform, k, column, centre, pieces, low)
    endless = log_size == jnp.inf
    total = _sum(jnp.where(real & ~endless, log_size, -_FAR), value)
    return Scaled(jnp.where(endless.any(0), jnp.inf, total.log_size), total.value)


def _smooth(
    alpha: Array,
    chain: Chain,
    transform: Transform | None,
    k: Array,
    column: Array | None,
    centre: Array | None,
    window: Window | None,
    delay: Array | None,
) -> Scaled:
    """The same for a smooth transform, with the window's times counted from ``delay``."""
    p, c = chain.exits.shape[-2:]
    dtype = alpha.dtype
    rate, order = _ends(alpha, chain, column)
    fastest = jnp.log(lax.stop_gradient(jnp.max(-jnp.diagonal(chain.S, 0, -2, -1), -1)))
    power, late_rate = lax.stop_gradient(growth(transform))
    early = order + lax.stop_gradient(k) * power
    early_diverges = early <= 64 * jnp.finfo(dtype).eps * order
    late_diverges = k * late_rate >= rate * (1 - 64 * jnp.finfo(dtype).eps)
    empty = rate == jnp.inf
    left, after, log_limit = -fastest, True, None
    if window is not None:
        limit, after = window
        empty |= limit == (jnp.inf if after else 0)
        early_diverges &= limit == 0 if after else True if delay is None else delay == 0
        late_diverges &= True if after else limit == jnp.inf
        inside = (limit != 0) & (limit != jnp.inf)
        log_limit = jnp.log(jnp.where(inside, limit, 1))
        left = jnp.minimum(left, lax.stop_gradient(jnp.where(inside, log_limit, jnp.inf)))
        log_limit = jnp.where(inside, log_limit, -_FAR if after else _FAR)
    shape = jnp.broadcast_shapes(
        *(jnp.shape(x) for x in (early, late_diverges, left, 0 if centre is None else centre)),
        () if transform is None else transform._batch_shape,
    )

    def lead(x: Array) -> Array:
        return x.reshape(-1, *(1,) * len(shape))

    def log_power(x: Array) -> tuple[Array, Array, Array, Array]:
        """At a node: log time, the log of its slope, and the logarithm and sign of the power."""
        log_time, log_slope = x, jnp.zeros((), dtype)
        if log_limit is not None:
            side = 1 if after else -1
            log_time = side * jnp.logaddexp(side * x, side * log_limit)
            log_slope = jax.nn.log_sigmoid(side * (x - log_limit))
        if delay is not None:
            total = jnp.logaddexp(log_time, jnp.maximum(safe_log(delay), -_FAR))
            log_time, log_slope = total, log_slope + log_time - total
        size, sign = log_value(transform, log_time)
        if centre is not None:
            top = lax.stop_gradient(jnp.maximum(size, safe_log(jnp.abs(centre))))
            top = jnp.maximum(top, np.log(jnp.finfo(dtype).tiny) / 2)
            gap = sign * jnp.exp(size - top) - centre * jnp.exp(-top)
            size, sign = top + safe_log(jnp.abs(gap)), jnp.sign(gap)
        sign = jnp.where((sign < 0) & (k % 2 != 0), jnp.where(k % 2 == 1, -1, jnp.nan), 1)
        return log_time, log_slope, k * jnp.maximum(size, -_FAR), sign

    # How late the integrand matters, from a bound on the density's tail.
    slowest = jnp.where(rate == jnp.inf, fastest, jnp.log(rate))
    probes = lead(jnp.arange(jnp.finfo(dtype).nmant, dtype=dtype) * math.log(2))
    bound = p * probes - jnp.exp(probes)
    bound = jnp.stack(jnp.broadcast_arrays(bound, bound + log_power(probes - slowest)[2]))
    matters = (bound >= bound.max(1, keepdims=True) - _DEPTH).any(0) & ~late_diverges
    right = jnp.where(matters, probes, 0).max(initial=0) + math.log(2) - slowest
    if log_limit is not None and not after:
        right = jnp.minimum(right, lax.stop_gradient(log_limit) + 5)
    left -= 2
    span = jnp.maximum(right - left, 1)
    gentlest = jnp.where(early > 0, jnp.minimum(early, 1), 1)
    begin = -jnp.log(1.5 * _DEPTH / jnp.where(early_diverges, 1, gentlest).min(initial=1))

    # More phases allow narrower peaks and faster oscillations.
    nodes = int(np.clip(1 << (32 * p - 1).bit_length(), 512, 4096))
    step = lax.stop_gradient(span + (0 if after else math.log(_DEPTH)) - begin) / nodes
    floor = 0.4 * np.log(jnp.finfo(dtype).tiny) - fastest
    ends = chain.exits.mT[..., None]
    choice = column if c > 1 else None

    def partial_sum(index: Array) -> Scaled:
        u = begin + step * lead(index)
        low, high = jnp.exp(-u), 0 if after else jnp.exp(u - span)
        log_time, log_slope, size, sign = log_power(left + u - low + high)
        # Where the time would underflow, the density is a pure power of it.
        under = log_time < floor
        time = jnp.exp(jnp.where(under, floor, log_time))
        # The nodes span every scale of time, so a table would serve few of them.
        with few_rows(_FEW):
            density = log_paths(alpha, [[Stage(chain, time, ends, choice)]])
        log_mass = density + jnp.where(under, floor + order * (log_time - floor), log_time)
        terms = log_mass + size + log_slope + jnp.log(step * (1 + low + high))
        return _sum(terms, sign)

    at_once = min(nodes, 1 << max((_CHUNK // max(math.prod(shape), 1)).bit_length() - 1, 3))
    index = jnp.arange(nodes, dtype=dtype)
    if at_once == nodes:
        result = partial_sum(index)
    else:
        result = _sum(*lax.map(jax.checkpoint(partial_sum), index.reshape(-1, at_once)))
    log_size = jnp.where(early_diverges | late_diverges, jnp.inf, result.log_size)
    return Scaled(jnp.where(empty, 0, log_size), jnp.where(empty, 0, result.value))


def _sum(logs: Array, factors: Array) -> Scaled:
    """The sum of ``factors * exp(logs)`` along the first axis."""
    top = jnp.maximum(lax.stop_gradient(logs).max(0), -_FAR)
    return Scaled(top, jnp.sum(factors * jnp.exp(logs - top), 0))


def fewest_jumps(alpha: Array, chain: Chain) -> Array:
    """The power of the time that the CDF starts as."""
    return _ends(alpha, chain, None)[1]


def _ends(alpha: Array, chain: Chain, column: Array | None) -> tuple[Array, Array]:
    """The density's rate of decay, and the fewest jumps ``m``: it starts as ``t ** (m - 1)``."""
    p, c = chain.exits.shape[-2:]

    def lengthen(_: int, jumps: Array) -> Array:
        onward = jnp.where(chain.S[..., None] > 0, jumps[..., None, :, :], p).min(-2)
        return jnp.minimum(jumps, onward + 1)

    direct = jnp.where(chain.exits > 0, 1, jnp.full_like(chain.S[..., :1], p, dtype=jnp.int32))
    jumps = lax.fori_loop(0, p - 1, lengthen, direct).astype(alpha.dtype)
    used = alpha[..., None] > 0
    if column is not None:
        used &= column[..., None, None] == jnp.arange(c)
    rate = jnp.where(used, decay_rates(chain), jnp.inf).min((-2, -1))
    return rate, jnp.where(used, jumps, p).min((-2, -1))
