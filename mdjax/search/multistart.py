"""The default method: explore many optima, on a sample of large data, and finish the best."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mdjax._progress import Progress
from mdjax.data import Observations, merge_ties
from mdjax.objective.problem import Problem
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options
from mdjax.search.compressed import coarser, compression, misled, of_many_rows
from mdjax.search.explorer import Explorer
from mdjax.search.race import Race

# Runs this close to the best count as having reached it.
_SAME = 0.01
_FINALISTS = 3
# More distinct rows than this are explored on a sample, which keeps both tails whole.
_SAMPLE = 11_000
_TAIL = 200
# A longer sequence is explored on this much of its middle.
_SEQUENCE = 8_192


def search(
    problem: Problem,
    data: Observations,
    hosts: Hosts,
    options: Options,
    known: Sequence[np.ndarray] = (),
) -> Outcome:
    """The best of many runs, some of them from ``known`` points.

    ``data`` are this host's rows, sorted and with ties merged.
    """
    if hosts.mesh is not None and (found := compression(problem, data, options)) is not None:
        data = found.points
    rough, total = problem, int(hosts.sum(len(data.y)))
    if problem.space.template._support.ordered:
        if total > _SEQUENCE:
            data = jax.tree.map(lambda x: x[(total - _SEQUENCE) // 2 :][:_SEQUENCE], data)
            placed = Hosts(None).place(data, _SEQUENCE, snug=True)
            rough = Problem(problem.space, *placed, problem.penalty)
    elif hosts.mesh is not None or total > _SAMPLE:
        # Every host explores the same rows by itself, so that only the final needs the network.
        sample = _thinned(data, _SAMPLE * len(data.y) // total, problem.worth(data))
        data = merge_ties(hosts.pool(sample))
        rough = Problem(problem.space, *Hosts(None).place(data, len(data.y)), problem.penalty)
    coarse = None if known else coarser(problem, data, options)
    outcome = None if coarse is None else _explored(problem, coarse, data, options, (), True)
    outcome = outcome or _explored(problem, rough, data, options, known, False)
    assert outcome is not None
    return outcome


def _explored(
    problem: Problem,
    rough: Problem,
    data: Observations,
    options: Options,
    known: Sequence[np.ndarray],
    checked: bool,
) -> Outcome | None:
    """Explore ``rough`` and finish on ``problem``. If ``checked``, give up once they disagree."""
    explorer = Explorer(rough, data, options, of_many_rows(problem, data))
    race = explorer.race
    final = race if rough is problem else Race(problem, options.tol, options.max_steps)
    interrupted = False
    doubted: list[Run] = []
    try:
        with Progress(options.progress, explorer.most, "start") as progress:
            for _ in explorer.heats():
                progress.update(len(race.runs), race.best.value)
                if checked and misled(race.best, problem):
                    return None
            race.heat([race.enter(x, warm_up=0) for x in known], -np.inf, options.max_steps)
            race.heat(explorer.leaders(_FINALISTS), race.best.value - 1, options.max_steps)
            race.heat([race.best], -np.inf, options.max_steps)
            if final is not race:
                for x in [*(run.x for run in explorer.leaders(_FINALISTS)), explorer.given]:
                    run = final.enter(x, warm_up=0)
                    final.heat([run], final.best.value, 0 if checked else options.max_steps)
                if checked:
                    # A runner-up on which both sets of points agree needs no further look.
                    pairs = zip(explorer.leaders(_FINALISTS), final.runs[:-1], strict=True)
                    doubted = [run for early, run in pairs if abs(run.value - early.value) > _SAME]
                    final.heat(doubted, final.best.value, options.max_steps)
                final.heat([final.best], -np.inf, options.max_steps)
    except KeyboardInterrupt:
        if not race.runs or race.best.value == -np.inf:
            raise
        interrupted = True
        if not any(run.trace for run in final.runs):
            final.enter(race.best.x, warm_up=0).climb(0)
    at_best = sum(run.value >= race.best.value - _SAME for run in race.runs)
    objective = problem.space.template._objective
    rivals = explorer.leaders(_FINALISTS)[1:] if final is race else doubted
    rivals = [run for run in rivals if run is not final.best]
    return Outcome(final.best, objective, interrupted, len(race.runs), at_best, tuple(rivals))


def _thinned(data: Observations, size: int, worth: Any = 1.0) -> Observations:
    """About ``size`` rows that stand for all: the extremes, and evenly spaced ones between.

    The spacing is by weight times ``worth``.
    """
    n = len(data.y)
    if n <= size:
        return data
    tail = min(_TAIL, size // 4)
    count = max(size - 2 * tail, 1)
    worth = np.broadcast_to(worth, n)
    running = np.cumsum((data.weights * worth)[tail : n - tail])
    share = running[-1] / count
    middle = tail + np.searchsorted(running, (np.arange(count) + 0.5) * share)
    index = np.concatenate([np.arange(tail), middle, np.arange(n - tail, n)])
    sample = jax.tree.map(lambda column: column[index], data)
    sample.weights[tail : tail + count] = share / worth[middle]
    return sample
