"""Quasi-Newton ascent, scaled by what the E-step knows of the curvature."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import dot
from mdjax.objective.coordinates import Point, Statistics
from mdjax.objective.problem import Evaluation, Problem
from mdjax.optimisers.loop import Algorithm, State, choose, rounding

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

    def memory(self, problem: Problem, x: Point) -> _Memory:
        one, count = jnp.ones((), x.dtype), jnp.int32(0)
        line = _Line(x, one, one, one, one, count)
        recent = jnp.full(_WINDOW, -jnp.inf, x.dtype)
        statistics = problem.space.no_statistics(x)
        return _Memory(x, x, statistics, one, self._blank(x), jnp.array(True), line, recent)

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, memory = problem.space, state.memory
        x, line = memory.candidate, memory.line
        found = problem.evaluate(x)
        warming = state.steps < self.warm_up
        rose = found.value >= state.value + jnp.where(warming, 0, 1e-4 * line.length * line.slope)
        flat = jnp.sum(found.gradient * line.direction) <= 0.9 * line.slope
        moved = (state.steps < 0) | (rose & (warming | flat | (line.trials >= 4)))
        noise = line.length * line.slope <= rounding(problem, state.value)
        failed = ~moved & (warming | noise | (line.trials >= _TRIALS))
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
        return jnp.diag(x) if self.dense else (x, _history().init(x))

    def _learn(
        self, memory: _Memory, old: Point, new: Point, gradient: Point, metric: Point, reset: Array
    ) -> tuple[Any, Point]:
        """The curvature after a step, and the direction that it gives."""
        if not self.dense:
            scale, history = choose(reset, self._blank(jnp.sqrt(metric)), memory.curvature)
            scaled = new / jnp.where(scale > 0, scale, jnp.inf)
            direction, history = _history().update(-scale * gradient, history, scaled)
            return (scale, history), jnp.where(reset, metric * gradient, -scale * direction)
        inverse, step, change = memory.curvature, new - old, memory.gradient - gradient
        bend = jnp.sum(step * change)
        weight = jnp.where(bend > 0, 1 / bend, 0)
        image = dot(inverse, change)
        half = weight * ((1 + weight * jnp.sum(change * image)) / 2 * step - image)
        inverse = inverse + half[:, None] * step + step[:, None] * half
        inverse = jnp.where(reset, jnp.diag(metric), inverse)
        return inverse, dot(inverse, gradient)


def _history() -> Any:
    import optax

    return optax.scale_by_lbfgs(_HISTORY)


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
