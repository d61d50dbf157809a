"""Many runs in one program. Each has a lane of a batch for a burst, and then makes room."""

import threading
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import always_compiled, replace, shapes_of
from mdjax.linalg import layout
from mdjax.objective.problem import Problem
from mdjax.optimisers.loop import Algorithm, Goal, Reached, Run, State, choose, going, one_pass
from mdjax.optimisers.packing import Form, Packed, pack, stack

# The most passes over the data in a burst, and the seconds to aim for.
_PASSES, _PAUSE = 128, 0.5
# A heat has at most this many lanes, and fewer where rows times phases would then exceed the room.
_HEAT_WIDTH, _ROOM = 24, 1 << 23


class Kind(NamedTuple):
    """The forms of an algorithm and of a problem. Runs of one kind can share a batch."""

    algorithm: Form
    problem: Form


class Burst(NamedTuple):
    """What the batched step is given for each lane.

    Attributes:
        x: The start, for a lane that is ``fresh`` and so has no state yet.
        last: The step at which the lane stops.
    """

    algorithm: Packed
    problem: Packed
    state: Packed
    x: Any
    fresh: Any
    last: Any
    tol: Any


class Lane:
    """A run on its way to a goal. The run itself learns of its progress only from `leave`."""

    def __init__(self, run: Run, goal: Goal, problem: tuple[Form, Packed]) -> None:
        """``problem`` is that of the run, less the fields that all lanes share."""
        self.run, self.goal, self.problem = run, goal, problem[1]
        form, self.algorithm = pack(run.algorithm)
        self.kind = Kind(form, problem[0])
        state = run.reached.state
        self.reached = run.reached._replace(state=state and pack(state)[1])
        self.last = goal(self.reached)
        self._form: Form | None = None

    @property
    def done(self) -> bool:
        return self.reached.finished or self.reached.steps >= self.last

    def arrive(self, form: Form, reached: Reached) -> None:
        self._form, self.reached = form, reached
        if self.done and not reached.finished:
            self.last = self.goal(reached)

    def leave(self) -> None:
        if self._form is not None:
            self.run.reached = self.reached._replace(state=self._form.unpack(self.reached.state))


