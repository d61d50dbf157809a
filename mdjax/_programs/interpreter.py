"""Running a traced program in NumPy, which costs less than compiling it if it runs only once.

A jaxpr is translated into a `Script`: a flat list of NumPy calls that needs nothing of JAX, and
can be pickled. Its cost is counted from the sizes of its arrays and never timed, so whether a
call is interpreted does not depend on the machine's load.
"""

import inspect
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from mdjax._programs.primitives import IGNORED, RULES, Array

# The seconds that are counted for a call of NumPy, and for each number that it handles.
_CALL, _NUMBER = 2.5e-6, 1.5e-9
# The largest result that is worked out once and for all, if its operands are constants.
_FOLDED = 512
# Primitives that call a jaxpr once, with the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["jit", "remat2", "checkpoint"], "jaxpr"),
    **dict.fromkeys(
        ["closed_call", "custom_jvp_call", "custom_vjp_call", "eval_jaxpr"], "call_jaxpr"
    ),
    "custom_vmap_call": "call",
}
_IDENTITIES = ("copy", "mdjax_largest", "optimization_barrier", "stop_gradient")


class Unsuited(Exception):
    """The program needs the compiler: NumPy lacks some part of it, or would be too slow."""


class _Running(threading.local):
    allowance = math.inf
    underflow = False


_running = _Running()


class Script(NamedTuple):
    """A program on a list of slots.

    Attributes:
        slots: The constants, with ``None`` in the other places.
        steps: A function, the slots of its operands, and the slot or slots of its results.
        cost: The seconds of its own steps, without the scripts that those run.
        usual: The seconds of a whole run, with a guess at the length of each loop.
        size: The number of steps, with those of inner scripts.
    """

    slots: list[Any]
    inputs: list[int]
    steps: list[tuple[Callable[..., Any], list[int], Any]]
    outputs: list[int]
    cost: float
    usual: float
    size: int

    def __call__(self, *xs: Array) -> list[Array]:
        running, slots = _running, self.slots.copy()
        running.allowance -= self.cost
        if running.allowance < 0:
            raise Unsuited("it has run for too long")
        for slot, x in zip(self.inputs, xs, strict=True):
            slots[slot] = x
        read = slots.__getitem__
        for function, operands, result in self.steps:
            found = function(*map(read, operands))
            if type(result) is not int:
                for slot, x in zip(result, found, strict=True):
                    slots[slot] = x
            elif running.underflow:
                slots[result], running.underflow = _flushed(found), False
            else:
                slots[result] = found
        return list(map(read, self.outputs))


def interpret(script: Script, xs: Sequence[Array], allowance: float) -> tuple[list[Array], float]:
    """The results of a script, and what is left of the seconds that it was allowed."""
    _running.allowance, _running.underflow = allowance, False
    with np.errstate(all="ignore", under="call", call=_note_underflow):
        results = script(*map(_flushed, xs))
    return results, _running.allowance


def _note_underflow(*_: Any) -> None:
    _running.underflow = True


def _flushed(x: Array) -> Array:
    """With zero for each subnormal number, as in XLA's arithmetic on a CPU."""
    if x.dtype.kind != "f":
        return x
    return x * (np.abs(x) >= np.finfo(x.dtype).tiny)


def _while(counts: tuple[int, int], test: Script, body: Script, *xs: Array) -> Sequence[Array]:
    tested, shared, carry = xs[: counts[0]], xs[counts[0] : sum(counts)], xs[sum(counts) :]
    while (going := test(*tested, *carry)[0]).any():
        new = body(*shared, *carry)
        # Under vmap, each member of a batch has a condition of its own.
        if going.ndim:
            new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
        carry = tuple(new)
    return carry


def _scan(counts: tuple[int, ...], order: range, body: Script, *xs: Array) -> Sequence[Array]:
    shared, carry, rows = xs[: counts[0]], list(xs[counts[0] : sum(counts)]), xs[sum(counts) :]
    notes = []
    for i in order:
        found = body(*shared, *carry, *(x[i] for x in rows))
        carry = found[: counts[1]]
        notes.append(found[counts[1] :])
    return [*carry, *map(np.array, zip(*notes[:: order.step], strict=True))]


def _cond(branches: Sequence[Script], which: Array, *xs: Array) -> Sequence[Array]:
    return branches[int(which)](*xs)


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: list[int]
    results: list[int]
    several: bool
    cost: float
    inner: float
    size: int


def plain_jaxpr(traced: Any) -> Any:
    """The jaxpr of a traced function, with JAX's higher primitives written out."""
    return getattr(traced, "lojax", traced).jaxpr


def translate(jaxpr: Any) -> Script:
    """The script of a jaxpr for a CPU."""
    draft = _Draft()
    inputs = [draft.new() for _ in getattr(jaxpr, "jaxpr", jaxpr).invars]
    with np.errstate(all="ignore"):
        return draft.finished(inputs, draft.call(jaxpr, inputs))


