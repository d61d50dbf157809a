"""Climbing on a few points that stand for the rows, and checking the result on all of them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from mdjax._arrays import replace, steady
from mdjax.data import Observations
from mdjax.data.compression.points import Compression
from mdjax.linalg.layout import accelerated
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.likelihood import CHUNK, row_terms
from mdjax.objective.problem import Problem
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options
from mdjax.search.explorer import FEW_PHASES, most_phases
from mdjax.search.strength import restarted

# So many rows share the smallest program. The first points leave room in it for refining.
_BAND, _POINTS = 352, 288
# In it, the search for a small model takes this many rows at a time, and skips the spare ones.
_PIECE = 120
# A brief search pays for each row, so from this many it takes no more points than it needs.
_FEW = 64
# Beyond that band, points pay if the rows are this many times more.
_GAIN = 3
# Up to this many blocks, the loop that is already compiled evaluates the rows.
_BLOCKS = 64
# On fewer rows, a single climb and the verdict are quick as they are.
_MANY = 22_528
_ROUNDS = 4
# An error this large may have misled the search, and not just its last climb.
_MISLED = 0.1
# Runners-up are checked too if they are this close to the best: in all, and per unit of weight.
_CLOSE, _CLOSE_EACH = 5.0, 1e-4

# Takes a problem, its rows, and further points to start from.
Climb = Callable[[Problem, Observations, list[np.ndarray]], Outcome]


def compression(problem: Problem, data: Observations, options: Options) -> Compression | None:
    """Points for these rows, if the fit allows them and they pay."""
    pieces = _in_pieces(problem, options)
    searched = _FEW if options.brief else 2 * _PIECE if pieces else _BAND
    least = {"auto": searched, "em": _MANY, "lbfgs": _MANY}.get(options.method, np.inf)
    exact = not options.compress or options.tol == 0 or options.batch_size is not None
    if exact or len(data.y) <= least or not _compressible(problem):
        return None
    if len(data.y) <= _MANY:
        size = 0 if options.brief else _PIECE if pieces else _POINTS
    else:
        size = _POINTS if not pieces else _PIECE if options.brief else 2 * _PIECE
    signed = problem.space.template._support.signed[0]
    return _if_it_pays(Compression.of(data, signed, size), data)


def of_many_rows(problem: Problem, data: Observations) -> bool:
    """Whether a small model is searched for on a few points that stand for many rows."""
    return problem.chunk is not None and bool(data.weights.sum() > _MANY)


def coarser(problem: Problem, data: Observations, options: Options) -> Problem | None:
    """The problem on a single piece of points, for a search of many rows to explore on."""
    exact = not options.compress or options.tol == 0
    if exact or options.brief or len(data.y) <= _PIECE or not of_many_rows(problem, data):
        return None
    found = Compression.of(data, problem.space.template._support.signed[0], _PIECE, even=True)
    return _stand_in(problem, data, found, options)[0] if len(found.points.y) <= _PIECE else None


def misled(run: Run, problem: Problem) -> bool:
    """Whether a run's objective is far from that of the problem which its own stands for."""
    return abs(restarted(run, problem).climb(0).value - run.value) >= _MISLED


def climb_compressed(
    climb: Climb, problem: Problem, data: Observations, options: Options
) -> Outcome:
    """The outcome of ``climb``, on points as long as they give the likelihood of all rows."""
    found = compression(problem, data, options) if problem.mesh is None else None
    outcome = climb(*_stand_in(problem, data, found, options), [])
    try:
        for left in reversed(range(_ROUNDS)):
            if found is None or outcome.run.value == -np.inf:
                return outcome
            best = outcome.run
            allowed = _allowed(best)
            gap = _gap(best, found.points, data)
            doubts = [(best, gap)] if not abs(gap) <= allowed else []
            doubts += _doubtful_rivals(outcome, found.points, data, allowed)
            if outcome.interrupted or not doubts:
                # Points pair values with other entries than the rows do.
                alike = len(data.y) > _MANY and data.entry is None
                return outcome._replace(gap=gap, points=found.points if alike else None)
            first = 0 < left == _ROUNDS - 1 and len(data.y) <= _MANY
            if first and _in_pieces(problem, options) and not options.brief:
                # Finding the panels at fault would take a program of its own.
                found = _if_it_pays(Compression.of(data, found.scale.signed, _POINTS), data)
            else:
                found = _refined(found, [r for r, _ in doubts], data, allowed) if left else None
            afresh = not all(run is best and abs(gap) < _MISLED for run, gap in doubts)
            better = _stand_in(problem, data, found, options)
            outcome = _again(climb, outcome, *better, options, afresh)
    except KeyboardInterrupt:
        run = outcome.run
        return outcome._replace(interrupted=True, gap=_gap(run, _rows_of(run.problem), data))
    return outcome


def in_parts(problem: Problem, data: Observations, options: Options) -> list[tuple[int, Problem]]:
    """Problems that the loop of this one's fit can evaluate, and the multiples that sum to it."""
    few = len(data.y) <= _BLOCKS // 4 * _BAND
    found = compression(problem, data, options) if few else None
    like = _stand_in(problem, data, found, options)[0]
    if found is None or len(like.data.y) > _BAND:
        return [(1, like if found is None else problem)]
    return _by_blocks(like, data)


