"""The sets that ``alpha`` and ``S`` lie in, and their bijections from real arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import ParameterFreeTransform

from mdjax._arrays import argument, as_float, compiled
from mdjax.linalg.chain import join, reachable, shortfall, sum_noise


class _Named(constraints.ParameterFreeConstraint):
    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class SubProbabilityVector(_Named):
    """Non-negative vectors that sum to at most one."""

    event_dim = 1

    def __call__(self, x: Any) -> Array:
        return _is_start(argument("alpha", x))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.full(jnp.shape(prototype), 1 / (1 + jnp.shape(prototype)[-1]))


class SubTransitionMatrix(SubProbabilityVector):
    """Transition probabilities between phases, from each of which absorption is certain.

    Its bijection takes each row of a real matrix as the log-odds of the moves against the exit.

    Examples:
        >>> from mdjax.numpyro import sub_transition_matrix
        >>> sub_transition_matrix(np.array([[[0.5]], [[1.0]]])).tolist()
        [True, False]
    """

    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return _is_chain(argument("S", x), True)


class SubIntensityMatrix(_Named):
    """Rates between phases, from each of which absorption is certain.

    Its bijection takes a real matrix as log rates, with those of the exits on the diagonal.

    Examples:
        >>> from numpyro.distributions import biject_to
        >>> from mdjax.numpyro import sub_intensity_matrix
        >>> np.round(biject_to(sub_intensity_matrix)(np.zeros((2, 2))), 9).tolist()
        [[-2.0, 1.0], [1.0, -2.0]]
    """

    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return _is_chain(argument("S", x), False)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(-jnp.eye(jnp.shape(prototype)[-1]), jnp.shape(prototype))


sub_probability_vector = SubProbabilityVector()
sub_transition_matrix = SubTransitionMatrix()
sub_intensity_matrix = SubIntensityMatrix()


class LogOdds(ParameterFreeTransform):
    """Log-odds against the remainder, to probabilities."""

    domain = constraints.real_vector
    codomain: Any = sub_probability_vector

    def __call__(self, x: Any) -> Array:
        return jnp.exp(_log_shares(x)[..., :-1])

    def _inverse(self, y: Any) -> Array:
        y = as_float(y)
        return jnp.log(y) - jnp.log(shortfall(y, 1.0))[..., None]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return _log_shares(x).sum(tuple(range(-self.domain.event_dim, 0)))


class RowLogOdds(LogOdds):
    """The same for each row of a matrix."""

    domain = constraints.real_matrix
    codomain = sub_transition_matrix

    def __call__(self, x: Any) -> Array:
        steps = super().__call__(x)
        return steps / jnp.maximum(steps.sum(-1, keepdims=True) * (1 + _least_exit(steps)), 1)


class LogRates(ParameterFreeTransform):
    """Log rates, with those of the exits on the diagonal, to a sub-intensity matrix."""

    domain = constraints.real_matrix
    codomain = sub_intensity_matrix

    def __call__(self, x: Any) -> Array:
        x = as_float(x)
        diagonal = np.eye(x.shape[-1], dtype=bool)
        rates = safe_rates(x)
        moves = jnp.where(diagonal, 0, rates).sum(-1, keepdims=True)
        total = jnp.maximum(rates.sum(-1, keepdims=True), moves * (1 + _least_exit(x)))
        return jnp.where(diagonal, -total, rates)

    def _inverse(self, y: Any) -> Array:
        y = as_float(y)
        return jnp.log(jnp.where(np.eye(y.shape[-1], dtype=bool), shortfall(y, 0.0)[..., None], y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.sum(x, (-2, -1))


biject_to.register(sub_probability_vector, lambda _: LogOdds())
biject_to.register(sub_transition_matrix, lambda _: RowLogOdds())
biject_to.register(sub_intensity_matrix, lambda _: LogRates())


def bounded_logs(logs: Array) -> Array:
    """Logarithms held where the product and the ratio of two of their numbers are still floats.

    Only the first wild steps of a sampler get that far, and it must see a finite value there.
    """
    limit = 0.45 * float(np.log(jnp.finfo(logs.dtype).max))
    return jnp.clip(logs, -limit, limit)


def safe_rates(logs: Array) -> Array:
    """``exp(logs)``, within `bounded_logs`."""
    return jnp.exp(bounded_logs(logs))


def _least_exit(x: Array) -> float:
    """The smallest share of a row that still shows in its sum. Less would trap the chain."""
    return 4 * sum_noise(x.shape[-1], x.dtype)


def _log_shares(x: Any) -> Array:
    x = as_float(x)
    return jax.nn.log_softmax(join(x, jnp.zeros(1, x.dtype)))


@compiled
def _is_start(alpha: Array) -> Array:
    return (alpha >= 0).all(-1) & (shortfall(alpha, 1.0) >= 0)


@compiled
def _is_chain(S: Array, discrete: bool) -> Array:
    exits = shortfall(S, float(discrete))
    signs = (S >= 0) | (np.eye(S.shape[-1], dtype=bool) & (not discrete))
    absorbed = (reachable(S) & (exits > 0)[..., None, :]).any(-1)
    return (signs.all(-1) & (exits >= 0) & absorbed).all(-1)
