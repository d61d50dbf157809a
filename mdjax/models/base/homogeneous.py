"""The parts that families without a transform are made of: a start, and chains."""

import abc
from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array

from mdjax._arrays import compiled, is_traced, replace
from mdjax.linalg.chain import DISCRETE, Chain, join, shortfall
from mdjax.models.base.model import Model, Stored
from mdjax.models.base.precision import slow_exits, tiny_atom
from mdjax.parameters.description import Rows


class Started(Model):
    """A model with the fields ``alpha``, ``_atom`` and ``_exits``."""

    alpha: eqx.AbstractVar[Array]
    _atom: eqx.AbstractVar[Stored | None]
    _exits: eqx.AbstractVar[Stored | None]

    @property
    @abc.abstractmethod
    def _kind(self) -> str:
        """The kind of the model's `Chain`."""

    @property
    def _ending(self) -> Array:
        """The matrix, or the matrices, whose rows lack what is finally absorbed."""
        return self.S  # type: ignore[attr-defined]

    @property
    def _phases(self) -> int:
        """The size of the largest chain."""
        return max(self.alpha.shape[-1], self._ending.shape[-1])

    def _for_float32(self) -> Self:
        """The model, with the exits or the atom stored that rounding its float64 would spoil."""
        exits = self._exits or slow_exits(self._ending, self._kind == DISCRETE)
        return replace(self, _exits=exits, _atom=self._atom or tiny_atom(self.alpha))

    def _atom_mass(self) -> Array:
        return _atom_mass(self.alpha, self._atom)

    def _start_rows(self) -> Rows:
        value = join(self.alpha, self._atom_mass()[..., None])[None]
        return Rows(value, "start", ("alpha", "atom"), self.alpha.shape[-1])

    def _with_start(self, alpha: Array, atom: Array) -> Self:
        return replace(self, alpha=alpha, _atom=Stored(atom))

    def _with_start_rows(self, value: Array) -> Self:
        return self._with_start(value[0, :-1], value[0, -1])


def core(model: Model) -> Started:
    """The part of any model that holds its start and its chains."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Started))
    return next(node for node in nodes if isinstance(node, Started))


def shows_atom(model: Model) -> bool:
    """Whether some member of a batch can be seen to have an atom, which a traced start cannot."""
    start = core(model)
    if is_traced(start.alpha, start._atom):
        return False
    with jax.core.eval_context():
        return bool(_any_atom(start.alpha, start._atom or tiny_atom(start.alpha)))


@compiled
def _any_atom(alpha: Array, stored: Stored | None) -> Array:
    return (_atom_mass(alpha, stored) > 0).any()


def _atom_mass(alpha: Array, stored: Stored | None) -> Array:
    return shortfall(alpha, 1.0) if stored is None else stored.value


def exit_rates(S: Array, stored: Stored | None, discrete: bool) -> Array:
    """What the rows of ``S`` leave for absorption."""
    return shortfall(S, float(discrete)) if stored is None else stored.value


def chain_rows(
    chain: Chain, columns: tuple[str, str], variable: int = 0, ties: tuple[int, ...] | None = None
) -> Rows:
    """A chain as one parameter: its matrix with its exits beside it."""
    value = join(chain.S, chain.exits)
    return Rows(value, "steps" if chain.discrete else "rates", columns, len(value), variable, ties)
