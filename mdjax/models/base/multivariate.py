"""The methods of the multivariate families, and the checks on their arguments."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import argument, as_float, compiled, entry, is_traced, numbers
from mdjax.functional import joint_moments
from mdjax.functional.checks import check_batch
from mdjax.functional.moments import check_orders
from mdjax.functional.reward_transform import check_rewards
from mdjax.models.base.model import Model
from mdjax.parameters.structures import check_count
from mdjax.parameters.support import Support


class Multivariate(Model):
    """A law of several variables, which lie on the last axis of every argument and result.

    The moments below are those of its chains' absorption times, unless a family overrides them.
    """

    _discrete: ClassVar[bool] = False

    @property
    def _support(self) -> Support:
        return Support(self._discrete, self._variables, (False,) * self._variables)

    @property
    @abc.abstractmethod
    def _variables(self) -> int:
        """The number of variables."""

    @abc.abstractmethod
    def _marginal(self, j: int) -> Any:
        """The law of one variable. It may lack batch axes that it does not depend on."""

    def _as_rewards(self) -> tuple[Any, Any]:
        """The variables as the rewards of one chain: a `PH` or a `DPH`, and the matrix ``R``."""
        raise NotImplementedError

    @compiled
    def _mean(self) -> Array:
        means = [self._marginal(j).mean() for j in range(self._variables)]
        return jnp.stack([jnp.broadcast_to(mean, self._batch_shape) for mean in means], -1)

    @compiled
    def _covariance(self) -> Array:
        return joint_moments.covariance(self._chains())

    @compiled
    def _generating(self, x: Array) -> Array:
        return joint_moments.generating(self._chains(), x)

    def _moment(self, k: Any, factorial: bool) -> Array:
        """A cross moment. ``k`` has the right shape, and is a NumPy array unless it is traced."""
        discrete, signed = self._support.discrete, self._support.signed
        check_orders(k, discrete, signed)
        highest = [check_orders(k[..., j], discrete)[1] for j in range(len(signed))]
        return _moment(self, as_float(k), tuple(highest), factorial)

    def marginal(self, j: int) -> Any:
        """The law of variable ``j``, counted from 0: a `PH`, an `IPH` or a `DPH`.

        Examples:
            >>> md.MPH([1.0], [[[-1.0]], [[-2.0]]]).marginal(1).S.tolist()
            [[-2.0]]
        """
        if check_count("j", j, 0) >= self._variables:
            raise ValueError(
                f"j is {j}, but the model has {self._variables} variables, counted from 0"
            )
        law = self._marginal(int(j))
        if law._batch_shape == self._batch_shape:
            return law
        alpha = jnp.broadcast_to(law.alpha, (*self._batch_shape, law.alpha.shape[-1]))
        return law._with_start(alpha, jnp.broadcast_to(law._law().atom, self._batch_shape))

    def mean(self) -> Float[Array, "*batch d"]:
        """The mean of each variable, or ``inf`` where it has none.

        Examples:
            >>> np.round(md.MPH([1.0], [[[-1.0]], [[-2.0]]]).mean(), 9).tolist()
            [1.0, 0.5]
        """
        return self._mean()

    def moment(self, k: ArrayLike) -> Float[Array, "*batch"]:
        """The raw cross moment ``E[prod_j Y_j ** k_j]``, or ``inf`` where there is none.

        Args:
            k: An order for each variable, of shape ``(..., d)``. Orders are real for continuous
                variables, and whole for counts and for variables that can be negative. A starred
                model needs concrete orders: at most two may be fractions, and one may be
                negative only if the others are zero.

        Examples:
            >>> round(float(md.MPH([1.0], [[[-1.0]], [[-2.0]]]).moment([2, 1])), 9)
            1.0
        """
        return self._moment(self._per_variable("k", numbers("k", k)), False)

    def covariance(self) -> Float[Array, "*batch d d"]:
        """``E[(Y - E Y) (Y - E Y)^T]``, with ``inf`` in each entry that does not exist.

        Examples:
            >>> model = md.MPH([0.5, 0.5], [np.diag([-1.0, -0.2])] * 2)
            >>> np.round(model.covariance(), 9).tolist()
            [[17.0, 4.0], [4.0, 17.0]]
        """
        return self._covariance()

    def correlation(self) -> Float[Array, "*batch d d"]:
        """Pearson's correlations. They are NaN for a variable of infinite or zero variance.

        Examples:
            >>> model = md.MPH([0.5, 0.5], [np.diag([-1.0, -0.2])] * 2)
            >>> round(float(model.correlation()[0, 1]), 4)
            0.2353
        """
        return _correlation(self._covariance())

    def _per_variable(self, name: str, value: Any) -> Any:
        if value.shape[-1:] != (self._variables,):
            raise ValueError(
                f"{name} has shape {value.shape}, but the model has {self._variables} variables, "
                "so it needs that many entries on its last axis"
            )
        check_batch(**{name: value.shape[:-1]}, model=self._batch_shape)
        return value


class JointTimes(Multivariate):
    """Continuous variables without transforms."""

    def linear_combination(self, w: ArrayLike) -> Any:
        """The law of ``<w, Y>``, a `PH`.

        It is the reward transform of one chain. For `MPH` that chain must remember its first
        phase, and so has ``d p^2`` phases.

        Args:
            w: A weight for each variable, of shape ``(..., d)``. The reward that it gives each
                phase cannot be negative.

        Examples:
            >>> md.MPHStar([1.0], [[-1.0]], [[1.0, 3.0]]).linear_combination([1, 1]).S.tolist()
            [[-0.25]]
        """
        return _linear_combination(self, w)

    def laplace(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The joint Laplace transform ``E[exp(-<u, Y>)]``, for ``u`` of shape ``(..., d)``.

        Examples:
            >>> round(float(md.MPH([1.0], [[[-1.0]], [[-2.0]]]).laplace([1.0, 2.0])), 9)
            0.25
        """
        return self._generating(-self._per_variable("u", argument("u", u)))

    def mgf(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """``E[exp(<u, Y>)]``, for ``u`` of shape ``(..., d)``. It is ``inf`` outside its domain.

        Examples:
            >>> float(md.MPH([1.0], [[[-1.0]], [[-2.0]]]).mgf([1.0, 0.0]))
            inf
        """
        return self._generating(self._per_variable("u", argument("u", u)))


class JointCounts(Multivariate):
    """Discrete variables."""

    _discrete = True

    def linear_combination(self, w: ArrayLike) -> Any:
        """The law of ``<w, Y>``, a `DPH`, as `MPH.linear_combination`. Rewards must be whole."""
        return _linear_combination(self, w)

    def pgf(self, z: ArrayLike) -> Float[Array, "*batch"]:
        """``E[prod_j z_j ** Y_j]``, or ``inf`` where the sum does not converge absolutely.

        Args:
            z: Shape ``(..., d)``.

        Examples:
            >>> round(float(md.MDPH([1.0], [[[0.5]], [[0.0]]]).pgf([1.0, 0.3])), 9)
            0.3
        """
        return self._generating(self._per_variable("z", argument("z", z)))

    def factorial_moment(self, k: ArrayLike) -> Float[Array, "*batch"]:
        """``E[prod_j Y_j (Y_j - 1) ... (Y_j - k_j + 1)]``, for whole ``k`` of shape ``(..., d)``.

        Examples:
            >>> round(float(md.MDPH([1.0], [[[0.5]], [[0.5]]]).factorial_moment([2, 1])), 9)
            8.0
        """
        return self._moment(self._per_variable("k", numbers("k", k)), True)


def for_each(name: str, value: Any, count: int) -> list[Any]:
    """One entry for each variable, from a list of them or from one that serves all."""
    if getattr(value, "ndim", 0) == 1:
        value = list(value)
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but there are {count} variables")
    return list(value)


@compiled
def _moment(model: Multivariate, k: Array, highest: tuple[Any, ...], factorial: bool) -> Array:
    return joint_moments.moment(model._chains(), k, highest, factorial)


def _linear_combination(model: Multivariate, w: ArrayLike) -> Any:
    w = model._per_variable("w", numbers("w", w))
    clock, R = model._as_rewards()
    return clock.reward(_combined_rewards(R, w, model._support.discrete))


def _combined_rewards(R: Any, w: Any, whole: bool) -> Any:
    """``R w``, checked, and from NumPy if both are concrete so that its zeros are known."""
    if not is_traced(w) and not (finite := np.isfinite(w)).all():
        raise ValueError(f"{entry('w', w, ~finite)}, but weights must be finite")
    xp: Any = jnp if is_traced(R, w) else np
    terms = xp.asarray(R) * w[..., None, :]
    total = terms.sum(-1)
    # Weights of both signs, or fractions, reach a zero or a whole number only to within rounding.
    nearest = xp.round(total) if whole else 0
    noise = 4 * xp.finfo(total.dtype).eps * abs(terms).sum(-1)
    rounded = xp.where(abs(total - nearest) <= noise, nearest, total)
    return check_rewards("w's reward in phase ", rounded, whole)


@compiled
def _correlation(covariance: Array) -> Array:
    variance = jnp.diagonal(covariance, 0, -2, -1)
    proper = (variance > 0) & (variance < jnp.inf)
    spread = jnp.sqrt(jnp.where(proper, variance, 1))
    defined = proper[..., None] & proper[..., None, :]
    ratio = jnp.where(defined, covariance, 0) / (spread[..., None] * spread[..., None, :])
    return jnp.where(defined, jnp.where(np.eye(ratio.shape[-1], dtype=bool), 1, ratio), jnp.nan)
