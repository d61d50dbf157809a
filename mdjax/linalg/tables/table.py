"""The quick way to a probability: a table of whole steps, and a polynomial for the rest.

Everything here is a sum of non-negative terms in plain arithmetic. It is therefore accurate
unless a time lies beyond the table or the result underflows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from mdjax._arrays import dot, with_value
from mdjax._rules import largest
from mdjax.linalg.layout import by_platform
from mdjax.linalg.step import Clock, Step, powers, split
from mdjax.linalg.tables import lookup

Read = tuple[Array, Bool[Array, " n"]]  # what each row read, and whether it lay within the table

# The most numbers in one table.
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
        total, inside = _from_start(alpha, steps[0][0], *clocks[0][0])
    else:
        total, inside = _by_branches(alpha, steps, clocks)
    trusted = inside & (total > jnp.finfo(total.dtype).tiny ** 0.45)
    return jnp.log(jnp.where(trusted, total, 1)) + log_scale, trusted


def _from_start(alpha: Array, step: Step, time: Array, choice: Array | None) -> Read:
    """``alpha exp(S time) end``: one polynomial for each row, whatever the number of phases."""
    choices, terms, p, _ = step.series.shape
    entries = _entries(len(time), choices * terms, time.dtype)
    start = jnp.pad(alpha, (0, p - len(alpha)))[None]
    table = _whole_steps(start, step.matrix, step.series.reshape(-1, p).T, entries)
    index, fraction, inside = _locate(step, time, entries)
    index = index if choice is None else index * choices + choice
    return lookup.polynomial(table.reshape(-1, terms), index, fraction), inside


def _by_branches(alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]]) -> Read:
    """Each branch from each first phase, working back from its last stage."""
    p, inside = alpha.shape[-1], jnp.array(True)
    factors = [] if alpha.ndim == 1 else [alpha]
    for branch, times in zip(steps, clocks, strict=True):
        vector = None
        for step, (time, choice) in zip(branch[::-1], times[::-1], strict=True):
            vector, within = _from_each_phase(step, time, choice, vector)
            inside &= within
        assert vector is not None
        factors.append(vector[:, :p])
    product = math.prod(factors[1:], start=factors[0])
    return dot(product, alpha) if alpha.ndim == 1 else row_sums(product), inside


def row_sums(x: Float[Array, "*n p"]) -> Float[Array, "*n"]:
    """A product with ones is quicker than a short sum."""
    return dot(x, jnp.ones(x.shape[-1], x.dtype))


def _from_each_phase(step: Step, time: Array, choice: Array | None, vector: Array | None) -> Read:
    """``exp(S time) end vector``, where ``vector`` is what the later stages make of each row."""
    choices, terms, p, c = step.series.shape
    identity = jnp.eye(p, dtype=time.dtype)
    if terms == 1 and vector is None:
        entries = _entries(len(time) // 2, choices * p, time.dtype)
        table = _whole_steps(identity, step.matrix, step.series.reshape(-1, p).T, entries)
        index, _, inside = _locate(step, time, entries)
        index = index if choice is None else index * choices + choice
        return lookup.entry(table.swapaxes(1, 2).reshape(-1, p), index), inside

    entries = _entries(len(time) // 128, p * p, time.dtype)
    index, fraction, inside = _locate(step, time, entries**2)
    strides = lax.div(index, jnp.int32(entries))

    def tabulate(matrix: Array) -> Array:
        """Transposed powers, because rows multiply the table from the left."""
        return _whole_steps(identity, matrix.T, identity, entries)

    near = tabulate(step.matrix)
    stride = _repaired(dot(near[-1].T, step.matrix), near, step)

    def if_used(accelerated: bool, stride: Array, used: Array) -> Array:
        unused = jnp.broadcast_to(identity, near.shape)
        return (
            tabulate(stride) if accelerated else lax.cond(used, tabulate, lambda _: unused, stride)
        )

    far = by_platform(if_used, stride, largest(strides) > 0)
    levels = (near, index & (entries - 1)), (far, strides)
    rows, width = (fraction, choice, vector), max(terms, choices * p * c)
    return lookup.product(*levels, _within_step, step.series, rows, width), inside


def _within_step(series: Array, rows: tuple) -> Float[Array, "p n"]:
    """``exp(S fraction) end vector``, but for the factor ``exp(-fraction)``."""
    fraction, choice, vector = rows
    choices, terms, p, c = series.shape
    ends = lookup.shared_polynomial(jnp.moveaxis(series, 1, -1).reshape(-1, terms), fraction)
    ends = ends.reshape(choices, p, c, -1)
    ends = ends[:, :, 0] if vector is None else jnp.sum(ends * vector[:, :c].T, 2)
    if choice is None:
        return ends[0]
    return lax.select_n(jnp.broadcast_to(choice, ends[0].shape), *ends)


def _entries(wanted: int, width: int, dtype: np.dtype) -> int:
    """Whole steps in a table of ``width`` numbers per step. Rounding grows with every one."""
    most = min(_BUDGET // width, 1024 if jnp.finfo(dtype).bits == 64 else 128)
    return 1 << (max(min(max(wanted, 256), most), 4).bit_length() - 1)


def _whole_steps(start: Array, matrix: Array, ends: Array, entries: int) -> Array:
    """``start E^k ends``, of shape ``(entries, rows of start, columns of ends)``."""
    inner = 1 << (entries.bit_length() // 2)
    near, stride = powers(matrix, inner)
    far = powers(stride, entries // inner, start)[0]
    # One plain product of matrices, so that a table from a single start needs no transposing.
    p = len(matrix)
    table = dot(far.reshape(-1, p), dot(near.swapaxes(0, 1).reshape(-1, p), ends).reshape(p, -1))
    return (
        table.reshape(len(far), len(start), inner, -1)
        .swapaxes(1, 2)
        .reshape(entries, len(start), -1)
    )


def _locate(step: Step, time: Array, entries: int) -> tuple[Array, Array, Array]:
    whole, fraction = split(time, step.length)
    inside = whole < entries
    return jnp.where(inside, whole, 0).astype(jnp.int32), fraction, inside


def _repaired(stride: Array, near: Array, step: Step) -> Array:
    """The power that follows a table of transposed powers, with each row's sum restored.

    Rounding has grown over the first table, and this keeps it from growing on over the second.
    """
    absorbed = dot(step.absorbed, near.sum(0))
    repair = jnp.where(absorbed < 0.5, (1 - absorbed) / stride.sum(1), 1)
    return with_value(stride, stride * repair[:, None])
