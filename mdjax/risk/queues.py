"""Waiting times and ruin, which are the same fixed point."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, compiled, entry, is_traced, numbers, replace
from mdjax._precision import precise
from mdjax.functional.checks import MAX_PHASES, check_batch
from mdjax.models.arrival_process import ArrivalProcess
from mdjax.models.base.display import outline
from mdjax.models.base.homogeneous import shows_atom
from mdjax.models.base.model import Stored
from mdjax.models.univariate.ph import PH
from mdjax.parameters.structures import check_count
from mdjax.queues.waiting import Arrivals, Service, configurations, waiting

MAX_SERVERS = 10_000
# The servers times the cube of the states with one server free, which sets the time.
MAX_WORK = 2 * 10**10
# A load this near to one is one, but for rounding.
_FULL = 1 - 1e-12


def waiting_time(arrivals: PH | ArrivalProcess, service: PH, *, servers: int = 1) -> PH:
    """The stationary wait before service, first come first served, as an arriving customer sees it.

    It is exact, computes in float64 whatever JAX is set to, and works under ``jit``, ``vmap`` and
    ``grad``. There an unstable queue cannot be refused, and gives NaN.

    Args:
        arrivals: An `ArrivalProcess`, or the `PH` law of independent gaps. One phase is Poisson.
        service: The law of the service times.
        servers: The number of alike servers, which share one queue.

    Returns:
        A `PH` whose atom is the chance of not waiting.

    Examples:
        >>> wait = md.waiting_time(md.PH([1.0], [[-1.0]]), md.PH([1.0], [[-2.0]]))
        >>> round(float(wait.cdf(0.0)), 9), round(float(wait.mean()), 9)
        (0.5, 0.5)
    """
    _check("arrivals", arrivals, gaps=True, process=True)
    _check("service", service)
    check_batch(arrivals=arrivals._batch_shape, service=service._batch_shape)
    _check_size(arrivals, service, servers := check_count("servers", servers))
    if not is_traced(arrivals, service):
        load = np.asarray(precise(_load, always=True)(arrivals, service, servers), float)
        if (bad := ~(load < _FULL)).any():
            raise ValueError(
                f"the queue is unstable: {entry('its load', load, bad)}, but it must be below 1; "
                "add servers, or serve faster"
            )
    return precise(_waiting_time, always=True)(arrivals, service, servers)


def ruin_probability(claims: PH, waits: PH, capital: ArrayLike, *, premium: ArrayLike = 1) -> Array:
    """The chance that ``capital + premium * t``, less the claims up to ``t``, is ever negative.

    It is exact, and is 1 without a safety loading. All arguments broadcast, and it works under
    ``jit``, ``vmap`` and ``grad``.

    Args:
        claims: The law of their sizes.
        waits: That of the independent times between them, the first included. One phase is Poisson.
        capital: What there is at the start.
        premium: The income per unit of time.

    Examples:
        >>> claims, waits = md.PH([0.5, 0.5], [[-3.0, 0.0], [0.0, -7.0]]), md.PH([1.0], [[-3.0]])
        >>> round(float(md.ruin_probability(claims, waits, 0.0)) * 35, 6)
        25.0
    """
    _check("claims", claims)
    _check("waits", waits, gaps=True)
    capital, premium = numbers("capital", capital), numbers("premium", premium)
    if not is_traced(premium) and (bad := ~((premium >= 0) & (premium < np.inf))).any():
        raise ValueError(
            f"{entry('premium', premium, bad)}, but it must be finite and not negative"
        )
    models = {"claims": claims._batch_shape, "waits": waits._batch_shape}
    check_batch(**models, capital=capital.shape, premium=premium.shape)
    return precise(_ruin_probability, always=True)(claims, waits, capital, premium)


def _check(name: str, model: Any, gaps: bool = False, process: bool = False) -> None:
    if not isinstance(model, PH | ArrivalProcess if process else PH):
        raise TypeError(
            f"{name} must be an md.PH{' or an md.ArrivalProcess' * process}, got "
            f"{type(model).__name__}; md.approximate finds a PH for any other law"
        )
    if gaps and isinstance(model, PH) and shows_atom(model):
        raise ValueError(f"{name} has an atom at zero; arrivals must come one at a time")


def _check_size(arrivals: Any, service: PH, servers: int) -> None:
    if servers > MAX_SERVERS:
        raise ValueError(f"there are {servers:,} servers; the limit is {MAX_SERVERS:,}")
    a, m = (outline(model).alpha.shape[-1] for model in (arrivals, service))
    rising = configurations(m, servers) * (a if isinstance(arrivals, ArrivalProcess) else 1)
    falling = configurations(m, servers - 1) * a
    if (states := max(rising, falling)) > MAX_PHASES or (servers - 1) * falling**3 > MAX_WORK:
        count = f"{states:,}" if states <= 10**15 else "over 10^15"
        raise ValueError(
            f"the queue is too large: {servers:,} servers of {m} phases, with {a} for arrivals, "
            f"have {count} states. The limits are {MAX_PHASES:,} states, and {MAX_WORK:.0e} for "
            "the servers times the cube of the states; use fewer phases for service"
        )


def _parts(arrivals: Any, service: PH) -> tuple[Array, ...]:
    """The fields of `Arrivals` and of `Service`."""
    law, gaps = service._law(), arrivals._chains()
    (chain,), (moves,) = law.chains, gaps.chains
    restart = jnp.broadcast_to(jnp.eye(a := moves.S.shape[-1]), (*arrivals._batch_shape, a, a))
    if isinstance(arrivals, PH):
        restart = jnp.where(gaps.atom[..., None] > 0, jnp.nan, gaps.alpha)[..., None, :]
    found = moves.S, moves.exits, restart, law.alpha, law.atom, chain.S, chain.exits[..., 0]
    return tuple(map(as_float, found))


_PARTS = "(a,a),(a,r),(r,a),(m),(),(m,m),(m)"


@compiled
def _load(arrivals: Any, service: PH, servers: int) -> Array:
    def one(*parts: Array) -> Array:
        return Arrivals(*parts[:3]).rate() * Service(*parts[3:]).mean() / servers

    return jnp.vectorize(one, signature=f"{_PARTS}->()")(*_parts(arrivals, service))


def _wait(arrivals: Any, service: PH, servers: int, pace: Array) -> PH:
    """The wait when arrivals come ``pace`` times as fast."""

    def one(pace: Array, D0: Array, exits: Array, restart: Array, *rest: Array) -> tuple:
        return waiting(Arrivals(D0 * pace, exits * pace, restart), Service(*rest), servers)

    solve = jnp.vectorize(one, signature=f"(),{_PARTS}->(n),(),(n,n),(n)")
    alpha, atom, S, exits = solve(pace, *_parts(arrivals, service))
    return replace(service, alpha=alpha, S=S, _atom=Stored(atom), _exits=Stored(exits), _ties=None)


@compiled
def _waiting_time(arrivals: Any, service: PH, servers: int) -> PH:
    return _wait(
        arrivals, service, servers, jnp.where(_load(arrivals, service, servers) < _FULL, 1, jnp.nan)
    )


@compiled
def _ruin_probability(claims: PH, waits: PH, capital: Array, premium: Array) -> Array:
    """The survival function of the wait in a queue that serves the claims at the premium's rate."""
    load, premium = _load(waits, claims, 1), as_float(premium)
    sure = (load >= _FULL * premium) & (load > 0)
    # Where ruin is sure, a stable queue stands in, so that no NaN reaches a gradient.
    wait = _wait(waits, claims, 1, 1 / jnp.where(sure, 2 * load, premium + (premium == 0)))
    found = jnp.exp(wait._law().log_above(as_float(capital)))
    return jnp.where(sure & ~jnp.isnan(found), 1, found)
