"""A tree of small arrays as one vector for each dtype, so that many trees stack at little cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Packed = dict[str, Any]


class _Slot(NamedTuple):
    """Where an array lies. A random key is held as its data, and ``key`` says how to read those."""

    dtype: str
    start: int
    end: int
    shape: tuple[int, ...]
    key: Any


@dataclass(frozen=True)
class Form:
    """All about a tree but the numbers in its arrays. Trees of one form share a program."""

    structure: Any
    leaves: tuple[Any, ...]

    def unpack(self, packed: Packed) -> PyTree:
        """The tree. Leading axes of the vectors become those of its arrays."""

        def read(slot: _Slot) -> Any:
            x = packed[slot.dtype][..., slot.start : slot.end]
            x = x.reshape(x.shape[:-1] + slot.shape)
            return x if slot.key is None else jax.random.wrap_key_data(x, impl=slot.key)

        return self.structure.unflatten(read(x) if type(x) is _Slot else x for x in self.leaves)

    def zeros(self) -> Packed:
        sizes = {x.dtype: x.end for x in self.leaves if type(x) is _Slot}
        return {dtype: np.zeros(size, dtype) for dtype, size in sizes.items()}

    @cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.leaves))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> Any:
        return Form, (self.structure, self.leaves)  # the hash holds for one process only


def pack(tree: PyTree, xp: Any = np) -> tuple[Form, Packed]:
    """The form of a tree and its numbers, with NumPy or under tracing with ``jax.numpy``."""
    leaves, structure = jax.tree.flatten(tree)
    parts: dict[str, list[Any]] = {}
    sizes: dict[str, int] = {}
    for i, x in enumerate(leaves):
        key = None
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x, key = jax.random.key_data(x), jax.random.key_impl(x)
        elif not isinstance(x, np.ndarray | np.generic | jax.Array):
            continue
        dtype = x.dtype.str
        start = sizes.get(dtype, 0)
        sizes[dtype] = start + x.size
        leaves[i] = _Slot(dtype, start, sizes[dtype], x.shape, key)
        parts.setdefault(dtype, []).append(xp.asarray(x).ravel())
    return Form(structure, tuple(leaves)), {k: xp.concatenate(x) for k, x in parts.items()}


def stack(members: list[Packed]) -> Packed:
    return {dtype: np.array([member[dtype] for member in members]) for dtype in members[0]}
