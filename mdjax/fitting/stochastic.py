"""Algorithms whose objective may fall from step to step: optax optimisers and stochastic EM."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mdjax.fitting.loop import Algorithm, State, choose
from mdjax.fitting.problem import Evaluation, Problem
from mdjax.fitting.space import Point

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
    """Reports the best point that it met or, where batches make that a guess, the latest."""

    key: eqx.AbstractVar[Array]

    def _inner(self, problem: Problem, x: Point) -> Any:
        raise NotImplementedError

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        raise NotImplementedError

    def _evaluate(self, problem: Problem, x: Point, key: Array | None) -> Evaluation:
        return problem.evaluate(x, key=key)

    def memory(self, problem: Problem, x: Point) -> _Memory:
        zero = jnp.zeros((), x.dtype)
        return _Memory(x, x, self._inner(problem, x), zero, zero - jnp.inf, jnp.int32(0))

    def advance(self, problem: Problem, state: State, tolerance: Array) -> State:
        memory, steps = state.memory, state.steps + 1
        x, whole = memory.candidate, problem.batch_size is None
        found = self._evaluate(problem, x, None if whole else jax.random.fold_in(self.key, steps))
        sound = found.value > -jnp.inf
        # A step out of the support is halved, and the optimiser does not hear of it.
        back = (x + memory.sound) / 2, memory.inner
        candidate, inner = choose(sound, self._update(problem, x, found, memory.inner, steps), back)
        point, value = choose(
            found.value > state.value if whole else sound, (x, found.value), (state.x, state.value)
        )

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

    optimiser: Any = eqx.field(static=True)
    key: Array

    def _inner(self, problem: Problem, x: Point) -> Any:
        return self.optimiser.init(x)

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        import optax

        gradient = -found.gradient / problem.weight
        updates, inner = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            inner,
            x,
            value=-found.value / problem.weight,
            grad=gradient,
            value_fn=lambda point: -problem.value(point) / problem.weight,
        )
        return x + updates, inner


class StochasticEM(_Unguarded):
    """Online EM (Cappé and Moulines): the M-step of a running mean of the batches' E-steps."""

    key: Array

    def _evaluate(self, problem: Problem, x: Point, key: Array | None) -> Evaluation:
        return problem.evaluate(x, jnp.array(True), key)

    def _inner(self, problem: Problem, x: Point) -> Any:
        values = problem.space.values(x)
        return jax.tree.map(jnp.zeros_like, problem.space.statistics(values, values))

    def _update(
        self, problem: Problem, x: Point, found: Evaluation, inner: Any, steps: Array
    ) -> Any:
        space = problem.space
        gain = (1 + steps.astype(x.dtype) / 20) ** -0.6
        mean = jax.tree.map(lambda old, new: old + gain * (new - old), inner, found.statistics)
        push = gain / 2 * space.metric(x, mean) * found.gradient
        free = space.join({name: name not in space.counted for name in space.parameters})
        push /= jnp.maximum(1, 2 * jnp.max(jnp.abs(push) * free))
        return jnp.where(free, x + push, space.maximise(x, mean)), mean
