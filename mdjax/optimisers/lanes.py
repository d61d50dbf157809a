"""Many runs in one program. Each has a lane of a batch for a burst, and then makes room."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax._memory_maps import make_room
from mdjax.objective.problem import Problem
from mdjax.optimisers.loop import Goal, Reached, Run, State, choose, going, one_pass
from mdjax.optimisers.packing import Form, Packed, pack, stack

# The most passes over the data in a burst.
_PASSES = 32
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


def climb_together(runs: list[Run], goal: Goal, stop: threading.Event) -> None:
    """Take runs that differ only in their numbers to their goals, as one batch."""
    lanes, shared, width = _heat(runs, goal)
    try:
        while (waiting := [lane for lane in lanes if not lane.done]) and not stop.is_set():
            # An idle lane costs nothing unless another run is waiting for it.
            advance(waiting[:width], width, shared, refill=len(waiting) > width)
    finally:
        for lane in lanes:
            lane.leave()


def batched_step(runs: list[Run]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The program that `climb_together` calls for these runs, and arguments for it."""
    lanes, shared, width = _heat(runs, lambda _: _PASSES)
    return _call(lanes[:width], width, shared, 0)


def _heat(runs: list[Run], goal: Goal) -> tuple[list[Lane], dict[str, Any], int]:
    first = runs[0].problem
    shared = {"data": first.data, "rows": first.rows, "cumulative": first.cumulative}
    lanes = [Lane(run, goal, pack(replace(run.problem, **dict.fromkeys(shared)))) for run in runs]
    size = len(first.data.y) * runs[0].x.size ** 0.5
    return lanes, shared, int(np.clip(_ROOM // size, 1, _HEAT_WIDTH))


def advance(lanes: list[Lane], width: int, shared: dict[str, Any], refill: bool) -> None:
    """One burst of some lanes of one kind.

    Args:
        lanes: At most ``width``, none of them done.
        width: The size of the batch. Each size has a program of its own.
        shared: The fields of the problem that all lanes have in common.
        refill: Come back as soon as a quarter of the lanes are idle.
    """
    step, arguments = _call(lanes, width, shared, 3 * len(lanes) // 4 if refill else 0)
    packed, trace = jax.device_get(step(*arguments))
    form = _blank(lanes[0].kind, lanes[0].run.x.shape, trace.dtype)[0]
    x, value, steps, converged = form.unpack(packed)[:4]
    read = zip(lanes, x, value.tolist(), steps.tolist(), converged.tolist(), strict=False)
    for i, (lane, point, top, count, ended) in enumerate(read):
        state = {dtype: rows[i] for dtype, rows in packed.items()}
        new = trace[i, : count - lane.reached.steps].tolist()
        lane.arrive(form, Reached(state, point, top, ended, lane.reached.trace + new))


def _call(
    lanes: list[Lane], width: int, shared: dict[str, Any], fewest: int
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    kind, x = lanes[0].kind, lanes[0].run.x
    blank = _blank(kind, x.shape, x.dtype)[1]
    # Spare lanes stand still at the point of a real one, so that they are no stiffer than it.
    filled = lanes + lanes[:1] * (width - len(lanes))
    burst = Burst(
        stack([lane.algorithm for lane in filled]),
        stack([lane.problem for lane in filled]),
        stack([lane.reached.state or blank for lane in filled]),
        np.array([lane.reached.x for lane in filled]),
        np.array([lane.reached.state is None for lane in filled]),
        np.array([lane.last for lane in lanes] + [-1] * (width - len(lanes)), np.int32),
        np.array([lane.run.tol for lane in filled], x.dtype),
    )
    return partial(_burst, kind), (burst, shared, np.int32(fewest))


@lru_cache(64)
def _blank(kind: Kind, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Form, Packed]:
    """The form of a state, and one of zeros."""

    def start(algorithm: Packed, problem: Packed, x: Array) -> State:
        return kind.algorithm.unpack(algorithm).start(kind.problem.unpack(problem), x)

    like = jax.eval_shape(start, *(form.zeros() for form in kind), np.zeros(shape, dtype))
    form = pack(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))[0]
    return form, form.zeros()


@partial(jax.jit, static_argnums=0)
def _burst(kind: Kind, burst: Burst, shared: dict[str, Any], fewest: Array) -> tuple[Packed, Array]:
    """Advance while more than ``fewest`` lanes go on. Returns the objective of each new step."""
    make_room()
    form = _blank(kind, burst.x.shape[1:], burst.x.dtype)[0]

    def parts(lane: Burst) -> tuple[Any, Problem]:
        problem = replace(kind.problem.unpack(lane.problem), **shared)
        return kind.algorithm.unpack(lane.algorithm), problem

    def begin(lane: Burst) -> State:
        algorithm, problem = parts(lane)
        start = pack(algorithm.start(problem, lane.x), jnp)[1]
        return form.unpack(choose(lane.fresh, start, lane.state))

    def one(lane: Burst, first: Array, state: State, trace: Array) -> tuple[State, Array]:
        active = going(state, lane.last)
        new = one_pass(*parts(lane), state, lane.tol)
        # Each pass writes to the step that is under way, so the one that completes it stands.
        slot = jnp.arange(_PASSES, dtype=first.dtype) == state.steps - first
        return choose(active, new, state), jnp.where(slot, new.value, trace)

    def more(carry: tuple[Array, State, Array]) -> Array:
        count, states, _ = carry
        return (count < _PASSES) & (jnp.sum(going(states, burst.last), dtype=jnp.int32) > fewest)

    def every(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        return carry[0] + 1, *jax.vmap(one)(burst, begun.steps, *carry[1:])

    begun = jax.vmap(begin)(burst)
    empty = jnp.zeros((len(burst.x), _PASSES), burst.x.dtype)
    _, states, trace = lax.while_loop(more, every, (jnp.int32(0), begun, empty))
    return jax.vmap(lambda state: pack(state, jnp)[1])(states), trace
