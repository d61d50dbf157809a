"""One function for one form of arguments: traced once, then interpreted or compiled."""

import hashlib
import math
import pickle
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._memory_maps import make_room
from mdjax._platform import accelerated, compiler_options
from mdjax._programs import executables, folder
from mdjax._programs.identity import is_unchanged, pickled
from mdjax._programs.interpreter import Script, Unsuited, interpret, plain_jaxpr, translate
from mdjax._progress import waiting

# The seconds that a program may be interpreted for, for each of its steps and at least. That is
# about a third of what compiling it would take.
_PER_STEP, _LEAST = 6e-4, 0.01
# A program whose way of running must not change is interpreted if a run takes less than this.
_CHEAP = 0.004
# A call with more numbers than this, in its arguments and results, is not worth a translation.
_MOST = 300_000


class Kind(NamedTuple):
    """An array without its numbers."""

    shape: tuple[int, ...]
    dtype: Any
    weak: bool


class Form(NamedTuple):
    """A tree without the numbers in its arrays. Its ``leaves`` have a `Kind` for each array."""

    structure: Any
    leaves: tuple[Any, ...]

    @property
    def kinds(self) -> list[Kind]:
        return [x for x in self.leaves if type(x) is Kind]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten(
            [next(given) if type(x) is Kind else x for x in self.leaves]
        )


class Call:
    """A call of ``function(*args, **keywords)``, where the pair of those has this form.

    It is traced from its own arguments. Those of an earlier call with an equal form may hold a
    user's function that has since come to compute something else.
    """

    def __init__(self, function: Callable[..., Any], form: Form, arrays: list[Any]) -> None:
        self.function, self.form, self.arrays = function, form, arrays
        self._trace: tuple[Any, Form] | None = None

    def trace(self) -> tuple[Any, Form]:
        """The traced function of the arrays, and the form of its result."""
        seen = []

        def flat(*arrays: Any) -> list[Any]:
            args, keywords = self.form.filled(arrays)
            leaves, structure = jax.tree.flatten(self.function(*args, **keywords))
            seen.append(Form(structure, tuple(map(_as_kind, leaves))))
            return list(filter(eqx.is_array, leaves))

        if self._trace is None:
            flat.__name__, kinds = self.function.__name__, self.form.kinds
            shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak) for x in kinds)
            self._trace = jax.jit(flat).trace(*shapes), seen[-1]
        return self._trace


