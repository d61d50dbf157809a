"""What `PH` and `DPH` share: the absorption time of one chain."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, compiled, entry, is_traced, numbers, replace
from mdjax._precision import precise
from mdjax.functional import algebra
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.functional.reward_transform import Parts, check_rewards, reward_transform
from mdjax.functional.summaries import phase_law
from mdjax.linalg.chain import BACKENDS, DISCRETE, Chain, shortfall
from mdjax.models.base import homogeneous
from mdjax.models.base.model import Block, Stored
from mdjax.models.base.univariate import Univariate
from mdjax.parameters.description import Parameters, Values
from mdjax.parameters.structures import as_key, check_count
from mdjax.parameters.support import Support
from mdjax.sampling.paths import Path, path


class SingleChain(Univariate):
    """The absorption time of one chain: `PH` or `DPH`."""

    S: eqx.AbstractVar[Array]
    _ties: eqx.AbstractVar[tuple[int, ...] | None]
    alpha: eqx.AbstractVar[Array]
    _atom: eqx.AbstractVar[Stored | None]
    _exits: eqx.AbstractVar[Stored | None]
    _blocks = (Block("S"),)
    _kind = property(homogeneous.chain_kind)
    _for_float64 = homogeneous.for_float64

    # Makes `array * model` reach `__rmul__` whole.
    __array_ufunc__ = None

    @property
    def exit_vector(self) -> Float[Array, "*batch p"]:
        """``s``: the rate, or in discrete time the probability, of absorption from each phase."""
        return _exit_vector(self)

    def reward(self, r: ArrayLike, *, max_phases: int | None = None) -> Self:
        """The law of the total reward, when phase ``i`` earns ``r[i]`` per unit of time or step.

        Paths that earn nothing become an atom at zero.

        Args:
            r: Non-negative rewards of shape ``(..., p)``; whole numbers for a `DPH`.
            max_phases: The size of the result, which is otherwise the number of positive rewards,
                or for a `DPH` their sum. A `DPH` needs it when ``r`` is traced, and is NaN if it
                is too small.

        Examples:
            >>> earned = md.PH([0.5, 0.5], [[-1.0, 0.0], [0.0, -1.0]]).reward([2, 0])
            >>> earned.alpha.tolist(), earned.S.tolist()
            ([0.5], [[-0.5]])
        """
        rewards, p = check_rewards("r", r, self._kind == DISCRETE), self.S.shape[-1]
        if rewards.shape[-1:] != (p,):
            raise ValueError(
                f"r has shape {rewards.shape}, but it needs one entry for each of {p} phases"
            )
        check_batch(r=rewards.shape[:-1], model=self._batch_shape)
        phases = None if max_phases is None else check_count("max_phases", max_phases)
        return self._rebuilt(reward_transform(*_parts(self), rewards, phases))

    def sample_path(self, key: Any, max_jumps: int) -> Path:
        """One path for each member of the batch: the phases entered, and when.

        Returns:
            ``(states, times)``, both of shape ``(..., max_jumps + 1)``, from the first phase at
            time 0. State ``p`` is absorption, and repeats with its time to the end; a path that
            ends in another state was cut short. A step of a `DPH` that stays put is no jump.

        Examples:
            >>> model = md.DPH([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]])
            >>> states, times = model.sample_path(jax.random.key(0), 3)
            >>> states.tolist(), times.tolist()
            ([0, 1, 2, 2], [0.0, 1.0, 2.0, 2.0])
        """
        return path(*_parts(self), as_key(key), check_count("max_jumps", max_jumps, 0))

    @precise
    def __add__(self, other: Self) -> Self:
        """The sum of two independent variables, on ``p + q`` phases."""
        if not isinstance(other, SingleChain) or other._support != self._support:
            name = type(self).__name__
            raise TypeError(f"a {name} can be added only to a {name}, got {type(other).__name__}")
        return combined(algebra.add, {"a": self, "b": other})

    def __radd__(self, other: Any) -> Self:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    @precise
    def __mul__(self, c: ArrayLike) -> Self:
        """The variable times a positive number, in continuous time."""
        if self._kind == DISCRETE:
            raise TypeError("a DPH cannot be scaled; for a whole multiple c, use reward([c] * p)")
        factor = numbers("c", c)
        if not is_traced(factor) and (bad := ~((factor > 0) & np.isfinite(factor))).any():
            raise ValueError(f"{entry('c', factor, bad)}, but a scale must be positive and finite")
        check_batch(c=factor.shape, model=self._batch_shape)
        scaled = combined(algebra.scale, {"a": self}, factor=as_float(factor))
        return replace(scaled, _ties=self._ties)

    __rmul__ = __mul__

    def _remaining(self, age: Array) -> Self:
        alpha, _, chain = _parts(self)
        start = phase_law(as_float(alpha), chain, age)
        # At an age that no path reaches there is no law.
        start /= start.sum(-1, keepdims=True)
        return self._with_start(start, jnp.zeros((), start.dtype))

    def _rebuilt(self, parts: Parts) -> Self:
        """A model of this class. It stores exits or an atom only if the rest may have lost them."""
        alpha, atom, chain = parts
        plain = (False, False) if is_traced(parts) else _implied(*parts)
        return replace(
            self,
            alpha=alpha,
            S=chain.S,
            _atom=None if plain[0] else Stored(atom),
            _exits=None if plain[1] else Stored(chain.exits[..., 0]),
            _ties=None,
        )

    @property
    def _support(self) -> Support:
        return Support(self._kind == DISCRETE)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.alpha.shape[:-1], self.S.shape[:-2])

    def _law(self) -> Law:
        chain = Chain(self.S, homogeneous.exit_rates(self)[..., None], self._kind)
        return Law(self.alpha, homogeneous.atom_mass(self), (chain,))

    def _parameters(self) -> Parameters:
        return homogeneous.described(self, [("S", "exit_vector")])

    def _with(self, values: Values) -> Self:
        return homogeneous.rebuilt(self, values["alpha"], values["S"])


def combined(operation: Callable[..., Parts], models: dict[str, Any], **options: Any) -> Any:
    """The result of an operation of `algebra`, in the class of its last operand.

    A back end that was chosen for an operand outranks the default.
    """
    check_batch(**{name: model._batch_shape for name, model in models.items()})
    *_, last = operands = list(models.values())
    chosen = (m for m in operands if m._kind not in (DISCRETE, BACKENDS[0]))
    return next(chosen, last)._rebuilt(_operate(operation, operands, options))


_exit_vector = compiled(homogeneous.exit_rates)


@compiled
def _parts(model: SingleChain) -> Parts:
    law = model._law()
    return law.alpha, law.atom, law.chains[0]


@compiled
def _operate(operation: Callable[..., Parts], models: list[SingleChain], options: dict) -> Parts:
    return operation(*map(_parts, models), **options)


@compiled
def _implied(alpha: Array, atom: Array, chain: Chain) -> tuple[Array, Array]:
    """Whether the atom follows from ``alpha``, and the exits from ``S``, to nearly every digit."""
    tolerance = jnp.finfo(alpha.dtype).eps ** (2 / 3)
    exits = shortfall(chain.S, float(chain.discrete))[..., None]
    return (
        jnp.allclose(shortfall(alpha, 1.0), atom, tolerance, 0),
        jnp.allclose(exits, chain.exits, tolerance, 0),
    )
