"""Laws of a number of claims, as the logarithm of ``E[(1 - u) ** N]`` at real or complex ``u``.

A law has its policies on the last axis of every array, once it is `spread` over them.
"""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from mdjax.losses import panels

_ORDER = 10


class Frequency(eqx.Module):
    # How far the generating function may be from the truth, where that is not relative to it.
    floor: Any = eqx.field(static=True, default=0.0, kw_only=True)

    @abc.abstractmethod
    def log_pgf(self, u: Inexact[Array, "points n"]) -> Inexact[Array, "points n"]: ...

    def misfit(self) -> Array | float:
        """About how far each policy's probabilities may be off."""
        return 0.0


class Classical(Frequency):
    """The Poisson, negative binomial and binomial laws: the variance is ``mean * (1 + excess)``."""

    mean: Array
    excess: Array

    def log_pgf(self, u: Array) -> Array:
        x = self.excess * u
        small = x.real**2 + x.imag**2 < 1e-8
        far = jnp.where(small, 1, x)
        ratio = jnp.where(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, _log_rest(-far) / far)
        return -self.mean * u * ratio


class Poisson(Frequency):
    mean: Array

    def log_pgf(self, u: Array) -> Array:
        return -self.mean * u


class Steps(Frequency):
    """A discrete phase-type count, with ``I - S`` given as its exits and its moves.

    If ``timed``, they are rates, and the count is Poisson with the time of absorption as its mean.
    """

    alpha: Array
    S: Array
    exits: Array
    timed: bool = eqx.field(static=True, default=False)

    def log_pgf(self, u: Array) -> Array:
        """``1 - u alpha (I - (1 - u) S)^-1 1``, or with ``u I - S``, one phase at a time."""
        p, z = len(self.alpha), jnp.ones_like(u) if self.timed else 1 - u
        moves = jnp.concatenate([self.S[:, :, None] * z, self.alpha[None, :, None] + 0 * z])
        leaving = self.exits[:, None] + u * (1 if self.timed else self.S.sum(1)[:, None])
        sides = jnp.stack([leaving, jnp.ones_like(leaving)], 1)
        table = jnp.concatenate([moves, jnp.pad(sides, ((0, 1), (0, 0), (0, 0), (0, 0)))], 1)
        columns = jnp.arange(p + 2)[:, None, None]

        def remove(table: Array, k: Array) -> tuple[Array, None]:
            row = jnp.where(columns > k, table[k], 0)
            row *= lax.optimization_barrier(1 / sum(row[: p + 1]))
            return table + table[:, k, None] * row, None

        return _log_rest(u * lax.scan(remove, table, jnp.arange(p))[0][p, p + 1])


class Mixed(Frequency):
    """A Poisson count whose mean has this survival function."""

    survival: panels.Panels

    @classmethod
    def of(cls, survival: panels.Survival, fixed: panels.Survival, n: int, count: int) -> Self:
        found = panels.cut(survival, fixed, jnp.full(n, jnp.inf), count, _ORDER, shared=False)
        return cls(found, floor=1e-7)

    def log_pgf(self, u: Array) -> Array:
        return _log_rest(u * panels.laplace(self.survival, u))

    def misfit(self) -> Array:
        low, high, _ = self.survival
        # The Poisson noise smooths an error over about one claim, or the root of the mean.
        return jnp.max(
            self.survival.misfit() * jnp.minimum((high - low) / (1 + jnp.sqrt(high)), 1), 0
        )


def _log_rest(x: Array) -> Array:
    """``log(1 - x)``, which stays finite and, for a real ``x`` that an error lifts past 1, real."""
    x = jnp.where(x == 1, x * (1 - jnp.finfo(x.dtype).eps), x)
    return jnp.log1p(-jnp.minimum(x, 2 - x) if jnp.isrealobj(x) else -x)
