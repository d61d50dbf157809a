"""The parts that families without a transform are made of: a start, and chains."""

from typing import Self

import equinox as eqx
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.linalg.chain import Chain, join, shortfall
from mdjax.models.base import Model, Stored
from mdjax.models.parameters import Rows


class Started(Model):
    """A model with the fields ``alpha`` and ``_atom``."""

    alpha: eqx.AbstractVar[Array]
    _atom: eqx.AbstractVar[Stored | None]

    def _atom_mass(self) -> Array:
        return shortfall(self.alpha, 1.0) if self._atom is None else self._atom.value

    def _start_rows(self) -> Rows:
        value = join(self.alpha, self._atom_mass()[..., None])[None]
        return Rows(value, "start", ("alpha", "atom"), self.alpha.shape[-1])

    def _with_start(self, alpha: Array, atom: Array) -> Self:
        return replace(self, alpha=alpha, _atom=Stored(atom))

    def _with_start_rows(self, value: Array) -> Self:
        return self._with_start(value[0, :-1], value[0, -1])


def exit_rates(S: Array, stored: Stored | None, discrete: bool) -> Array:
    """What the rows of ``S`` leave for absorption."""
    return shortfall(S, float(discrete)) if stored is None else stored.value


def chain_rows(
    chain: Chain, columns: tuple[str, str], variable: int = 0, ties: tuple[int, ...] | None = None
) -> Rows:
    """A chain as one parameter: its matrix with its exits beside it."""
    value = join(chain.S, chain.exits)
    return Rows(value, "steps" if chain.discrete else "rates", columns, len(value), variable, ties)
