"""A loop of a length unknown when tracing, differentiable in every mode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mdjax._rules import largest, with_pullback

# Notes kept at a time in the reverse pass. Longer loops are replayed once per window.
_WINDOW = 24


def repeat(
    step: Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree, PyTree]],
    back: Callable[[PyTree, PyTree], PyTree],
    count: Array,
    state: PyTree,
    aside: PyTree,
    constants: PyTree = (),
) -> tuple[PyTree, PyTree]:
    """``state, aside, note = step(state, aside, constants)``, ``count`` times.

    Only ``state`` has a derivative: ``back(note, cotangent)`` takes its cotangent back over one
    step. Both it and ``aside`` hold float arrays only, and neither function may close over
    tracers. Under ``vmap`` the loop runs to the largest count of the batch, so a step past the
    end must do no harm.
    """

    def run(count: Array, state: PyTree, aside: PyTree, constants: PyTree) -> PyTree:
        return lax.fori_loop(0, count, lambda _, s: step(s[0], s[1], constants)[:2], (state, aside))

    def pullback(args: PyTree, cotangent: PyTree, wanted: PyTree) -> PyTree:
        count, state, aside, constants = args

        def window(carry: PyTree) -> PyTree:
            end, notes, cotangent = carry

            # Slots count back from the end, and the earlier steps all fall on the last of them.
            def record(carry: PyTree) -> PyTree:
                left, now, notes = carry
                *now, note = step(now[0], now[1], constants)
                return (
                    left - 1,
                    tuple(now),
                    jax.tree.map(lambda s, x: _put(s, x, left), notes, note),
                )

            def undo(i: Array, cotangent: PyTree) -> PyTree:
                return back(jax.tree.map(lambda s: _get(s, i), notes), cotangent)

            start = end - 1, (state, aside), notes
            notes = lax.while_loop(lambda carry: carry[0] >= 0, record, start)[2]
            cotangent = lax.fori_loop(jnp.int32(0), jnp.minimum(end, _WINDOW), undo, cotangent)
            return end - _WINDOW, notes, cotangent

        note = jax.eval_shape(step, state, aside, constants)[2]
        notes = jax.tree.map(lambda x: jnp.zeros((_WINDOW + 1, *x.shape), x.dtype), note)
        found = lax.while_loop(lambda carry: carry[0] > 0, window, (count, notes, cotangent[0]))[2]
        flags = jax.tree.leaves(wanted[1])
        return [x for x, flag in zip(jax.tree.leaves(found), flags, strict=True) if flag]

    aside, constants = lax.stop_gradient((aside, constants))
    state, aside = with_pullback(
        run, pullback, (state, aside), largest(count), state, aside, constants
    )
    return state, lax.stop_gradient(aside)


def _put(notes: Array, note: Array, slot: Array) -> Array:
    return lax.dynamic_update_index_in_dim(notes, note, slot, 0, allow_negative_indices=False)


def _get(notes: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(notes, slot, 0, False, allow_negative_indices=False)
