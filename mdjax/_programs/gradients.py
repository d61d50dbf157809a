"""A call under a bare ``jax.grad``, as two programs that can be interpreted and stored.

The first gives the results and what the reverse pass needs of the forward one. The second is that
reverse pass. It must not work the forward one out again: an adaptive rule could come out otherwise.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdjax._rules import with_pullback
from mdjax._sealed import is_tracer, of_tracers


def concrete(x: Any) -> Any:
    """The value at which a derivative is taken."""
    if not is_tracer(x) or (value := x.to_concrete_value()) is None:
        return x
    return value if eqx.is_array(value) else jax.device_put(value)


def differentiated(passes: tuple[Callable, Callable], function: Any, call: tuple) -> Any:
    """``function`` of a pair of arguments and keywords, whose tracers all have a `concrete` value.

    ``passes`` run `forward_pass` and `reverse_pass`.
    """
    leaves = jax.tree.leaves(call)
    moving, given = tuple(map(is_tracer, leaves)), jax.tree.map(concrete, call)
    with jax.core.eval_context():
        floats, rest, residuals = passes[0](function, given, moving)
    outputs, structure = jax.tree.flatten(floats)
    start = [concrete(x) for x in leaves if is_tracer(x)]

    def pull(cotangents: list[Any]) -> list[Any]:
        # A result that is not used must not turn an infinite slope into NaN.
        used = [x if is_tracer(x) or np.asarray(x).any() else None for x in cotangents]
        return passes[1](function, given, moving, residuals, used)

    def forward(xs: list[Any]) -> list[Any]:
        if not any(map(is_tracer, xs)):
            return outputs
        # This is right to first order, and only `jax.linearize` asks for it.
        (changes,) = jax.vjp(pull, outputs)[1](jax.tree.map(jnp.subtract, xs, start))
        return jax.tree.map(jnp.add, outputs, changes)

    def pullback(_: Any, cotangents: list[Any], wanted: tuple[list[bool]]) -> list[Any]:
        return list(compress(pull(cotangents), wanted[0]))

    if not outputs:
        return rest
    found = with_pullback(forward, pullback, outputs, list(filter(is_tracer, leaves)))
    return eqx.combine(jax.tree.unflatten(structure, found), rest)


def forward_pass(function: Any, call: tuple, moving: tuple[bool, ...]) -> tuple:
    """The float arrays of the result, the rest of it, and the residuals."""
    floats, linear, rest = _linearised(function, call, moving)
    return floats, rest, list(filter(is_tracer, jax.tree.leaves(linear)))


def reverse_pass(
    function: Any, call: tuple, moving: tuple[bool, ...], residuals: list, cotangents: list
) -> list[Any]:
    """The cotangents of the moving leaves of a call, from those of the results that are used."""
    rebuilt, own = of_tracers(lambda linear: linear, _linearised(function, call, moving)[1])
    if [(x.shape, x.dtype) for x in own] != [(x.shape, x.dtype) for x in residuals]:
        raise RuntimeError("the two passes of a gradient do not fit; put jax.jit around it")

    def used(changes: list[Any]) -> list[Any]:
        pairs = zip(jax.tree.leaves(rebuilt(*residuals)(changes)), cotangents, strict=True)
        return [None if cotangent is None else x for x, cotangent in pairs]

    return jax.linear_transpose(used, list(compress(jax.tree.leaves(call), moving)))(cotangents)[0]


def _linearised(function: Any, call: tuple, moving: tuple[bool, ...]) -> tuple:
    leaves, structure = jax.tree.flatten(call)
    rest = []

    def floats(xs: list[Any]) -> Any:
        given = iter(xs)
        moved = [next(given) if flag else x for x, flag in zip(leaves, moving, strict=True)]
        args, keywords = jax.tree.unflatten(structure, moved)
        found, other = eqx.partition(function(*args, **keywords), eqx.is_inexact_array)
        arrays, static = eqx.partition(other, eqx.is_array)
        rest.append(static)
        return found, arrays

    found, linear, arrays = jax.linearize(floats, list(compress(leaves, moving)), has_aux=True)
    return found, linear, eqx.combine(arrays, rest[-1])
