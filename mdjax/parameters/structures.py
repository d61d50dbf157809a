"""Starting values with a named pattern of zeros and ties."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.functional.checks import check_size

STRUCTURES = ("general", "hyperexponential", "gerlang", "coxian", "gcoxian", "erlang")
# The structures whose chain always starts in its first phase.
ONE_START = ("coxian", "gerlang", "erlang")


class Blocks(NamedTuple):
    """A start and a chain. ``exits`` has a column for each absorbing state."""

    alpha: Any
    S: Any
    exits: Any
    ties: tuple[int, ...] | None


def check_count(name: str, count: Any, least: int = 1) -> int:
    try:
        if isinstance(count, bool):
            raise TypeError
        count = operator.index(count)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {count!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def as_key(key: Any) -> jax.Array:
    """A JAX key of either style, or one made from a whole number."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key  # type: ignore[return-value]
        if key.dtype.kind in "iu":
            return _wrap(key)
    raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {key!r:.80}")


def generator(key: Any) -> np.random.Generator:
    """NumPy's random numbers from a key. With none, they are always the same."""
    return np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(as_key(key))))


def _wrap(key: Any) -> jax.Array:
    return jax.random.key(key) if key.ndim == 0 else jax.random.wrap_key_data(key)


def uniforms(key: Any, stream: int, shape: tuple[int, ...]) -> Any:
    """Numbers in (0, 1): random with a key, and otherwise always the same."""
    if key is None:
        # Multiples of irrational numbers: evenly spread, and independent of any library's stream.
        index = np.arange(1, np.prod(shape) + 1).reshape(shape)
        return (index * (5**0.5 - 1) / 2 + index**2 * 2**0.5 + stream * 3**0.5) % 1
    draws = jax.random.uniform(jax.random.fold_in(as_key(key), stream), shape)
    return draws if is_traced(draws) else np.asarray(draws, float)


def draw(
    phases: int, structure: str, discrete: bool, key: Any, stream: int = 0, exits: int = 1
) -> Blocks:
    """A start and a chain of a named structure. Different streams give different values."""
    p = check_count("phases", phases)
    check_size(p)
    if not isinstance(structure, str) or structure not in STRUCTURES:
        raise ValueError(f"unknown structure {structure!r}; choose one of {', '.join(STRUCTURES)}")
    if structure == "erlang" and exits > 1:
        raise ValueError('the structure "erlang" needs a single exit; use "gerlang"')
    first, last = np.eye(p)[0], np.eye(p)[-1]
    moves = {"general": 1 - np.eye(p), "hyperexponential": np.zeros((p, p))}.get(
        structure, np.eye(p, k=1)
    )
    leaves = last if structure.endswith("erlang") else np.ones(p)
    starts = first if structure in ONE_START else np.ones(p)

    u = uniforms(key, stream, (p, p + exits + 2))
    alpha = starts * (0.5 + u[:, -1])
    jumps = moves * (0.1 + u[:, :p]) / np.maximum(moves.sum(1, keepdims=True), 1)
    ways_out = leaves[:, None] * (0.1 + u[:, p : p + exits]) / exits
    # Distinct rates: EM cannot tell apart phases that start alike.
    rates = 4 ** (1 - 2 * (np.arange(p) + u[:, -2]) / p)
    if structure == "erlang":
        rates = rates[:1] * np.ones(p)
    if discrete:
        rates = rates / (1 + rates)
    scale = (rates / (jumps.sum(1) + ways_out.sum(1)))[:, None]
    S = jumps * scale + np.eye(p) * (discrete - rates)
    ties = erlang_ties([p], discrete) if structure == "erlang" else None
    return Blocks(alpha / alpha.sum(), S, ways_out * scale, ties)


def erlang_ties(shapes: Sequence[int], discrete: bool) -> tuple[int, ...]:
    """Ties, over ``S`` with its exits beside it, that give each block of phases one rate."""
    p = sum(shapes)
    ties = np.arange(p * (p + 1)).reshape(p, p + 1)
    for start, size in zip(np.cumsum([0, *shapes[:-1]]), shapes, strict=True):
        rows = np.arange(start, start + size)
        onward = np.append(rows[1:], p)
        ties[rows, onward] = ties[start, onward[0]]
        if discrete:
            ties[rows, rows] = ties[start, start]
    return tuple(ties.ravel().tolist())
