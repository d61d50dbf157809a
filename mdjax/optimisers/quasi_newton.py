"""Quasi-Newton ascent, scaled by what the E-step knows of the curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import dot
from mdjax.objective.coordinates import Point, Statistics
from mdjax.objective.problem import Evaluation, Problem
from mdjax.optimisers.loop import Algorithm, Run, State, choose, rounding, shared_climb

# Up to this many coordinates, a full inverse Hessian costs less than a pass over the data.
DENSE_LIMIT = 400
_HISTORY = 30
_TRIALS = 16
# The stopping rule looks at the gain over this many steps.
_WINDOW = 12


class _Line(NamedTuple):
    """A line search for the weak Wolfe conditions, which brackets the length in (low, high)."""

    direction: Point
    slope: Array
    length: Array
    low: Array
    high: Array
    trials: Array


class _History(NamedTuple):
    """The latest steps and falls of the gradient, oldest first, in units of ``scale``."""

    scale: Point
    steps: Array
    changes: Array
    inverse: Array  # of the upper triangle of ``steps @ changes.T``


class _Memory(NamedTuple):
    candidate: Point
    gradient: Point
    statistics: Statistics
    stride: Array  # the length of the gradient part of an EM step
    curvature: Any
    unlearnt: Array  # the direction is the scaled gradient, so there is nothing left to reset
    line: _Line
    recent: Array


class QuasiNewton(Algorithm):
    """BFGS or L-BFGS, after some steps of EM.

    Attributes:
        warm_up: The number of EM steps. Each moves all parameters at once, and is undone if the
            objective falls.
        dense: Keep the whole inverse Hessian, not a limited history.
    """

    warm_up: Any
    dense: bool = eqx.field(static=True)
    takes_spares = True

    def memory(self, problem: Problem, x: Point) -> _Memory:
        one, count = jnp.ones((), x.dtype), jnp.int32(0)
        line = _Line(x, one, one, one, one, count)
        recent = jnp.full(_WINDOW, -jnp.inf, x.dtype)
        statistics = problem.space.no_statistics(x)
        return _Memory(x, x, statistics, one, self._blank(x), jnp.array(True), line, recent)

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, memory = problem.space, state.memory
        x, line = memory.candidate, memory.line
        # The barriers keep the compiler from working a result out afresh for each of its uses.
        found = lax.optimization_barrier(problem.evaluate(x))
        warming = state.steps < self.warm_up
        rose = found.value >= state.value + jnp.where(warming, 0, 1e-4 * line.length * line.slope)
        flat = jnp.sum(found.gradient * line.direction) <= 0.9 * line.slope
        moved = (state.steps < 0) | (rose & (warming | flat | (line.trials >= 4)))
        noise = line.length * line.slope <= rounding(problem, state.value)
        failed = ~moved & (warming | noise | (line.trials >= _TRIALS))
        rose, flat, moved, failed = lax.optimization_barrier((rose, flat, moved, failed))
        stepped = moved | failed
        steps = state.steps + stepped

        point, value, gradient, statistics = choose(
            moved,
            (x, found.value, found.gradient, found.statistics),
            (state.x, state.value, memory.gradient, memory.statistics),
        )
        metric = space.metric(point, statistics)
        # A limited history cannot absorb a step along which the objective bends the wrong way.
        reset = warming | failed | ~(flat | self.dense)
        curvature, direction = self._learn(memory, state.x, point, gradient, metric, reset)
        direction = jnp.where(jnp.sum(direction * gradient) > 0, direction, metric * gradient)
        begun = _begin(point, direction, gradient)
        line = choose(stepped, begun, _narrow(line, found, rose, state.value))
        stride = jnp.where(moved, jnp.minimum(1.25 * memory.stride, 8), memory.stride / 4)
        warm = space.em_point(point, statistics, stride * metric * gradient)

        slot = steps % _WINDOW
        level = (value - memory.recent[slot] <= tolerance) | (failed & memory.unlearnt)
        memory = _Memory(
            jnp.where(steps < self.warm_up, warm, point + line.length * line.direction),
            gradient,
            statistics,
            stride,
            choose(stepped, curvature, memory.curvature),
            jnp.where(stepped, reset, memory.unlearnt),
            line,
            jnp.where(stepped & ~warming, memory.recent.at[slot].set(value), memory.recent),
        )
        converged = stepped & ~warming & level
        return State(point, value, steps, converged, state.undefined | found.undefined, memory)

    def promise(self, state: State) -> float:
        return float(state.memory.line.slope)

    def _blank(self, x: Point) -> Any:
        if self.dense:
            return jnp.diag(x)
        pairs = jnp.zeros((_HISTORY, len(x)), x.dtype)
        return _History(x, pairs, pairs, jnp.zeros((_HISTORY, _HISTORY), x.dtype))

    def _learn(
        self, memory: _Memory, old: Point, new: Point, gradient: Point, metric: Point, reset: Array
    ) -> tuple[Any, Point]:
        """The curvature after a step, and the direction that it gives."""
        step, change = new - old, memory.gradient - gradient
        if not self.dense:
            history, direction = _recall(memory.curvature, step, change, gradient)
            blank = self._blank(jnp.sqrt(metric)), metric * gradient
            return choose(reset, blank, (history, direction))
        inverse = memory.curvature
        bend = jnp.sum(step * change)
        weight = jnp.where(bend > 0, 1 / bend, 0)
        image = dot(inverse, change)
        half = weight * ((1 + weight * jnp.sum(change * image)) / 2 * step - image)
        inverse = inverse + half[:, None] * step + step[:, None] * half
        inverse = jnp.where(reset, jnp.diag(metric), inverse)
        return inverse, dot(inverse, gradient)


def quasi_newton(x: np.ndarray, warm_up: int = 0) -> QuasiNewton:
    """The algorithm of the default search, for points like ``x``."""
    return QuasiNewton(np.array(warm_up, np.int32), dense=x.size <= DENSE_LIMIT)


def evaluator(run: Run) -> Callable[[np.ndarray], Evaluation]:
    """Single passes through the loop of a quasi-Newton run, which is compiled already."""
    first = Run(run.algorithm, run.problem, run.x, run.tol, run.lean)
    # The state before a first pass differs from point to point only in where that pass will be.
    blank = first.state if shared_climb.get() is None else None

    def evaluate(x: np.ndarray) -> Evaluation:
        there = Run(run.algorithm, run.problem, x, run.tol, first.lean)
        if blank is not None:
            state = blank._replace(memory=blank.memory._replace(candidate=there.wide(x)))
            there.reached = there.reached._replace(state=state)
        state, first.lean = there.climb(0).state, there.lean
        gradient, statistics = there.own(state.memory.gradient), state.memory.statistics
        found = Evaluation(state.value, gradient, statistics, state.undefined)
        return jax.tree.map(np.asarray, found)

    return evaluate


def _recall(
    history: _History, step: Point, change: Point, gradient: Point
) -> tuple[_History, Point]:
    """The history with one more pair, and the L-BFGS direction.

    This is the compact form of Byrd, Nocedal and Schnabel (1994): a few products, where the usual
    recursion would launch kernels for every pair.
    """
    scale = history.scale
    step, change = step / jnp.where(scale > 0, scale, jnp.inf), change * scale
    steps = jnp.concatenate([history.steps[1:], step[None]])
    changes = jnp.concatenate([history.changes[1:], change[None]])
    bends = dot(steps, change)
    weight = jnp.where(bends[-1] > 0, 1 / bends[-1], 0)
    inverse = jnp.pad(history.inverse[1:, 1:], ((0, 1), (0, 1)))
    last = jnp.arange(_HISTORY) == _HISTORY - 1
    inverse = jnp.where(last, (weight * (last - dot(inverse, bends)))[:, None], inverse)

    size = jnp.where(weight > 0, bends[-1] / jnp.sum(change**2), 1)
    shares = dot(inverse, dot(steps, scale * gradient))
    rest = size * (scale * gradient - dot(shares, changes))
    back = dot(jnp.sum(steps * changes, 1) * shares - dot(changes, rest), inverse)
    return _History(scale, steps, changes, inverse), scale * (rest + dot(back, steps))


def _begin(x: Point, direction: Point, gradient: Point) -> _Line:
    """A search whose first trial changes no coordinate by much more than its own size."""
    length = jnp.minimum(1, 1 / jnp.max(jnp.abs(direction) / (1 + jnp.abs(x) / 2)))
    zero = jnp.zeros_like(length)
    return _Line(
        direction, jnp.sum(direction * gradient), length, zero, zero + jnp.inf, jnp.int32(0)
    )


def _narrow(line: _Line, found: Evaluation, rose: Array, base: Array) -> _Line:
    low, high = jnp.where(rose, line.length, line.low), jnp.where(rose, line.high, line.length)
    # The top of the parabola through the start, its slope and the failed trial.
    promised = line.slope * line.length
    share = jnp.clip(promised / (2 * (promised - (found.value - base))), 0.1, 0.5)
    length = jnp.where(low > 0, (low + high) / 2, share * high)
    length = jnp.where(high == jnp.inf, 3 * low, length)
    return line._replace(length=length, low=low, high=high, trials=line.trials + 1)
