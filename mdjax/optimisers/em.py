"""The EM algorithm. The E-step is the gradient of the log-likelihood, so no family needs its own.

Probabilities and rates have an M-step in closed form. Whatever else is free then takes one step
along its gradient, of a length found by a line search that never accepts a loss.
"""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import compiled, is_traced, replace
from mdjax.data import Observations
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.models.base.free_parameters import free_parameters
from mdjax.models.base.model import AnyModel, Model, settled
from mdjax.objective.coordinates import Point, Space
from mdjax.objective.data_moments import summarise
from mdjax.objective.likelihood import as_arrays, matched
from mdjax.objective.problem import Evaluation, Problem
from mdjax.optimisers.loop import Algorithm, State, choose, rounding, run_to

# What the point being evaluated is: the current one, its M-step, or a trial along the gradient.
_CURRENT, _MAXIMISED, _TRIAL = 0, 1, 2
_TRIALS = 12
# The stopping rule compares the gains of two windows of this many steps.
_WINDOW = 8


class _Pace(NamedTuple):
    """The objective after the latest steps, and for how many in a row they have looked final."""

    values: Array
    calm: Array

    @classmethod
    def unknown(cls, x: Point) -> "_Pace":
        return cls(jnp.full(2 * _WINDOW + 1, -jnp.inf, x.dtype), jnp.int32(0))

    def after(self, problem: Problem, state: State, tolerance: Array) -> "tuple[_Pace, Array]":
        """The pace once a step has led to ``state``, and whether the run has converged.

        A small gain alone may be a crawl, so the gains must also shrink so fast that all those to
        come, by Aitken's extrapolation, are small. What is small grows with the length of the run,
        since the approach to an optimum on the boundary is slower than geometric.
        """
        values = jnp.append(self.values[1:], state.value)
        gain = jnp.abs(values[-1] - values[-2])
        older, newer = jnp.abs(jnp.diff(values[::_WINDOW]))
        allowed = tolerance * jnp.maximum(state.steps / 10, 1).astype(values.dtype)
        calm = jnp.where(
            (gain <= tolerance) & (newer**2 <= allowed * (older - newer)), self.calm + 1, 0
        )
        still = gain <= jnp.minimum(tolerance, rounding(problem, state.value))
        return _Pace(values, calm), still | (calm >= 2 * _WINDOW)


class _Line(NamedTuple):
    """A search from ``origin``, where the objective is ``value`` and rises by ``slope``."""

    origin: Point
    direction: Point
    value: Array
    slope: Array
    length: Array
    trials: Array


class _Outlook(NamedTuple):
    """The ways on from a point: its M-step, and its scaled gradient with the slope along it."""

    target: Point
    ascent: Point
    slope: Array


class _Memory(NamedTuple):
    stage: Array
    candidate: Point
    outlook: _Outlook  # from the current point
    line: _Line
    pace: _Pace


class EM(Algorithm):
    """Plain EM, which never lowers the objective.

    A step evaluates the M-step, and then trials along the gradient if there is anything for them
    to move. Each evaluation is also the E-step of its point, except under truncation, where the
    E-step is a pass of its own that begins the step.
    """

    takes_spares = True

    def memory(self, problem: Problem, x: Point) -> _Memory:
        zero = jnp.zeros((), x.dtype)
        line = _Line(x, x, zero, zero, zero, jnp.int32(0))
        return _Memory(jnp.int32(_CURRENT), x, _Outlook(x, x, zero), line, _Pace.unknown(x))

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        stage, candidate, _, line, pace = state.memory
        truncated, starting = problem.data.entry is not None, state.steps < 0
        found = problem.evaluate(candidate, stage == _CURRENT if truncated else None)
        state, outlook = _accept(problem, state, found)

        done = stage == _MAXIMISED
        if _by_gradient(problem):
            line, done = _search(problem, state, outlook, line, found)

        first = _CURRENT if truncated else _MAXIMISED
        stage = jnp.where(done, first, jnp.minimum(stage + 1, _TRIAL)).astype(jnp.int32)
        trial = line.origin + line.length * line.direction
        candidate = lax.select_n(stage, state.x, outlook.target, trial)
        counted = done | starting
        later, level = pace.after(problem, state, tolerance)
        return state._replace(
            steps=state.steps + counted,
            converged=done & level,
            undefined=state.undefined | found.undefined,
            memory=_Memory(stage, candidate, outlook, line, choose(counted, later, pace)),
        )

    def promise(self, state: State) -> float:
        return float(state.memory.outlook.slope)


