"""Small array helpers that every layer uses."""

import dataclasses
import functools
import reprlib
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._containers import as_array, as_floats
from mdjax._precision import Function, precise
from mdjax._programs.calls import Calls

ENABLE_X64 = 'first call jax.config.update("jax_enable_x64", True)'

Module = TypeVar("Module", bound=eqx.Module)


def plain_methods(self: eqx.Module, name: str) -> Any:
    """A ``__getattribute__`` under which public methods can go straight into ``jax.jit``.

    Equinox would make each a pytree, which ``jax.jit`` refuses because it cannot be hashed.
    """
    return (eqx.Module if name.startswith("_") else object).__getattribute__(self, name)


def made_public(names: dict[str, Any]) -> None:
    """Let the classes in a module's ``__all__`` report that module as their own."""
    for name in names["__all__"]:
        if isinstance(names[name], type):
            names[name].__module__ = names["__name__"]


def compiled(function: Function, manner: str = "tiered") -> Function:
    """Make a function or method one program, so that calls outside ``jit`` are quick.

    It is `precise`, and takes arguments that are spread over devices in any way. Its first calls
    may run in NumPy, and it is kept on disk: see `Program`.
    """
    calls = Calls(function, manner)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        return calls(*args, **keywords)

    call.calls = calls  # type: ignore[attr-defined]
    return precise(cast(Function, call))


def steady(function: Function) -> Function:
    """`compiled`, for a part of a fit: its last digits do not depend on earlier calls."""
    return compiled(function, "steady")


def steady_on_host(function: Function) -> Function:
    """`steady`, for a function that is called so often that copying its results would show."""
    return compiled(function, "host")


def always_compiled(function: Function) -> Function:
    """`compiled`, but never run in NumPy: for a long loop, or where only shapes are read."""
    return compiled(function, "compiled")


def shapes_of(function: Any, *args: Any) -> Any:
    """What a `compiled` function returns, with shapes in place of arrays. Nothing is computed."""
    return function.calls.shapes(*args)


def has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def is_traced(*values: Any) -> bool:
    """Whether any value holds a tracer, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(value: Any) -> Array:
    """A JAX array in the precision that JAX is set to."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.result_type(float))
    # A model built from constants under jit stays concrete, so that its zeros are known.
    with jax.ensure_compile_time_eval():
        dtype = jnp.result_type(float)
        if isinstance(value, jax.Array) and (value.committed or value.dtype == dtype):
            return jnp.asarray(value, dtype=dtype)
        # On the host, since JAX would compile a conversion for each shape.
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(value, dtype=float).astype(dtype))


def as_floats_throughout(tree: Any) -> Any:
    """The float arrays of a tree in that precision, as a loop needs of a model made in another."""
    return jax.tree.map(lambda x: as_float(x) if eqx.is_inexact_array(x) else x, tree)


def dot(a: Any, b: Any) -> Array:
    """``a @ b`` in full precision, which is not the default for float32 on a GPU."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Any) -> Array:
    """``jnp.einsum`` in full precision."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """``value``, with the derivatives of ``x``: a repair of rounding that calculus ignores."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_value(*primals), tangents[0]


def safe_log(x: Array) -> Array:
    """``log(x)`` for ``x >= 0``, with a zero gradient where it is ``-inf``."""
    zero = x <= 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, x)))


def replace(module: Module, **changes: Any) -> Module:
    """A copy of an Equinox module with other fields, skipping its constructor and checks."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        value = changes[field.name] if field.name in changes else getattr(module, field.name)
        object.__setattr__(copy, field.name, value)
    return copy


def numbers(name: str, value: Any) -> Any:
    """``value`` as a float array: from NumPy, so that it can be checked, unless it is traced."""
    if is_traced(value):
        return as_float(value)
    try:
        array = as_array(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be real numbers in an array of regular shape, got {reprlib.repr(value)}"
        ) from None
    if array.dtype == np.float32:
        return array
    return as_floats(name, array, functools.partial(_place, name))


def argument(name: str, value: Any) -> Array:
    """The argument of a method, in any container, as a float array."""
    return as_float(value if isinstance(value, jax.Array) else numbers(name, value))


def entry(name: str, values: np.ndarray, bad: np.ndarray) -> str:
    """The first bad entry, as in ``S[0, 1] is -2``."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"{_place(name, index)} is {values[index]:.9g}"


def _place(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name
