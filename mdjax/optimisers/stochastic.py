"""Algorithms whose objective may fall from step to step: optax optimisers and stochastic EM."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax.objective.coordinates import Point
from mdjax.objective.problem import Evaluation, Problem
from mdjax.objective.programs import Program, as_program
from mdjax.optimisers.loop import Algorithm, State, choose

# A run has converged when the mean objective over a window of steps has failed this many times
# in a row to beat the best such mean.
_WINDOW = 50
_PATIENCE = 4


class _Memory(NamedTuple):
    candidate: Point
    sound: Point  # the latest point with a finite objective
    inner: Any
    window: Array
    best_window: Array
    stale: Array


class _Unguarded(Algorithm):
    """Reports the best point that it met or, where batches make that a guess, a recent mean."""

    key: eqx.AbstractVar[Array]

    def _inner(self, problem: Problem, x: Point) -> Any:
        raise NotImplementedError

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        raise NotImplementedError

    def _evaluate(self, problem: Problem, x: Point, key: Array | None) -> Evaluation:
        return problem.evaluate(x, key=key)

    def _batch_key(self, problem: Problem, steps: Array) -> Array | None:
        return None if problem.batch_size is None else jax.random.fold_in(self.key, steps)

    def memory(self, problem: Problem, x: Point) -> _Memory:
        zero = jnp.zeros((), x.dtype)
        return _Memory(x, x, self._inner(problem, x), zero, zero - jnp.inf, jnp.int32(0))

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        memory, steps = state.memory, state.steps + 1
        x, whole = memory.candidate, problem.batch_size is None
        found = self._evaluate(problem, x, self._batch_key(problem, steps))
        sound = found.value > -jnp.inf
        # A step out of the support is halved, and the optimiser does not hear of it.
        back = (x + memory.sound) / 2, memory.inner
        candidate, inner = choose(sound, self._update(problem, x, found, memory.inner, steps), back)
        if whole:
            better, point = found.value > state.value, x
        else:
            # The mean of the last ninth of the points, up to a window, sheds the batches' noise.
            share = jnp.maximum(9 / (9 + steps.astype(x.dtype)), 1 / _WINDOW)
            better, point = sound, state.x + share * (x - state.x)
        point, value = choose(better, (point, found.value), (state.x, state.value))

        window = memory.window + found.value / _WINDOW
        full = (steps + 1) % _WINDOW == 0
        gained = window > memory.best_window + tolerance
        stale = jnp.where(
            full & (window > -jnp.inf), jnp.where(gained, 0, memory.stale + 1), memory.stale
        )
        memory = _Memory(
            jnp.where(jnp.isfinite(candidate), candidate, x),
            jnp.where(sound, x, memory.sound),
            inner,
            jnp.where(full, 0, window),
            jnp.where(full & gained, window, memory.best_window),
            stale,
        )
        return State(
            point, value, steps, stale >= _PATIENCE, state.undefined | found.undefined, memory
        )


class Optax(_Unguarded):
    """Any optax optimiser, on the negative objective per unit of weight."""

    initial: Any
    update: Program
    searches: bool = eqx.field(static=True)  # it evaluates points of its own
    key: Array

    def __init__(self, optimiser: Any, x: Point, key: Array) -> None:
        import optax

        optimiser = optax.with_extra_args_support(optimiser)

        def plain(x: Point, value: Array, slope: Point, inner: Any, loss: Callable) -> Any:
            return optimiser.update(slope, inner, x, value=value, grad=slope, value_fn=loss)

        def looking_ahead(x: Point, value: Array, slope: Point, inner: Any, loss: Callable) -> Any:
            """The fit moves the fast parameters, and the slow ones go with the state."""
            state, slow = inner
            updates, state = optimiser.update(slope, state, optax.LookaheadParams(x, slow))
            return updates.fast, (state, slow + updates.slow)

        pair = optax.LookaheadParams(x, x)
        if _looks_ahead(optimiser, pair):
            update, initial = looking_ahead, (optimiser.init(pair), x)
        else:
            update, initial = plain, optimiser.init(x)
        # A weakly typed state would change its type in the first step, and so be compiled twice.
        self.initial = jax.tree.map(_strong, initial)
        calls = []

        def loss(point: Point) -> Array:
            calls.append(point.shape)
            return jnp.sin(point).sum()  # no derivative of it vanishes

        self.update = as_program(update, lambda f, *args: f(*args, loss), x, x[0], x, self.initial)
        self.searches, self.key = bool(calls), key

    def _inner(self, problem: Problem, x: Point) -> Any:
        return self.initial

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        weight, key = problem.weight, self._batch_key(problem, steps)
        if not self.searches:
            # Far from the optimum every row tells, and Adam would remember such slopes for long.
            weight = jnp.clip(jnp.abs(found.gradient).max(), weight, problem.space.summary.total)
        scale = -1 / weight

        def loss(point: Point) -> Array:
            return scale * problem.value(point, key)

        updates, inner = self.update(x, scale * found.value, scale * found.gradient, inner, loss)
        return x + updates, inner


def _looks_ahead(optimiser: Any, pair: Any) -> bool:
    """Whether this is ``optax.lookahead``, which needs its parameters in pairs."""
    import optax

    def is_its_state(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimiser.init, pair)
    except (AttributeError, TypeError, ValueError):
        return False
    if not is_its_state(state) and any(map(is_its_state, jax.tree.leaves(state, is_its_state))):
        raise ValueError(
            "optax.lookahead must be the outermost optimiser; put the chain inside it, as in "
            "optax.lookahead(optax.chain(...), 5, 0.5)"
        )
    return is_its_state(state)


def _strong(leaf: Any) -> Any:
    return (
        leaf
        if jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        else np.array(leaf)
    )


class StochasticEM(_Unguarded):
    """Online EM (Cappé and Moulines): the M-step of a running mean of the batches' E-steps."""

    key: Array

    def _evaluate(self, problem: Problem, x: Point, key: Array | None) -> Evaluation:
        return problem.evaluate(x, jnp.array(True), key)

    def _inner(self, problem: Problem, x: Point) -> Any:
        return problem.space.no_statistics(x)

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        space = problem.space
        gain = (1 + steps.astype(x.dtype) / 20) ** -0.6
        mean = jax.tree.map(lambda old, new: old + gain * (new - old), inner, found.statistics)
        push = gain / 2 * space.metric(x, mean) * found.gradient
        return space.em_point(x, mean, push), mean