def _by_blocks(like: Problem, data: Observations) -> list[tuple[int, Problem]]:
    size = len(like.data.y)
    blocks = [(1, block) for block in _blocks(data, size)]
    if like.penalty is not None:
        # A block of no weight gives the penalty, which every evaluation includes.
        blocks.append((1 - len(blocks), blocks[0][1]._replace(weights=0 * blocks[0][1].weights)))
    rows = np.array(size, np.int32)
    return [(k, replace(like, data=jax.device_put(block), rows=rows)) for k, block in blocks]


def _compressible(problem: Problem) -> bool:
    support = problem.space.template._support
    plain = not (support.ordered or support.discrete) and support.variables is None
    return plain and problem.data.changes is None


def _in_pieces(problem: Problem, options: Options) -> bool:
    """Whether a search is likely to have few points, and its steps to cost by the point."""
    data = problem.data
    plain = all(x is None for x in (data.covariates, data.offset, data.upper, problem.mesh))
    small = most_phases(problem.space.parameters) <= FEW_PHASES and not accelerated()
    return options.method == "auto" and plain and small and _compressible(problem)


def _if_it_pays(found: Compression, data: Observations) -> Compression | None:
    return found if len(found.points.y) <= max(_BAND, len(data.y) // _GAIN) else None


def _refined(
    found: Compression, runs: list[Run], data: Observations, allowed: float
) -> Compression | None:
    """Points that agree with the rows where these runs stand, if more points help and pay."""
    before = len(found.panels.edges)
    for run in runs:
        # Well within what is allowed, since the next climb will move the model.
        found = found.refined(partial(_log_terms, run, len(data.y)), allowed / 30)
    return _if_it_pays(found, data) if len(found.panels.edges) > before else None


def _stand_in(
    problem: Problem, data: Observations, found: Compression | None, options: Options
) -> tuple[Problem, Observations]:
    if found is not None:
        data = found.points
        placed, rows = Hosts(None).place(data, len(data.y))
        problem = replace(problem, data=placed, rows=rows)
    if len(problem.data.y) == _BAND and _in_pieces(problem, options):
        problem = replace(problem, chunk=_PIECE)
    return problem, data


def _again(
    climb: Climb,
    outcome: Outcome,
    problem: Problem,
    data: Observations,
    options: Options,
    afresh: bool,
) -> Outcome:
    """The climb on better points. A single climb starts afresh, so that its steps stay its own."""
    if afresh or options.method != "auto":
        return climb(problem, data, [run.x for run in (outcome.run, *outcome.rivals)])
    problem = replace(problem, penalty=outcome.run.problem.penalty)
    run = restarted(outcome.run, problem).climb(options.max_steps)
    return outcome._replace(run=run, rivals=())


def _doubtful_rivals(
    outcome: Outcome, points: Observations, data: Observations, allowed: float
) -> Iterator[tuple[Run, float]]:
    """The runners-up that the points may have kept from winning."""
    for run in outcome.rivals:
        behind = outcome.run.value - run.value
        if behind < _CLOSE + _CLOSE_EACH * float(run.problem.weight) and not outcome.interrupted:
            gap = _gap(run, points, data)
            if gap > max(allowed, behind / 4):
                yield run, gap


def _allowed(run: Run) -> float:
    """The error that the stopping rule, or rounding, would hide."""
    summary = run.problem.space.summary
    noise = 16 * float(np.finfo(run.x.dtype).eps) * (abs(run.value) + float(summary.total))
    return max(run.tol * float(summary.weight), noise)


def _rows_of(problem: Problem) -> Observations:
    return jax.tree.map(lambda x: np.asarray(x)[: problem.rows], problem.data)


def _gap(run: Run, points: Observations, data: Observations) -> float:
    """By how much the log-likelihood of all rows exceeds that of a run's points."""
    size = len(run.problem.data.y)
    if len(data.y) > _BLOCKS * size:
        exact, rough = (
            np.sum(rows.weights * _log_terms(run, len(data.y), rows)) for rows in (data, points)
        )
        return float(exact - rough)

    parts = _by_blocks(run.problem, data)
    values = (k * Run(run.algorithm, part, run.x, 0, run.lean).climb(0).value for k, part in parts)
    return sum(values) - run.value


def _log_terms(run: Run, total: int, rows: Observations) -> np.ndarray:
    """Each row's log-likelihood where a run stands, in blocks that suit ``total`` rows."""
    size = _BAND if total <= _BLOCKS * _BAND else CHUNK
    parts = [_terms_at(run.problem.space, run.x, block) for block in _blocks(rows, size)]
    return np.concatenate(parts, dtype=float)[: len(rows.y)]


@steady
def _terms_at(space: Space, x: Any, rows: Observations) -> Any:
    return row_terms(space.model(x), rows)


def _blocks(rows: Observations, size: int) -> Iterator[Observations]:
    """The rows in blocks of one size. The last is filled up with rows of no weight."""
    for first in range(0, len(rows.y), size):
        block = jax.tree.map(lambda x, first=first: x[first : first + size], rows)
        if (real := len(block.y)) < size:
            index = np.where(np.arange(size) < real, np.arange(size), 0)
            block = jax.tree.map(lambda x, index=index: x[index], block)
            block.weights[real:] = 0
        yield to_precision(block)
