"""The quick way to a probability: a table of whole steps, and a polynomial for the rest.

Everything here is a sum of non-negative terms in plain arithmetic. It is therefore accurate
unless a time lies beyond the table or the result underflows, and both show as a tiny result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from mdjax._arrays import dot, einsum
from mdjax.linalg.polynomial import lookup, monomials
from mdjax.linalg.step import Step, powers, split

Clock = tuple[Array, Array | None]  # a stage's time and choice, for each row


def log_paths(
    alpha: Array, steps: list[list[Step]], clocks: list[list[Clock]]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The kernel's result for every row, and whether it can be trusted."""
    shared = alpha.ndim == 1 and len(steps) == 1
    product = None if shared else alpha
    log_scale: Array | float = 0.0
    for branch, times in zip(steps, clocks, strict=True):
        vector = None
        for i in reversed(range(len(branch))):
            step, (time, choice) = branch[i], times[i]
            entered = alpha.shape[-1] if i == 0 else branch[i - 1].series.shape[-1]
            start = jnp.eye(entered, len(step.matrix), dtype=alpha.dtype)
            if shared and i == 0:
                rows = _from_table(dot(alpha[None], start), step, time, choice)
                vector = rows if vector is None else rows * vector
            elif vector is None:
                vector = _from_table(start, step, time, choice)
            else:
                vector = _apply(step, time, choice, vector)[:, :entered]
            log_scale += step.log_size[0 if choice is None else choice]
            if step.series.shape[1] > 1:
                log_scale -= split(time, step.length)[1]
        product = vector if product is None else product * vector
    assert product is not None
    total = product.sum(-1)
    trusted = total > jnp.finfo(total.dtype).tiny ** 0.45
    return jnp.log(jnp.where(trusted, total, 1)) + log_scale, trusted


def _entries(n: int, width: int, dtype: np.dtype) -> int:
    """Whole steps in the table, for ``n`` rows that each read ``width`` numbers from it.

    It must cost less to build than to read, and rounding grows with every step in it.
    """
    wanted = np.clip(n // 2, 256, 4096) if width <= 64 else np.clip(n // 4, 256, 1024)
    most = min((1 << 22) // width, 4096 if jnp.finfo(dtype).bits == 64 else 128)
    return 1 << (int(max(min(wanted, most), 4)).bit_length() - 1)


def _whole_steps(start: Array, step: Step, ends: Array, entries: int) -> Array:
    """``start E^k ends[a, m]``, indexed ``[a, k, m, start's row and end's column]``."""
    inner = 1 << (entries.bit_length() // 2)
    near, stride = powers(step.matrix, inner)
    far, _ = powers(stride, entries // inner)
    far = einsum("si,fij->fsj", start, far)
    table = einsum("fsi,aknic->afknsc", far, einsum("kij,anjc->aknic", near, ends))
    return table.reshape(len(ends), entries, ends.shape[1], -1)


def _locate(step: Step, time: Array, entries: int) -> tuple[Array, Array, Array]:
    whole, fraction = split(time, step.length)
    inside = whole < entries
    return jnp.where(inside, whole, 0).astype(jnp.int32), fraction, inside[:, None]


def _from_table(start: Array, step: Step, time: Array, choice: Array | None) -> Array:
    """``start exp(S time) end`` for shared starts and ends."""
    choices, terms, _, c = step.series.shape
    width = choices * terms * c * len(start)
    entries = _entries(len(time), width, time.dtype)
    table = _whole_steps(start, step, step.series, entries)
    index, fraction, inside = _locate(step, time, entries)
    if choice is not None:
        index += entries * choice
    return jnp.where(inside, lookup(table.reshape(-1, *table.shape[2:]), index, fraction), 0)


def _apply(step: Step, time: Array, choice: Array | None, vector: Array) -> Array:
    """``exp(S time) end vector``, with a vector of its own for each row."""
    choices, terms, p, _ = step.series.shape
    entries = _entries(len(time), p * p, time.dtype)
    identity = jnp.eye(p, dtype=time.dtype)
    table = _whole_steps(identity, step, identity[None, None], entries).reshape(entries, p, p)
    index, fraction, inside = _locate(step, time, entries)
    chosen = jax.nn.one_hot(0 * index if choice is None else choice, choices, dtype=time.dtype)

    @jax.checkpoint
    def row(args: tuple[Array, ...]) -> Array:
        index, fraction, chosen, vector = args
        moved = einsum("amic,ac->mi", step.series, chosen[:, None] * vector)
        moved = jnp.sum(monomials(fraction[None], np.arange(terms), terms)[:, None] * moved, 0)
        return jnp.sum(table[index] * moved, -1)

    rows = index, fraction, chosen, vector
    if len(time) * terms * p <= 1 << 21:
        return jnp.where(inside, jax.vmap(row)(rows), 0)
    return jnp.where(inside, lax.map(row, rows, batch_size=2048), 0)
