"""Calling the library's functions from programs whose types its loops cannot carry.

Those are programs in float32 that hold a model in float64, and programs whose arrays have a mesh
in their type: over explicit axes, or inside ``shard_map``.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from mdjax._rules import varying, with_pullback


def is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def of_tracers(
    function: Callable[..., PyTree], *args: PyTree
) -> tuple[Callable[..., PyTree], list[Array]]:
    """The function with all but the tracers among its arguments filled in, and those tracers."""
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, x in enumerate(leaves) if is_tracer(x)]
    rest = [None if is_tracer(x) else x for x in leaves]

    def partial(*xs: Array) -> PyTree:
        given = dict(zip(places, xs, strict=True))
        return function(
            *jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(rest)])
        )

    return partial, [leaves[i] for i in places]


def on_any_mesh(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``function(*args)``, however the traced arguments are spread over devices."""
    partial, xs = of_tracers(function, *args)
    if any(varying(jax.typeof(x)) for x in xs):
        return sealed(partial, xs, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    return _partitioned(partial, xs)


def result_shapes(function: Callable[..., PyTree], xs: list[Array]) -> PyTree:
    """The result with shapes in place of arrays, as it would be on one device."""
    return eqx.filter_eval_shape(function, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs))


def sealed(function: Callable[..., PyTree], xs: list[Array], x64: bool) -> PyTree:
    """``function(*xs)`` as one primitive, in which x64 is set so and arrays are plain.

    ``jax.enable_x64`` alone would cover neither the reverse pass nor batching nor lowering. The
    arguments and the result must be of types that the caller's precision has.
    """
    with jax.enable_x64(x64):
        shapes, rest = eqx.partition(result_shapes(function, xs), _is_shape)

    def forward(xs: list[Array]) -> PyTree:
        return jax.tree.map(_pack, eqx.filter(function(*xs), eqx.is_array))

    def pullback(args: PyTree, cotangent: PyTree, wanted: PyTree) -> PyTree:
        moving, still = eqx.partition(args, wanted)
        return jax.vjp(lambda m: forward(*eqx.combine(m, still)), moving)[1](cotangent)

    def bind(*xs: Array) -> PyTree:
        # With every argument varying, JAX itself sums the gradients of those that are shared.
        axes = frozenset().union(*(varying(jax.typeof(x)) for x in xs))
        spread = [_vary(x, axes - varying(jax.typeof(x))) for x in xs]
        found = with_pullback(forward, pullback, like, spread, x64=x64)
        return jax.tree.map(_unpack, found, shapes)

    with jax.enable_x64(x64):
        like = jax.eval_shape(lambda tree: jax.tree.map(_pack, tree), shapes)
    return eqx.combine(_partitioned(bind, xs), rest)


def _partitioned(function: Callable[..., PyTree], xs: list[Array]) -> PyTree:
    """``function(*xs)``, with the compiler left to divide the work over any explicit axes."""
    types = [jax.typeof(x) for x in xs]
    split = [t for t in types if t.sharding.mesh.explicit_axes and any(t.sharding.spec)]
    if not split:
        return function(*xs)
    mesh, rest = split[0].sharding.mesh, []

    def arrays(*xs: Array) -> PyTree:
        found, other = eqx.partition(function(*xs), eqx.is_array)
        rest.append(other)
        return found

    def placed(result: Any) -> NamedSharding:
        """As an argument with the same rows is, or else whole on every device."""
        for t in split:
            shared = min(t.ndim, result.ndim)
            if t.shape[:shared] == result.shape[:shared]:
                return NamedSharding(mesh, PartitionSpec(*tuple(t.sharding.spec)[:shared]))
        return NamedSharding(mesh, PartitionSpec())

    with jax.sharding.use_abstract_mesh(mesh):
        places = jax.tree.map(placed, result_shapes(arrays, xs))
        found = jax.sharding.auto_axes(arrays, axes=mesh.explicit_axes, out_sharding=places)(*xs)
    return eqx.combine(found, rest[-1])


def _vary(x: Array, axes: frozenset) -> Array:
    return lax.pcast(x, tuple(sorted(axes, key=str)), to="varying") if axes else x


def _is_shape(x: Any) -> bool:
    return isinstance(x, jax.ShapeDtypeStruct)


def _pack(x: Array) -> Array:
    """Whole numbers and flags as the bits of floats, which are all that the primitive returns."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.asarray(x)
    whole = jnp.asarray(x, jnp.int32 if x.dtype == bool else None)
    return lax.bitcast_convert_type(whole, f"float{8 * whole.dtype.itemsize}")


def _unpack(x: Array, like: Any) -> Array:
    if jnp.issubdtype(like.dtype, jnp.floating):
        return x
    whole = jnp.int32 if like.dtype == bool else like.dtype
    return lax.bitcast_convert_type(lax.stop_gradient(x), whole).astype(like.dtype)
