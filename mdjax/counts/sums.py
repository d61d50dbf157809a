"""The integrals of many rows, on nodes that they share wherever they share a law.

The number of nodes is unknown when tracing. They are made and used a few at a time, once for the
value and again for the gradient, so memory does not grow with it.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from mdjax._arrays import dot, with_value
from mdjax._rules import with_pullback
from mdjax.counts import resolvent
from mdjax.counts.integrand import FAR, Mixing, Rows, log_peak, log_poisson, reach
from mdjax.counts.panels import Cells, next_nodes, survey
from mdjax.functional.law import Law
from mdjax.functional.moments import without_scale
from mdjax.functional.quantiles import AT
from mdjax.linalg.kernel import table_only
from mdjax.linalg.selection import map_selected
from mdjax.transforms import Transform

# The most rows that share nodes, and the most that have their own at a time.
_BLOCK, _FEW = 8192, 16
# A larger count is too narrow to share nodes.
_LARGE = 2.0**20
# The most panels of rows together, and of one alone.
_SHARED_PANELS, _OWN_PANELS = 2048, 64


def log_integrals(law: Law, count: Array, kind: Array, kinds: tuple[int, ...]) -> Array:
    """The log-probability that a count is at, above or at most ``count``, without the atom.

    Args:
        law: That of the mean.
        count: Whole numbers from zero.
        kind: For each count, an index into ``kinds``.
        kinds: Some of `AT`, `ABOVE` and `BELOW`.
    """
    transform, log_scale = without_scale(law.transforms[0])
    law = Law(law.alpha, law.atom, law.chains, (transform,))
    tail = jnp.array([k != AT for k in kinds])[kind]
    order = count + tail
    log_size = jnp.log(jnp.maximum(order, 1))
    centre = log_size if log_scale is None else log_size - log_scale
    shape = jnp.broadcast_shapes(centre.shape, law.batch_shape)
    if math.prod(shape) == 0:
        return jnp.zeros(shape, count.dtype)

    own = Law(jnp.zeros(1), law.atom, law.chains, law.transforms).batch_shape
    own = (1,) * (len(shape) - len(own)) + own
    axes = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    groups, p = math.prod(own), law.alpha.shape[-1]
    if transform is None and resolvent.pays(p, math.prod(shape) // groups):
        log_scale = jnp.zeros((), count.dtype) if log_scale is None else log_scale
        return resolvent.log_chances(law.alpha, law.chains[0], log_scale, count, kind, kinds)

    def by_row(x: Array, *core: int) -> Array:
        x = jnp.broadcast_to(x, (*shape, *core))
        return x.transpose(*axes, *range(len(shape), x.ndim)).reshape(groups, -1, *core)

    if jnp.broadcast_shapes(law.alpha.shape[:-1], own) == own:
        shares = jnp.ones(1, count.dtype)
    else:
        shares, law = law.alpha, eqx.tree_at(lambda x: x.alpha, law, jnp.zeros(p, count.dtype))
    rows = Rows(by_row(order), by_row(centre), by_row(kind), by_row(shares, shares.shape[-1]))

    def group(member: Law, rows: Rows) -> Array:
        starts = jnp.eye(p, dtype=count.dtype) if shares.ndim > 1 else member.alpha[None]
        return _in_blocks(Mixing(starts, member.chains[0], member.transforms[0], kinds), rows)

    at_once = int(np.clip(_BLOCK // rows.order.shape[1], 1, 4 * _FEW))
    result = over_members(group, law, own, rows, at_once)
    result = result.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes).tolist())
    return result + log_peak(order) + jnp.where(tail, log_size, 0)


def over_members(
    function: Callable[[Law, Any], Array], law: Law, shape: tuple[int, ...], xs: Any, at_once: int
) -> Array:
    """``function`` of each member of a batch of laws and its entry of ``xs``, along one axis."""

    def whole(node: Any) -> bool:
        return isinstance(node, Transform) and not node._batch_shape

    (chain,), count = law.chains, math.prod(shape)
    leaves, structure = jax.tree.flatten(law.transforms, whole)
    parts = [(law.alpha, 1), (chain.S, 2), (chain.exits, 2), *((leaf, 0) for leaf in leaves)]

    def flat(x: Any, core: int) -> Array | None:
        if not eqx.is_array(x) or x.ndim == core:
            return None
        tail = x.shape[x.ndim - core :]
        return jnp.broadcast_to(x, (*shape, *tail)).reshape(count, *tail)

    def member(entries: tuple) -> Array:
        pairs = zip(entries[0], parts, strict=True)
        alpha, S, exits, *rest = (x if entry is None else entry for entry, (x, _) in pairs)
        chains, atom = (type(chain)(S, exits, chain.kind),), jnp.zeros((), alpha.dtype)
        return function(Law(alpha, atom, chains, jax.tree.unflatten(structure, rest)), entries[1])

    return _mapped(member, ([flat(*part) for part in parts], xs), count, at_once)


def _mapped(function: Callable[[PyTree], Array], xs: PyTree, count: int, at_once: int) -> Array:
    """A map in even batches, so that the function is compiled once."""
    if count == 1:
        return function(jax.tree.map(lambda x: x[0], xs))[None]
    if count <= at_once:
        return jax.vmap(function)(xs)
    if at_once == 1:
        return lax.map(function, xs)
    result = lax.map(jax.vmap(function), _in_pieces(xs, count, at_once))
    return result.reshape(-1, *result.shape[2:])[:count]


def _in_pieces(xs: PyTree, count: int, most: int) -> PyTree:
    """The leading axis cut into equal pieces, the last filled up with its final entry."""
    pieces = -(-count // most)

    def cut(x: Array) -> Array:
        padding = [(0, -count % pieces)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(pieces, -1, *x.shape[1:])

    return jax.tree.map(cut, xs)


def _in_blocks(mixing: Mixing, rows: Rows) -> Array:
    count = len(rows.order)
    if count <= _FEW:
        return _each_alone(mixing, rows)
    if count <= _BLOCK:
        return _together(mixing, rows)
    return lax.map(partial(_together, mixing), _in_pieces(rows, count, _BLOCK)).ravel()[:count]


def _together(mixing: Mixing, rows: Rows) -> Array:
    """Shared nodes for the rows that they can serve, and their own for the others."""
    usual = (rows.order <= _LARGE) & (jnp.abs(rows.centre) < reach(rows.centre.dtype) / 2)
    stand_in = jnp.max(lax.stop_gradient(rows.centre), where=usual, initial=0)
    order, centre = jnp.where(usual, rows.order, 0), jnp.where(usual, rows.centre, stand_in)
    result, trusted = _integrate(mixing, rows._replace(order=order, centre=centre))
    trusted &= usual
    if table_only.value:
        return jnp.where(trusted, result, jnp.nan)
    effort = (~trusted).astype(jnp.int32)
    rest = map_selected(_each_alone, effort, mixing, rows, lambda: _FEW, order.dtype)
    return jnp.where(trusted, result, rest)


@jax.jit
def _each_alone(mixing: Mixing, rows: Rows) -> Array:
    def alone(row: Rows) -> Array:
        own = Mixing(dot(row.shares, mixing.starts)[None], mixing.chain, mixing.transform, kinds)
        row = row._replace(shares=jnp.ones(1, row.shares.dtype))
        return _integrate(own, jax.tree.map(lambda x: x[None], row))[0][0]

    kinds = mixing.kinds
    return _mapped(alone, rows, len(rows.order), _FEW)


@jax.jit
def _integrate(mixing: Mixing, rows: Rows) -> tuple[Array, Array]:
    """The logarithm of each row's integral, and whether it kept its digits."""
    fixed: tuple[Mixing, Rows] = jax.tree.map(lax.stop_gradient, (mixing, rows))
    marks = mixing.landmarks()
    cells = survey(*fixed, marks)
    needed, alone = cells.panels.sum(), len(rows.order) == 1
    # One row needs more only where its logarithm is so large that a coarser rule is as good.
    allowed = jnp.minimum(1, _OWN_PANELS / needed) if alone else needed <= _SHARED_PANELS
    plan = cells._replace(panels=cells.panels * allowed), marks

    def add(state: tuple[Array, Array], x: Array, weights: Array) -> tuple[Array, Array]:
        exponents, factors = _terms(fixed[1], *fixed[0].at_nodes(x, weights, marks))
        top = jnp.maximum(state[0], exponents.max(0))
        return top, state[1] * jnp.exp(state[0] - top) + _sum(fixed[1], exponents - top, factors)

    zero = jnp.zeros_like(fixed[1].centre)
    top, total = _over_nodes(add, plan[0], (zero - FAR, zero))
    trusted = total > jnp.finfo(total.dtype).tiny ** 0.5
    # The value is known, so a gradient never runs `_total`.
    total = with_value(with_pullback(_total, _pullback, zero, plan, top, mixing, rows), total)
    result = top + jnp.log(jnp.where(trusted, total, 1))
    missing = jnp.isnan(total + needed + rows.centre + mixing.starts.sum() + marks.sum())
    return jnp.where(missing, jnp.nan, jnp.where(trusted, result, -jnp.inf)), trusted


