"""The quick way to a probability: a table of whole steps, and a polynomial for the rest.

Everything here is a sum of non-negative terms in plain arithmetic. It is therefore accurate
unless a time lies beyond the table or the result underflows, and both show as a tiny result.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from mdjax._arrays import dot, einsum, with_value
from mdjax.linalg import lookup
from mdjax.linalg.rules import largest
from mdjax.linalg.step import Step, powers, split

Clock = tuple[Array, Array | None]  # a stage's time and choice, for each row

# The most numbers in one table or one intermediate result.
_BUDGET = 1 << 21


def log_paths(
    alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The kernel's result for every row, and whether it can be trusted."""
    log_scale: Array | float = 0.0
    for branch, times in zip(steps, clocks, strict=True):
        for step, (time, choice) in zip(branch, times, strict=True):
            log_scale += step.log_size[0] if choice is None else lookup.take(step.log_size, choice)
            if step.series.shape[1] > 1:
                log_scale -= split(time, step.length)[1]

    if alpha.ndim == 1 and len(steps) == len(steps[0]) == 1:
        total = _from_start(alpha, steps[0][0], *clocks[0][0])
    else:
        product = alpha
        for branch, times in zip(steps, clocks, strict=True):
            vector = None
            for step, (time, choice) in zip(branch[::-1], times[::-1], strict=True):
                vector = _from_each_phase(step, time, choice, vector)
            assert vector is not None
            product = product * vector[:, : alpha.shape[-1]]
        total = dot(product, jnp.ones(alpha.shape[-1], alpha.dtype))  # quicker than a short sum
    trusted = total > jnp.finfo(total.dtype).tiny ** 0.45
    return jnp.log(jnp.where(trusted, total, 1)) + log_scale, trusted


def _entries(n: int, width: int, dtype: np.dtype) -> int:
    """Whole steps in a table of ``width`` numbers per step, to be read by ``n`` rows.

    It should cost less to build than to read, and rounding grows with every step in it.
    """
    most = min(_BUDGET // width, 1024 if jnp.finfo(dtype).bits == 64 else 128)
    return 1 << (max(min(max(n // 2, 256), most), 4).bit_length() - 1)


def _whole_steps(start: Array, matrix: Array, ends: Array, entries: int) -> Array:
    """``start E^k ends``, of shape ``(entries, rows of start, columns of ends)``."""
    inner = 1 << (entries.bit_length() // 2)
    near, stride = powers(matrix, inner)
    far = powers(stride, inner)[0][: entries // inner]
    table = einsum("fsi,kic->fksc", einsum("si,fij->fsj", start, far), dot(near, ends))
    return table.reshape(entries, len(start), -1)


def _locate(step: Step, time: Array, entries: int) -> tuple[Array, Array, Array]:
    whole, fraction = split(time, step.length)
    inside = whole < entries
    return jnp.where(inside, whole, 0).astype(jnp.int32), fraction, inside


def _from_start(alpha: Array, step: Step, time: Array, choice: Array | None) -> Array:
    """``alpha exp(S time) end``: one polynomial for each row, whatever the number of phases."""
    choices, terms, p, _ = step.series.shape
    entries = _entries(len(time), choices * terms, time.dtype)
    start = jnp.pad(alpha, (0, p - len(alpha)))[None]
    table = _whole_steps(start, step.matrix, step.series.reshape(-1, p).T, entries).reshape(
        -1, terms
    )
    index, fraction, inside = _locate(step, time, entries)
    index = index if choice is None else index * choices + choice
    return jnp.where(inside, lookup.polynomial(table, index, fraction), 0)


def _from_each_phase(step: Step, time: Array, choice: Array | None, vector: Array | None) -> Array:
    """``exp(S time) end vector``, where ``vector`` is what the later stages make of each row."""
    choices, terms, p, c = step.series.shape
    identity = jnp.eye(p, dtype=time.dtype)
    if terms == 1 and vector is None:
        entries = _entries(len(time), choices * p, time.dtype)
        table = _whole_steps(identity, step.matrix, step.series.reshape(-1, p).T, entries)
        index, _, inside = _locate(step, time, entries)
        index = index if choice is None else index * choices + choice
        rows = lookup.take(table.swapaxes(1, 2).reshape(-1, p), index)
        return jnp.where(inside[:, None], rows, 0)

    entries = _entries(len(time) // 16, p * p, time.dtype)
    index, fraction, inside = _locate(step, time, entries**2)

    def within_step(fraction: Array, choice: Array | None, vector: Array | None) -> Array:
        series = step.series.swapaxes(0, 1).reshape(terms, -1)
        ends = lookup.shared_polynomial(series, fraction).reshape(-1, choices, p, c)
        ends = ends[..., 0] if vector is None else jnp.sum(ends * vector[:, None, None, :c], -1)
        if choice is None:
            return ends[:, 0]
        return lax.select_n(
            jnp.broadcast_to(choice[:, None], ends[:, 0].shape), *ends.swapaxes(0, 1)
        )

    each = fraction, choice, vector
    width = max(terms, choices * p * c)
    if len(time) * width <= _BUDGET:
        moved = within_step(*each)
    else:
        parts = lax.map(jax.checkpoint(lambda part: within_step(*part)), lookup.blocks(each, width))
        moved = parts.reshape(-1, p)[: len(time)]
    moved = jnp.where(inside[:, None], moved, 0)
    table = _whole_steps(identity, step.matrix, identity, entries)
    moved = lookup.product(table, index & (entries - 1), moved)
    strides = lax.div(index, jnp.int32(entries))
    last = dot(table[-1], step.matrix), dot(lax.stop_gradient(table).sum(0), step.absorbed)
    far = jax.checkpoint(partial(_in_strides, entries))
    return lax.cond(largest(strides) > 0, far, lambda *args: args[-1], *last, strides, moved)


def _in_strides(entries: int, matrix: Array, absorbed: Array, count: Array, vector: Array) -> Array:
    """``matrix^count vector``, by a second table whose step is the whole length of the first."""
    # Rounding has grown over the first table. Restoring each row's sum keeps it from growing on.
    repair = jnp.where(absorbed < 0.5, (1 - absorbed) / matrix.sum(1), 1)
    matrix = with_value(matrix, matrix * lax.stop_gradient(repair)[:, None])
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lookup.product(_whole_steps(identity, matrix, identity, entries), count, vector)
