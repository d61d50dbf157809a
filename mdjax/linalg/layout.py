"""All that depends on the platform.

A CPU wants blocks that stay in its cache. An accelerator wants few and large operations, which
never wait for the host and never add into one address from many threads.

The choice is made when a program is lowered. The functions of `with_pullback` are traced only
then, so inside them `accelerated` knows the platform. For a small part of a program,
`by_platform` traces both forms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from mdjax._platform import accelerated, forced
from mdjax._rules import with_pullback

__all__ = ["accelerated", "by_platform", "forced"]

# On a CPU: the rows of a likelihood, the numbers of a look-up, and the rows to square, at a time.
# A power of two would crowd a few sets of the cache.
CHUNK = 22_528
_BLOCK = 1 << 18
_SQUARED = 776
# On an accelerator: the numbers of scratch for a chunk of rows, and the entries of laws to square.
_SCRATCH = 400_000_000
_SQUARED_ENTRIES = 1 << 20


def by_platform(function: Callable[..., Any], *args: Any) -> Any:
    """``function(accelerated, *args)``. Only the form for the platform is compiled."""
    if forced.value is not None:
        return function(forced.value, *args)
    return lax.platform_dependent(
        *args, cpu=partial(function, False), default=partial(function, True)
    )


def when_lowered(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """``function(*args)``, traced only once the platform is known. It returns arrays as ``like``.

    Its reverse pass runs it again, so it suits a function that gathers its own gradient.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)

    def run(arrays: PyTree) -> PyTree:
        return function(*eqx.combine(arrays, rest))

    def pullback(args: PyTree, cotangent: PyTree, wanted: PyTree) -> PyTree:
        moving, still = eqx.partition(args, wanted)
        return jax.vjp(lambda m: run(*eqx.combine(m, still)), moving)[1](cotangent)

    return with_pullback(run, pullback, like, arrays)


def chunk_rows(width: int) -> int:
    """The most rows of a likelihood at a time, where each needs ``width`` numbers of scratch."""
    return max(_SCRATCH // width, CHUNK) if accelerated() else CHUNK


def blocks(n: int, width: int) -> int:
    """Into how many blocks a look-up cuts ``n`` rows of ``width`` numbers."""
    return 1 if accelerated() else min(-(-n * width // _BLOCK), n)


def squared_rows(n: int, width: int) -> int:
    """How many of ``n`` rows are squared at a time, where a row's laws have ``width`` entries."""
    if accelerated():
        return min(n, max(_SQUARED_ENTRIES // width, 64))
    return min(n, int(np.clip(1 << (n // 8).bit_length(), 64, _SQUARED)))


def untabled_rows() -> int:
    """Up to how many rows a climb does without the kernel's table, to compile in half the time.

    On an accelerator each squaring would wait for the host.
    """
    return 0 if accelerated() else 352
