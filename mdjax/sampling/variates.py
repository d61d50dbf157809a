"""Random numbers for whole arrays at once, which stay exact for counts of any size.

JAX's own Poisson sampler works in float32, its binomial one loses digits as the count grows, and
its gamma sampler runs a loop for each entry.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def choose(key: Array, weights: Float[Array, "rows n"], row: Int[Array, "*shape"]) -> Array:
    """For each entry of ``row``, a column drawn in proportion to that row of ``weights``."""
    n = weights.shape[-1]
    running = jnp.cumsum(weights, -1)
    # Rounding in a parallel sum must not give a chance to a weight of zero.
    running = lax.cummax(jnp.where(weights > 0, running, 0), 1)
    total, running = running[:, -1], running.ravel()
    level = (1 - jax.random.uniform(key, row.shape, weights.dtype)) * total[row]
    column = jnp.zeros_like(row)
    for bit in reversed(range((n - 1).bit_length())):
        further = column + (1 << bit)
        passed = running[row * n + jnp.minimum(further, n) - 1] < level
        column = jnp.where(passed, further, column)
    return column


def gamma(key: Array, shape: Array) -> Array:
    """Gamma variates of unit rate, for shapes that are zero or at least one."""

    def attempt(state: tuple) -> tuple:
        key, value, waiting = state
        key, own = jax.random.split(key)
        proposal, accepted = _gamma_attempt(own, jnp.maximum(shape, 1))
        return key, jnp.where(waiting, proposal, value), waiting & ~accepted

    start = key, shape, (shape > 0) & (shape < jnp.inf)
    return lax.while_loop(lambda state: state[2].any(), attempt, start)[1]


def binomial(key: Array, count: Array, chance: Array) -> Array:
    """Binomial variates: how many of ``count`` uniform numbers lie below ``chance``.

    Drawing the order statistic next to the mean leaves a problem whose mean is about the square
    root of the last, so a handful of rounds serves any count.
    """

    def undecided(state: tuple) -> Array:
        return (state[2] > 0) & (state[2] < jnp.inf) & (state[3] > 0)

    def narrow(state: tuple) -> tuple:
        key, total, count, chance, sign = state
        key, own = jax.random.split(key)
        rank = jnp.maximum(jnp.round(count * chance), 1)
        sides, accepted = _gamma_attempt(own, jnp.stack([rank, jnp.maximum(count - rank + 1, 1)]))
        point = sides[0] / sides.sum(0)
        below = point < chance
        following = _rarer(
            total + jnp.where(below, sign * rank, 0),
            jnp.where(below, count - rank, rank - 1),
            jnp.where(below, (chance - point) / (1 - point), chance / point),
            sign,
        )
        moves = undecided(state) & accepted.all(0)
        return key, *(jnp.where(moves, a, b) for a, b in zip(following, state[1:], strict=True))

    start = key, *_rarer(jnp.zeros_like(count), count, chance, jnp.ones_like(count))
    total = lax.while_loop(lambda state: undecided(state).any(), narrow, start)[1]
    return jnp.clip(total, 0, count)


def poisson(key: Array, mean: Array) -> Array:
    """Poisson variates: the arrivals up to time ``mean``, taken many at a time."""

    def advance(state: tuple) -> tuple:
        key, total, left, passed, chance, waiting = state
        key, own = jax.random.split(key)
        arrivals = jnp.ceil(left + jnp.sqrt(left))
        time, accepted = _gamma_attempt(own, jnp.maximum(arrivals, 1))
        short, over = waiting & accepted & (time < left), waiting & accepted & (time >= left)
        return (
            key,
            total + jnp.where(short, arrivals, 0),
            left - jnp.where(short, time, 0),
            jnp.where(over, arrivals - 1, passed),
            jnp.where(over, left / time, chance),
            waiting & ~over,
        )

    key, last = jax.random.split(key)
    zero, finite = jnp.zeros_like(mean), mean < jnp.inf
    start = key, jnp.where(finite, 0, mean), mean, zero, zero, (mean > 0) & finite
    _, total, _, passed, chance, _ = lax.while_loop(lambda state: state[5].any(), advance, start)
    # Given the arrival that overshot, those before it are uniform.
    return total + binomial(last, passed, chance)


def _rarer(total: Array, count: Array, chance: Array, sign: Array) -> tuple[Array, ...]:
    """``total + sign * Binomial(count, chance)``, restated with a chance of at most a half."""
    flip = chance > 0.5
    total += jnp.where(flip, sign * count, 0)
    return total, count, jnp.where(flip, 1 - chance, chance), jnp.where(flip, -sign, sign)


def _gamma_attempt(key: Array, shape: Array) -> tuple[Array, Array]:
    """A proposal of Marsaglia and Tsang's method for a shape of at least one, and its verdict."""
    uniform = jax.random.uniform(key, (2, *shape.shape), shape.dtype)
    normal = 2**0.5 * lax.erf_inv(2 * uniform[0] - 1 + jnp.finfo(shape.dtype).eps)
    centre = shape - 1 / 3
    w = normal / (3 * jnp.sqrt(centre))
    # What is left of log(1 + w) after three terms; the direct form cancels at large shapes.
    series = -(w**4) * jnp.polyval(1 / jnp.arange(12, 3, -1, dtype=w.dtype), -w)
    rest = jnp.where(jnp.abs(w) < 0.03, series, jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)
    value = jnp.where(w > -0.5, centre + centre * w * (3 + w * (3 + w)), centre * (1 + w) ** 3)
    return value, (w > -1) & (jnp.log1p(-uniform[1]) <= 3 * centre * rest)
