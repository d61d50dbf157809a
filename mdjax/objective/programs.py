"""Telling a user's functions apart by what they compute, so that the right loop is reused.

``jit`` knows a function only by its identity. It would compile again for each new
``optax.adam(0.02)``, and would not notice that a penalty reads a variable that has changed.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax


@dataclass(frozen=True)
class Program:
    """A function that equals any other with the same lowered code."""

    function: Callable[..., Any] = field(compare=False)
    digest: bytes

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def as_program(function: Callable[..., Any], use: Callable[..., Any], *example: Any) -> Program:
    """``function``, known by the code of ``use(*example)``, which calls it as a fit will."""
    arrays, rest = eqx.partition(example, eqx.is_array)
    text = jax.jit(lambda arrays: use(*eqx.combine(arrays, rest))).lower(arrays).as_text()
    return Program(function, hashlib.sha256(text.encode()).digest())
