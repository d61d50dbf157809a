"""The quick way to a probability: a table of whole steps, and a polynomial for the rest.

Everything here is a sum of non-negative terms in plain arithmetic. It is therefore accurate
unless a time lies beyond the table or the result underflows, and both show as a tiny result.
"""

import math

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
# Up to this many rows times phases, a table of polynomials costs more than it saves.
_SMALL = 10_000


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
        step, (time, choice) = steps[0][0], clocks[0][0]
        small = len(step.matrix) > 1 and len(time) * len(step.matrix) <= _SMALL
        total = (_from_start_in_strides if small else _from_start)(alpha, step, time, choice)
    else:
        factors = [] if alpha.ndim == 1 else [alpha]
        for branch, times in zip(steps, clocks, strict=True):
            vector = None
            for step, (time, choice) in zip(branch[::-1], times[::-1], strict=True):
                vector = _from_each_phase(step, time, choice, vector)
            assert vector is not None
            factors.append(vector[:, : alpha.shape[-1]])
        # A product with ones is quicker than a short sum.
        weights = alpha if alpha.ndim == 1 else jnp.ones(alpha.shape[-1], alpha.dtype)
        total = dot(math.prod(factors[1:], start=factors[0]), weights)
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
    strides = lax.div(index, jnp.int32(entries))

    def tabulate(matrix: Array) -> Array:
        """Transposed powers, because rows multiply the table from the left."""
        return _whole_steps(identity, matrix.T, identity, entries)

    near = tabulate(step.matrix)
    stride = _repaired(dot(near[-1].T, step.matrix), near, step)
    unused = jnp.broadcast_to(identity, near.shape)
    far = lax.cond(largest(strides) > 0, tabulate, lambda _: unused, stride)
    rows, width = (fraction, choice, vector, inside), max(terms, choices * p * c)
    indices = index & (entries - 1), strides
    return lookup.product((near, far), indices, _within_step, step.series, rows, width)


def _from_start_in_strides(alpha: Array, step: Step, time: Array, choice: Array | None) -> Array:
    """``alpha exp(S time) end`` by two short tables, which reach further than one long one."""
    choices, terms, p, _ = step.series.shape
    near_entries, far_entries = (64, 256) if jnp.finfo(time.dtype).bits == 64 else (16, 64)
    index, fraction, inside = _locate(step, time, near_entries * far_entries)
    near, stride = powers(step.matrix.T, near_entries)
    start = jnp.pad(alpha, (0, p - len(alpha)))[None]
    far = powers(_repaired(stride.T, near, step), far_entries, start)[0].swapaxes(1, 2)
    indices = index & (near_entries - 1), lax.div(index, jnp.int32(near_entries))
    rows, width = (fraction, choice, None, inside), max(terms, choices * p)
    return lookup.product((near, far), indices, _within_step, step.series, rows, width)[:, 0]


def _within_step(series: Array, rows: tuple) -> Float[Array, "p n"]:
    """``exp(S fraction) end vector``, but for the factor ``exp(-fraction)``."""
    fraction, choice, vector, inside = rows
    choices, terms, p, c = series.shape
    ends = lookup.shared_polynomial(jnp.moveaxis(series, 1, -1).reshape(-1, terms), fraction)
    ends = ends.reshape(choices, p, c, -1)
    ends = ends[:, :, 0] if vector is None else jnp.sum(ends * vector[:, :c].T, 2)
    if choice is not None:
        return jnp.where(inside, lax.select_n(jnp.broadcast_to(choice, ends[0].shape), *ends), 0)
    return jnp.where(inside, ends[0], 0)


def _repaired(stride: Array, near: Array, step: Step) -> Array:
    """The power that follows a table of transposed powers, with each row's sum restored.

    Rounding has grown over the first table, and this keeps it from growing on over the second.
    """
    absorbed = dot(step.absorbed, near.sum(0))
    repair = jnp.where(absorbed < 0.5, (1 - absorbed) / stride.sum(1), 1)
    return with_value(stride, stride * repair[:, None])
