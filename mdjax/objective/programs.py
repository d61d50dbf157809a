"""Telling a user's functions apart by what they compute, so that the right loop is reused.

``jit`` knows a function only by its identity. It would compile again for each new
``optax.adam(0.02)``, and would not notice that a penalty reads a variable that has changed.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from mdjax._arrays import has_x64
from mdjax.models.base.model import Model
from mdjax.transforms import Transform

# For each link, gate and transform of a user's own, what it computed when it was last fitted.
_last_seen: dict[Any, bytes] = {}
_REMEMBERED = 4096


@dataclass(frozen=True)
class _Code:
    function: Any = field(compare=False)
    known_by: bytes


class Program(eqx.Module):
    """A function that is compiled as any other with the same code and constants.

    The arrays of a module stay arguments, so changing them costs nothing.
    """

    arrays: PyTree
    code: _Code = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return eqx.combine(self.arrays, self.code.function)(*args)


def as_program(function: Callable[..., Any], use: Callable[..., Any], *example: Any) -> Program:
    """``function``, known by ``use(function, *example)``, which calls it as a fit will."""
    arrays, rest = eqx.partition(function, eqx.is_array)
    return Program(arrays, _Code(rest, _digest(use, function, *example)))


def with_derivatives(function: Callable[[PyTree], Any], x: PyTree) -> PyTree:
    """A scalar function's value and the derivatives that fits and standard errors take."""
    first = jax.value_and_grad(function)
    second = jax.jit(lambda x: jax.jvp(first, (x,), (x,)))
    # A callback may allow only the first. So may a custom_vjp, which fails only when lowered.
    with suppress(TypeError, ValueError, NotImplementedError):
        if "custom_lin" not in (p for p in _parts(second.trace(x).jaxpr) if isinstance(p, str)):
            return second(x)
    return first(x)


def forget_changed_code(model: Model, covariates: int) -> None:
    """Drop all compiled programs if the model's own code no longer computes what it did."""
    changed = False
    for part, use, shape in _own_code(model, covariates):
        leaves, structure = jax.tree.flatten(part)
        form = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        key = structure, form, shape, has_x64()
        try:
            digest = _digest(use, part, np.ones(shape))
        except (TypeError, ValueError):
            continue  # The fit's own checks say what is wrong with it.
        changed |= _last_seen.pop(key, digest) != digest
        _last_seen[key] = digest
    if changed or len(_last_seen) > _REMEMBERED:
        jax.clear_caches()
    if len(_last_seen) > _REMEMBERED:
        _last_seen.clear()


def _own_code(model: Model, covariates: int) -> Iterator[tuple[Any, Callable, tuple[int, ...]]]:
    """Each function that the user wrote, a way to call it, and the shape of its argument."""

    def is_foreign(node: Any) -> bool:
        return isinstance(node, Transform) and not type(node).__module__.startswith("mdjax.")

    for transform in filter(is_foreign, jax.tree.leaves(model, is_leaf=is_foreign)):
        yield transform, _use_transform, ()
    for layer in model._layers():
        for entry in fields(layer):
            if callable(part := getattr(layer, entry.name)) and covariates:
                yield part, _use_function, (covariates,)


def _use_function(function: Callable[..., Any], x: Any) -> PyTree:
    moving, rest = eqx.partition((function, x), eqx.is_inexact_array)

    def total(moving: PyTree) -> Any:
        function, x = eqx.combine(moving, rest)
        return jnp.sum(jnp.sin(function(x)))

    return with_derivatives(total, moving)


def _use_transform(transform: Transform, y: Any) -> PyTree:
    both = jax.tree_util.Partial(lambda t, y: t.to_time(y) * t.log_intensity(y), transform)
    own_inverse = type(transform).from_time is not Transform.from_time
    return _use_function(both, y), transform.from_time(y) if own_inverse else None


def _digest(use: Callable[..., Any], *example: Any) -> bytes:
    arrays, rest = eqx.partition(example, eqx.is_array)
    function = jax.jit(lambda arrays: use(*eqx.combine(arrays, rest)), keep_unused=True)
    traced = function.trace(arrays)
    digest = hashlib.sha256(traced.lower().as_text().encode())
    # Some versions of JAX leave large constants out of the text.
    for part in _parts(traced.jaxpr):
        if isinstance(part, str):
            # Nothing shows what a call to the host computes.
            digest.update(uuid.uuid4().bytes if part in ("pure_callback", "io_callback") else b"")
        elif jax.dtypes.issubdtype(jax.typeof(part).dtype, jax.dtypes.prng_key):
            digest.update(np.asarray(jax.random.key_data(part)).tobytes())
        else:
            digest.update(np.asarray(part).tobytes())
    return digest.digest()


def _parts(node: Any) -> Iterator[Any]:
    """The constants and the names of the primitives in a jaxpr, and in those within it."""
    if isinstance(node, list | tuple):
        for item in node:
            yield from _parts(item)
    elif hasattr(node, "eqns"):
        yield from (x for x in getattr(node, "consts", ()) if not isinstance(x, jax.core.Tracer))
        jaxpr = getattr(node, "jaxpr", node)
        yield from (x.val for x in jaxpr.outvars if isinstance(x, Literal))
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from (x.val for x in equation.invars if isinstance(x, Literal))
            yield from _parts(list(equation.params.values()))
