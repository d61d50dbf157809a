"""The EM algorithm. The E-step is the gradient of the log-likelihood, so no family needs its own.

Probabilities and rates have an M-step in closed form. Whatever else is free then takes one step
along its gradient, of a length found by a line search that never accepts a loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import compiled, is_traced, replace
from mdjax.data import Observations
from mdjax.fitting.likelihood import as_arrays, matched
from mdjax.fitting.loop import Algorithm, State, choose, rounding, run_to
from mdjax.fitting.problem import Evaluation, Problem
from mdjax.fitting.space import Point, Space
from mdjax.fitting.summary import summarise
from mdjax.models.base import AnyModel, Model, settled
from mdjax.models.freedom import free_parameters

# What the point being evaluated is: the current one, its M-step, or a trial along the gradient.
_CURRENT, _MAXIMISED, _TRIAL = 0, 1, 2
_TRIALS = 12


class _Memory(NamedTuple):
    stage: Array
    candidate: Point
    target: Point  # the M-step from the current point
    ascent: Point  # the scaled gradient there
    slope: Array  # the objective's derivative along it
    before: Array  # the objective when the step began
    line: "_Line"


class _Line(NamedTuple):
    origin: Point
    direction: Point
    value: Array
    slope: Array
    length: Array
    trials: Array


class EM(Algorithm):
    """Plain EM, which never lowers the objective."""

    def memory(self, problem: Problem, x: Point) -> _Memory:
        zero = jnp.zeros((), x.dtype)
        line = _Line(x, x, zero, zero, zero, jnp.int32(0))
        return _Memory(jnp.int32(_CURRENT), x, x, x, zero, zero, line)

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, memory = problem.space, state.memory
        x, stage = memory.candidate, memory.stage
        truncated = problem.data.entry is not None
        # The M-step knows nothing of a penalty, and crawls when truncation hides most rows.
        everything = truncated or problem.penalty is not None
        found = problem.evaluate(x, stage == _CURRENT if truncated else None)
        target = space.maximise(x, found.statistics)
        state = state._replace(undefined=state.undefined | found.undefined)
        slack = jnp.where(stage == _MAXIMISED, rounding(problem, state.value), 0)
        better = (found.value >= state.value - slack) | (state.steps < 0)
        reached = state._replace(
            x=x,
            value=jnp.where(stage == _CURRENT, jnp.maximum(state.value, found.value), found.value),
        )
        state = choose(better | (stage == _CURRENT), reached, state)
        target = choose(better | (stage == _CURRENT), target, memory.target)
        before = jnp.where(state.steps < 0, state.value, memory.before)

        if everything or len(space.counted) < len(space.parameters):
            moving = space.join({k: everything or k not in space.counted for k in space.parameters})
            ascent = jnp.where(moving, space.metric(x, found.statistics) * found.gradient, 0)
            fresh = better & ((stage != _CURRENT) | (state.steps < 0))
            ascent, slope = choose(fresh, (ascent, jnp.sum(ascent * found.gradient)), memory[3:5])
            first = jnp.minimum(1, 1 / jnp.max(jnp.abs(ascent)))
            begun = _Line(state.x, ascent, state.value, slope, first, jnp.int32(0))
            refined, enough = _refine(memory.line, found, state.value)
            line = choose(stage == _MAXIMISED, begun, refined)
            hopeless = line.slope * line.length <= rounding(problem, state.value)
            done = (stage != _CURRENT) & (hopeless | ((stage == _TRIAL) & enough))
            memory = memory._replace(ascent=ascent, slope=slope, line=line)
        else:
            done = stage == _MAXIMISED

        after = _CURRENT if truncated else _MAXIMISED
        stage = jnp.where(done, after, jnp.minimum(stage + 1, _TRIAL)).astype(jnp.int32)
        trial = memory.line.origin + memory.line.length * memory.line.direction
        memory = memory._replace(
            stage=stage,
            candidate=lax.select_n(stage, state.x, target, trial),
            target=target,
            before=jnp.where(done, state.value, before),
        )
        return state._replace(
            steps=state.steps + (done | (state.steps < 0)),
            converged=done & (state.value - before <= tolerance),
            memory=memory,
        )


def _refine(line: _Line, found: Evaluation, best: Array) -> tuple[_Line, Array]:
    """The next length to try, by the secant rule on the slope, and whether to stop here."""
    ratio = jnp.sum(found.gradient * line.direction) / line.slope
    rose = found.value > line.value
    secant = jnp.where(ratio < 1, 1 / (1 - ratio), jnp.inf)
    factor = jnp.where(rose, jnp.clip(secant, 0.2, 8), jnp.clip(secant, 0.05, 0.5))
    factor = jnp.where(found.value == -jnp.inf, 0.1, factor)
    gained = best > line.value
    enough = (gained & ((jnp.abs(ratio) < 0.5) | (line.trials >= 2))) | (line.trials >= _TRIALS)
    return line._replace(length=line.length * factor, trials=line.trials + 1), enough


class OwnEM(Algorithm):
    """The EM algorithm that a family brings itself, on all rows or on a fresh batch each step."""

    key: Array

    def memory(self, problem: Problem, x: Point) -> Point:
        return x

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, data = problem.space, problem.data
        own = space.template._own_em_step()
        assert own is not None
        if problem.batch_size is not None:
            data = problem.batch(
                data, jax.random.fold_in(self.key, state.steps + 1), problem.batch_size
            )
        model = space.model(state.memory)
        current = model._parameters()
        parameters = {k: replace(p, value=current[k].value) for k, p in space.parameters.items()}
        following, value = own[1](model, parameters, data.y, data.weights)
        sound = jnp.isfinite(value)
        still = (jnp.abs(value - state.value) <= tolerance) & (problem.batch_size is None)
        return State(
            *choose(sound, (state.memory, value), (state.x, state.value)),
            state.steps + 1,
            still,
            state.undefined | jnp.isnan(value),
            choose(sound, space.point(following), state.x),
        )


def em_step(
    model: AnyModel,
    y: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> AnyModel:
    """The model after one EM step, whose log-likelihood is no lower. Zeros and ties are kept.

    The arguments are those of `log_likelihood`. The function is pure, and fit for ``jit``,
    ``vmap`` and ``scan``. It raises an error if a concrete model gives the data no probability.

    Examples:
        >>> step = md.em_step(md.PH([1.0], [[-1.0]]), [1.0, 3.0])
        >>> round(float(step.S[0, 0]), 9)
        -0.5
    """
    extras = {"weights": weights, "censored": censored, "upper": upper, "entry": entry}
    model, data = matched(model, y, covariates=covariates, **extras)
    if model._own_em_step() is not None:
        check_plain(data)
    following, value = _em_step(model, data)
    if not is_traced(value) and not jnp.isfinite(value):
        raise ValueError(
            "the model gives some row no probability, so there is no EM step; find the row with "
            "model.log_prob(y), and start from a model that can produce it"
        )
    return following


def check_plain(data: Observations) -> None:
    if data.censored is not None or data.entry is not None:
        raise ValueError(
            "this family's EM takes no censoring or truncation; use the default method"
        )


@compiled
def _em_step(model: Model, data: Observations) -> tuple[Model, Array]:
    data = as_arrays(data)
    parameters = free_parameters(model)
    if (own := model._own_em_step()) is not None:
        following, value = own[1](model, parameters, data.y, data.weights)
        return settled(following), value
    space = Space(model, parameters, summarise(model._support, data))
    problem, x = Problem(space, data, len(data.y)), space.point(model)
    if data.entry is None and len(space.counted) == len(parameters):
        found = problem.evaluate(x)
        return settled(space.model(space.maximise(x, found.statistics))), found.value
    state, _ = run_to(EM(), problem, EM().start(problem, x), 1, 0.0)
    return settled(space.model(state.x)), state.value
