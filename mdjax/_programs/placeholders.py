"""Telling what a user's function computes without tracing the library's part of it.

Within `by_name`, a traced call of a program that has a name gives a placeholder: a few operations
that mention that name and each argument. Such a trace is only ever digested, and never run.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._platform import setting
from mdjax._programs.program import Form

by_name = setting("by_name", False)


def placeholder(name: str, arrays: list[Any], result: Form) -> Any:
    """A tree of that form, in which each array depends on the name and on all the arrays."""
    parts = [np.frombuffer(name.encode(), np.uint8), *arrays]
    flat = jnp.concatenate([lax.reshape(jnp.asarray(x, float), (x.size,)) for x in parts])
    return result.filled(
        lax.broadcast((flat.sum() + k).astype(kind.dtype), kind.shape)
        for k, kind in enumerate(result.kinds)
    )
