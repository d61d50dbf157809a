"""Fits that run side by side and hand their runs to common batches.

Each fit is the ordinary one, in a thread of its own that sleeps while its runs climb. Only one of
those threads is awake at a time, and beside it a driver for each core fills batches and runs them.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import replace
from mdjax.linalg import layout
from mdjax.objective.problem import Problem
from mdjax.optimisers.lanes import Kind, Lane, Track
from mdjax.optimisers.loop import Goal, Run, shared_climb
from mdjax.optimisers.packing import Form, Packed, pack
from mdjax.search.race import climb_all, present_settings, workers


class Plan(NamedTuple):
    """The sizes of a pool.

    Attributes:
        fits: Those that are under way at once.
        width: The lanes of a batch.
        least: The lanes that a batch waits for while more can come.
        drivers: The batches that run at once.
        chunk: The rows that a lane evaluates at a time, so that it can skip the spare ones.
        rows: Data with room for more than this keep a device busy alone, and climb as in `fit`.
    """

    fits: int
    width: int
    least: int
    drivers: int
    chunk: int | None
    rows: int


def plan_for(fits: int, runs: int, phases: int) -> Plan:
    """The plan for so many fits, each with about so many runs at a time."""
    if layout.accelerated():
        width = min(1 << (fits * runs - 1).bit_length(), 512)
        return Plan(min(fits, 256), width, width, 1, None, 2816)
    # The program is the same for any number of fits, so each gets the same bits in any company.
    drivers = workers(16)
    # Each chunk squares the matrices anew. Points come in eights, beside the two extremes.
    return Plan(min(fits, 8 * drivers), 16, 1, drivers, 2 + 8 * max(phases, 8), 352)


@dataclass
class _Seat:
    """What the pool keeps for one fit.

    Attributes:
        stop: Set when its climbs should end.
        left: How many of its runs it is waiting for, until ``over`` is set.
        error: What a batch with one of those runs raised.
        problem, packed: The problem of its latest run, and that made ready for a lane.
    """

    stop: threading.Event
    left: int = 0
    over: threading.Event = field(default_factory=threading.Event)
    error: BaseException | None = None
    problem: Problem | None = None
    packed: Any = None


class _Entry(NamedTuple):
    lane: Lane
    seat: _Seat


class Pool:
    """Runs fits whose climbs are those of `Run` and `Race`, in the given precision."""

    def __init__(self, plan: Plan, double: bool, censored: bool) -> None:
        """With ``censored``, rows without flags get some, to share the program of the others."""
        self.plan, self.double, self.censored = plan, double, censored
        self._track, self._alone = Track(plan.width), threading.Semaphore(plan.drivers)
        self._interrupted, self._closed = threading.Event(), threading.Event()
        self._awake = threading.Lock()
        # Guards the rest, and each seat's count. Drivers wait on it.
        self._change = threading.Condition()
        self._waiting: dict[Kind, list[_Entry]] = {}
        self._threads = self._working = plan.fits  # those that work are waiting for no run

    def map(self, fit: Callable[[Any], None], items: Iterable, watch: Callable[[], None]) -> None:
        """Call ``fit`` on each item, and in this thread ``watch`` now and then.

        Ctrl-C is raised in the climb of each fit that is under way, and no other is begun. A second
        one is raised here, as is any error that a fit lets through.
        """
        queue, as_caller, ended = deque(items), present_settings(), threading.Event()

        def serve() -> None:
            try:
                with as_caller(), self._awake:
                    while queue and not self._interrupted.is_set():
                        shared_climb.set(partial(self._climb, _Seat(self._interrupted)))
                        fit(queue.popleft())
            except BaseException:
                self._halt(self._interrupted, self._closed)
                raise
            finally:
                with self._change:
                    self._threads, self._working = self._threads - 1, self._working - 1
                    self._change.notify_all()
                    if not self._threads:
                        ended.set()

        def drive() -> None:
            with as_caller(), jax.enable_x64(self.double), jax.set_mesh(None):
                while batch := self._take():
                    self._run(batch)

        tasks = [drive] * self.plan.drivers + [serve] * self.plan.fits
        with ThreadPoolExecutor(len(tasks)) as threads:
            try:
                futures = [threads.submit(task) for task in tasks]
                self._wait(ended, watch)
            finally:
                self._halt(self._interrupted, self._closed)
        errors = [error for future in futures if (error := future.exception())]
        # The other fits were stopped by the one that has the cause.
        for error in sorted(errors, key=lambda error: isinstance(error, KeyboardInterrupt)):
            raise error

    def _wait(self, ended: threading.Event, watch: Callable[[], None]) -> None:
        while not ended.is_set():
            try:
                ended.wait(0.1)
                watch()
            except KeyboardInterrupt:
                if self._interrupted.is_set():
                    raise
                self._halt(self._interrupted)

    def _halt(self, *events: threading.Event) -> None:
        with self._change:
            for event in events:
                event.set()
            waiting, self._waiting = self._waiting, {}
            self._queue([entry for entries in waiting.values() for entry in entries])

    def _climb(self, seat: _Seat, runs: list[Run], goal: Goal) -> None:
        """Take the runs of a heat to their goal. Called by the fit that is awake."""
        if runs and len(runs[0].problem.data.y) > self.plan.rows:
            token = shared_climb.set(None)
            try:
                with self._asleep(), self._alone:
                    climb_all(runs, goal, seat.stop)
            finally:
                shared_climb.reset(token)
        else:
            self._share(seat, runs, goal)
        if seat.stop.is_set():
            # The fit may still climb to wind up.
            seat.stop = self._closed
            raise KeyboardInterrupt

    def _share(self, seat: _Seat, runs: list[Run], goal: Goal) -> None:
        entries = []
        for run in runs:
            if not run.finished and goal(run) > run.steps:
                if run.problem is not seat.problem:
                    seat.problem, seat.packed = run.problem, self._packed(run.problem)
                entries.append(_Entry(Lane(run, goal, seat.packed), seat))
        if not entries:
            return
        seat.over.clear()
        with self._change:
            seat.left, self._working = len(entries), self._working - 1
            self._queue(entries)
        with self._asleep():
            seat.over.wait()
        if (error := seat.error) is not None:
            seat.error = None
            raise error
        for entry in entries:
            entry.lane.leave()

    @contextmanager
    def _asleep(self) -> Iterator[None]:
        self._awake.release()
        try:
            yield
        finally:
            self._awake.acquire()

    def _packed(self, problem: Problem) -> tuple[Form, Packed]:
        data = problem.data
        if self.censored and data.censored is None:
            data = data._replace(censored=np.zeros(data.y.shape, bool))
        return pack(replace(problem, data=data, chunk=self.plan.chunk))

    def _queue(self, entries: list[_Entry]) -> None:
        """Let lanes wait for a batch or, if they have no more to do, go back to their fits."""
        for entry in entries:
            lane, seat = entry.lane, entry.seat
            if lane.done or seat.stop.is_set() or seat.error is not None:
                seat.left -= 1
                if not seat.left:
                    self._working += 1
                    seat.over.set()
            else:
                self._waiting.setdefault(lane.kind, []).append(entry)
        self._change.notify_all()

    def _take(self) -> list[_Entry]:
        """The next batch, once there are lanes enough or no more can come. Empty at the end."""
        with self._change:
            while not self._closed.is_set():
                # The kind that has just had its turn goes to the back.
                for kind, entries in self._waiting.items():
                    if len(entries) >= self.plan.least or not self._working:
                        del self._waiting[kind]
                        if rest := entries[self.plan.width :]:
                            self._waiting[kind] = rest
                        return entries[: self.plan.width]
                self._change.wait()
        return []

    def _run(self, batch: list[_Entry]) -> None:
        try:
            self._track.advance([entry.lane for entry in batch], refill=bool(self._waiting))
        except BaseException as error:
            for entry in batch:
                entry.seat.error = error
        with self._change:
            self._queue(batch)
