"""Two chains in series: the second starts where the first leaves off."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, einsum, entry, is_traced, numbers, replace
from mdjax.functional import checks
from mdjax.functional.joint_moments import fates
from mdjax.functional.law import Law
from mdjax.linalg.chain import Chain, join
from mdjax.models.base import homogeneous
from mdjax.models.base.model import Block, Distribution, Stored
from mdjax.models.base.multivariate import JointCounts, JointTimes, Multivariate, for_each
from mdjax.models.multivariate.margins import absorption_time
from mdjax.parameters.description import Parameters, Values
from mdjax.parameters.structures import ONE_START, check_count, draw

Ties = tuple[tuple[int, ...] | None, tuple[int, ...] | None]


class InSeries(Multivariate, Distribution):
    """The times spent in two blocks of phases, one after the other: `BivPH` or `BivDPH`."""

    S11: eqx.AbstractVar[Array]
    S12: eqx.AbstractVar[Array]
    S22: eqx.AbstractVar[Array]
    _ties: eqx.AbstractVar[Ties]
    alpha: eqx.AbstractVar[Array]
    _atom: eqx.AbstractVar[Stored | None]
    _exits: eqx.AbstractVar[Stored | None]
    _blocks = (Block("S11", "S12"), Block("S22"))
    _kind = property(homogeneous.chain_kind)
    _for_float64 = homogeneous.for_float64

    @property
    def _variables(self) -> int:
        return 2

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        blocks = (self.S11, self.S12, self.S22)
        return jnp.broadcast_shapes(self.alpha.shape[:-1], *(b.shape[:-2] for b in blocks))

    def _law(self) -> Law:
        exits = homogeneous.exit_rates(self)[..., None]
        chains = (Chain(self.S11, self.S12, self._kind), Chain(self.S22, exits, self._kind))
        return Law(
            self.alpha,
            homogeneous.atom_mass(self),
            chains,
            (None, None),
            multivariate=True,
            in_series=True,
        )

    def _parameters(self) -> Parameters:
        return homogeneous.described(self, [("S11", "S12"), ("S22", "exit_vector")])

    def _with(self, values: Values) -> Self:
        S11, S12 = jnp.split(values["S11"], [len(values["S11"])], 1)
        return homogeneous.rebuilt(self, values["alpha"], values["S22"], S11=S11, S12=S12)

    def _marginal(self, j: int) -> Any:
        first, second = self._law().chains
        if j == 0:
            return absorption_time(self, self.alpha, first)
        start = einsum("...p,...pq->...q", self.alpha, fates(first))
        return absorption_time(self, start, second, self._ties[1])

    def _as_rewards(self) -> tuple[Any, Any]:
        p, q = self.S12.shape[-2:]
        checks.check_size(p + q, "the linear combination")
        exits = self._law().chains[1].exits
        below = join(jnp.zeros((q, p), exits.dtype), self.S22)
        S = join(join(self.S11, self.S12).mT, below.mT).mT
        chain = Chain(S, join(jnp.zeros((1, p), exits.dtype), exits.mT).mT, self._kind)
        alpha = join(self.alpha, jnp.zeros(q, exits.dtype))
        return absorption_time(self, alpha, chain), np.repeat(np.eye(2), (p, q), 0)


class BivPH(InSeries, JointTimes):
    """The times that a jump process spends in a first block of phases and then in a second.

    The density is ``alpha exp(S11 y_0) S12 exp(S22 y_1) s``, with ``s = -S22 1``.

    Args:
        alpha: Starting probabilities in the first block, of shape ``(..., p)``. What they lack
            of one is an atom at the origin.
        S11: The sub-intensity matrix of the first block, of shape ``(..., p, p)``.
        S12: The rates into the second block, of shape ``(..., p, q)``. Each row of ``S11`` and
            ``S12`` together sums to zero.
        S22: The sub-intensity matrix of the second block, of shape ``(..., q, q)``.
        expm: The back end: ``"uniformization"``, ``"pade"``, ``"jax"`` or ``"ode"``.

    Examples:
        >>> model = md.BivPH([1.0], [[-1.0]], [[1.0]], [[-2.0]])
        >>> round(float(model.log_survival([1.0, 3.0])), 9)
        -7.0
    """

    alpha: Float[Array, "*batch p"]
    S11: Float[Array, "*batch p p"]
    S12: Float[Array, "*batch p q"]
    S22: Float[Array, "*batch q q"]
    expm: str = eqx.field(static=True)
    _atom: Stored | None
    _exits: Stored | None
    _ties: Ties = eqx.field(static=True)

    def __init__(
        self,
        alpha: ArrayLike,
        S11: ArrayLike,
        S12: ArrayLike,
        S22: ArrayLike,
        *,
        expm: str = "uniformization",
    ) -> None:
        self.alpha, self.S11, self.S12, self.S22 = _check(alpha, S11, S12, S22, discrete=False)
        self.expm = checks.check_backend(expm)
        self._atom = self._exits = None
        self._ties = (None, None)

    @classmethod
    def init(
        cls,
        phases: int | Sequence[int],
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int = 2,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `PH.init`.

        A phase that may leave the first block may enter any phase of the second. The exception
        is a first block of the structure ``"erlang"``, which leads to the first phase alone.

        Args:
            phases: The sizes of the two blocks, or one size for both.
            structure: Their structures, or one for both.
            key: A JAX key for random values. Without one the values are always the same.
            variables: Always 2.
            expm: The back end.

        Examples:
            >>> md.BivPH.init((3, 2)).S12.shape
            (3, 2)
        """
        blocks, ties = _draw(phases, structure, variables, False, key)
        return replace(cls(*blocks, expm=expm), _ties=ties)