def _over_nodes(add: Callable[[Any, Array, Array], Any], cells: Cells, start: PyTree) -> PyTree:
    def step(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        nodes, weights, x = next_nodes(cells, state[0])
        return x, add(state[1], nodes, weights)

    end = cells.end
    return lax.while_loop(lambda state: state[0] < end, step, (cells.low.min(), start))[1]


def _terms(
    rows: Rows, u: Array, logs: Array
) -> tuple[Float[Array, "nodes rows"], Float[Array, "kinds starts nodes"]]:
    """The terms of the sums, as exponents by row and factors by start."""
    top = jnp.maximum(lax.stop_gradient(logs).max(1), -FAR)
    return log_poisson(rows, u) + rows.choose(top), jnp.exp(logs - top[:, None])


def _exp(exponents: Array) -> Array:
    # Rounding in a huge exponent can lift it above the largest.
    return jnp.exp(jnp.minimum(exponents, 10))


def _weighted(rows: Rows, kinds: int) -> Float[Array, "kinds_and_starts rows"]:
    own = rows.kind == jnp.arange(kinds)[:, None, None]
    return jnp.where(own, rows.shares.T, 0).reshape(-1, len(rows.kind))


def _sum(rows: Rows, exponents: Array, factors: Array) -> Array:
    sums = dot(factors.reshape(-1, len(exponents)), _exp(exponents))
    return reduce(jnp.add, _weighted(rows, len(factors)) * sums)


def _total(plan: tuple[Cells, Array], top: Array, mixing: Mixing, rows: Rows) -> Array:
    def add(total: Array, x: Array, weights: Array) -> Array:
        exponents, factors = _terms(rows, *mixing.at_nodes(x, weights, plan[1]))
        return total + _sum(rows, exponents - top, factors)

    return _over_nodes(add, plan[0], jnp.zeros_like(top))


def _pullback(args: PyTree, cotangent: Array, wanted: PyTree) -> PyTree:
    """The reverse pass of `_total`.

    The slope of a Poisson log-mass in the log mean is the count less the mean, and a mean is a
    node's factor times a row's. So two matrix products give every derivative.
    """
    (cells, marks), top, mixing, rows = args
    moving, still = eqx.partition(mixing, wanted[2])
    kinds, size = len(mixing.kinds), jnp.maximum(rows.order, 1)
    # Means are measured from a typical row's, so that neither factor leaves the floats.
    origin = lax.stop_gradient(rows.centre.mean())
    scales = size * jnp.exp(origin - rows.centre)
    weighted, by_shares = jax.vjp(lambda x: _weighted(rows._replace(shares=x), kinds), rows.shares)
    pulls = weighted * cotangent
    # XLA would fold the transpose into the product, which is then several times slower.
    by_row = jnp.concatenate([pulls, pulls * rows.order, pulls * scales])
    by_row = lax.optimization_barrier(by_row.T)

    def add(totals: PyTree, x: Array, weights: Array) -> PyTree:
        (u, logs), pull = jax.vjp(
            lambda m: eqx.combine(m, still).at_nodes(x, weights, marks), moving
        )
        exponents, factors = _terms(rows, u, logs)
        terms, factors = _exp(exponents - top), factors.reshape(-1, len(u))
        means = jnp.exp(jnp.minimum(u - origin, 2 * reach(u.dtype)))
        mass, count, mean = lax.optimization_barrier(dot(terms, by_row)).T.reshape(
            3, *factors.shape
        )
        slopes = jnp.sum(factors * (count - means * mean), 0), (factors * mass).reshape(logs.shape)
        sums = dot(jnp.concatenate([factors, factors * means]), terms)
        return jax.tree.map(jnp.add, totals, (pull(slopes)[0], sums))

    start = jax.tree.map(jnp.zeros_like, (moving, jnp.concatenate([pulls, pulls])))
    for_mixing, sums = _over_nodes(add, cells, start)
    mass, mean = jnp.split(sums, 2)
    for_centre = reduce(jnp.add, pulls * (scales * mean - rows.order * mass))
    for_rows = Rows(jnp.zeros_like(size), for_centre, rows.kind, by_shares(mass * cotangent)[0])
    return for_mixing, eqx.filter(for_rows, wanted[3])
