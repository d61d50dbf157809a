"""A loop of a length unknown when tracing, differentiable in every mode."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mdjax._rules import largest, with_pullback

# States kept at a time in the reverse pass. Longer loops are replayed once per window.
_WINDOW = 32


def repeat(
    step: Callable[[PyTree, PyTree], PyTree],
    count: Array,
    state: PyTree,
    constants: PyTree,
    finish: Callable[[PyTree, PyTree], PyTree],
    extras: PyTree,
) -> PyTree:
    """``finish(state, extras)``, after ``state = step(state, constants)`` ``count`` times.

    The reverse pass runs the loop again, so a gradient that needs nothing but ``finish`` after
    the loop is spared the forward pass. The state and the result hold float arrays only, and
    neither function may close over tracers. Under ``vmap`` the loop runs to the largest count of
    the batch, so a step past the end must do no harm.
    """
    step, finish = jax.jit(step), jax.jit(finish)

    def run(count: Array, state: PyTree, constants: PyTree, extras: PyTree) -> PyTree:
        return finish(lax.fori_loop(0, count, lambda _, s: step(s, constants), state), extras)

    def pullback(args: PyTree, cotangent: PyTree, wanted: PyTree) -> PyTree:
        count, first, constants, extras = args
        size = jnp.int32(_WINDOW)
        windows = lax.div(jnp.maximum(count - 1, 0), size) + 1

        def record(i: Array, carry: PyTree) -> PyTree:
            state, saved = carry
            saved = jax.tree.map(
                lambda s, x: lax.dynamic_update_index_in_dim(s, x, lax.rem(i, size), 0),
                saved,
                state,
            )
            return step(state, constants), saved

        def window(done: Array, carry: PyTree) -> PyTree:
            saved, ending, total = carry
            begin = (windows - 1 - done) * size
            end = jnp.minimum(begin + size, count)
            last, saved = lax.fori_loop(jnp.int32(0), end, record, (first, saved))
            found = _pull(finish, last, extras, wanted[3], cotangent)
            for_state, for_extras = jax.tree.map(partial(lax.select, done == 0), found, ending)

            def back(i: Array, carry: PyTree) -> PyTree:
                slot = end - begin - 1 - i
                state = jax.tree.map(lambda s: lax.dynamic_index_in_dim(s, slot, 0, False), saved)
                for_state, extra = _pull(step, state, constants, wanted[2], carry[0])
                return for_state, jax.tree.map(jnp.add, carry[1], extra)

            for_state, total = lax.fori_loop(jnp.int32(0), end - begin, back, (for_state, total))
            return saved, (for_state, for_extras), total

        saved = jax.tree.map(lambda x: jnp.zeros((_WINDOW, *x.shape), x.dtype), first)
        moving = (first, eqx.filter(extras, wanted[3])), eqx.filter(constants, wanted[2])
        start = saved, *jax.tree.map(jnp.zeros_like, moving)
        _, (for_state, for_extras), total = lax.fori_loop(jnp.int32(0), windows, window, start)
        return eqx.filter(for_state, wanted[1]), total, for_extras

    like = jax.eval_shape(finish, state, extras)
    return with_pullback(run, pullback, like, largest(count), state, constants, extras)


def _pull(function: Callable, state: PyTree, rest: PyTree, wanted: PyTree, cotangent: Any) -> Any:
    """The cotangents of the state, and of the wanted parts of the other argument."""
    moving, still = eqx.partition(rest, wanted)
    return jax.vjp(lambda s, m: function(s, eqx.combine(m, still)), state, moving)[1](cotangent)
