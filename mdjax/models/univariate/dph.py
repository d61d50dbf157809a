"""The discrete phase-type distribution."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import argument, replace
from mdjax.functional.checks import check_pair
from mdjax.functional.law import Law
from mdjax.functional.moments import check_orders, factorial_moments, mix
from mdjax.models.base.model import Stored
from mdjax.models.base.univariate import evaluate, generate
from mdjax.models.univariate.single_chain import SingleChain
from mdjax.parameters.structures import draw


class DPH(SingleChain):
    """The steps until a Markov chain is absorbed, with mass ``alpha S^(y - 1) s`` from ``y = 1``.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at zero.
        S: The sub-transition matrix, of shape ``(..., p, p)``.

    Examples:
        >>> round(float(md.DPH([1.0], [[0.5]]).prob(3)), 9)
        0.125
    """

    alpha: Float[Array, "*batch p"]
    S: Float[Array, "*batch p p"]
    _atom: Stored | None
    _exits: Stored | None
    _ties: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, alpha: ArrayLike, S: ArrayLike) -> None:
        self.alpha, self.S = check_pair(alpha, S, discrete=True)
        self._atom = self._exits = self._ties = None

    @classmethod
    def init(cls, phases: int, structure: str = "general", *, key: Any = None) -> Self:
        """A starting model for `fit`, as `PH.init`. Every phase may also repeat itself.

        Examples:
            >>> md.DPH.init(4, "gcoxian").S.shape
            (4, 4)
        """
        alpha, S, _, ties = draw(phases, structure, True, key)
        return replace(cls(alpha, S), _ties=ties)

    def pgf(self, z: ArrayLike) -> Array:
        """``E[z ** Y] = z alpha (I - z S)^-1 s`` plus the atom, or ``inf`` where it diverges.

        Examples:
            >>> round(float(md.DPH([1.0], [[0.5]]).pgf(1.5)), 9)
            3.0
        """
        return evaluate(self, generate, z=argument("z", z))

    def factorial_moment(self, k: ArrayLike) -> Array:
        """``E[Y (Y - 1) ... (Y - k + 1)] = k! alpha S^(k - 1) (I - S)^-k 1``, for whole ``k``.

        Examples:
            >>> round(float(md.DPH([1.0], [[0.5]]).factorial_moment(2)), 9)
            4.0
        """
        order, highest = check_orders(k, discrete=True)
        return evaluate(self, _factorial_moment, highest, k=order)


def _factorial_moment(law: Law, k: Array, highest: int) -> Array:
    return mix(law.alpha, factorial_moments(law.chains[0], k, highest)) + law.atom * (k == 0)
