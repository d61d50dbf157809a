"""The stationary wait in a queue with Markovian arrivals, phase-type service and several servers.

The time until a server is free is a fluid. It falls between arrivals, while the arrival phase moves
and the servers that will then still be busy stand still. An arrival that takes the last free server
makes it rise, while all the servers move, until one of them ends.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._arrays import dot, einsum
from mdjax.queues.fluid import inverse, returns
from mdjax.queues.markov import generator, stationary


class Arrivals(NamedTuple):
    """``D0``, and ``D1`` as the product ``exits @ restart``, which for renewals has rank one."""

    D0: Float[Array, "a a"]
    exits: Float[Array, "a r"]
    restart: Float[Array, "r a"]

    @property
    def D1(self) -> Array:
        return dot(self.exits, self.restart)

    def rate(self) -> Array:
        return dot(stationary(self.D0 + self.D1), self.exits.sum(1))


class Service(NamedTuple):
    alpha: Float[Array, " m"]
    atom: Float[Array, ""]
    S: Float[Array, "m m"]
    exits: Float[Array, " m"]

    def mean(self) -> Array:
        return dot(self.alpha, inverse(self.S, self.exits).sum(1))


def configurations(phases: int, busy: int) -> int:
    """The ways in which so many busy servers can be spread over the phases."""
    return math.comb(busy + phases - 1, phases - 1)


def waiting(
    arrivals: Arrivals, service: Service, servers: int
) -> tuple[Array, Array, Array, Array]:
    """The start, the atom, the matrix and the exits of the wait. The load must be below one."""
    # A customer who needs no service waits as the others do, and delays nobody.
    some = service.alpha.sum() != 0
    # If none does, a rare one stands in.
    rare = 1e-3 * jnp.minimum(-jnp.diagonal(service.S).max() / -jnp.diagonal(arrivals.D0).min(), 1)
    alpha = jnp.where(some, service.alpha, rare / len(service.S) ** 2)
    service = service._replace(alpha=alpha, atom=jnp.where(some, service.atom, 1 - alpha.sum()))
    mass = service.alpha.sum()
    D0 = arrivals.D0 + service.atom * arrivals.D1
    exits, restart = arrivals.exits * mass, arrivals.restart
    D0 = generator(D0, exits.sum(1))
    bank = _Bank(service._replace(alpha=service.alpha / mass), servers)
    moves, starts, ends = bank.blocks(servers - 1)
    narrow = configurations(len(service.S), servers - 1)
    eye, own = (jnp.eye(n, dtype=D0.dtype) for n in (narrow, len(restart)))
    up, peak = jnp.kron(moves, own), jnp.kron(ends, restart)
    down, dip = jnp.kron(eye, D0), jnp.kron(starts, exits)
    psi = returns(up, peak, down, dip)

    # While some server is free: the stationary law of those states with just one.
    below, log_lower, lower = _lower_levels(bank, D0, dot(exits, restart), servers)
    empty = stationary(below + down + dot(dip, psi))
    flux = dip.sum(1)
    log_direct = jnp.logaddexp(jnp.log(dot(empty, flux)), log_lower + jnp.log(dot(empty, lower)))
    # The density of the wait is v exp(K x) b, which a diagonal similarity makes phase-type.
    K, v, b = up + dot(psi, dip), dot(empty, dip), dot(psi, flux)
    h = jnp.linalg.solve(-K / -jnp.diagonal(up)[:, None], b / -jnp.diagonal(up))
    odds = jnp.log(dot(v, h)) - log_direct
    alpha = v * h / dot(v, h) * jnp.where(some, jax.nn.sigmoid(odds), 0)
    return (
        alpha,
        jnp.where(some, jax.nn.sigmoid(-odds), 1),
        generator(K * h / h[:, None], b / h),
        b / h,
    )


class _Bank:
    """The busy servers, as the number in each phase.

    A state is listed by the counts in all phases but the last, with the fewest first. Its place is
    then the same however many are busy, and those of ``n`` busy servers are the first ones.
    """

    def __init__(self, service: Service, servers: int) -> None:
        self.service, m = service, len(service.S)
        states = [
            tuple(np.bincount(chosen, minlength=m - 1).tolist()) if chosen else (0,) * (m - 1)
            for n in range(servers + 1 if m > 1 else 1)
            for chosen in itertools.combinations_with_replacement(range(m - 1), n)
        ]
        place = {state: k for k, state in enumerate(states)}
        self.size = len(states)
        self.counts = (
            np.array(states[: configurations(m, servers - 1)], int).reshape(-1, m - 1)
            if m > 1
            else np.zeros((1, 0), int)
        )
        more = self.counts + np.eye(m, m - 1, dtype=int)[:, None]
        self.added = np.array([[place[tuple(x)] for x in each.tolist()] for each in more])

    def blocks(self, busy: Array | int) -> tuple[Array, Array, Array]:
        """The moves among ``busy + 1`` servers, the starts of the last one, and the ends of any."""
        alpha, _, S, exits = self.service
        last = busy - self.counts.sum(1)
        counts = jnp.where(last >= 0, jnp.vstack([self.counts.T, last]) + 1, 0).astype(S.dtype)
        add = ((self.added[..., None] == jnp.arange(self.size)) & (counts > 0)[..., None]).astype(
            S.dtype
        )
        moves = einsum("ika,ikb->ab", add * counts[..., None], einsum("ij,jkb->ikb", S, add))
        return (
            moves,
            einsum("j,jkb->kb", alpha, add),
            einsum("ik,ika->ak", counts * exits[:, None], add),
        )


def _lower_levels(bank: _Bank, D0: Array, D1: Array, servers: int) -> tuple[Array, Array, Array]:
    """Fold in the states with two or more free servers, one number of busy ones at a time.

    Returns:
        The rates among the states with one free server, other than by ``D0``. Then the arrivals
        in the lower states for each unit of time in these, as a logarithm and a vector.
    """
    n, dtype = len(bank.counts), D0.dtype
    eye, own = jnp.eye(n, dtype=dtype), jnp.eye(len(D0), dtype=dtype)
    flux = jnp.tile(D1.sum(1), n)

    def fold(state: tuple, busy: Array) -> tuple[tuple, None]:
        rates, log_size, lower = state
        moves, starts, ends = bank.blocks(busy)
        times = dot(jnp.kron(ends[:n], own), inverse(rates + jnp.kron(eye, D0), flux))
        rates = jnp.kron(moves[:n, :n], own) + dot(times, jnp.kron(starts[:, :n], D1))
        top = jnp.maximum(log_size, 0)
        lower = dot(times, flux * jnp.exp(-top) + lower * jnp.exp(log_size - top))
        size = lax.stop_gradient(lower.max())
        return (rates, top + jnp.log(size), lower / size), None

    start = (
        jnp.zeros((len(flux), len(flux)), dtype),
        jnp.array(-jnp.inf, dtype),
        jnp.ones_like(flux),
    )
    return start if servers == 1 else lax.scan(fold, start, jnp.arange(servers - 1))[0]
