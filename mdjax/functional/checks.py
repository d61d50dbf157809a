"""Checks on parameters: values when they are concrete, shapes always."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import ENABLE_X64, as_float, entry, is_traced, numbers
from mdjax.linalg.chain import BACKENDS, sum_noise
from mdjax.transforms import Transform

MAX_PHASES = 1024
MAX_VARIABLES = 10_000
# The numbers in the matrices of all the variables together.
MAX_ENTRIES = 10**8
# A sum that is too large by no more than this share is taken to come from printed rounding.
PRINTED = 1e-5


def check_backend(expm: Any) -> str:
    if not isinstance(expm, str) or expm not in BACKENDS:
        raise ValueError(f"unknown expm back end {expm!r}; choose one of {', '.join(BACKENDS)}")
    return expm


def check_size(phases: int, what: str = "the model") -> None:
    if phases > MAX_PHASES:
        count = f"{phases:,}" if phases <= 10**15 else "over 10^15"
        raise ValueError(f"{what} would have {count} phases; the limit is {MAX_PHASES:,}")


def check_variables(variables: int, phases: int = 1) -> int:
    """A number of variables, each perhaps with a matrix of so many phases."""
    if variables > MAX_VARIABLES:
        count = f"{variables:,}" if variables <= 10**15 else "over 10^15"
        raise ValueError(f"the model would have {count} variables; the limit is {MAX_VARIABLES:,}")
    check_size(phases)
    if (entries := variables * phases**2) > MAX_ENTRIES:
        raise ValueError(
            f"{variables:,} variables of {phases:,} phases would have {entries:,} entries in their "
            f"matrices; the limit is {MAX_ENTRIES:,}"
        )
    return variables


def apparent_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first entries, with nothing copied."""
    if isinstance(value, list | tuple | range):
        return (len(value), *(apparent_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def check_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of some named batch shapes."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None


def check_pair(alpha: Any, S: Any, discrete: bool) -> tuple[Array, Array]:
    """A start and a matrix that belong together."""
    S = check_matrix("S", S, discrete)
    alpha = check_start(alpha, S.shape[-1])
    check_batch(alpha=alpha.shape[:-1], S=S.shape[:-2])
    return alpha, S


def check_start(alpha: Any, phases: int) -> Array:
    """Starting probabilities. A sum above one by rounding alone is brought back to one."""
    alpha = numbers("alpha", alpha)
    if alpha.ndim < 1 or alpha.shape[-1] != phases:
        raise ValueError(
            f"alpha has shape {alpha.shape}, but it needs one entry for each of {phases} phases"
        )
    if is_traced(alpha):
        return alpha
    check_entries("alpha", alpha, alpha < 0, "probabilities cannot be negative")
    noise = _noise(alpha)
    alpha = alpha.astype(float)
    total = alpha.sum(-1)
    if (bad := total > 1 + PRINTED).any():
        raise ValueError(
            f"{entry('the sum of alpha', total, bad)}, but it cannot exceed 1; divide alpha by it"
        )
    repair = (total > 1 - noise) & (
        np.abs(total - 1) > _noise(np.zeros(phases, jnp.result_type(float))) / 2
    )
    return as_float(alpha / np.where(repair, total, 1)[..., None])


def check_matrix(name: str, S: Any, discrete: bool) -> Array:
    """A sub-intensity or sub-transition matrix from which absorption is certain."""
    # Converting a large matrix of integers would take seconds.
    shape: tuple[int, ...] = getattr(S, "shape", ())
    if len(shape) > 1 and shape[-1] == shape[-2]:
        check_size(shape[-1], name)
    S = numbers(name, S)
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or S.shape[-1] == 0:
        raise ValueError(f"{name} must be a square matrix, but it has shape {S.shape}")
    p = S.shape[-1]
    check_size(p, name)
    if is_traced(S):
        return S
    diagonal = np.eye(p, dtype=bool)
    if discrete:
        check_entries(name, S, S < 0, "transition probabilities cannot be negative")
    else:
        check_entries(name, S, (S < 0) & ~diagonal, "rates off the diagonal cannot be negative")
        check_entries(name, S, (S >= 0) & diagonal, "the diagonal must be negative")
        if (info := np.finfo(jnp.result_type(float))).bits == 32:
            lost = diagonal & ((abs(S) > info.max) | (abs(S) < info.tiny))
            check_entries(
                name, S, lost, f"float32 cannot hold it; change the unit, or {ENABLE_X64}"
            )
    noise = _noise(S)
    S = S.astype(float)
    total = S.sum(-1)
    size = np.ones_like(total) if discrete else -np.diagonal(S, 0, -2, -1)
    exits = (discrete - total) / size
    if (bad := exits < -PRINTED).any():
        remedy = "lower its entries" if discrete else "make its diagonal entry more negative"
        raise ValueError(
            f"{entry(f'the sum of row {name}', total, bad)}, but it cannot exceed {int(discrete)}; "
            + remedy
        )
    repair = (exits < noise) & (np.abs(exits) > _noise(np.zeros(p, jnp.result_type(float))) / 2)
    if discrete:
        S = S / np.where(repair, total, 1)[..., None]
    else:
        S = np.where(diagonal & repair[..., None], -(S * ~diagonal).sum(-1, keepdims=True), S)
    if not (
        absorbed := reaches(S, exits > max(noise, _noise(np.zeros(p, jnp.result_type(float)))))
    ).all():
        phase = ", ".join(str(i) for i in np.argwhere(~absorbed)[0])
        if reaches(S, exits > noise).all():
            raise ValueError(
                f"every exit that row {name}[{phase}] leads to is lost to rounding in float32, "
                f"which JAX is set to; {ENABLE_X64}"
            )
        raise ValueError(
            f"the chain is never absorbed from row {name}[{phase}]: no path from that phase leads "
            f"to an exit. Let a row that it reaches sum to less than {int(discrete)}"
        )
    return as_float(S)


def reaches(S: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each phase, whether some path leads from it to one of the targets."""
    edges = S > 0
    while True:
        more = targets | (edges & targets[..., None, :]).any(-1)
        if (more == targets).all():
            return targets
        targets = more


def check_transform(name: str, transform: Any, alpha: Array) -> Transform:
    """A transform, with any plain float fields made into arrays so that they can be fitted."""
    if not isinstance(transform, Transform):
        raise TypeError(
            f"{name} must be an instance of md.transforms.Transform, such as "
            f"md.transforms.Pareto(), got {transform!r}"
        )
    transform = jax.tree.map(
        lambda x: as_float(x) if type(x) in (int, float) or eqx.is_inexact_array(x) else x,
        transform,
    )
    if transform.increasing and not transform.signed:
        if not is_traced(transform) and not type(transform).__module__.startswith("mdjax."):
            _check_increasing(transform)
    elif not is_traced(alpha) and (np.asarray(alpha, float).sum(-1) < 1 - PRINTED).any():
        raise ValueError(
            f"alpha sums to less than 1, but {type(transform).__name__} does not map zero to time "
            "zero, so there can be no atom; divide alpha by its sum"
        )
    return transform


def _check_increasing(transform: Transform) -> None:
    with jax.ensure_compile_time_eval():
        falls = jnp.any(transform.to_time(as_float(1.0)) > transform.to_time(as_float(1.5)))
    if falls:
        raise ValueError(
            f"{type(transform).__name__}.to_time decreases; set `increasing = False` in the class"
        )


def check_entries(name: str, values: np.ndarray, bad: np.ndarray, reason: str) -> None:
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{entry(name, values, ~finite)}, but every entry must be finite")
    if bad.any():
        raise ValueError(f"{entry(name, values, bad)}, but {reason}")


def _noise(values: Any) -> float:
    """How far rounding in this precision can move a sum along the last axis."""
    return sum_noise(values.shape[-1], values.dtype)
