"""Functions with a hand-written reverse pass that still have every derivative.

``jax.custom_vjp`` gives up forward mode, and ``lax.while_loop`` has no reverse mode. Here a
function and its pullback are bound as one primitive. Both may hold while loops, because only
forward mode is ever applied to them: second derivatives are symmetric, so the reverse pass of a
reverse pass is its forward derivative, and by induction any nesting of the modes is covered.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from mdjax._platform import lowering_for

Arrays = Sequence[Any]
Positions = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Pair:
    """A function of a list of arrays, and the cotangents of its arguments at some positions."""

    forward: Callable[[Arrays], Arrays]
    backward: Callable[[Arrays, Arrays, Positions], Arrays]
    outputs: tuple[jax.core.ShapedArray, ...]
    x64: bool

    def __repr__(self) -> str:
        return "pair"


def with_pullback(
    function: Callable[..., PyTree],
    pullback: Callable[..., PyTree],
    like: PyTree,
    *args: PyTree,
    x64: bool | None = None,
) -> PyTree:
    """``function(*args)``, differentiated in reverse by ``pullback``.

    Args:
        function: Returns float arrays shaped as ``like``. It must not close over tracers.
        pullback: ``pullback(args, cotangent, wanted)``. ``wanted`` has the structure of ``args``
            with a flag at each leaf. Returns the cotangents of the flagged leaves, in order.
        like: A tree of arrays, or of shapes with dtypes, that stands for the result.
        *args: Trees of arrays.
        x64: The setting that both are run under; by default the present one.
    """
    leaves, structure = jax.tree.flatten(args)
    results, result_structure = jax.tree.flatten(like)

    def forward(xs: Arrays) -> Arrays:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, xs)))

    def backward(xs: Arrays, cotangents: Arrays, positions: Positions) -> Arrays:
        wanted = jax.tree.unflatten(structure, [i in positions for i in range(len(xs))])
        cotangent = jax.tree.unflatten(result_structure, cotangents)
        return jax.tree.leaves(pullback(jax.tree.unflatten(structure, xs), cotangent, wanted))

    x64 = jax.config.jax_enable_x64 if x64 is None else x64  # type: ignore[attr-defined]
    pair = _Pair(forward, backward, _shapes(results), x64)
    return jax.tree.unflatten(result_structure, _pair_p.bind(*map(jnp.asarray, leaves), pair=pair))


def _shapes(xs: Arrays) -> tuple[jax.core.ShapedArray, ...]:
    return tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in xs)


def _derivative(
    function: Callable[[Arrays], Arrays], xs: Arrays, positions: Positions, tangents: Arrays
) -> Arrays:
    def partial(*moved: Array) -> Arrays:
        given = dict(zip(positions, moved, strict=True))
        return function([given.get(i, x) for i, x in enumerate(xs)])

    return jax.jvp(partial, tuple(xs[i] for i in positions), tuple(tangents))[1]


def _curvature(
    pair: _Pair, xs: Arrays, cotangents: Arrays, along: Positions, tangents: Arrays, at: Positions
) -> list[Array]:
    """Rows ``at`` of the Hessian of ``<cotangents, forward(xs)>`` times ``tangents``."""
    if not at:
        return []
    return list(_derivative(lambda ys: pair.backward(ys, cotangents, at), xs, along, tangents))


def _split(positions: Positions, n: int) -> tuple[Positions, Positions]:
    return tuple(i for i in positions if i < n), tuple(i - n for i in positions if i >= n)


def _tangent_pair(pair: _Pair, n: int, moved: Positions) -> _Pair:
    """The map from ``n`` arguments and the tangents of the ``moved`` ones to the result's."""

    def forward(xs: Arrays) -> Arrays:
        return _derivative(pair.forward, xs[:n], moved, xs[n:])

    def backward(xs: Arrays, cotangents: Arrays, positions: Positions) -> Arrays:
        primal, linear = _split(positions, n)
        result = _curvature(pair, xs[:n], cotangents, moved, xs[n:], primal)
        if linear:
            result += pair.backward(xs[:n], cotangents, tuple(moved[i] for i in linear))
        return result

    return _Pair(forward, backward, pair.outputs, pair.x64)


def _cotangent_pair(pair: _Pair, args: Arrays, wanted: Positions) -> _Pair:
    """The map from the arguments and the result's cotangents to those of the ``wanted`` ones."""
    n = len(args)

    def forward(xs: Arrays) -> Arrays:
        return pair.backward(xs[:n], xs[n:], wanted)

    def backward(xs: Arrays, tangents: Arrays, positions: Positions) -> Arrays:
        primal, linear = _split(positions, n)
        result = _curvature(pair, xs[:n], xs[n:], wanted, tangents, primal)
        if linear:
            pushed = _derivative(pair.forward, xs[:n], wanted, tangents)
            result += [pushed[i] for i in linear]
        return result

    return _Pair(forward, backward, _shapes([args[i] for i in wanted]), pair.x64)


