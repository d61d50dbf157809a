"""The one loop that runs every algorithm: compiled bursts of steps, with the host between them."""

import abc
import time
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from mdjax._arrays import always_compiled, steady_on_host
from mdjax.linalg import layout
from mdjax.linalg.kernel import few_rows, table_only
from mdjax.objective.coordinates import Point
from mdjax.objective.problem import Problem
from mdjax.objective.spare_covariates import Widened, widened

# The most steps between two visits of the host, and the seconds to aim for.
_BURST = 512
_PAUSE = 0.25


class State(NamedTuple):
    """Where an algorithm stands.

    Attributes:
        x: The point to report: the best so far.
        value: The objective there.
        steps: The steps completed, or -1 before the start is evaluated.
        converged: The stopping rule is met.
        undefined: Some evaluation gave NaN.
        memory: The algorithm's own.
    """

    x: Point
    value: Array
    steps: Array
    converged: Array
    undefined: Array
    memory: Any


class Algorithm(eqx.Module):
    """A way to climb. Compiling a pass over the data is slow, so `advance` makes exactly one."""

    # Whether it climbs just the same with further coordinates that are held.
    takes_spares: ClassVar[bool] = False

    @abc.abstractmethod
    def memory(self, problem: Problem, x: Point) -> PyTree:
        """The algorithm's own state at the start."""

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        """Evaluate one point, which may or may not complete a step."""

    def promise(self, state: State) -> float:
        """The gain that the slope at the start still promises, if the algorithm knows it."""
        return 0.0

    def start(self, problem: Problem, x: Point) -> State:
        no = jnp.array(False)
        return State(
            x, jnp.array(-jnp.inf, x.dtype), jnp.int32(-1), no, no, self.memory(problem, x)
        )


def choose(condition: Array, when_true: PyTree, when_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def rounding(problem: Problem, value: Array) -> Array:
    """How far rounding alone can move the objective."""
    return 8 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + problem.space.summary.total)


def going(state: State, last: Any) -> Array:
    """Whether a run that may go to step ``last`` has more to do."""
    stuck = (state.steps >= 0) & (state.value == -jnp.inf)
    return (state.steps < last) & ~state.converged & ~stuck & ~(state.undefined & table_only.value)


def one_pass(algorithm: Algorithm, problem: Problem, state: State, tol: Any) -> State:
    state = algorithm.advance(problem, state, tol * problem.weight)
    return state._replace(converged=state.converged & (tol > 0))


def run_to(
    algorithm: Algorithm, problem: Problem, state: State, last: Any, tol: Any
) -> tuple[State, Array]:
    """Advance to step ``last`` at most. Returns the objective of each step, modulo the burst."""

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = one_pass(algorithm, problem, carry[0], tol)
        slot = jnp.where(state.steps > carry[0].steps, state.steps % _BURST, _BURST)
        return state, carry[1].at[slot].set(state.value, mode="drop")

    start = state, jnp.zeros(_BURST, state.x.dtype)
    return lax.while_loop(lambda carry: going(carry[0], last), advance, start)


@steady_on_host
def _start(algorithm: Algorithm, problem: Problem, x: Any) -> State:
    state = algorithm.start(problem, x)
    if problem.mesh is None:
        return state
    # Placed as a burst will leave it, or the loop would be compiled again for the second burst.
    return lax.with_sharding_constraint(state, NamedSharding(problem.mesh, PartitionSpec()))


@always_compiled
def _run_to(algorithm: Algorithm, problem: Problem, state: State, limits: Any, lean: bool) -> Any:
    # Entered only when tracing, so that Ctrl-C in a later burst cannot leave it switched on.
    with table_only(lean), few_rows(few_rows.value if lean else layout.untabled_rows()):
        return run_to(algorithm, problem, state, *limits)


# By the identity of a problem, for as long as that lives.
_kept: dict[tuple[int, bool], Widened] = {}


