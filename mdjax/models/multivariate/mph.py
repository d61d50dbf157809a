"""Chains that start in the same phase and then run independently."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import einsum, is_traced, numbers, replace
from mdjax.functional import checks
from mdjax.functional.law import Law
from mdjax.linalg.chain import Chain
from mdjax.models.base import homogeneous
from mdjax.models.base.model import Block, Distribution, Stored
from mdjax.models.base.multivariate import JointCounts, JointTimes, Multivariate, for_each
from mdjax.models.multivariate.margins import absorption_time
from mdjax.parameters.description import Parameters, Values
from mdjax.parameters.structures import ONE_START, check_count, draw

Ties = tuple[tuple[int, ...] | None, ...]


class SharedStart(Multivariate, Distribution):
    """One chain for each variable, all started in one phase: `MPH` or `MDPH`."""

    S: eqx.AbstractVar[Array]
    _ties: eqx.AbstractVar[Ties]
    alpha: eqx.AbstractVar[Array]
    _atom: eqx.AbstractVar[Stored | None]
    _exits: eqx.AbstractVar[Stored | None]
    _blocks = (Block("S"),)
    _kind = property(homogeneous.chain_kind)
    _for_float64 = homogeneous.for_float64

    @property
    def _variables(self) -> int:
        return self.S.shape[-3]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.alpha.shape[:-1], self.S.shape[:-3])

    def _law(self) -> Law:
        exits = homogeneous.exit_rates(self)
        chains = tuple(
            Chain(self.S[..., j, :, :], exits[..., j, :, None], self._kind)
            for j in range(self._variables)
        )
        return Law(
            self.alpha,
            homogeneous.atom_mass(self),
            chains,
            (None,) * len(chains),
            multivariate=True,
        )

    def _parameters(self) -> Parameters:
        names = [(f"S.{j}", f"exit_vector.{j}") for j in range(self._variables)]
        return homogeneous.described(self, names)

    def _with(self, values: Values) -> Self:
        rows = jnp.stack([values[f"S.{j}"] for j in range(self._variables)])
        return homogeneous.rebuilt(self, values["alpha"], rows)

    def _marginal(self, j: int) -> Any:
        return absorption_time(self, self.alpha, self._law().chains[j], self._ties[j])

    def _as_rewards(self) -> tuple[Any, Any]:
        """The chains run one after another, on states (first phase, variable, phase)."""
        d, p, _ = self.S.shape[-3:]
        checks.check_size(n := d * p * p, "the linear combination")
        exits = homogeneous.exit_rates(self)
        phases, variables = jnp.eye(p, dtype=exits.dtype), jnp.eye(d, dtype=exits.dtype)
        S = einsum("ia,jb,...jkc->...ijkabc", phases, variables, self.S)
        S += einsum("ia,ic,jb,...jk->...ijkabc", phases, phases, jnp.eye(d, k=1), exits)
        alpha = einsum("...i,j,ik->...ijk", self.alpha, variables[0], phases)
        out = einsum("i,j,...jk->...ijk", phases.sum(0), variables[-1], exits)
        batch = S.shape[:-6]
        chain = Chain(S.reshape(*batch, n, n), out.reshape(*batch, n, 1), self._kind)
        R = np.eye(d)[np.arange(n) // p % d]
        return absorption_time(self, alpha.reshape(*alpha.shape[:-3], n), chain), R


class MPH(SharedStart, JointTimes):
    """Absorption times of jump processes that share their first phase, and nothing else.

    The density is ``sum_i alpha_i prod_j (exp(S_j y_j) s_j)_i``.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at the origin.
        S: A sub-intensity matrix for each variable: a list, or shape ``(..., d, p, p)``.
        expm: The back end: ``"uniformization"``, ``"pade"``, ``"jax"`` or ``"ode"``.

    Examples:
        >>> model = md.MPH([1.0], [[[-1.0]], [[-2.0]]])
        >>> round(float(model.log_survival([1.0, 3.0])), 9)
        -7.0
    """

    alpha: Float[Array, "*batch p"]
    S: Float[Array, "*batch d p p"]
    expm: str = eqx.field(static=True)
    _atom: Stored | None
    _exits: Stored | None
    _ties: Ties = eqx.field(static=True)

    def __init__(self, alpha: ArrayLike, S: Any, *, expm: str = "uniformization") -> None:
        self.alpha, self.S = _check(alpha, S, discrete=False)
        self.expm = checks.check_backend(expm)
        self._atom = self._exits = None
        self._ties = (None,) * self.S.shape[-3]

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int = 2,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `PH.init`.

        The variables depend on each other through the first phase alone. They are therefore
        independent if every structure fixes it, as ``"coxian"`` and the Erlang structures do.

        Args:
            phases: The number of phases.
            structure: The structure of every matrix, or a list with one for each variable.
            key: A JAX key for random values. Without one the values are always the same.
            variables: The number of variables.
            expm: The back end.

        Examples:
            >>> md.MPH.init(4, "gcoxian", variables=3).S.shape
            (3, 4, 4)
        """
        alpha, S, ties = _draw(phases, structure, variables, False, key)
        return replace(cls(alpha, S, expm=expm), _ties=ties)