class _Draft:
    """A script in which each value has a number of its own."""

    def __init__(self) -> None:
        self.values: list[Any] = []  # the constants, and None for the others
        self.steps: list[_Step] = []

    def new(self, constant: Any = None) -> int:
        self.values.append(constant)
        return len(self.values) - 1

    def call(self, closed: Any, operands: list[int]) -> list[int]:
        """Add the steps of a jaxpr."""
        jaxpr = getattr(closed, "jaxpr", closed)
        if jaxpr.effects:
            raise Unsuited("it has side effects")
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant(value, variable)

        def number(x: Any) -> int:
            return self._constant(x.val, x) if isinstance(x, Literal) else known[x]

        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(number, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(number, jaxpr.outvars))

    def _constant(self, value: Any, variable: Any) -> int:
        dtype = _dtype(variable)
        return self.new(np.array(value, dtype))

    def _equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, settings = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self.call(settings[_CALLS[name]], operands)
        if name == "mdjax_pair":
            return self.call(_forward(settings["pair"], equation.invars), operands)
        if name == "platform_index":
            fits = [names is None or "cpu" in names for names in settings["platforms"]]
            return [self.new(np.int32(fits.index(True)))]
        if name == "cond" and (which := self.values[operands[0]]) is not None:
            return self.call(settings["branches"][int(which)], operands[1:])
        if name == "scan" and not settings["length"]:
            shared, carried = _counts(settings)
            empty = [self._constant(np.zeros(x.aval.shape), x) for x in equation.outvars[carried:]]
            return operands[shared : shared + carried] + empty
        for variable in equation.outvars:
            _dtype(variable)
        sizes = [x.aval.size for x in equation.outvars]
        several = equation.primitive.multiple_results
        if name in ("while", "scan", "cond"):
            function, inner, size = _control(name, settings)
            cost = _CALL
        else:
            function, inner, size = _rule(name, settings), 0, 0
            given = [self.values[k] for k in operands]
            if not several and sizes[0] <= _FOLDED and all(x is not None for x in given):
                return [self.new(_flushed(np.asarray(function(*given))))]
            cost = _cost(name, [x.aval.size for x in equation.invars], sizes)
        results = [self.new() for _ in sizes]
        self.steps.append(_Step(function, operands, results, several, cost, inner, size + 1))
        return results

    def finished(self, inputs: list[int], outputs: list[int]) -> Script:
        """Without unused steps. Values share slots, so that each is freed after its last use."""
        live: dict[int, int] = {}
        free: list[int] = []
        slots: list[Any] = [None]  # the first takes what nothing reads

        def slot(value: int) -> int:
            if value not in live:
                if not free:
                    free.append(len(slots))
                    slots.append(None)
                live[value] = free.pop()
            return live[value]

        ends, steps, kept = list(map(slot, outputs)), [], []
        for step in reversed(self.steps):
            if any(value in live for value in step.results):
                results = [live.pop(value, 0) for value in step.results]
                free.extend(filter(None, results))
                operands = list(map(slot, step.operands))
                steps.append((step.function, operands, results if step.several else results[0]))
                kept.append(step)
        for value, place in live.items():
            slots[place] = self.values[value]
        cost = _CALL + sum(step.cost for step in kept)
        usual, size = cost + sum(step.inner for step in kept), sum(step.size for step in kept)
        starts = [live.get(value, 0) for value in inputs]
        return Script(slots, starts, steps[::-1], ends, cost, usual, size)


def _dtype(variable: Any) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise Unsuited(f"it has values of type {variable.aval}")
    return dtype


def _forward(pair: Any, variables: Sequence[Any]) -> Any:
    """The jaxpr of a function of `with_pullback`, which is traced only when it is needed."""
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables]
    with jax.enable_x64(pair.x64):
        return plain_jaxpr(jax.jit(lambda *xs: pair.forward(xs)).trace(*shapes))


def _rule(name: str, settings: dict[str, Any]) -> Callable[..., Any]:
    given = {key: x for key, x in settings.items() if key not in IGNORED and x is not None}
    applies = name == "scatter" and settings["update_jaxpr"] is not None  # a function, in place
    if name not in RULES or applies or not given.keys() <= _parameters(name):
        raise Unsuited(f"it has the primitive {name} with {sorted(given)}")
    return partial(RULES[name], **given) if given else RULES[name]


@cache
def _parameters(name: str) -> set[str]:
    if isinstance(rule := RULES[name], np.ufunc):
        return set()
    return {
        key for key, p in inspect.signature(rule).parameters.items() if p.kind == p.KEYWORD_ONLY
    }


def _control(name: str, settings: dict[str, Any]) -> tuple[Callable[..., Any], float, int]:
    """A loop or a branch, with the usual seconds and the size of what is inside it."""
    if name == "cond":
        parts = [translate(branch) for branch in settings["branches"]]
        return partial(_cond, parts), min(x.usual for x in parts), sum(x.size for x in parts)
    if name == "while":
        test, body = translate(settings["cond_jaxpr"]), translate(settings["body_jaxpr"])
        shared = settings["cond_nconsts"], settings["body_nconsts"]
        return partial(_while, shared, test, body), 4 * body.usual, test.size + body.size
    length, counts = settings["length"], _counts(settings)
    body, order = translate(settings["jaxpr"]), range(length)[:: -1 if settings["reverse"] else 1]
    return partial(_scan, counts, order, body), length * body.usual, body.size


def _counts(scan: dict[str, Any]) -> tuple[int, ...]:
    """How many of a scan's operands are shared, and how many are carried."""
    if "ft_in" in scan:
        return tuple(map(len, scan["ft_in"].unpack()[:2]))
    return scan["num_consts"], scan["num_carry"]


def _cost(name: str, operands: list[int], results: list[int]) -> float:
    if name in ("dynamic_slice", "reshape", "slice", "squeeze", "transpose"):
        return _CALL
    if name == "polynomial":
        return 2 * len(operands) * (_CALL + _NUMBER * results[0])
    if name == "gather" or name.startswith("scatter"):
        return 12 * (_CALL + _NUMBER * max(*operands[1:], *results))
    slow = name.startswith(("reduce", "cum", "arg", "dot", "sort", "erf", "lgamma", "pow"))
    return (3 if slow else 1) * (_CALL + _NUMBER * max(*operands, *results, 0))