def _placed(problem: Problem, widen: bool) -> Widened:
    """Made once for all the runs of a problem, or each burst would copy its small arrays again."""
    if problem.mesh is not None:
        return Widened(problem, None)
    if (key := (id(problem), widen)) not in _kept:
        wide, own = widened(problem) if widen else (problem, None)
        arrays, rest = eqx.partition(wide, lambda x: isinstance(x, np.ndarray))
        weakref.finalize(problem, _kept.pop, key, None)
        _kept[key] = Widened(eqx.combine(jax.device_put(arrays), rest), own)
    return _kept[key]


class Reached(NamedTuple):
    """A state, or ``None`` before the first pass, and what the host has read of it."""

    state: Any
    x: np.ndarray
    value: float
    converged: bool
    trace: list[float]

    @property
    def steps(self) -> int:
        return len(self.trace) - 1

    @property
    def finished(self) -> bool:
        return self.converged or (self.steps >= 0 and self.value == -np.inf)


# The step that a run should climb to next, given its ``steps``, ``value`` and ``trace``. It is
# asked again when the run gets there, and ends the climb by naming no later step.
Goal = Callable[[Any], int]

# Where several fits share their batches, the function that takes over all climbs of this one.
shared_climb: ContextVar[Callable[[list["Run"], Goal], None] | None] = ContextVar(
    "shared_climb", default=None
)


class Run:
    """One climb from one point, which can be continued and read at any time."""

    def __init__(
        self, algorithm: Algorithm, problem: Problem, x: Any, tol: float, lean: bool = False
    ) -> None:
        """With ``lean``, the kernel's slow path is compiled only once some row needs it."""
        self.algorithm, self.problem, self.tol, self.lean = algorithm, problem, tol, lean
        # Replaced only as a whole, so that Ctrl-C leaves a consistent run wherever it lands.
        self.reached = Reached(None, np.asarray(x), -np.inf, False, [])

    x = property(lambda self: self.reached.x)
    value = property(lambda self: self.reached.value)
    converged = property(lambda self: self.reached.converged)
    trace = property(lambda self: self.reached.trace)
    steps = property(lambda self: self.reached.steps)
    finished = property(lambda self: self.reached.finished)

    @property
    def state(self) -> State:
        """As the loop holds it: `own` picks the coordinates of this run from its vectors."""
        if (state := self.reached.state) is not None:
            return state
        return _start(self.algorithm, self._placed.problem, self.wide(self.x))

    def wide(self, x: np.ndarray) -> np.ndarray:
        """A point as the loop takes it: the reverse of `own`."""
        if (own := self._placed.own) is None:
            return x
        point = np.zeros(own.shape, x.dtype)
        point[own] = x
        return point

    def own(self, vector: Any) -> Any:
        """A vector of the state, without the coordinates of any spare covariates."""
        vector = np.asarray(vector)
        return vector if vector.shape == self.x.shape else vector[self._placed.own]

    @property
    def _placed(self) -> Widened:
        return _placed(self.problem, self.algorithm.takes_spares)

    def climb(self, steps: int, report: Callable[["Run"], Any] = lambda run: None) -> "Run":
        """Go on to ``steps`` steps in all, unless the run ends or ``report`` says to stop."""
        if (climb := shared_climb.get()) is not None:
            climb([self], lambda _: steps)
            return self
        # Every host must make the same calls, so under a mesh the clock has no say.
        timed = self.problem.mesh is None
        burst = int(np.clip(2e5 // int(self.problem.rows), 1, 96)) if timed else 16
        while self.steps < steps and not self.finished:
            began = time.perf_counter()
            self._burst(min(steps, self.steps + burst))
            if report(self):
                break
            if timed:
                wanted = burst * _PAUSE / (time.perf_counter() - began)
                burst = int(np.clip(wanted, max(burst // 2, 1), _BURST - 1))
        return self

    def _burst(self, last: int) -> None:
        limits = np.array(last, np.int32), np.array(self.tol, self.x.dtype)
        state, trace = _run_to(self.algorithm, self._placed.problem, self.state, limits, self.lean)
        if self.lean and state.undefined:
            self.lean = False
            return self._burst(last)
        new = np.asarray(trace)[np.arange(self.steps + 1, int(state.steps) + 1) % _BURST]
        read = self.own(state.x), float(state.value), bool(state.converged)
        self.reached = Reached(state, *read, self.trace + new.tolist())
        return None