class Program:
    """Runs the calls of one function that have one form.

    The first are interpreted, until they have cost a good part of a compilation. Which those are
    depends on the calls alone, and never on what the folder holds.

    Args:
        name: Its name in the folder, if it may be kept there.
        manner: ``"tiered"`` as above. ``"steady"`` is always run in the same way, since the last
            digits of its results steer a search. So is ``"host"``, whose results may be NumPy's.
            ``"compiled"`` is never interpreted.
    """

    def __init__(self, name: str | None, manner: str) -> None:
        self.name, self._manner, self._lock = name, manner, threading.RLock()
        self._executable: Any = None
        self._result: Form | None = None
        self._script: Script | None = None
        self._allowance = 0.0
        # What was interpreted, so that equal arguments keep giving the same last digits.
        self._answers: dict[bytes, list[np.ndarray]] = {}

    def __call__(self, call: Call) -> Any:
        result = self.result(call)
        if (self._script or self._answers) and (found := self._interpreted(call)) is not None:
            if self._manner == "host":
                return result.filled(found)
            return result.filled(jax.device_put(list(map(_own_copy, found, result.kinds))))
        if self._executable is None:
            with self._lock, waiting():
                if self._executable is None:
                    return result.filled(self._first_run(call))
        return result.filled(jax.block_until_ready(self._executable(*call.arrays)))

    def result(self, call: Call) -> Form:
        """The form of what it returns."""
        if self._result is None:
            with self._lock, waiting():
                if self._result is None:
                    result, self._script = self._read("script", pickle.loads) or self._prepare(call)
                    self._allowance = self._limit(self._script) if self._script else 0
                    self._result = result
        return self._result

    def _prepare(self, call: Call) -> tuple[Form, Script | None]:
        (traced, result), script = call.trace(), None
        if self._manner != "compiled" and _suits_numpy(call.form.kinds + result.kinds):
            with suppress(Unsuited):
                script = translate(plain_jaxpr(traced))
        if script is not None and script.usual > self._limit(script):
            script = None
        self._keep(result, script)
        return result, script

    def _keep(self, result: Form, script: Script | None) -> None:
        """Store both, if the form of the result comes back from a pickle as it was."""
        if self.name is not None and (content := pickled((result, script))) is not None:
            with suppress(Exception):
                whole = executables.is_portable(content) and pickle.loads(content)[0] == result
                if whole and is_unchanged():
                    folder.write(f"{self.name}.script", content)

    def _limit(self, script: Script) -> float:
        return _CHEAP if self._manner in ("steady", "host") else _LEAST + _PER_STEP * script.size

    def _interpreted(self, call: Call) -> list[np.ndarray] | None:
        """The results from NumPy, or ``None`` if this call is for the compiled program."""
        with np.errstate(all="ignore"):
            xs = [np.asarray(x, k.dtype) for x, k in zip(call.arrays, call.form.kinds, strict=True)]
        if self._manner in ("steady", "host"):
            return self._run(xs, 10 * _CHEAP)[0]
        key = hashlib.sha1(b"".join(x.tobytes() for x in xs), usedforsecurity=False).digest()
        if key not in self._answers and self._script is not None:
            with self._lock, waiting():
                found, self._allowance = self._run(xs, self._allowance)
                if found is None:
                    self._script = None
                else:
                    self._answers[key] = found
        return self._answers.get(key)

    def _run(self, xs: list[np.ndarray], allowance: float) -> tuple[list[np.ndarray] | None, float]:
        if self._script is None or self._result is None:
            return None, 0
        try:
            found, left = interpret(self._script, xs, allowance)
        except (Unsuited, IndexError, TypeError, ValueError):
            return None, 0
        found = list(map(np.array, found))
        forms = [(x.shape, x.dtype) for x in found] == [x[:2] for x in self._result.kinds]
        # The compiler has the last word on a NaN that was not in the arguments.
        if not forms or (_has_nan(found) and not _has_nan(xs)):
            return None, 0
        return found, left

    def _first_run(self, call: Call) -> list[Any]:
        """Of the stored executable, or of a new one if there is none that runs."""
        make_room()
        if (stored := self._read("xla", executables.loads)) is not None:
            with suppress(jax.errors.JaxRuntimeError):
                found, self._executable = jax.block_until_ready(stored(*call.arrays)), stored
                return found
        # A plain integer may be the length of a result, such as a sample.
        sizes = [math.prod(x.shape) if type(x) is Kind else x for x in call.form.leaves]
        options = compiler_options([size for size in sizes if type(size) is int])
        keep = self.name is not None and folder.location() is not None
        self._executable, content = executables.build(call.trace()[0].lower(), options, keep)
        if content is not None and is_unchanged():
            folder.write(f"{self.name}.xla", content)
        return jax.block_until_ready(self._executable(*call.arrays))

    def _read(self, suffix: str, load: Callable[[bytes], Any]) -> Any:
        if self.name and is_unchanged() and (content := folder.read(f"{self.name}.{suffix}")):
            # Whatever is wrong with a stored program, it can be made again.
            with suppress(Exception):
                return load(content)
        return None


def _suits_numpy(kinds: list[Kind]) -> bool:
    plain = all(isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in kinds)
    return plain and not accelerated() and sum(math.prod(x.shape) for x in kinds) <= _MOST


def _has_nan(xs: list[np.ndarray]) -> bool:
    return any(np.isnan(x).any() for x in xs)


def _as_kind(x: Any) -> Any:
    if not eqx.is_array(x):
        return x
    kind = jax.typeof(x)
    return Kind(kind.shape, kind.dtype, kind.weak_type)


def _own_copy(x: np.ndarray, kind: Kind) -> Any:
    return x.item() if kind.weak and not kind.shape else x.copy()
