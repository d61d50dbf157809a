"""One chain of a multivariate model as a univariate model."""

from typing import Any

from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.linalg.chain import Chain
from mdjax.models.base.homogeneous import atom_mass
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.ph import PH


def absorption_time(model: Any, alpha: Array, chain: Chain, ties: Any = None) -> Any:
    """The `PH` or `DPH` of a chain with this start and the model's atom."""
    fields = dict.fromkeys(("alpha", "S", "_atom", "_exits", "_ties"))
    blank = replace(object.__new__(DPH if chain.discrete else PH), **fields, expm=chain.kind)
    chain = Chain(chain.S, chain.exits.sum(-1, keepdims=True), chain.kind)
    return replace(blank._rebuilt((alpha, atom_mass(model), chain)), _ties=ties)
