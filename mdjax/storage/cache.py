"""Keeping a user's own compiled programs between processes."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> str:
    """Keep every program that JAX compiles from now on, so that later processes need not.

    This turns on JAX's persistent cache for the whole process. A later process finds the programs
    if it makes the same call. It serves your own programs, such as a NumPyro sampler; mdjax keeps
    those of its fits and methods without it.

    Args:
        folder: Where to keep them. By default the folder that JAX is already set to, or else
            ``mdjax`` in ``$XDG_CACHE_HOME`` or ``~/.cache``. Whoever can write there can run code
            as you. It may be deleted at any time.

    Returns:
        The folder.
    """
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = jax.config.values["jax_compilation_cache_dir"] or Path(home, "mdjax")
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise TypeError(f"folder must be a path or None, got {folder!r:.60}")
    folder = os.fspath(folder)
    if "://" not in folder:  # JAX opens remote folders itself
        folder = _writable(Path(folder).expanduser().absolute())
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    # A fit compiles dozens of small programs, which together take seconds.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX reads these settings only at its first compilation.
    compilation_cache.reset_cache()
    return folder


def _writable(folder: Path) -> str:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        error.add_note(
            f"The cache cannot be kept in {folder}. Pass a folder that you can write to."
        )
        raise
    return str(folder)
