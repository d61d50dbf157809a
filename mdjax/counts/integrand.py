"""Every probability of a mixed Poisson count as one integral over the log time of the chain.

With ``K_n`` the Poisson mass at ``n`` and ``u`` the logarithm of the mean,

    P(N = n) = integral of K_n(u) times the density,
    P(N > n) = integral of (n + 1) K_(n + 1)(u) times the survival function of the mean, in du,

and likewise for the CDF. The second is the first summed and integrated by parts. In log time the
chain's law is smooth, however narrow the transform makes that of the mean.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from mdjax._arrays import dot, safe_log
from mdjax.functional.quadrature import fewest_jumps
from mdjax.functional.quantiles import ABOVE, AT, BELOW
from mdjax.linalg.chain import DIAGONAL, Chain, Stage, join
from mdjax.linalg.kernel import log_paths
from mdjax.transforms.base import Transform, log_value

# Stands for minus infinity wherever logarithms are subtracted.
FAR = 1e30
# Times that go to the kernel together. So few compile without its table.
NODES = 64


class Mixing(eqx.Module):
    """The law of the mean, with no batch axes, from each of some starts.

    Attributes:
        kinds: Which of `AT`, `ABOVE` and `BELOW` the rows ask for.
    """

    starts: Float[Array, "starts p"]
    chain: Chain
    transform: Transform | None
    kinds: tuple[int, ...] = eqx.field(static=True)

    def landmarks(self) -> Float[Array, " landmarks"]:
        """The log times near which the law bends: each phase's stay, and all its stays together."""
        chain = lax.stop_gradient(self.chain)
        stays = -jnp.log(-jnp.diagonal(chain.S))
        if chain.kind == DIAGONAL or len(stays) == 1:
            return stays
        return jnp.append(stays, jnp.log(jnp.diagonal(chain.occupation())))

    def log_mean(self, x: Array) -> Array:
        """The logarithm of the mean at these log times."""
        limit = jnp.finfo(x.dtype).max ** 0.4
        return jnp.clip(log_value(self.transform, x)[0], -limit, limit)

    def log_chances(self, x: Float[Array, " nodes"], marks: Array) -> Float[Array, "k starts n"]:
        """For each kind, the density of the log time, or a tail of the mean's law."""
        info, chain = jnp.finfo(x.dtype), self.chain
        floor = jnp.maximum(marks.min() + 0.4 * np.log(info.tiny), np.log(info.tiny) + 2)
        ceiling = jnp.minimum(marks.max() + 40, np.log(info.max) - 2)
        within = jnp.clip(x, floor, ceiling)
        rising = self.transform is None or self.transform.increasing
        turned = {AT: AT, ABOVE: BELOW, BELOW: ABOVE}
        kinds = [kind if rising else turned[kind] for kind in self.kinds]
        ends = {AT: chain.exits[:, 0], ABOVE: jnp.ones_like(chain.exits[:, 0])}
        if BELOW in kinds:
            # This is one too. Its derivative counts whole paths, as the E-step of an interval must.
            ends[ABOVE] = dot(chain.occupation(), chain.exits)[:, 0]
            ends = {kind: join(end, jnp.zeros(1, x.dtype)) for kind, end in ends.items()}
            ends[BELOW] = jnp.zeros_like(ends[AT]).at[-1].set(1)
            chain = chain.absorbing()

        def paths(end: Array, start: Array, time: Array) -> Array:
            return log_paths(start, [[Stage(chain, time, end[None, :, None])]])

        times = jnp.exp(jnp.pad(within, (0, -len(x) % NODES), "edge")).reshape(-1, NODES)
        for axes in (None, None, 0), (None, 0, None), (0, None, None):
            paths = jax.vmap(paths, axes)
        logs = paths(jnp.stack([ends[kind] for kind in kinds]), self.starts, times)
        logs = logs.reshape(*logs.shape[:2], -1)[..., : len(x)]
        # Where the time would underflow, the law is a pure power of it.
        early = fewest_jumps(self.starts, self.chain)[:, None] * jnp.minimum(x - floor, 0)
        late = jnp.where(x > ceiling, -jnp.inf, 0)
        rest = {AT: early + late + within, ABOVE: late, BELOW: early}
        return jnp.stack([part + rest[kind] for part, kind in zip(logs, kinds, strict=True)])

    @jax.jit
    def at_nodes(self, x: Array, weights: Array, marks: Array) -> tuple[Array, Array]:
        """The log mean at the nodes of a rule, and the log of the weight that each kind gives."""
        if self.kinds == (AT,):
            return self.log_mean(x), self.log_chances(x, marks) + safe_log(weights)
        u, slope = jax.jvp(self.log_mean, (x,), (jnp.ones_like(x),))
        scales = [safe_log(weights * (1 if kind == AT else jnp.abs(slope))) for kind in self.kinds]
        return u, self.log_chances(x, marks) + jnp.stack(scales)[:, None]


class Rows(NamedTuple):
    """The Poisson masses to integrate.

    Attributes:
        order: The count at which the mass is taken.
        centre: The log mean at which the row's Poisson mean is the order, or one if that is zero.
        kind: An index into `Mixing.kinds`.
        shares: The weight of each start.
    """

    order: Float[Array, " rows"]
    centre: Float[Array, " rows"]
    kind: Int[Array, " rows"]
    shares: Float[Array, "rows starts"]

    def choose(self, options: Float[Array, "kinds ..."]) -> Array:
        """Each row's own kind of some values, with the rows on a new last axis."""
        chosen = options[0][..., None]
        for k in range(1, len(options)):
            chosen = jnp.where(self.kind == k, options[k][..., None], chosen)
        return chosen


def reach(dtype: np.dtype) -> float:
    """The log of a Poisson mean that leaves no mass, and whose square is still a float."""
    return float(np.log(jnp.finfo(dtype).max)) / 3


def factored(rows: Rows) -> bool:
    """Whether a Poisson mean is a node's factor times a row's, which saves an exponential.

    That rounds the log-mass by the count times the precision.
    """
    return len(rows.order) > 1 and rows.order.dtype == np.float64


def log_poisson(rows: Rows, u: Float[Array, " nodes"]) -> Float[Array, "nodes rows"]:
    """The log of each row's Poisson mass at these log means, less `log_peak`."""
    limit, size = reach(u.dtype), jnp.maximum(rows.order, 1)
    if factored(rows):
        u = jnp.minimum(u, limit)[:, None]
        return rows.order * (u - rows.centre) - (jnp.exp(u) * jnp.exp(-rows.centre) - 1) * size
    gap = jnp.minimum(u[:, None] - rows.centre, limit)
    return rows.order * gap - size * jnp.expm1(gap)


def log_peak(n: Array) -> Array:
    """The log of the Poisson mass at ``n`` when the mean is ``n``, or one if that is zero."""
    small, large = jnp.minimum(n, 15), jnp.maximum(n, 15)
    size = jnp.maximum(small, 1)
    stirling = jnp.polyval(jnp.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], n.dtype), large**-2)
    return jnp.where(
        n < 15,
        small * jnp.log(size) - size - gammaln(small + 1),
        -(jnp.log(large) + np.log(2 * np.pi).item()) / 2 - stirling / large,
    )
