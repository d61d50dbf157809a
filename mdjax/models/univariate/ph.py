"""The continuous phase-type distribution."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import argument, entry, is_traced, numbers, replace
from mdjax.functional.checks import check_backend, check_pair, check_size
from mdjax.models.base.model import Stored
from mdjax.models.base.univariate import evaluate, generate
from mdjax.models.univariate.single_chain import SingleChain
from mdjax.parameters.structures import check_count, draw, erlang_ties


class PH(SingleChain):
    """The time until a Markov jump process is absorbed, with density ``alpha exp(S y) s``.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at zero.
        S: The sub-intensity matrix, of shape ``(..., p, p)``.
        expm: The back end: ``"uniformization"``, ``"pade"``, ``"jax"`` or ``"ode"``.

    Examples:
        >>> model = md.PH([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0]])
        >>> round(float(model.prob(1.0)), 4)
        0.3679
    """

    alpha: Float[Array, "*batch p"]
    S: Float[Array, "*batch p p"]
    expm: str = eqx.field(static=True)
    _atom: Stored | None
    _exits: Stored | None
    _ties: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, alpha: ArrayLike, S: ArrayLike, *, expm: str = "uniformization") -> None:
        self.alpha, self.S = check_pair(alpha, S, discrete=False)
        self.expm = check_backend(expm)
        self._atom = self._exits = self._ties = None

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str = "general",
        *,
        key: Any = None,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, which keeps its zeros and ties.

        Args:
            phases: The number of phases.
            structure: ``"general"``, ``"hyperexponential"``, ``"gerlang"``, ``"coxian"``,
                ``"gcoxian"`` or ``"erlang"``.
            key: A JAX key for random values. Without one the values are always the same.
            expm: The back end.

        Examples:
            >>> md.PH.init(3, "coxian").alpha.tolist()
            [1.0, 0.0, 0.0]
        """
        alpha, S, _, ties = draw(phases, structure, False, key)
        return replace(cls(alpha, S, expm=expm), _ties=ties)

    @classmethod
    def hyper_erlang(
        cls,
        shapes: Sequence[int],
        weights: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        *,
        expm: str = "uniformization",
    ) -> Self:
        """A mixture of Erlang distributions. A fit keeps one rate in each.

        With ``shapes="auto"``, `fit` chooses the shapes too.

        Args:
            shapes: The number of phases of each component.
            weights: Their probabilities; equal by default.
            rates: Their rates; by default such that their means are spread around one.
            expm: The back end.

        Examples:
            >>> md.PH.hyper_erlang([1, 2], [0.25, 0.75], [1.0, 3.0]).alpha.tolist()
            [0.25, 0.75, 0.0]
        """
        if np.ndim(shapes) != 1 or len(shapes) == 0:
            raise ValueError(f"shapes must be a list of whole numbers, got {shapes!r}")
        sizes = [check_count(f"shapes[{i}]", size) for i, size in enumerate(shapes)]
        check_size(sum(sizes))
        m = len(sizes)
        spread = np.array(sizes) * 4 ** (1 - (2 * np.arange(m) + 1) / m)
        start = numbers("weights", np.full(m, 1 / m) if weights is None else weights)
        speeds = numbers("rates", spread if rates is None else rates)
        for name, value in (("weights", start), ("rates", speeds)):
            if value.shape[-1:] != (m,):
                raise ValueError(f"{name} has shape {value.shape}, but there are {m} shapes")
        if not is_traced(speeds) and not (good := speeds > 0).all():
            raise ValueError(f"{entry('rates', speeds, ~good)}, but rates must be positive")
        block = np.repeat(np.arange(m), sizes)
        same = block[:, None] == block
        pattern = np.eye(len(block), k=1) * same - np.eye(len(block))
        alpha = start[..., block] * (np.diff(block, prepend=-1) > 0)
        model = cls(alpha, speeds[..., block, None] * pattern, expm=expm)
        return replace(model, _ties=erlang_ties(sizes, False))

    def laplace(self, u: ArrayLike) -> Array:
        """``E[exp(-u Y)] = alpha (u I - S)^-1 s`` plus the atom, or ``inf`` where it diverges.

        Examples:
            >>> round(float(md.PH([1.0], [[-2.0]]).laplace(2.0)), 9)
            0.5
        """
        return evaluate(self, generate, u=-argument("u", u))

    def mgf(self, u: ArrayLike) -> Array:
        """``E[exp(u Y)]``: ``inf`` from the decay rate of the phases that can be reached.

        Examples:
            >>> np.round(md.PH([1.0], [[-2.0]]).mgf([1.0, 2.0]), 9).tolist()
            [2.0, inf]
        """
        return evaluate(self, generate, u=argument("u", u))
