"""The one primitive behind every density and likelihood: shared matrices at many times."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mdjax._platform import setting
from mdjax._rules import largest
from mdjax.linalg import diagonal, layout, own, squaring
from mdjax.linalg.chain import BACKENDS, DIAGONAL, Chain, Stage
from mdjax.linalg.selection import map_selected
from mdjax.linalg.step import prepare
from mdjax.linalg.tables import panels, table

# Up to this many rows, a table would cost more than it saves. A caller for whom compiling counts
# for more than the call raises it.
few_rows = setting("few_rows", 64)

# Within `table_only(True)`, rows that the table cannot serve give NaN. That halves the time to
# compile, for a caller that is ready to try again without it.
table_only = setting("table_only", False)


def log_paths(
    alpha: Float[Array, "*batch p"], branches: Sequence[Sequence[Stage]]
) -> Float[Array, "*batch"]:
    """``log sum_i alpha_i prod_j (M_j1 M_j2 ...)_i``, for stages ``M_jk`` of branches ``j``.

    A branch is one run of a chain, and the branches share their first phase. The last stage of
    each has a single column. A chain may have more states than lead into it: it is then entered
    through its first ones. Batch axes broadcast, and all rows that share their matrices share
    the work on them. A negative or infinite time gives ``-inf``, and a NaN gives NaN.
    """
    stages = [stage for branch in branches for stage in branch]
    matrices = jnp.broadcast_shapes(
        *(x.shape[:-2] for stage in stages for x in (stage.chain.S, stage.chain.exits)),
        *(stage.ends.shape[:-3] for stage in stages),
    )
    shape = jnp.broadcast_shapes(
        matrices,
        alpha.shape[:-1],
        *(jnp.shape(x) for stage in stages for x in (stage.time, stage.choice) if x is not None),
    )
    if math.prod(shape) == 0:
        return jnp.zeros(shape, alpha.dtype)
    if len(stages) == 1 and diagonal.serves(alpha, stages[0]):
        return jnp.broadcast_to(diagonal.log_paths(alpha, stages[0]), shape)
    matrices = (1,) * (len(shape) - len(matrices)) + matrices
    outer = [axis for axis, size in enumerate(matrices) if size != 1]
    order = outer + [axis for axis in range(len(shape)) if axis not in outer]
    groups = (math.prod(matrices),) if outer else ()

    def arrange(x: Array, core: int, by_row: bool) -> Array:
        """Batch axes flattened to (matrices, rows), less those that do not apply."""
        tail = x.shape[x.ndim - core :]
        x = jnp.broadcast_to(x, (*(shape if by_row else matrices), *tail))
        x = x.transpose(*order, *range(len(shape), x.ndim))
        return x.reshape(*groups, *([-1] if by_row else []), *tail)

    def flatten(stage: Stage) -> Stage:
        chain, time, ends, choice = stage
        kind = BACKENDS[0] if chain.kind == DIAGONAL else chain.kind
        return Stage(
            Chain(arrange(chain.S, 2, False), arrange(chain.exits, 2, False), kind),
            arrange(time.astype(alpha.dtype), 0, True),
            arrange(ends, 3, False),
            None if choice is None else arrange(choice.astype(jnp.int32), 0, True),
        )

    own_start = jnp.broadcast_shapes(alpha.shape[:-1], matrices) != matrices
    flat = arrange(alpha, 1, own_start), [[flatten(s) for s in branch] for branch in branches]
    result = (_log_groups if outer else _log_rows)(*flat)
    return result.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())


@jax.jit
def _log_groups(alpha: Array, branches: list[list[Stage]]) -> Array:
    """Many sets of matrices, on the first axis."""
    if not own.serves(branches):
        return jax.vmap(_log_rows)(alpha, branches)
    result, trusted = own.log_paths(alpha, branches)
    effort, chunk = (~trusted).astype(jnp.int32), partial(layout.squared_rows, len(alpha), 512)
    rest = map_selected(_each_group, effort, None, (alpha, branches), chunk, alpha.dtype)
    return jnp.where(trusted, result, rest)


def _each_group(_: None, rows: tuple) -> Array:
    return jax.vmap(_log_rows)(*rows)[:, 0]


@jax.jit
def _log_rows(alpha: Array, branches: list[list[Stage]]) -> Array:
    """One set of matrices: the table for the rows that it can serve, squaring for the others."""
    times = [stage.time for branch in branches for stage in branch]
    usable = jnp.all(jnp.stack([(time >= 0) & (time < jnp.inf) for time in times]), 0)
    missing = jnp.any(jnp.stack([jnp.isnan(time) for time in times]), 0)
    missing |= jnp.isnan(table.row_sums(alpha))
    steps = [[prepare(stage.chain, stage.ends) for stage in branch] for branch in branches]
    clocks = [[(jnp.where(usable, s.time, 0), s.choice) for s in branch] for branch in branches]
    (n,) = usable.shape
    # A table is sized by the number of rows, which jax.export may leave open.
    if jax.export.is_symbolic_dim(n) or n <= (few_rows.value if len(branches) == 1 else 64):
        result = squaring.log_paths(alpha, steps, clocks)
    else:
        result, trusted = table.log_paths(alpha, steps, clocks)
        far = usable & ~trusted
        rest = jnp.full_like(result, jnp.nan)
        if not table_only.value:
            rest = lax.cond(largest(far) > 0, _beyond, lambda *_: rest, alpha, steps, clocks, far)
        result = jnp.where(trusted, result, rest)
    for branch in branches:
        for stage in branch:
            missing |= jnp.isnan(stage.chain.S.sum())
    return jnp.where(missing, jnp.nan, jnp.where(usable, result, -jnp.inf))


def _beyond(alpha: Array, steps: list, clocks: list, far: Array) -> Array:
    """The rows beyond the table: by panels if they are many, and what is left by squaring."""
    (n,), result = far.shape, jnp.zeros(far.shape, alpha.dtype)
    if 4 * (cost := panels.cost(alpha, steps)) <= n:
        many, unserved = largest(far.sum()) > 2 * cost, (result, jnp.zeros_like(far))
        arguments = alpha, steps, clocks, far
        result, served = lax.cond(many, panels.log_paths, lambda *_: unserved, *arguments)
        far &= ~served
    starts = (alpha, None) if alpha.ndim == 1 else (None, alpha)
    shared, rows = (starts[0], steps), (starts[1], clocks)
    chunk = partial(layout.squared_rows, n, alpha.shape[-1] ** min(len(steps), 2) * len(steps))
    effort = jnp.where(far, squaring.effort(steps, clocks), 0)
    return jnp.where(far, map_selected(_squaring, effort, shared, rows, chunk, alpha.dtype), result)


@jax.jit
def _squaring(shared: tuple, rows: tuple) -> Array:
    return squaring.log_paths(rows[0] if shared[0] is None else shared[0], shared[1], rows[1])
