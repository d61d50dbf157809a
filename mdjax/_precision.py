"""A model that was made in float64 computes in float64, also where JAX is set to float32."""

import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from mdjax._sealed import of_tracers, sealed

Function = TypeVar("Function", bound=Callable[..., Any])


def make_precise(cls: type, always: bool = False) -> None:
    """Make a model's public methods `precise`. A model is known by its ``_for_float64``."""
    for name, value in list(vars(cls).items()):
        if inspect.isfunction(value) and not name.startswith("_"):
            setattr(cls, name, precise(value, always))


def precise(function: Function, always: bool = False) -> Function:
    """With x64 off, compute in float64 if some model among the arguments is in float64.

    Models come out in float64. Arrays come out in float32, or as NumPy arrays in float64 if they
    are out of its range. What depends on a tracer can only be float32. With ``always``, it
    computes in float64 whatever the arguments are.
    """

    def wide(args: tuple, keywords: dict[str, Any]) -> Any:
        args, keywords = jax.tree.map(_widened, (args, keywords), is_leaf=_is_model)
        return function(*args, **keywords)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if jax.config.jax_enable_x64 or not (always or _holds_double([*args, *keywords.values()])):  # type: ignore[attr-defined]
            return function(*args, **keywords)
        given = tuple(map(_in_order, args)), {k: _in_order(x) for k, x in keywords.items()}
        partial, xs = of_tracers(wide, *given)
        if xs:
            return _traced(partial, xs)
        with _untraced():
            with jax.enable_x64(True):
                result = partial()
            return jax.tree.map(_narrowed, result, is_leaf=_is_model)

    return cast(Function, call)


@contextmanager
def _untraced() -> Iterator[None]:
    """Compute at once, also inside ``jit`` or ``shard_map``."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        mesh = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, jax.sharding.AxisType.Auto))
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(mesh):
        yield


def _is_model(node: Any) -> bool:
    return hasattr(type(node), "_for_float64")


def _holds_double(node: Any) -> bool:
    if isinstance(node, list | tuple):
        # Plain numbers are data, and may be many.
        return any(_holds_double(x) for x in node if not isinstance(x, int | float))
    return _is_model(node) and any(
        isinstance(x, np.ndarray) and x.dtype == np.float64 for x in jax.tree.leaves(node)
    )


def _in_order(value: Any) -> Any:
    """JAX would sort the columns of a plain dict."""
    return OrderedDict(value) if type(value) is dict else value


def _is_single(x: Any) -> bool:
    return eqx.is_array(x) and x.dtype == np.float32


def _widened(node: Any) -> Any:
    """A model wholly in float64, or a JAX array in float64."""
    if not _is_model(node):
        return node.astype(float) if isinstance(node, jax.Array) and _is_single(node) else node
    if not any(map(_is_single, jax.tree.leaves(node))):
        return node
    model = type(node)._for_float64(node)

    def part(x: Any) -> Any:
        return x.astype(float) if _is_single(x) else _widened(x)

    return jax.tree.map(part, model, is_leaf=lambda x: x is not model and _is_model(x))


def _narrowed(node: Any) -> Any:
    """A part of a result, for a program in float32."""
    if _is_model(node):
        return jax.device_get(node)
    if not isinstance(node, jax.Array) or (dtype := _short(node.dtype)) == node.dtype:
        return node
    x = np.asarray(node)
    size = np.abs(x).max(initial=0, where=np.isfinite(x))
    if x.dtype.kind == "f":
        fits = size == 0 or float(np.finfo(dtype).tiny) <= size <= float(np.finfo(dtype).max)
    else:
        fits = size <= np.iinfo(dtype).max
    if not fits:
        return x
    if len(node.devices()) == 1:
        return jax.device_put(x.astype(dtype), node.sharding if node.committed else None)
    with jax.enable_x64(True):
        return node.astype(dtype)


def _short(dtype: Any) -> Any:
    return {"float64": np.dtype("float32"), "int64": np.dtype("int32")}.get(dtype.name, dtype)


def _rounded(x: Any) -> Any:
    if not eqx.is_array(x):
        return x
    if x.dtype == np.int64:
        x = jnp.clip(x, np.iinfo(np.int32).min, np.iinfo(np.int32).max)
    return jnp.asarray(x).astype(_short(x.dtype))


def _traced(function: Callable[..., PyTree], xs: list[Array]) -> PyTree:
    result = sealed(lambda *xs: jax.tree.map(_rounded, function(*xs)), xs, True)
    if not (traced := _model_arrays(result)):
        return result
    known = _unreached(lambda *xs: _model_arrays(function(*xs)), xs)
    better = {id(x): value for x, value in zip(traced, known, strict=True) if value is not None}
    return jax.tree.map(lambda x: better.get(id(x), x), result)


def _model_arrays(tree: PyTree) -> list[Array]:
    models = list(filter(_is_model, jax.tree.leaves(tree, is_leaf=_is_model)))
    return list(filter(eqx.is_array, jax.tree.leaves(models)))


def _unreached(function: Callable[..., list[Array]], xs: list[Array]) -> list[np.ndarray | None]:
    """In float64, those results that depend on no argument. A ``vmap`` shows which they are."""
    seen: list[Any] = []
    note = custom_vmap(lambda flag, results: flag)

    @note.def_vmap
    def record(size: int, mapped: list, flag: Array, results: list[Array]) -> tuple[Array, bool]:
        seen[:] = [None if m else x for m, x in zip(mapped[1], results, strict=True)]
        return flag, True

    probe = jax.vmap(lambda flag, xs: note(flag, function(*xs)))
    with jax.enable_x64(True), _untraced():
        probes = np.zeros(1), [np.zeros((1, *x.shape), x.dtype) for x in xs]
        # Tracing shows whether there are any, and compiles nothing.
        jax.eval_shape(probe, *probes)
        if any(x is not None for x in seen):
            probe(*probes)
    return jax.device_get(seen)
