"""Keeping a long process clear of Linux's limit on memory maps.

On a CPU every compiled kernel takes maps of its own, and a fit has hundreds of kernels. After some
dozens of different fits the limit is reached, and the compiler then aborts the process.
"""

import time
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULL = 0.7
_INTERVAL = 1.0  # seconds between counts; no program compiles much in less

_next_count = 0.0
_kept = 0  # the maps that the last clearing did not free


def make_room() -> None:
    """Drop JAX's compiled programs if the limit is near. Those still needed compile again."""
    global _next_count, _kept
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _INTERVAL
    try:
        limit = int(_LIMIT.read_text())
        if _count() > max(_FULL * limit, _kept + limit / 10):
            jax.clear_caches()
            _kept = _count()
    except OSError:
        _next_count = float("inf")  # no such limit here


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")
