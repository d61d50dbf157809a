"""Rewards that one chain earns for several variables at once."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, compiled, entry, is_traced, replace
from mdjax.functional.checks import apparent_shape, check_batch, check_variables
from mdjax.functional.joint_moments import at_origin
from mdjax.functional.law import Law
from mdjax.functional.moments import check_orders
from mdjax.functional.reward_moments import MAX_FRACTIONS, MAX_TERMS, Earnings, lower_moments
from mdjax.functional.reward_transform import check_rewards
from mdjax.linalg.events import Events
from mdjax.models.base.model import Block, OwnStep
from mdjax.models.base.multivariate import JointCounts, JointTimes, Multivariate
from mdjax.models.multivariate import projections
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Parameters, Rows, Values
from mdjax.parameters.structures import check_count, uniforms
from mdjax.parameters.support import Design
from mdjax.sampling.absorption_times import sample_rewards

_HIGHEST = 170


class Starred(Multivariate):
    """The total rewards of one chain: `MPHStar` or `MDPHStar`."""

    _clock: eqx.AbstractVar[Any]
    R: eqx.AbstractVar[Any]
    _blocks = (Block("S"),)

    @property
    def alpha(self) -> Float[Array, "*batch p"]:
        """The starting probabilities."""
        return self._clock.alpha

    @property
    def S(self) -> Float[Array, "*batch p p"]:
        """The sub-intensity or sub-transition matrix."""
        return self._clock.S

    @property
    def _variables(self) -> int:
        return self.R.shape[-1]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self._clock._batch_shape, self.R.shape[:-2])

    def sample(self, key: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape ``shape``, then the batch axes, then the variables.

        Examples:
            >>> md.MDPHStar([1.0], [[0.0]], [[2, 3]]).sample(jax.random.key(0)).tolist()
            [2, 3]
        """
        own = self._earnings()
        return sample_rewards(own.alpha, own.atom, own.chain, own.R, key, shape)

    def _chains(self) -> Law:
        return self._clock._law()

    def _earnings(self) -> Earnings:
        law = self._chains()
        return Earnings(law.alpha, law.atom, law.chains[0], as_float(self.R))

    def _as_rewards(self) -> tuple[Any, Any]:
        return self._clock, self.R

    def _marginal(self, j: int) -> Any:
        return self._clock.reward((self.R if is_traced(self.R) else np.asarray(self.R))[..., j])

    @compiled
    def _mean(self) -> Array:
        return self._earnings().mean()

    @compiled
    def _covariance(self) -> Array:
        return self._earnings().covariance()

    @compiled
    def _generating(self, x: Array) -> Array:
        return self._earnings().generating(x)

    def _moment(self, k: Any, factorial: bool) -> Array:
        if is_traced(k):
            raise TypeError(
                "the orders of a starred model's moment must be known when tracing: pass k as a "
                "list or a NumPy array"
            )
        _check_orders(k, self._support.discrete)
        earnings = self._earnings()
        result = jnp.full(jnp.broadcast_shapes(k.shape[:-1], self._batch_shape), jnp.nan)
        for orders in np.unique(k[~np.isnan(k).any(-1)], axis=0):
            if (orders < 0).any():
                value = self._marginal(int(orders.argmin())).moment(orders.min())
            else:
                value = earnings.moment(tuple(orders.tolist()), factorial)
                value += at_origin(earnings.atom, orders)
            result = jnp.where((k == orders).all(-1), value, result)
        return result


