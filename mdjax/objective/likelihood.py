"""The log-likelihood of observations under a model."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PyTree

from mdjax._arrays import as_float, compiled, with_value
from mdjax.data import Observations, observe
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.linalg import layout
from mdjax.linalg.events import Events
from mdjax.linalg.kernel import table_only
from mdjax.linalg.layout import CHUNK
from mdjax.models.base.free_parameters import may_have_atom
from mdjax.models.base.model import AnyModel, Model, check_model, phases

# Rows evaluated at a time where each has parameters of its own, and may need dozens of matrices.
_OWN_CHUNK = CHUNK // 8


@takes_rows
def log_likelihood(model: Model, y: ArrayLike, **rows: Unpack[RowKeywords]) -> Float[Array, ""]:
    """``sum_i weights_i (log P(row i) - log P(Y > entry_i))``, fit for ``jit`` and any derivative.

    Args:
        model: A model without batch axes, or with the batch shape ``(n,)``: a member for each
            row. For a starred family the result is its composite log-likelihood.
        y: Shape ``(n,)``, or ``(n, d)`` for a multivariate model.
        covariates: Shape ``(n, h)``, for a regression model, with no intercept column.
        weights: Frequency weights, one per row.
        censored: True where the value is only known to exceed ``y``.
        upper: The value lies in ``(y, upper]``. Where ``upper == y`` it is exact.
        entry: The row was seen only because it exceeds ``entry``.
        offset: A known term of a regression's score.
        horizon: The row was seen only because it is at most ``horizon``.
        cause: For `CompetingRisks`. Without it, the likelihood is that of the times alone.
        subject: Joins rows into lives, as for `fit`. A batched model then has a member for each.

    Examples:
        >>> model = md.PH([1.0], [[-1.0]])
        >>> round(float(md.log_likelihood(model, [1.0, 50.0], censored=[False, True])), 9)
        -51.0
    """
    return _total(*matched(model, y, by_row=True, **rows))


def matched(
    model: AnyModel, y: Any, by_row: bool = False, **rows: Any
) -> tuple[AnyModel, Observations]:
    """Checked observations, and the model made ready for them."""
    check_model(model)
    shape, batch = getattr(y, "shape", ()), model._batch_shape
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise TypeError(
            f"y has the symbolic shape {shape}, but the likelihood needs a fixed number of rows. "
            "Export it for one, and fill up with rows of weight zero; or export model.log_prob"
        )
    by_row &= model._objective == "log-likelihood" and not model._support.ordered
    refusal = (
        f"the model has batch axes {batch}; {'give it one member for each row, ' * by_row}map over "
        "them with jax.vmap, or use model.log_prob(y), which broadcasts"
    )
    if len(batch) > by_row:
        raise ValueError(refusal)
    support = model._support
    data = observe(support, y, atom=may_have_atom(model), **rows)
    if batch not in ((), data.y.shape[:1]):
        raise ValueError(f"y has {len(data.y)} rows and {refusal}")
    return for_data(model, data), data


def for_data(model: AnyModel, data: Observations) -> AnyModel:
    return model if data.covariates is None else model._for_covariates(data.covariates.shape[1])


def row_terms(model: Model, data: Observations, unseen: Array | None = None) -> Float[Array, " n"]:
    """Each row's log-likelihood, before its weight.

    Where ``unseen`` holds, the value is the same, but truncation enters the gradient as the
    expected counts of the rows that it hid. That is what an E-step needs.
    """
    if data.design is not None:
        model = model._at(data.design)
    if data.cause is None:
        terms = model._log_terms(data.events, None)
    else:
        terms = model._log_causes(data.events, data.cause)
    if data.entry is None:
        return terms
    window = Events(data.entry, jnp.ones(data.entry.shape, bool), data.horizon)
    seen = jnp.where(terms == -jnp.inf, 0, model._log_terms(window, None))
    if unseen is None:
        return terms - seen
    limit = np.log(jnp.finfo(seen.dtype).max) / 4
    odds = sum(
        real * jnp.exp(jnp.minimum(model._log_terms(box, None) - lax.stop_gradient(seen), limit))
        for box, real in _hidden(data.entry, data.horizon)
    )
    return terms + jnp.where(unseen, with_value(odds, -seen), -seen)


def _hidden(entry: Array, horizon: Array | None) -> Iterator[tuple[Events, Any]]:
    """Disjoint events that cover the hidden rows, and the rows for which each one counts.

    Variable ``j`` is the first to lie outside its window: below it, or else above.
    """
    yes = jnp.ones(entry.shape, bool)
    if entry.ndim == 1:
        yield Events(None, upper=entry), 1
        if horizon is not None:
            yield Events(horizon, yes), horizon < jnp.inf
        return
    index, lowest = np.arange(entry.shape[1]), -jnp.finfo(entry.dtype).max
    for j in index:
        low = jnp.where(index < j, entry, -jnp.inf)
        high = jnp.where(index < j, jnp.inf if horizon is None else horizon, jnp.inf)
        yield Events(low, yes, jnp.where(index == j, jnp.maximum(entry, lowest), high)), 1
        if horizon is not None:
            real = horizon[:, j] < jnp.inf
            yield Events(jnp.where((index == j) & real[:, None], horizon, low), yes, high), real


def weighted_sum(model: Model, data: Observations, unseen: Array | None = None) -> Array:
    if model._support.ordered:
        return model._log_total(data.events, data.weights > 0)
    terms = row_terms(model, data, unseen)
    return jnp.sum(data.weights * jnp.where((data.weights == 0) & ~jnp.isfinite(terms), 0, terms))


def chunk_rows(model: Model, data: Observations) -> int:
    """The most rows to evaluate at a time, which bounds the memory whatever their number."""
    sizes = phases(model)
    # One chain from one start has a single polynomial for each row, and others have vectors.
    plain = len(sizes) == 1 and not any(layer._sets_start for layer in model._layers())
    plain &= data.horizon is None
    vectors = 0 if plain and data.upper is None else sum(sizes) * (1 + (data.upper is not None))
    width = (18 + 12 * vectors) * (1 if data.cause is None else model._passes(1))
    width += 0 if data.changes is None else 12 * data.changes.shape[1]
    return layout.chunk_rows(width * (1 + (data.entry is not None)))


def over_chunks(
    function: Callable[[Observations], PyTree], data: Observations, size: int, rows: Any
) -> PyTree:
    """The sum of ``function`` over the first ``rows`` rows, taken ``size`` at a time."""
    n = len(data.y)
    if n <= size:
        return function(data)
    function = jax.jit(function)

    def piece(i: Any) -> Observations:
        # The last chunk reaches back to be full; the rows that it repeats get no weight.
        start = jnp.minimum(i * size, n - size)
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), data)
        return part._replace(
            weights=jnp.where(start + jnp.arange(size) < i * size, 0, part.weights)
        )

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: function(piece(0))))
    return lax.fori_loop(
        0, -(-rows // size), lambda i, total: jax.tree.map(jnp.add, total, function(piece(i))), zero
    )


def as_arrays(data: Observations) -> Observations:
    return jax.tree.map(lambda x: jnp.asarray(x) if x.dtype == bool else as_float(x), data)


@compiled
def _total(model: Model, data: Observations) -> Array:
    data = as_arrays(data)
    if model._batch_shape:
        return _sum_by_row(model, data)
    if len(data.y) <= CHUNK or model._support.ordered:
        return weighted_sum(model, data)
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    whole, static = eqx.partition(rest, eqx.is_array)
    return _one_pass(static, whole, arrays, data)


def _sum_by_row(model: Model, data: Observations) -> Array:
    """The sum where each row has its own member of the model."""
    n = len(data.y)
    # The arrays with an entry for each row are known by their length, if no other axis has it.
    if n <= _OWN_CHUNK or any(n in x.shape[1:] for x in jax.tree.leaves(data)):
        return weighted_sum(model, data)
    own, shared = eqx.partition(model, lambda x: eqx.is_array(x) and x.shape[:1] == (n,))
    count = -(-n // _OWN_CHUNK)
    index = jnp.arange(count * -(-n // count)).reshape(count, -1)
    own, data = jax.tree.map(lambda x: x[jnp.minimum(index, n - 1)], (own, data))
    data = data._replace(weights=jnp.where(index < n, data.weights, 0))
    part = jax.checkpoint(lambda chunk: weighted_sum(eqx.combine(chunk[0], shared), chunk[1]))
    return lax.map(part, (own, data)).sum()


def _sum_in_chunks(rest: Model, arrays: Model, data: Observations, slope: bool = False) -> PyTree:
    """The sum, or with ``slope`` also its gradient, in even chunks that suit the platform."""
    lean, number = table_only.value, jax.ShapeDtypeStruct((), data.weights.dtype)

    def total(rest: Model, arrays: Model, data: Observations) -> PyTree:
        def part(arrays: Model, chunk: Observations) -> Array:
            return weighted_sum(eqx.combine(arrays, rest), chunk)

        n, most = len(data.y), chunk_rows(eqx.combine(arrays, rest), data)
        function = jax.value_and_grad(part) if slope else jax.checkpoint(part)
        with table_only(lean):
            return over_chunks(partial(function, arrays), data, -(-n // -(-n // most)), n)

    return layout.when_lowered(total, (number, arrays) if slope else number, rest, arrays, data)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one_pass(static: Model, whole: Model, arrays: Model, data: Observations) -> Array:
    """The sum over many chunks. Its gradient is gathered on the way, in one pass over the rows."""
    return _sum_in_chunks(eqx.combine(static, whole), arrays, data)


@partial(_one_pass.defjvp, symbolic_zeros=True)
def _one_pass_jvp(static: Model, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    whole, arrays, data = primals
    rest = eqx.combine(static, whole)

    def dense(tree: PyTree) -> PyTree:
        def fill(t: Any) -> Any:
            return np.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t

        return jax.tree.map(fill, tree)

    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[2])):
        return jax.jvp(partial(_sum_in_chunks, rest), (arrays, data), dense(tangents[1:]))
    value, gradient = _sum_in_chunks(rest, arrays, data, slope=True)
    products = jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, dense(tangents[1]))
    return value, jax.tree.reduce(jnp.add, products)