class Track:
    """The lanes of one program: side by side on an accelerator, and one after another on a CPU.

    A CPU gains nothing from ``vmap`` here, and would make every lane wait for the stiffest.
    """

    def __init__(self, width: int, shared: dict[str, Any] | None = None) -> None:
        """``shared`` holds the fields of the problem that all lanes have in common."""
        self.width, self.shared, self.abreast = width, shared or {}, layout.accelerated()
        # Where a burst ends changes no result, so the clock may decide it.
        self._passes = 16.0

    def advance(self, lanes: list[Lane], refill: bool) -> None:
        """One burst of up to ``width`` lanes of one kind.

        With ``refill``, other runs are waiting, so it ends once a quarter of the lanes are idle.
        """
        step, arguments = self.program(lanes, 3 * len(lanes) // 4 if refill else 0)
        began = time.perf_counter()
        packed, trace = jax.device_get(step(*arguments))
        wanted = self._passes * _PAUSE / (time.perf_counter() - began)
        self._passes = min(max(wanted, self._passes / 2, 1), 2 * self._passes, _PASSES)
        form = _blank(lanes[0].kind, lanes[0].run.x.shape, lanes[0].run.x.dtype)[0]
        x, value, steps, converged = form.unpack(packed)[:4]
        read = zip(lanes, x, value.tolist(), steps.tolist(), converged.tolist(), strict=False)
        for i, (lane, point, top, count, ended) in enumerate(read):
            # Copies, or a run that has lost would keep its whole batch alive.
            state = {dtype: rows[i].copy() for dtype, rows in packed.items()}
            new = trace[i, : count - lane.reached.steps].tolist()
            lane.arrive(form, Reached(state, point.copy(), top, ended, lane.reached.trace + new))

    def program(self, lanes: list[Lane], fewest: int) -> tuple[Callable[..., Any], tuple]:
        kind, x, spare = lanes[0].kind, lanes[0].run.x, self.width - len(lanes)
        form, blank = _blank(kind, x.shape, x.dtype)
        # Spare lanes stand still at the point of a real one, so that they are no stiffer than it.
        filled = lanes + lanes[:1] * spare
        burst = Burst(
            stack([lane.algorithm for lane in filled]),
            stack([lane.problem for lane in filled]),
            stack([lane.reached.state or blank for lane in filled]),
            np.array([lane.reached.x for lane in filled]),
            np.array([lane.reached.state is None for lane in filled]),
            np.array([lane.last for lane in lanes] + [-1] * spare, np.int32),
            np.array([lane.run.tol for lane in filled], x.dtype),
        )
        limits = np.array([self._passes, fewest], np.int32)
        return partial(_burst, kind, form, self.abreast), (burst, self.shared, limits)


def climb_together(runs: list[Run], goal: Goal, stop: threading.Event) -> None:
    """Take runs on the same rows to their goals, as one batch."""
    lanes, track = _heat(runs, goal)
    try:
        while (waiting := [lane for lane in lanes if not lane.done]) and not stop.is_set():
            track.advance(waiting[: track.width], refill=len(waiting) > track.width)
    finally:
        for lane in lanes:
            lane.leave()


def batched_step(runs: list[Run]) -> tuple[Callable[..., Any], tuple]:
    """The program that `climb_together` calls for these runs, and arguments for it."""
    lanes, track = _heat(runs, lambda _: _PASSES)
    return track.program(lanes[: track.width], 0)


def _heat(runs: list[Run], goal: Goal) -> tuple[list[Lane], Track]:
    first = runs[0].problem
    shared = {"data": first.data, "rows": first.rows, "cumulative": first.cumulative}
    lanes = [Lane(run, goal, pack(replace(run.problem, **dict.fromkeys(shared)))) for run in runs]
    size = len(first.data.y) * runs[0].x.size ** 0.5
    return lanes, Track(int(np.clip(_ROOM // size, 1, _HEAT_WIDTH)), shared)


@lru_cache(64)
def _blank(kind: Kind, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Form, Packed]:
    """The form of a state, and one of zeros."""
    like = shapes_of(_start, kind, *(form.zeros() for form in kind), np.zeros(shape, dtype))

    def zeros(x: Any) -> Any:
        keys = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return (jnp if keys else np).zeros(x.shape, x.dtype)

    form = pack(jax.tree.map(zeros, like))[0]
    return form, form.zeros()


@always_compiled
def _start(kind: Kind, algorithm: Packed, problem: Packed, x: Array) -> State:
    return kind.algorithm.unpack(algorithm).start(kind.problem.unpack(problem), x)


@always_compiled
def _burst(
    kind: Kind, form: Form, abreast: bool, burst: Burst, shared: dict[str, Any], limits: Array
) -> tuple[Packed, Array]:
    """The states after some passes, and the objective of each new step.

    ``limits`` are the most passes, and the number of busy lanes at which those abreast stop.
    """
    each = jax.vmap if abreast else lambda function: function

    def parts(lane: Burst) -> tuple[Algorithm, Problem]:
        problem = replace(kind.problem.unpack(lane.problem), **shared)
        return kind.algorithm.unpack(lane.algorithm), problem

    def begin(lane: Burst) -> tuple[State, Array]:
        algorithm, problem = parts(lane)
        start = pack(algorithm.start(problem, lane.x), jnp)[1]
        return form.unpack(choose(lane.fresh, start, lane.state)), jnp.zeros(_PASSES, lane.x.dtype)

    def one(lane: Burst, first: Array, state: State, trace: Array) -> Any:
        new = one_pass(*parts(lane), state, lane.tol)
        # Each pass writes to the step that is under way, so the one that completes it stands.
        trace = jnp.where(
            np.arange(_PASSES, dtype=np.int32) == state.steps - first, new.value, trace
        )
        return choose(going(state, lane.last), new, state) if abreast else new, trace

    def climb(lanes: Burst) -> tuple[Packed, Array]:
        begun, trace = each(begin)(lanes)

        def more(carry: tuple[Array, State, Array]) -> Array:
            busy = jnp.sum(going(carry[1], lanes.last), dtype=jnp.int32)
            return (carry[0] < limits[0]) & (busy > limits[1] * abreast)

        def step(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
            states, trace = each(one)(lanes, begun.steps, *carry[1:])
            return carry[0] + 1, states, trace

        _, states, trace = lax.while_loop(more, step, (jnp.int32(0), begun, trace))
        return each(lambda state: pack(state, jnp)[1])(states), trace

    return climb(burst) if abreast else lax.map(climb, burst)
