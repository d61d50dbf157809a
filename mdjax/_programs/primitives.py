"""JAX's primitives in NumPy.

A rule takes a primitive's operands, and its parameters by name. So a parameter that a later JAX
adds does not fit the rule, and the program is compiled instead.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Array = Any  # an array, or a scalar of NumPy
Shape = tuple[int, ...]

# Parameters that say where or how exactly a result is computed, and not what it is.
IGNORED = frozenset(
    [
        "accuracy",
        "indices_are_sorted",
        "is_stable",
        "memory_space",
        "out_sharding",
        "precision",
        "sharding",
        "unique_indices",
        "unroll",
        "update_consts",
        "update_jaxpr",
        "weak_type",
    ]
)


def _div(x: Array, y: Array) -> Array:
    return x / y if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y


def _rsqrt(x: Array) -> Array:
    return 1 / np.sqrt(x)


def _pow(x: Array, y: Array) -> Array:
    return np.power(x, y.astype(x.dtype))


def _integer_pow(x: Array, *, y: int) -> Array:
    return np.power(x, y)


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], np.zeros_like(x))


def _fmuladd(x: Array, y: Array, z: Array) -> Array:
    return x * y + z


def _round(x: Array, *, rounding_method: int) -> Array:
    part, whole = np.modf(x)
    return np.rint(x) if rounding_method else whole + np.trunc(2 * part)


def _clamp(low: Array, x: Array, high: Array) -> Array:
    return np.minimum(np.maximum(x, low), high)


def _special(name: str, *xs: Array) -> Array:
    from scipy import special  # slow to import, and seldom needed

    return getattr(special, name)(*xs).astype(xs[0].dtype)


def _shift_right_logical(x: Array, bits: Array) -> Array:
    kind = f"u{x.dtype.itemsize}"
    return np.right_shift(x.astype(kind), bits.astype(kind)).astype(x.dtype)


def _clz(x: Array) -> Array:
    width = 8 * x.dtype.itemsize
    bits = np.asarray(x).astype(f"u{x.dtype.itemsize}")[..., None]
    return (bits >> np.arange(width, dtype=bits.dtype) == 0).sum(-1).astype(x.dtype)


def _select_n(which: Array, *cases: Array) -> Array:
    if which.dtype.kind == "b":
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases, mode="clip")


def _convert_element_type(x: Array, *, new_dtype: np.dtype) -> Array:
    if x.dtype.kind == "f" and new_dtype.kind in "iu":
        # XLA saturates, and takes NaN to zero.
        info = np.iinfo(new_dtype)
        whole = np.where(np.isnan(x), 0, np.maximum(x, info.min)).astype(new_dtype)
        return np.where(x >= info.max, new_dtype.type(info.max), whole)
    return x.astype(new_dtype)


def _bitcast_convert_type(x: Array, *, new_dtype: np.dtype) -> Array:
    return np.asarray(x).view(new_dtype)


def _broadcast_in_dim(x: Array, *, shape: Shape, broadcast_dimensions: Shape) -> Array:
    if x.ndim:
        sizes = [1] * len(shape)
        for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
            sizes[axis] = size
        x = x.reshape(sizes)
    if x.shape == shape:
        return x
    # Filling a small array is quicker than making a view.
    return np.full(shape, x) if math.prod(shape) < 2048 else np.broadcast_to(x, shape)


def _reshape(x: Array, *, new_sizes: Shape, dimensions: Shape | None = None) -> Array:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _squeeze(x: Array, *, dimensions: Shape) -> Array:
    return x.squeeze(dimensions)


def _transpose(x: Array, *, permutation: Shape) -> Array:
    return x.transpose(permutation)


def _rev(x: Array, *, dimensions: Shape) -> Array:
    return np.flip(x, dimensions)


def _concatenate(*xs: Array, dimension: int) -> Array:
    return np.concatenate(xs, dimension)


def _stack(*xs: Array, axis: int) -> Array:
    return np.stack(xs, axis)


def _unstack(x: Array, *, axis: int) -> Sequence[Array]:
    return list(np.moveaxis(x, axis, 0))


def _split(x: Array, *, sizes: Shape, axis: int) -> Sequence[Array]:
    return np.split(x, np.cumsum(sizes)[:-1], axis)


def _empty(*, shape: Shape = (), dtype: np.dtype) -> Array:
    return np.zeros(shape, dtype)


def _iota(*, dtype: np.dtype, shape: Shape, dimension: int) -> Array:
    steps = np.arange(shape[dimension]).astype(dtype)
    return _broadcast_in_dim(steps, shape=shape, broadcast_dimensions=(dimension,))


def _pad(x: Array, value: Array, *, padding_config: Sequence[Shape]) -> Array:
    shape, places, kept = [], [], []
    for size, (low, high, inner) in zip(x.shape, padding_config, strict=True):
        start, span = max(low, 0), size + max(size - 1, 0) * inner
        shape.append(start + span + max(high, 0))
        places.append(slice(start, start + span, inner + 1))
        kept.append(slice(start - low, start + span + high))
    result = np.full(shape, value)
    result[tuple(places)] = x
    return result[tuple(kept)]


def _slice(
    x: Array, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None = None
) -> Array:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _window(shape: Shape, starts: Sequence[Array], sizes: Shape) -> tuple[slice, ...]:
    """A window that is moved to lie within the array."""
    firsts = [
        min(max(int(i), 0), n - size) for i, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    return x[_window(x.shape, starts, slice_sizes)]


def _dynamic_update_slice(x: Array, update: Array, *starts: Array) -> Array:
    result = np.array(x)
    result[_window(x.shape, starts, update.shape)] = update
    return result


def _windows(shape: Shape, indices: Array, numbers: Any, sizes: Shape) -> tuple[tuple, Array]:
    """The index of a gather or scatter, and which of its windows needed no moving.

    Its axes are those of the windows' starts, and then those within a window.
    """
    within, collapsed, started, batched, batching = numbers
    count = indices.ndim - 1
    rank, free = count + len(within), iter(range(count, count + len(within)))
    index, inside = [], np.True_

    def along(axis: int, size: int) -> Array:
        return np.arange(size).reshape([size if k == axis else 1 for k in range(rank)])

    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        if axis in batched:
            index.append(along(batching[batched.index(axis)], length))
            continue
        place = 0 if axis in collapsed else along(next(free), size)
        if axis in started:
            start = indices[(..., started.index(axis)) + (None,) * len(within)].astype(np.intp)
            moved = np.minimum(np.maximum(start, 0), length - size)
            place, inside = place + moved, inside & (moved == start)
        index.append(place)
    return tuple(index), inside


def _gather(
    x: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any = None,
) -> Array:
    within, collapsed, _, batched, _ = dimension_numbers
    index, inside = _windows(x.shape, indices, dimension_numbers, slice_sizes)
    found = x[index]
    if mode.name == "FILL_OR_DROP" and not inside.all():
        found = np.where(inside, found, np.asarray(fill_value).astype(x.dtype))
    window = [size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *batched)]
    found = np.broadcast_to(found, (*indices.shape[:-1], *window))
    return np.moveaxis(found, range(-len(within), 0), within)


def _scatter(
    combine: Any, x: Array, indices: Array, updates: Array, *, dimension_numbers: Any, mode: Any
) -> Array:
    within, inserted, _, batched, _ = dimension_numbers
    window = iter(updates.shape[axis] for axis in within)
    sizes = tuple(1 if axis in (*inserted, *batched) else next(window) for axis in range(x.ndim))
    index, inside = _windows(x.shape, indices, dimension_numbers, sizes)
    updates = np.moveaxis(updates, within, range(-len(within), 0))
    kept = np.broadcast_to(inside | (mode.name == "CLIP"), updates.shape)
    index, result = tuple(np.broadcast_to(i, kept.shape)[kept] for i in index), np.array(x)
    if combine is None:
        result[index] = updates[kept]
    else:
        combine.at(result, index, updates[kept])
    return result


def _reduce(combine: Any, x: Array, *, axes: Shape) -> Array:
    if x.size or combine.identity is not None:
        return combine.reduce(x, axes, x.dtype)
    low, high = (-np.inf, np.inf) if x.dtype.kind == "f" else _integers(x.dtype)
    return combine.reduce(x, axes, initial=low if combine is np.maximum else high)


def _integers(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _cumulative(combine: Any, x: Array, *, axis: int, reverse: bool) -> Array:
    if reverse:
        return np.flip(combine.accumulate(np.flip(x, axis), axis, x.dtype), axis)
    return combine.accumulate(x, axis, x.dtype)


def _position(find: Any, x: Array, *, axes: Shape, index_dtype: np.dtype) -> Array:
    return find(x, *axes).astype(index_dtype)


def _sort(*xs: Array, dimension: int, num_keys: int) -> Sequence[Array]:
    order = np.lexsort(xs[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in xs]


def _dot_general(
    x: Array, y: Array, *, dimension_numbers: Any, preferred_element_type: Any = None
) -> Array:
    (summed_x, summed_y), (batch_x, batch_y) = dimension_numbers
    free_x = [k for k in range(x.ndim) if k not in (*summed_x, *batch_x)]
    free_y = [k for k in range(y.ndim) if k not in (*summed_y, *batch_y)]
    batch, rows, inner = ([x.shape[k] for k in axes] for axes in (batch_x, free_x, summed_x))
    columns = [y.shape[k] for k in free_y]
    left = x.transpose((*batch_x, *free_x, *summed_x))
    right = y.transpose((*batch_y, *summed_y, *free_y))
    product = np.matmul(
        left.reshape((*batch, math.prod(rows), math.prod(inner))),
        right.reshape((*batch, math.prod(inner), math.prod(columns))),
        dtype=preferred_element_type,
    )
    return product.reshape((*batch, *rows, *columns))


def _tile(x: Array, *, reps: Shape) -> Array:
    return np.tile(x, reps)


def _each(rule: Callable[..., Any], **firsts: Any) -> dict[str, Callable[..., Any]]:
    return {name: functools.partial(rule, first) for name, first in firsts.items()}


_ALIKE = (
    "abs add cbrt ceil conj cos cosh exp exp2 expm1 floor imag log log1p log2 nextafter real sign "
    "sin sinh sqrt square tan tanh"
)
_RENAMED = (
    "add_any:add and:bitwise_and asinh:arcsinh atan:arctan atan2:arctan2 atanh:arctanh eq:equal "
    "ge:greater_equal gt:greater is_finite:isfinite le:less_equal lt:less max:maximum min:minimum "
    "mul:multiply ne:not_equal neg:negative not:invert or:bitwise_or rem:fmod "
    "shift_left:left_shift shift_right_arithmetic:right_shift sub:subtract xor:bitwise_xor"
)
_WRITTEN = (
    *(_bitcast_convert_type, _broadcast_in_dim, _clamp, _clz, _concatenate, _convert_element_type),
    *(_div, _dot_general, _dynamic_slice, _dynamic_update_slice, _empty, _gather, _iota),
    *(_fmuladd, _polynomial),
    *(_integer_pow, _pad, _pow, _reshape, _rev, _round, _rsqrt, _select_n, _shift_right_logical),
    *(_slice, _sort, _split, _squeeze, _stack, _tile, _transpose, _unstack),
)
_SCATTERS = {"": None, "-add": np.add, "-mul": np.multiply, "-max": np.maximum, "-min": np.minimum}

RULES: dict[str, Callable[..., Any]] = {
    "empty2": _empty,
    **{name: getattr(np, name) for name in _ALIKE.split()},
    **{name: getattr(np, own) for name, own in (pair.split(":") for pair in _RENAMED.split())},
    **{rule.__name__[1:]: rule for rule in _WRITTEN},
    **{f"scatter{end}": functools.partial(_scatter, how) for end, how in _SCATTERS.items()},
    **_each(_special, digamma="digamma", erf="erf", erf_inv="erfinv", erfc="erfc"),
    **_each(_special, lgamma="gammaln", logistic="expit"),
    **_each(_reduce, reduce_sum=np.add, reduce_prod=np.multiply, reduce_max=np.maximum),
    **_each(_reduce, reduce_min=np.minimum, reduce_and=np.bitwise_and, reduce_or=np.bitwise_or),
    **_each(_cumulative, cumsum=np.add, cumprod=np.multiply, cummax=np.maximum),
    **_each(_cumulative, cummin=np.minimum, cumlogsumexp=np.logaddexp),
    **_each(_position, argmax=np.argmax, argmin=np.argmin),
}