class BivDPH(InSeries, JointCounts):
    """The steps that a Markov chain takes in a first block of phases and then in a second.

    The mass is ``alpha S11^(y_0 - 1) S12 S22^(y_1 - 1) s`` for counts from 1, with
    ``s = 1 - S22 1``.

    Args:
        alpha: Starting probabilities in the first block, of shape ``(..., p)``. What they lack
            of one is an atom at the origin.
        S11: The sub-transition matrix of the first block, of shape ``(..., p, p)``.
        S12: The probabilities of entering the second block, of shape ``(..., p, q)``. Each row
            of ``S11`` and ``S12`` together sums to one.
        S22: The sub-transition matrix of the second block, of shape ``(..., q, q)``.

    Examples:
        >>> round(float(md.BivDPH([1.0], [[0.5]], [[0.5]], [[0.2]]).prob([2, 1])), 9)
        0.2
    """

    alpha: Float[Array, "*batch p"]
    S11: Float[Array, "*batch p p"]
    S12: Float[Array, "*batch p q"]
    S22: Float[Array, "*batch q q"]
    _atom: Stored | None
    _exits: Stored | None
    _ties: Ties = eqx.field(static=True)

    def __init__(self, alpha: ArrayLike, S11: ArrayLike, S12: ArrayLike, S22: ArrayLike) -> None:
        self.alpha, self.S11, self.S12, self.S22 = _check(alpha, S11, S12, S22, discrete=True)
        self._atom = self._exits = None
        self._ties = (None, None)

    @classmethod
    def init(
        cls,
        phases: int | Sequence[int],
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int = 2,
    ) -> Self:
        """A starting model for `fit`, as `BivPH.init`.

        Examples:
            >>> md.BivDPH.init(2, "gcoxian").S22.shape
            (2, 2)
        """
        blocks, ties = _draw(phases, structure, variables, True, key)
        return replace(cls(*blocks), _ties=ties)


def _check(
    alpha: Any, S11: Any, S12: Any, S22: Any, discrete: bool
) -> tuple[Array, Array, Array, Array]:
    S11, S22 = checks.check_matrix("S11", S11, discrete), checks.check_matrix("S22", S22, discrete)
    alpha, S12 = checks.check_start(alpha, S11.shape[-1]), numbers("S12", S12)
    if S12.shape[-2:] != (shape := (S11.shape[-1], S22.shape[-1])):
        raise ValueError(
            f"S12 has shape {S12.shape}, but it needs a row for each phase of S11 and a column "
            f"for each phase of S22: {shape}"
        )
    checks.check_batch(
        alpha=alpha.shape[:-1], S11=S11.shape[:-2], S12=S12.shape[:-2], S22=S22.shape[:-2]
    )
    if not is_traced(S12):
        checks.check_entries("S12", S12, S12 < 0, "its entries cannot be negative")
    if not is_traced(S11, S12):
        S11, S12 = _balanced(np.asarray(S11, float), S12.astype(float), discrete)
    return alpha, as_float(S11), as_float(S12), S22


def _balanced(S11: np.ndarray, S12: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The blocks with rows that add up, if they miss by no more than rounding."""
    total = S11.sum(-1) + S12.sum(-1)
    miss = np.abs(total - discrete) / (1 if discrete else -np.diagonal(S11, 0, -2, -1))
    if (bad := miss > checks.PRINTED).any():
        raise ValueError(
            f"{entry('the sum of row (S11, S12)', total, bad)}, but it must be {int(discrete)}: "
            "all that leaves the first block enters the second. Scale that row of S12 to fit"
        )
    noise = np.finfo(jnp.result_type(float)).eps * (S11.shape[-1] + S12.shape[-1])
    if not (repair := miss > noise).any():
        return S11, S12
    if discrete:
        scale = np.where(repair, total, 1)[..., None]
        return S11 / scale, S12 / scale
    return S11 - np.eye(S11.shape[-1]) * np.where(repair, total, 0)[..., None], S12


def _draw(
    phases: Any, structure: Any, variables: int, discrete: bool, key: Any
) -> tuple[tuple[Any, Any, Any, Any], Ties]:
    if variables != 2:
        raise ValueError(f"variables is {variables!r}, but two blocks make two; use MPH or MDPH")
    p, q = (check_count("phases", size) for size in for_each("phases", phases, 2))
    names = for_each("structure", structure, 2)
    second = draw(q, names[1], discrete, key, 1)
    exits = 1 if names[0] == "erlang" and names[1] in ONE_START else q
    first = draw(p, names[0], discrete, key, 0, exits)
    ties = first.ties
    if ties is not None:
        # The same ties, in rows that are as wide as both blocks.
        wide = np.arange(p * (p + q)).reshape(p, p + q)
        wide[:, : p + 1] = wide[np.divmod(np.reshape(ties, (p, p + 1)), p + 1)]
        ties = tuple(wide.ravel().tolist())
    S12 = first.exits if exits == q else first.exits * np.eye(1, q)
    return (first.alpha, first.S, S12, second.S), (ties, second.ties)