class MPHStar(Starred, JointTimes):
    """Rewards earned by a jump process until it is absorbed: ``Y_j = integral of R[J_t, j] dt``.

    There is no joint density in closed form. `fit` maximises a composite log-likelihood: the sum
    of those of the margins and of their sums, each of which is phase-type. With ``method="em"``
    it runs the published EM algorithm, which sees only the margins and their total.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at the origin.
        S: The sub-intensity matrix, of shape ``(..., p, p)``.
        R: Rates of reward, of shape ``(..., p, d)``. They cannot be negative, and the rows may
            have any sum.
        expm: The back end: ``"uniformization"``, ``"pade"``, ``"jax"`` or ``"ode"``.

    Examples:
        >>> np.round(md.MPHStar([1.0], [[-2.0]], [[1.0, 3.0]]).mean(), 9).tolist()
        [0.5, 1.5]
    """

    _clock: PH
    R: Float[Array, "*batch p d"]
    _objective: ClassVar[str] = "composite log-likelihood"

    def __init__(
        self, alpha: ArrayLike, S: ArrayLike, R: ArrayLike, *, expm: str = "uniformization"
    ) -> None:
        self._clock = PH(alpha, S, expm=expm)
        self.R = as_float(_check_matrix(R, self._clock))

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str = "general",
        *,
        key: Any = None,
        variables: int = 2,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `PH.init`, with positive rewards whose rows sum to one.

        Examples:
            >>> md.MPHStar.init(4, variables=3).R.shape
            (4, 3)
        """
        clock = PH.init(phases, structure, key=key, expm=expm)
        R = (
            0.1
            + uniforms(key, 1, (len(clock.S), check_variables(check_count("variables", variables))))
        ) ** 2
        model = cls(clock.alpha, clock.S, R / R.sum(1, keepdims=True), expm=expm)
        return replace(model, _clock=clock)

    @property
    def expm(self) -> str:
        """The back end."""
        return self._clock.expm

    def _parameters(self) -> Parameters:
        # The sum of a row of R and the rate of its phase act only through their ratio.
        rewards = Rows(self.R, "shares", ("R", ""), self._variables, counts=False)
        return self._clock._parameters() | {"R": rewards}

    def _with(self, values: Values) -> Self:
        return replace(self, _clock=self._clock._with(values), R=values["R"])

    def _typical_time(self, y: Array, design: Design) -> Array:
        rate = self.R.sum(1).mean()
        return y.sum(keepdims=True) / jnp.where(rate > 0, rate, 1)

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        if events.y is None or events.censored is not None:
            raise ValueError(
                "MPHStar takes no censoring or truncation: a bound on one variable has no "
                "likelihood in terms of their sums. Use MPH, MIPH, BivPH or BivIPH"
            )
        w = projections.directions(self._variables)
        return projections.log_projections(self._earnings(), events.y, w)

    def _passes(self, chains: int) -> int:
        return len(projections.directions(self._variables))

    def _own_em_step(self) -> tuple[str, OwnStep]:
        return "log-likelihood of the sum", projections.em_step


class MDPHStar(Starred, JointCounts):
    """Whole rewards earned by a Markov chain, one for each step that it starts in a phase.

    ``Y_j`` is the sum of ``R[Z_n, j]`` over ``n = 0, ..., N - 1``, where ``N`` is the step of
    absorption. There is no joint mass in closed form, and the model cannot be fitted.

    Args:
        alpha: Starting probabilities, of shape ``(..., p)``. What they lack of one is an atom
            at the origin.
        S: The sub-transition matrix, of shape ``(..., p, p)``.
        R: Whole rewards from 0, of shape ``(..., p, d)``. They set the size of a margin, so
            `marginal` and `linear_combination` need the model to be built with concrete ones.

    Examples:
        >>> np.round(md.MDPHStar([1.0], [[0.5]], [[1, 3]]).mean(), 9).tolist()
        [2.0, 6.0]
    """

    _clock: DPH
    # Concrete rewards are static, so that they are still known inside jit.
    _known: tuple[tuple[int, ...], tuple[float, ...]] | None = eqx.field(static=True)
    _traced: Array | None
    _objective: ClassVar[str] = "none"

    def __init__(self, alpha: ArrayLike, S: ArrayLike, R: ArrayLike) -> None:
        self._clock = DPH(alpha, S)
        rewards = _check_matrix(R, self._clock)
        self._traced = rewards if is_traced(rewards) else None
        self._known = (
            None if is_traced(rewards) else (rewards.shape, tuple(rewards.ravel().tolist()))
        )

    @classmethod
    def init(
        cls, phases: int, structure: str = "general", *, key: Any = None, variables: int = 2
    ) -> Self:
        """A model as from `DPH.init`, with rewards of 1 or 2.

        Examples:
            >>> md.MDPHStar.init(4, variables=3).R.shape
            (4, 3)
        """
        clock = DPH.init(phases, structure, key=key)
        R = 1 + (
            uniforms(key, 1, (len(clock.S), check_variables(check_count("variables", variables))))
            < 0.5
        )
        return replace(cls(clock.alpha, clock.S, R), _clock=clock)

    @property  # type: ignore[misc]
    def R(self) -> Any:  # type: ignore[override]
        """The rewards, of shape ``(..., p, d)``."""
        return self._traced if self._known is None else np.reshape(self._known[1], self._known[0])

    def _parameters(self) -> Parameters:
        return self._clock._parameters()

    def _with(self, values: Values) -> Self:
        return replace(self, _clock=self._clock._with(values))

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        raise TypeError(
            "MDPHStar has no likelihood in closed form and cannot be fitted. Use MDPH or BivDPH, "
            "which can approximate any law of counts"
        )


def _check_matrix(R: Any, clock: PH | DPH) -> Any:
    if len(shape := apparent_shape(R)) >= 2:
        check_variables(shape[-1])
    R, p = check_rewards("R", R, clock._support.discrete), clock.S.shape[-1]
    if R.ndim < 2 or R.shape[-2] != p or R.shape[-1] == 0:
        raise ValueError(
            f"R has shape {R.shape}, but it needs a row for each of {p} phases and a column for "
            "each variable"
        )
    check_batch(alpha=clock.alpha.shape[:-1], S=clock.S.shape[:-2], R=R.shape[:-2])
    return R


def _check_orders(k: np.ndarray, discrete: bool) -> None:
    check_orders(k, discrete)
    k = np.nan_to_num(k)
    if (bad := k > _HIGHEST).any():
        raise ValueError(f"{entry('k', k, bad)}, but the highest order is {_HIGHEST}")
    if (bad := (k < 0) & ((k != 0).sum(-1, keepdims=True) > 1)).any():
        raise ValueError(
            f"{entry('k', k, bad)}, but a starred model takes a negative order only if all the "
            "others are zero; estimate this moment from `sample`"
        )
    for orders in np.maximum(k, 0).reshape(-1, k.shape[-1]):
        if np.count_nonzero(orders % 1) > MAX_FRACTIONS or lower_moments(orders) > MAX_TERMS:
            raise ValueError(
                f"k is {orders.tolist()}, but a starred model takes at most {MAX_FRACTIONS} "
                f"fractional orders, and the product of the orders plus one cannot exceed "
                f"{MAX_TERMS:,}; estimate this moment from `sample`"
            )