def _by_gradient(problem: Problem) -> set[str]:
    """The parameters that the line search moves."""
    names = set(problem.space.parameters)
    # The M-step knows nothing of a penalty, and crawls when truncation hides most rows.
    if problem.data.entry is not None or problem.penalty is not None:
        return names
    # A stationary start moves with the rates, which the M-step allows for only to first order.
    if problem.space.template._support.ordered and "alpha" not in names:
        return names
    return names - set(problem.space.counted)


def _accept(problem: Problem, state: State, found: Evaluation) -> tuple[State, _Outlook]:
    """Move to the candidate unless it is worse, and tell the ways on from where that leaves us."""
    space, (stage, x, known, *_) = problem.space, state.memory
    # An M-step cannot lose, so a loss within rounding must not stall it.
    slack = jnp.where(stage == _MAXIMISED, rounding(problem, state.value), 0)
    again = (stage == _CURRENT) & (state.steps >= 0)
    moved = (found.value >= state.value - slack) & ~again

    moving = space.join({name: name in _by_gradient(problem) for name in space.parameters})
    ascent = jnp.where(moving, space.metric(x, found.statistics) * found.gradient, 0)
    seen = _Outlook(space.maximise(x, found.statistics), ascent, jnp.sum(ascent * found.gradient))
    known = known._replace(target=jnp.where(again, seen.target, known.target))
    return choose(moved, (state._replace(x=x, value=found.value), seen), (state, known))


def _search(
    problem: Problem, state: State, outlook: _Outlook, line: _Line, found: Evaluation
) -> tuple[_Line, Array]:
    """Begin a line search after the M-step, or carry it on. Also tells if the step is over."""
    stage = state.memory.stage
    length = jnp.minimum(1, 1 / jnp.max(jnp.abs(outlook.ascent)))
    begun = _Line(state.x, outlook.ascent, state.value, outlook.slope, length, jnp.int32(0))
    refined, enough = _refine(line, found, state.value)
    line = choose(stage == _MAXIMISED, begun, refined)
    hopeless = line.slope * line.length <= rounding(problem, state.value)
    return line, (stage != _CURRENT) & (hopeless | ((stage == _TRIAL) & enough))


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

    def memory(self, problem: Problem, x: Point) -> tuple[Point, _Pace]:
        return x, _Pace.unknown(x)

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, data = problem.space, problem.data
        own = space.template._own_em_step()
        assert own is not None
        if problem.batch_size is not None:
            data = problem.batch(jax.random.fold_in(self.key, state.steps + 1))
        candidate, pace = state.memory
        model = space.model(candidate)
        current = model._parameters()
        parameters = {k: replace(p, value=current[k].value) for k, p in space.parameters.items()}
        following, value = own[1](model, parameters, data.y, data.weights)
        sound = jnp.isfinite(value)
        pace, level = pace.after(problem, state._replace(value=value), tolerance)
        x, reached = choose(sound, (candidate, value), (state.x, state.value))
        return State(
            x,
            reached,
            state.steps + 1,
            level & (problem.batch_size is None),
            state.undefined | jnp.isnan(value),
            (choose(sound, space.point(following), state.x), pace),
        )


@takes_rows
def em_step(model: AnyModel, y: ArrayLike, **rows: Unpack[RowKeywords]) -> AnyModel:
    """The model after one EM step, whose log-likelihood is no lower. Zeros and ties are kept.

    The arguments are those of `log_likelihood`. The function is pure, and fit for ``jit``,
    ``vmap`` and ``scan``. It raises an error if a concrete model gives the data no probability.

    Examples:
        >>> step = md.em_step(md.PH([1.0], [[-1.0]]), [1.0, 3.0])
        >>> round(float(step.S[0, 0]), 9)
        -0.5
    """
    model, data = matched(model, y, **rows)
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
        raise ValueError("this family takes no censoring or truncation; use one with a density")


@compiled
def _em_step(model: Model, data: Observations) -> tuple[Any, Array]:
    data = as_arrays(data)
    parameters = free_parameters(model)
    if (own := model._own_em_step()) is not None:
        following, value = own[1](model, parameters, data.y, data.weights)
        return settled(following, model), value
    space = Space(model, parameters, summarise(model, data))
    problem, x = Problem(space, data, len(data.y)), space.point(model)
    if not _by_gradient(problem):
        found = problem.evaluate(x)
        return settled(space.model(space.maximise(x, found.statistics)), model), found.value
    state, _ = run_to(EM(), problem, EM().start(problem, x), 1, 0.0)
    return settled(space.model(state.x), model), state.value
