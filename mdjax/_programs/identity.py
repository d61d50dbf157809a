"""What a stored program must have in common with a call, if it is to stand in for it.

That is the library's source, the libraries under it, the machine, every setting, and all about
the call but the numbers in its arrays. Code that is not the library's own has no identity here,
since its name would not show that it has changed.
"""

import functools
import hashlib
import io
import operator
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy

_PACKAGE = Path(__file__).parent.parent
# The packages whose classes and functions are known by their name and the package's version.
_TRUSTED = frozenset(
    [
        "builtins",
        "collections",
        "copyreg",
        "equinox",
        "functools",
        "jax",
        "jaxlib",
        "mdjax",
        "numpy",
        "_operator",
    ]
)
# JAX's settings with one of these in their name change no program.
_IRRELEVANT = ("cache", "log_", "logging", "pprint", "traceback")

# What each module of the library, and each of its classes, held when it was imported.
_imported: dict[str, list["_Contents"]] = {}
_patched = False


def _source() -> bytes | None:
    """A digest of the library's files, or ``None`` where it runs without them."""
    digest = hashlib.sha256()
    try:
        for path in (paths := sorted(_PACKAGE.rglob("*.py"))):
            text = path.read_bytes()
            digest.update(f"{path.relative_to(_PACKAGE)} {len(text)} ".encode() + text)
    except OSError:
        return None
    return digest.digest() if paths else None


# Read at once: by the first call, the files may no longer be those that were imported.
_SOURCE = _source()


def note_library() -> None:
    """Remember what the modules that have just been imported hold."""
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "mdjax" and name not in _imported:
            classes = [x for x in vars(module).values() if isinstance(x, type) and _is_ours(x)]
            _imported[name] = [_Contents.of(vars(owner)) for owner in (module, *classes)]


class _Contents(NamedTuple):
    """The functions, classes and constants of a module or a class."""

    namespace: Any
    size: int
    names: list[str]
    values: list[Any]

    @classmethod
    def of(cls, namespace: Any) -> "_Contents":
        names = [
            name
            for name, x in list(namespace.items())
            if callable(x) or isinstance(x, property | classmethod) or name.isupper()
        ]
        return cls(namespace, len(namespace), names, [namespace[name] for name in names])

    def hold(self) -> bool:
        # Python adds some entries of its own, but a new method would hide an inherited one.
        if len(self.namespace) != self.size and set(self.of(self.namespace).names) != set(
            self.names
        ):
            return False
        return all(map(operator.is_, map(self.namespace.get, self.names), self.values))


def is_unchanged() -> bool:
    """Whether the library is still what its files say, with nothing replaced or reloaded."""
    global _patched
    same = all(x.hold() for parts in list(_imported.values()) for x in parts)
    if same and _patched:
        jax.clear_caches()  # or what was traced meanwhile would go into stored programs
    _patched = not same
    return same and bool(_imported)


def _is_ours(x: Any) -> bool:
    return str(getattr(x, "__module__", "")).partition(".")[0] == "mdjax"


class _Pickler(pickle.Pickler):
    """Refuses foreign code. Pickle itself checks that a name leads to the very object."""

    def reducer_override(self, x: Any) -> Any:
        if isinstance(x, jax.Array):
            raise pickle.PicklingError("an array is hidden in a static value")
        named = isinstance(x, type | types.FunctionType | types.BuiltinFunctionType)
        # A wrapper of a trusted type may take the name of the function inside it.
        homes = getattr(x, "__module__", type(x).__module__), type(x).__module__
        if any(str(home).partition(".")[0] not in _TRUSTED for home in homes[: 2 - named]):
            raise pickle.PicklingError(f"{homes[0]} is not a part of the library")
        if not named and _is_ours(x) and "known_by" in getattr(x, "__dict__", ()):
            if not self.fast or x.known_by is None:
                raise pickle.PicklingError("its code cannot be stored")
            return bytes, (x.known_by,)
        if not named and homes[1].startswith("equinox.") and not getattr(x, "__dict__", True):
            # Equinox marks absent fields with a single object, which only its tree can bring back.
            return jax.tree_util.tree_unflatten, (jax.tree.structure(x), [])
        return NotImplemented


def pickled(value: Any, canonical: bool = False) -> bytes | None:
    """The pickle of a value, or ``None`` if it holds foreign code.

    A ``canonical`` one is the same for equal values, and is not meant to be read. In it, an
    object of ours with a digest ``known_by`` stands for whatever code it holds.
    """
    pickler = _Pickler(file := io.BytesIO(), protocol=5)
    pickler.fast = canonical
    try:
        pickler.dump(value)
    except Exception:  # whatever an object raises when it is pickled
        return None
    return file.getvalue()


def place_of(function: Callable[..., Any]) -> bytes | None:
    """Where a function stands in the library's source, if that tells all that it computes."""
    code = getattr(function, "__code__", None)
    if code is None or not _is_ours(function) or function.__closure__:
        return None
    place = function.__module__, function.__qualname__, code.co_firstlineno
    # NumPyro is imported only by the part of the library that builds on it.
    version = place[0].startswith("mdjax.numpyro") and sys.modules["numpyro"].__version__
    return repr((place, version)).encode()


def name_of(call: Any, settings: dict[str, Any]) -> str | None:
    """The name under which a program is stored, or ``None`` if it must not be."""
    chosen = [(k, str(x)) for k, x in settings.items() if not any(w in k for w in _IRRELEVANT)]
    described = pickled((call, sorted(chosen)), canonical=True)
    if not is_unchanged() or _SOURCE is None or described is None:
        return None
    return hashlib.sha256(_SOURCE + _surroundings() + described).hexdigest()


@functools.cache
def _surroundings() -> bytes:
    """The libraries, the compiler's flags and the hardware, none of which a process can change."""
    versions = [sys.version, *(x.__version__ for x in (jax, jaxlib, eqx, np, scipy))]
    devices = [(x.device_kind, x.client.platform_version) for x in jax.local_devices()]
    # Loops are divided among the cores when they are compiled.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return repr((versions, os.environ.get("XLA_FLAGS"), devices, _processor(), cores)).encode()


def _processor() -> list[str]:
    """The processor's model and instructions, or where those are not listed the machine's name."""
    wanted = ("model name", "flags", "Features", "CPU part", "isa")
    try:
        with open("/proc/cpuinfo") as file:
            found = sorted({line for line in file if line.startswith(wanted)})
    except OSError:
        found = []
    return [platform.system(), platform.machine(), *(found or [platform.node()])]
