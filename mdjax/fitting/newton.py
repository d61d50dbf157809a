"""Quasi-Newton ascent, scaled by what the E-step knows of the curvature."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import dot
from mdjax.fitting.loop import Algorithm, State, choose, rounding
from mdjax.fitting.problem import Evaluation, Problem
from mdjax.fitting.space import Point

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
    metric: Point
    target: Point  # the M-step from the current point
    stride: Array  # the length of the gradient part of an EM step
    curvature: Any
    age: Array  # steps since the curvature was last reset
    line: _Line
    recent: Array


class QuasiNewton(Algorithm):
    """BFGS or L-BFGS, after some steps of EM.

    Attributes:
        warm_up: The number of EM steps. Each moves all parameters at once, and is undone if the
            objective falls.
        dense: Keep the whole inverse Hessian, not a limited history.
    """

    warm_up: Array
    dense: bool = eqx.field(static=True)

    def memory(self, problem: Problem, x: Point) -> _Memory:
        one, count = jnp.ones((), x.dtype), jnp.int32(0)
        line = _Line(x, one, one, one, one, count)
        recent = jnp.full(_WINDOW, -jnp.inf, x.dtype)
        return _Memory(x, x, x, x, one, self._blank(x), count, line, recent)

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        space, memory = problem.space, state.memory
        x, line = memory.candidate, memory.line
        found = problem.evaluate(x)
        warming = state.steps < self.warm_up
        rose = found.value >= state.value + jnp.where(warming, 0, 1e-4 * line.length * line.slope)
        flat = jnp.sum(found.gradient * line.direction) <= 0.9 * line.slope
        last_try = line.trials >= _TRIALS
        moved = (state.steps < 0) | (rose & (warming | flat | (line.trials >= 4)))
        noise = line.length * line.slope <= rounding(problem, state.value)
        failed = ~moved & (warming | last_try | noise)
        stepped = moved | failed

        fresh = (
            found.gradient,
            space.metric(x, found.statistics),
            space.maximise(x, found.statistics),
        )
        gradient, metric, target = choose(moved, fresh, memory[1:4])
        point, value = choose(moved, (x, found.value), (state.x, state.value))
        # Curvature is learnt only from steps along which the objective bends the right way.
        reset = warming | failed | ~(flat | self.dense)
        curvature, direction = self._learn(memory, state.x, point, gradient, metric, reset)
        slope = jnp.sum(direction * gradient)
        direction = jnp.where(slope > 0, direction, metric * gradient)
        begun = _begin(point, direction, gradient)
        line = choose(stepped, begun, _narrow(line, found, rose, state.value))

        steps = state.steps + stepped
        stride = jnp.where(moved, jnp.minimum(1.25 * memory.stride, 8), memory.stride / 4)
        free = space.join({name: name not in space.counted for name in space.parameters})
        push = stride * metric * gradient
        warm = jnp.where(free, point + push / jnp.maximum(1, jnp.max(jnp.abs(push) * free)), target)
        slot = steps % _WINDOW
        level = (value - memory.recent[slot] <= tolerance) | (failed & (memory.age == 0))
        memory = _Memory(
            jnp.where(steps < self.warm_up, warm, point + line.length * line.direction),
            gradient,
            metric,
            target,
            stride,
            choose(stepped, curvature, memory.curvature),
            jnp.where(
                stepped, jnp.where(reset & ~(moved & ~warming), 0, memory.age + 1), memory.age
            ),
            line,
            jnp.where(stepped & ~warming, memory.recent.at[slot].set(value), memory.recent),
        )
        converged = stepped & ~warming & level
        return State(point, value, steps, converged, state.undefined | found.undefined, memory)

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