def _jvp(primals: Arrays, tangents: Arrays, *, pair: _Pair) -> tuple[Arrays, Arrays]:
    moved = tuple(
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    )
    results = _pair_p.bind(*primals, pair=pair)
    if not moved:
        return results, [jnp.zeros_like(result) for result in results]
    derivative = _tangent_pair(pair, len(primals), moved)
    return results, _pair_p.bind(*primals, *(tangents[i] for i in moved), pair=derivative)


def _transpose(cotangents: Arrays, *args: Any, pair: _Pair) -> Arrays:
    wanted = tuple(i for i, x in enumerate(args) if ad.is_undefined_primal(x))
    # The function is linear in the unknown arguments, so any value will do for them.
    known = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if i in wanted else x for i, x in enumerate(args)
    ]
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = _pair_p.bind(*known, *cotangents, pair=_cotangent_pair(pair, known, wanted))
    found = dict(zip(wanted, pulled, strict=True))
    return [found.get(i) for i in range(len(args))]


def _batch(args: Arrays, axes: Sequence[int | None], *, pair: _Pair) -> tuple[Arrays, list[int]]:
    args = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
    mapped = [None if axis is None else 0 for axis in axes]
    size = args[mapped.index(0)].shape[0]

    def forward(xs: Arrays) -> Arrays:
        return jax.vmap(pair.forward, (mapped,))(list(xs))

    def backward(xs: Arrays, cotangents: Arrays, positions: Positions) -> Arrays:
        pull = jax.vmap(lambda ys, cs: pair.backward(ys, cs, positions), (mapped, 0))
        pulled = zip(positions, pull(list(xs), list(cotangents)), strict=True)
        return [c.sum(0) if mapped[i] is None else c for i, c in pulled]

    outputs = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in pair.outputs)
    return _pair_p.bind(*args, pair=_Pair(forward, backward, outputs, pair.x64)), [0] * len(outputs)


def _evaluate(*args: Any, pair: _Pair) -> Arrays:
    with jax.enable_x64(pair.x64):
        return pair.forward(args)


def varying(kind: Any) -> frozenset:
    """The axes of a ``shard_map`` along which arrays of this type differ."""
    return frozenset(kind.manual_axis_type.varying)


def _result_types(*args: Any, pair: _Pair) -> Arrays:
    if (like := next(filter(varying, args), None)) is None:
        return pair.outputs
    whole = like.sharding.update(spec=PartitionSpec())
    return [
        like.update(shape=x.shape, dtype=x.dtype, weak_type=False, sharding=whole)
        for x in pair.outputs
    ]


def _lower(context: Any, *args: Any, pair: _Pair) -> Arrays:
    if any(map(varying, context.avals_in)):
        # Each device runs the function by itself, so its loops need not know what varies.
        context = replace(context, avals_in=_shapes(context.avals_in), avals_out=pair.outputs)
    with jax.enable_x64(pair.x64), lowering_for(context.module_context.platforms):
        return mlir.lower_fun(_evaluate, multiple_results=True)(context, *args, pair=pair)


_pair_p = Primitive("mdjax_pair")
_pair_p.multiple_results = True
_pair_p.def_impl(_evaluate)
_pair_p.def_abstract_eval(_result_types)
mlir.register_lowering(_pair_p, _lower)
ad.primitive_jvps[_pair_p] = _jvp
ad.primitive_transposes[_pair_p] = _transpose
batching.primitive_batchers[_pair_p] = _batch


def largest(count: Array) -> Array:
    """The largest entry of an integer array, taken over the axes of any ``vmap`` as well.

    A loop whose length is shared by a whole batch stays a plain loop under ``vmap``.
    """
    return _largest_p.bind(jnp.max(jnp.asarray(count, jnp.int32), initial=0))


_largest_p = Primitive("mdjax_largest")
_largest_p.def_impl(lambda count: count)
_largest_p.def_abstract_eval(lambda count: count)
mlir.register_lowering(_largest_p, lambda context, count: [count])
ad.primitive_jvps[_largest_p] = lambda primals, tangents: (
    largest(*primals),
    np.zeros((), jax.dtypes.float0),
)
batching.primitive_batchers[_largest_p] = lambda args, axes: (largest(*args), None)
