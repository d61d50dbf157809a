"""What the univariate families share."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdjax._arrays import replace
from mdjax.functional.law import Law
from mdjax.linalg.chain import DISCRETE, Chain
from mdjax.models.base import Distribution, Stored
from mdjax.models.homogeneous import Started, chain_rows, exit_rates
from mdjax.models.parameters import Parameters, Values
from mdjax.models.support import Support


class Univariate(Distribution):
    """A distribution on the line."""


class SingleChain(Started, Univariate):
    """The absorption time of one chain: `PH` or `DPH`."""

    S: eqx.AbstractVar[Array]
    _exits: eqx.AbstractVar[Stored | None]
    _ties: eqx.AbstractVar[tuple[int, ...] | None]
    _kind: eqx.AbstractVar[str]

    @property
    def exit_vector(self) -> Float[Array, "*batch p"]:
        """``s``: the rate, or in discrete time the probability, of absorption from each phase."""
        return exit_rates(self.S, self._exits, self._kind == DISCRETE)

    @property
    def _support(self) -> Support:
        return Support(self._kind == DISCRETE)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.alpha.shape[:-1], self.S.shape[:-2])

    def _chain(self) -> Chain:
        return Chain(self.S, self.exit_vector[..., None], self._kind)

    def _law(self) -> Law:
        return Law(self.alpha, self._atom_mass(), (self._chain(),))

    def _parameters(self) -> Parameters:
        rows = chain_rows(self._chain(), ("S", "exit_vector"), ties=self._ties)
        return {"alpha": self._start_rows(), "S": rows}

    def _with(self, values: Values) -> Self:
        rows = values["S"]
        started = self._with_start_rows(values["alpha"])
        return replace(started, S=rows[:, :-1], _exits=Stored(rows[:, -1]))
