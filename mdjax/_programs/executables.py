"""A compiled program as bytes, and back."""

import copyreg
import functools
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

_lock, _thread = threading.Lock(), threading.local()


def build(lowered: Any, options: Any, keep: bool) -> tuple[Any, bytes | None]:
    """The compiled program, and with ``keep`` its bytes if another process could run them."""
    _listen()
    _thread.missed = False
    executable = lowered.compile(options)
    # JAX 0.12 keeps a large constant by reference, and a user may yet change their array.
    if constants := getattr(getattr(executable, "_params", None), "const_args", None):
        copies = [x.copy() if isinstance(x, np.ndarray) else x for x in constants]
        forms = executable.args_info, executable.out_tree
        executable = jax.stages.Compiled(executable._executable, copies, *forms)
    # What JAX has read from its own cache loses its machine code when it is serialised again.
    cached = jax.config.values["jax_compilation_cache_dir"] and not _thread.missed
    return executable, _dumps(executable) if keep and not cached else None


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _thread.missed = True

    jax.monitoring.register_event_listener(note)


def _dumps(executable: Any) -> bytes | None:
    try:
        with _lock, _layout_by_name():
            content = pickle.dumps(serialize_executable.serialize(executable))
    except Exception:  # JAX cannot serialise every program, and does not list the errors
        return None
    return content if is_portable(content) else None


def is_portable(content: bytes) -> bool:
    """Whether a pickle is free of calls of Python, and of key types, which must not be copied."""
    return b"xla_ffi_python" not in content and b"PRNGImpl" not in content


def loads(content: bytes) -> Any:
    """The program on the default device."""
    if b"lapack_" in content:
        # JAX links LAPACK when it first lowers a call of it. Until then, such a call crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    (device,) = jax.device_put(np.False_).devices()
    payload, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        payload, arguments, results, device.client, [device]
    )


@contextmanager
def _layout_by_name() -> Iterator[None]:
    """JAX 0.12 marks arrays with one layout object, and takes a copy of it for another type."""
    kind = type(getattr(jax.typeof(np.False_), "layout", None))
    if kind.__name__ != "AutoLayoutSingleton":
        yield
        return
    copyreg.pickle(kind, repr)
    try:
        yield
    finally:
        del copyreg.dispatch_table[kind]
