"""Objectives for `MPHStar`, which has no joint density but whose projections are phase-type."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, dot
from mdjax.functional.law import Law
from mdjax.functional.reward_moments import Earnings
from mdjax.functional.reward_transform import continuous_rewards
from mdjax.parameters.description import Rows, Values

# Up to this many variables, every sum of them is a direction.
_ALL_SUMS = 4
# Every pair of variables costs a pass over the data.
_MOST_VARIABLES = 256


def directions(d: int) -> Float[np.ndarray, "m d"]:
    """Every sum of a few variables. Of many: each alone, each pair, and all together.

    The margins and the pairs are enough to determine every covariance.
    """
    if d > _MOST_VARIABLES:
        raise ValueError(
            f"the model has {d:,} variables, but its composite likelihood has a term for each "
            f"pair of them; the limit is {_MOST_VARIABLES}"
        )
    sizes = range(1, d + 1) if d <= _ALL_SUMS else (1, 2, d)
    subsets = [s for size in sizes for s in itertools.combinations(range(d), size)]
    return np.array([np.isin(np.arange(d), subset) for subset in subsets], float)


def log_projections(
    earnings: Earnings, y: Float[Array, "n d"], w: Float[ArrayLike, "m d"]
) -> Float[Array, " n"]:
    """The sum over the directions ``w`` of the log-density of ``<y, w>``.

    Every direction keeps all the phases, so that one compiled kernel serves them all.
    """
    points, rewards = dot(as_float(w), y.T), dot(as_float(w), earnings.R.T)
    alpha, atom, chain = continuous_rewards(earnings.alpha, earnings.atom, earnings.chain, rewards)
    # A reward near zero makes a margin stiff. Under vmap every direction would pay for that.
    terms = lax.map(lambda one: one[0].log_prob(one[1]), (Law(alpha, atom, (chain,)), points))
    # Read as a density, a zero would make the likelihood grow without bound as a reward vanishes.
    return jnp.where((points == 0) & (atom[:, None] <= 0), -jnp.inf, terms).sum(0)


def em_step(model: Any, parameters: Any, y: Array, weights: Array) -> tuple[Any, Array]:
    """One step of the EM algorithm of Albrecher, Bladt and Yslas, and the sum's log-likelihood.

    The sum of the variables is phase-type, and gives ``alpha`` and ``S`` an ordinary EM step.
    Each phase shares out its reward as the margins expect to have earned theirs in it. A row of
    ``R`` keeps its sum, which only sets the unit of time of its phase.
    """
    values, d = {name: as_float(p.value) for name, p in parameters.items()}, y.shape[1]

    def objective(values: Values, w: Array) -> Array:
        terms = log_projections(model._with(values)._earnings(), y, w[None])
        return jnp.sum(weights * jnp.where(weights == 0, 0, terms))

    # The sum comes first, then each margin.
    e_step = partial(jax.value_and_grad(objective), values)
    totals, slopes = lax.map(e_step, as_float(np.vstack([np.ones(d), np.eye(d)])))
    times = jnp.diagonal(slopes["S"], 0, 1, 2).T
    statistics: dict[str, tuple[Array, Any]] = {
        "alpha": (values["alpha"] * slopes["alpha"][0], 1.0),
        "S": (values["S"] * slopes["S"][0], times[:, :1]),
        "R": (values["R"] * times[:, 1:], 1.0),
    }
    following = {name: _maximised(parameters[name], *statistics[name]) for name in values}
    # A margin that cannot produce its data has no E-step either.
    return model._with(following), jnp.where(totals.min() == -jnp.inf, -jnp.inf, totals[0])


def _maximised(rows: Rows, counts: Array, exposure: Any) -> Array:
    """Expected events over their exposure. A phase that is never visited stays as it is."""
    ratio = rows.ratios(counts, exposure)
    return rows.from_weights(jnp.where(ratio.sum(1, keepdims=True) > 0, ratio, rows.value))