class MDPH(SharedStart, JointCounts):
    """Steps to absorption of Markov chains that share their first phase, and nothing else.

    The mass is ``sum_i alpha_i prod_j (S_j^(y_j - 1) s_j)_i``, for counts from 1.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at the origin.
        S: A sub-transition matrix for each variable: a list, or shape ``(..., d, p, p)``.

    Examples:
        >>> round(float(md.MDPH([1.0], [[[0.5]], [[0.2]]]).prob([2, 1])), 9)
        0.2
    """

    alpha: Float[Array, "*batch p"]
    S: Float[Array, "*batch d p p"]
    _atom: Stored | None
    _exits: Stored | None
    _ties: Ties = eqx.field(static=True)

    def __init__(self, alpha: ArrayLike, S: Any) -> None:
        self.alpha, self.S = _check(alpha, S, discrete=True)
        self._atom = self._exits = None
        self._ties = (None,) * self.S.shape[-3]

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int = 2,
    ) -> Self:
        """A starting model for `fit`, as `MPH.init`.

        Examples:
            >>> md.MDPH.init(3, ["general", "gcoxian"]).S.shape
            (2, 3, 3)
        """
        alpha, S, ties = _draw(phases, structure, variables, True, key)
        return replace(cls(alpha, S), _ties=ties)


def _check(alpha: Any, S: Any, discrete: bool) -> tuple[Array, Array]:
    if len(shape := checks.apparent_shape(S)) >= 3:
        listed = isinstance(S, list | tuple) and len(getattr(S[0], "shape", ())) >= 2
        checks.check_variables(shape[0 if listed else -3], shape[-1])
    S = _stacked(S) if isinstance(S, list | tuple) and S else numbers("S", S)
    if S.ndim < 3 or S.shape[-3] == 0:
        raise ValueError(
            f"S has shape {S.shape}, but it must hold a matrix for each variable: give a list of "
            "matrices, or an array of shape (d, p, p)"
        )
    S = checks.check_matrix("S", S, discrete)
    alpha = checks.check_start(alpha, S.shape[-1])
    checks.check_batch(alpha=alpha.shape[:-1], S=S.shape[:-3])
    return alpha, S


def _stacked(S: Sequence[Any]) -> Any:
    """A list with an array for each variable, or nested lists that spell out the whole array."""
    parts = [numbers(f"S[{j}]", part) for j, part in enumerate(S)]
    for j, part in enumerate(parts):
        if part.shape[-2:] != parts[0].shape[-2:]:
            raise ValueError(
                f"S[{j}] has shape {part.shape} and S[0] has shape {parts[0].shape}, but the "
                "chains share their first phase, so all need the same number of phases"
            )
    checks.check_batch(**{f"S[{j}]": part.shape[:-2] for j, part in enumerate(parts)})
    by_variable = parts[0].ndim >= 2 and any(hasattr(part, "shape") for part in S)
    xp: Any = jnp if is_traced(parts) else np
    return xp.stack(xp.broadcast_arrays(*parts), -3 if by_variable else 0)


def _draw(
    phases: int, structure: Any, variables: int, discrete: bool, key: Any
) -> tuple[Any, list[Any], Ties]:
    d = checks.check_variables(check_count("variables", variables), check_count("phases", phases))
    structures = for_each("structure", structure, d)
    blocks = [draw(phases, name, discrete, key, j) for j, name in enumerate(structures)]
    # A phase may come first if any of the structures lets it.
    widest = next((j for j, name in enumerate(structures) if name not in ONE_START), 0)
    return blocks[widest].alpha, [b.S for b in blocks], tuple(b.ties for b in blocks)
