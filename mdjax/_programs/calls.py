"""Sending each call of a library function to its program.

A call with concrete arguments on the default device has a `Program`, and so has its gradient under
a bare ``jax.grad``. Any other call, such as one under ``jit`` or over a mesh, is left to JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import take_current_trace

from mdjax._memory_maps import make_room
from mdjax._platform import own_settings
from mdjax._programs.gradients import concrete, differentiated, forward_pass, reverse_pass
from mdjax._programs.identity import is_unchanged, name_of, place_of
from mdjax._programs.placeholders import by_name, placeholder
from mdjax._programs.program import Call, Form, Kind, Program
from mdjax._sealed import is_tracer, on_any_mesh

# With any of these settings on, a user wants to watch JAX at work.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_check_tracer_leaks")


class _Programs(dict[Any, Program]):
    """The programs of this process, which ``jax.clear_caches`` drops with JAX's own."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    cache_clear = dict.clear


_programs = _Programs()
register_backend_cache(_programs, "the programs of mdjax")


class Calls:
    """A function whose arguments are trees. All but their arrays is part of its program."""

    def __init__(self, function: Callable[..., Any], manner: str) -> None:
        @functools.wraps(function)
        def traced(*args: Any, **keywords: Any) -> Any:
            is_unchanged()  # which notes it if JAX is about to keep a trace of patched code
            return on_any_mesh(lambda args, keywords: function(*args, **keywords), args, keywords)

        self._function, self._manner, self._jitted = function, manner, eqx.filter_jit(traced)
        self.known_by = place_of(function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        traces, call = _traces(), (args, keywords)
        # JAX 0.10 tells an empty mesh from none, and would trace once for each.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            if by_name.value and (result := self._named(call)) is not None:
                return result
            if not traces and (found := self._find(call)):
                return found[0](found[1])
            if traces == ["LinearizeTrace"] and self._differentiates(call):
                return differentiated(_PASSES, self, call)
            # This call may be part of a user's program, which is about to be compiled.
            make_room()
            return self._jitted(*args, **keywords)

    def shapes(self, *args: Any) -> Any:
        """The result, with shapes in place of arrays."""
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            if _traces() or by_name.value or not (found := self._find((args, {}))):
                return eqx.filter_eval_shape(self._jitted, *args)
            result = found[0].result(found[1])
        return result.filled([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in result.kinds])

    def _named(self, call: tuple) -> Any:
        """The placeholder of a traced call, if its program has a name. Other calls are real."""
        (args, keywords), abstract = call, "DynamicJaxprTrace" in _traces()
        with by_name(False):
            if not (abstract and any(map(is_tracer, jax.tree.leaves(call)))):
                return self(*args, **keywords)
            found = self._find(call, traced=True)
            if not found or (name := found[0].name) is None:
                return None
            with jax.core.eval_context():
                result = found[0].result(found[1])
        plain = all(isinstance(x.dtype, np.dtype) for x in found[1].form.kinds + result.kinds)
        weak = any(x.weak for x in result.kinds)
        return placeholder(name, found[1].arrays, result) if plain and not weak else None

    def _differentiates(self, call: tuple) -> bool:
        tracers = list(filter(is_tracer, jax.tree.leaves(call)))
        floats = bool(tracers) and all(map(eqx.is_inexact_array, tracers))
        found = self._find(jax.tree.map(concrete, call)) if floats else None
        # A user's own function has no name, and may hold further tracers.
        return found is not None and found[0].name is not None

    def _find(self, given: tuple, traced: bool = False) -> tuple[Program, Call] | None:
        """The program of a call, and the call as it takes it, unless that is one for JAX."""
        settings = jax.config.values | own_settings()
        if any(map(settings.get, _DEBUGGING)) or not jax.sharding.get_abstract_mesh().empty:
            return None
        leaves, structure = jax.tree.flatten(given)
        arrays = []
        for k, x in enumerate(leaves):
            if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biufc":
                leaves[k] = Kind(x.shape, jax.dtypes.canonicalize_dtype(x.dtype), False)
            elif isinstance(x, jax.Array) and (traced if is_tracer(x) else not x.committed):
                leaves[k] = Kind(x.shape, x.dtype, getattr(x, "weak_type", False))
            elif eqx.is_array(x):
                return None
            else:
                continue
            arrays.append(x)
        call = Form(structure, tuple(leaves))
        # The types tell 1 from 1.0 and from True.
        key = self, call, tuple(map(type, leaves)), tuple(settings.values())
        try:
            program = _programs.get(key)
        except TypeError:
            return None
        if program is None:
            name = name_of((self, call), settings) if self.known_by else None
            program = _programs.setdefault(key, Program(name, self._manner))
        return program, Call(self._function, call, arrays)


_PASSES = Calls(forward_pass, "tiered"), Calls(reverse_pass, "tiered")


def is_outermost() -> bool:
    return not _traces()


def _traces() -> list[str]:
    """The transformations of JAX that are under way, from the innermost."""
    names = []
    with take_current_trace() as trace:
        while (name := type(trace).__name__) != "EvalTrace":
            names.append(name)
            if (trace := getattr(trace, "parent_trace", None)) is None:
                return [*names, "unknown"]
    return names
