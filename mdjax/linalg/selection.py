"""A costly function on only the rows that need it, differentiable in every mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from mdjax._rules import largest, with_pullback

_CLASSES = 4


def map_selected(
    function: Callable[[PyTree, PyTree], Float[Array, " chunk"]],
    effort: Int[Array, " n"],
    shared: PyTree,
    rows: PyTree,
    chunk: Callable[[], int],
    dtype: Any,
) -> Float[Array, " n"]:
    """``function(shared, rows)`` on the rows of positive effort and zero elsewhere, in chunks.

    The cost follows the number of those rows. A chunk takes as long as its hardest row, so rows of
    like effort go together. ``chunk()`` gives its size, once the platform is known.
    """
    n = len(effort)
    count = largest(jnp.sum(effort > 0, dtype=jnp.int32))
    plan = count, lax.cond(count > 0, _positions, lambda effort: jnp.zeros(n, jnp.int32), effort)

    def over_chunks(body: Callable[..., PyTree], plan: tuple, rows: PyTree, start: Any) -> Any:
        size = chunk()
        order = jnp.pad(plan[1], (0, -n % size), constant_values=n)

        def visit(i: Array, result: PyTree) -> PyTree:
            index = lax.dynamic_slice_in_dim(order, i * size, size)
            # Spare places repeat the chunk's first row, and their results are dropped.
            source = jnp.where(index < n, index, index[0])
            taken = jax.tree.map(lambda x: jnp.take(x, source, axis=0, mode="clip"), rows)
            return body(index, taken, result)

        return lax.fori_loop(jnp.int32(0), -(-plan[0] // size), visit, start)

    def run(plan: tuple, shared: PyTree, rows: PyTree) -> Array:
        def body(index: Array, taken: PyTree, result: Array) -> Array:
            return result.at[index].set(function(shared, taken), mode="drop")

        return over_chunks(body, plan, rows, jnp.zeros(n, dtype))

    def pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> PyTree:
        plan, shared, rows = args

        def body(index: Array, taken: PyTree, totals: PyTree) -> PyTree:
            moving, still = eqx.partition((shared, taken), wanted[1:])
            _, pull = jax.vjp(lambda m: function(*eqx.combine(m, still)), moving)
            ((for_shared, for_rows),) = pull(jnp.take(cotangent, index, fill_value=0))
            return (
                jax.tree.map(jnp.add, totals[0], for_shared),
                jax.tree.map(lambda x, c: x.at[index].set(c, mode="drop"), totals[1], for_rows),
            )

        zeros = jax.tree.map(jnp.zeros_like, eqx.filter((shared, rows), wanted[1:]))
        return over_chunks(body, plan, rows, zeros)

    like = jax.ShapeDtypeStruct((n,), dtype)
    return with_pullback(run, pullback, like, plan, shared, rows)


def _positions(effort: Int[Array, " n"]) -> Int[Array, " n"]:
    """The indices of the selected rows, roughly in order of effort, and then ``n`` to fill up."""
    n, selected = len(effort), effort > 0
    least = jnp.min(effort, where=selected, initial=jnp.iinfo(effort.dtype).max)
    # Counting off a few classes is much quicker than sorting.
    classes = lax.div((effort - least) * _CLASSES, jnp.maximum(effort.max() - least, 0) + 1)
    member = selected & (classes == np.arange(_CLASSES, dtype=np.int32)[:, None])
    counts = jnp.cumsum(member.ravel(), dtype=jnp.int32).reshape(member.shape)
    place = jnp.where(selected, jnp.where(member, counts, 0).max(0) - 1, n)
    return jnp.full(n, n, jnp.int32).at[place].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
