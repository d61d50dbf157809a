"""Many runs at once, each stopped as soon as it is plain that it cannot win."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from mdjax.linalg import layout
from mdjax.objective.problem import Problem
from mdjax.optimisers.lanes import climb_together
from mdjax.optimisers.loop import Goal, Run, shared_climb
from mdjax.optimisers.quasi_newton import quasi_newton

_WARM_UP = 30
_LAP = 50
# No run is judged before this many steps: until then its rank says little.
FIRST_LAP = _WARM_UP + _LAP
# A run goes on while this many laps like its last would take it past the bar.
_OPTIMISM = 4


class Race:
    """Climbs from many points of one problem, all in one compiled loop.

    What happens to a run depends only on its start and on the bar, never on the other runs of its
    heat or on the clock, so the outcome is the same on any number of cores.
    """

    def __init__(self, problem: Problem, tol: float, max_steps: int) -> None:
        self.problem, self.tol, self.max_steps = problem, tol, max_steps
        self.runs: list[Run] = []
        self._stop = threading.Event()

    @property
    def best(self) -> Run:
        return max(self.runs, key=lambda run: (run.value, bool(run.trace)))

    def enter(self, x: np.ndarray, warm_up: int = _WARM_UP) -> Run:
        self.runs.append(Run(quasi_newton(x, warm_up), self.problem, x, self.tol))
        return self.runs[-1]

    def heat(self, runs: list[Run], bar: float, steps: int) -> None:
        """Let each run climb to ``steps`` steps, or until it falls hopelessly short of ``bar``."""
        steps = min(steps, self.max_steps)

        def goal(run: Any) -> int:
            if run.steps >= FIRST_LAP and _prospect(run) < bar:
                return 0
            return min(max(run.steps + _LAP, FIRST_LAP), steps)

        if (climb := shared_climb.get()) is not None:
            climb(runs, goal)
        else:
            climb_all(runs, goal, self._stop)


def climb_all(runs: list[Run], goal: Goal, stop: threading.Event) -> None:
    """Take runs on the same rows to their goals: in threads on a CPU, and elsewhere as a batch."""
    if layout.accelerated() and len(runs) > 1 and runs[0].problem.mesh is None:
        climb_together(runs, goal, stop)
        return

    def climb(run: Run) -> None:
        while not (run.finished or stop.is_set()) and (last := goal(run)) > run.steps:
            run.climb(last, lambda _: stop.is_set())

    in_threads(climb, runs, stop)


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], stop: threading.Event
) -> list[Any]:
    """``function`` of each item, under the caller's JAX settings. Any error sets ``stop``."""
    as_caller = present_settings()

    def in_thread(item: Any) -> list[Any]:
        with as_caller() as alike:
            return [function(item)] if alike else []

    done: list[list[Any]] = [[]] * len(items)
    if len(items) > 1:
        with ThreadPoolExecutor(workers(len(items))) as pool:
            try:
                done = list(pool.map(in_thread, items))
            except BaseException:
                stop.set()
                raise
    return [found[0] if found else function(item) for item, found in zip(items, done, strict=True)]


def present_settings() -> Callable[[], AbstractContextManager[bool]]:
    """A context that gives another thread this one's JAX settings, and says if it set them all."""
    settings, forced = dict(jax.config.values), layout.forced.value

    @contextmanager
    def context() -> Iterator[bool]:
        with ExitStack() as stack:
            stack.enter_context(layout.forced(forced))
            for name in _differing(settings):
                if callable(setting := getattr(jax, name.removeprefix("jax_"), None)):
                    stack.enter_context(setting(settings[name]))
            yield not _differing(settings)

    return context


def _differing(settings: dict[str, Any]) -> list[str]:
    own = jax.config.values
    return [name for name, value in settings.items() if own[name] != value]


def _prospect(run: Run) -> float:
    return run.value + _OPTIMISM * (run.value - run.trace[-1 - _LAP])


def workers(most: int) -> int:
    """How many threads can compute at once."""
    return min(most, _cores())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
