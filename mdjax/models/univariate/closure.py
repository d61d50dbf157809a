"""Distributions made from independent phase-type variables."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mdjax._arrays import as_float, entry, is_traced, numbers, replace
from mdjax._precision import precise
from mdjax.functional import algebra
from mdjax.functional.checks import PRINTED, check_batch
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.models.univariate.single_chain import combined
from mdjax.parameters.structures import check_count

Family = TypeVar("Family", PH, DPH, IPH)
Summand = TypeVar("Summand", PH, DPH)


@precise
def minimum(a: Family, b: Family) -> Family:
    """The smaller of two independent variables, on ``p q`` phases.

    Args:
        a: A `PH`, a `DPH` or an `IPH`.
        b: A model of the same class, and with the same transform.

    Examples:
        >>> md.minimum(md.PH([1.0], [[-1.0]]), md.PH([1.0], [[-2.0]])).S.tolist()
        [[-3.0]]
    """
    return _order_statistic({"a": a, "b": b}, 1)


@precise
def maximum(a: Family, b: Family) -> Family:
    """The larger of two independent variables, on ``p q + p + q`` phases.

    Args:
        a: A `PH`, a `DPH` or an `IPH`.
        b: A model of the same class, and with the same transform.

    Examples:
        >>> a = md.PH([1.0], [[-1.0]])
        >>> round(float(md.maximum(a, a).mean()), 9)
        1.5
    """
    return _order_statistic({"a": a, "b": b}, 2)


@precise
def order_statistic(models: Sequence[Family], k: int) -> Family:
    """The ``k``-th smallest of independent variables.

    It has a phase for each combination of their phases in which fewer than ``k`` are absorbed.

    Args:
        models: All `PH`, all `DPH`, or all `IPH` with the same transform.
        k: From 1, the minimum, to ``len(models)``, the maximum.

    Examples:
        >>> median = md.order_statistic([md.PH([1.0], [[-1.0]])] * 3, 2)
        >>> round(float(median.mean()), 4)
        0.8333
    """
    named = _named(models)
    if check_count("k", k) > len(named):
        raise ValueError(f"k is {k}, but it must be from 1 to the number of models, {len(named)}")
    return _order_statistic(named, int(k))


@precise
def mixture(models: Sequence[Family], weights: ArrayLike) -> Family:
    """The law with density ``sum(weights[j] * models[j].prob(y))``, on the phases of them all.

    Args:
        models: All `PH`, all `DPH`, or all `IPH` with the same transform.
        weights: Probabilities that sum to one, of shape ``(..., len(models))``.

    Examples:
        >>> a, b = md.DPH([1.0], [[0.5]]), md.DPH([1.0], [[0.75]])
        >>> md.mixture([a, b], [0.25, 0.75]).alpha.tolist()
        [0.25, 0.75]
    """
    named, shares = _named(models), numbers("weights", weights)
    if shares.shape[-1:] != (len(named),):
        raise ValueError(f"weights has shape {shares.shape}, but there are {len(named)} models")
    if not is_traced(shares):
        if (bad := ~(shares >= 0)).any():
            raise ValueError(f"{entry('weights', shares, bad)}, but they must be probabilities")
        total = shares.sum(-1, dtype=float)
        if (bad := np.abs(total - 1) > PRINTED).any():
            raise ValueError(
                f"{entry('the sum of weights', total, bad)}, but it must be 1; divide them by it"
            )
        shares = shares / total[..., None]
    _check_family(named)
    check_batch(weights=shares.shape[:-1], **{name: m._batch_shape for name, m in named.items()})
    return _apply(algebra.mix, named, weights=as_float(shares))


@precise
def compound(count: DPH, summand: Summand) -> Summand:
    """``X_1 + ... + X_N``, for a count ``N`` and independent summands, on ``p q`` phases.

    Args:
        count: A `DPH`. Its atom is the chance of an empty sum.
        summand: A `PH` or a `DPH`.

    Examples:
        >>> md.compound(md.DPH([1.0], [[0.75]]), md.PH([1.0], [[-2.0]])).S.tolist()
        [[-0.5]]
    """
    if not isinstance(count, DPH):
        raise TypeError(f"count must be an md.DPH, got {type(count).__name__}")
    if not isinstance(summand, PH | DPH):
        raise TypeError(f"summand must be an md.PH or an md.DPH, got {type(summand).__name__}")
    return combined(algebra.compound, {"count": count, "summand": summand})


def _named(models: Any) -> dict[str, Any]:
    if not isinstance(models, Sequence) or isinstance(models, str):
        raise TypeError(f"models must be a list of models, got {type(models).__name__}")
    if not models:
        raise ValueError("models is empty; give at least one")
    return {f"models[{j}]": model for j, model in enumerate(models)}


def _order_statistic(models: dict[str, Any], k: int) -> Any:
    first = _check_family(models)
    if isinstance(first, IPH) and not first.transform.increasing:
        k = len(models) + 1 - k
    return _apply(algebra.order_statistic, models, k=k)


def _check_family(models: dict[str, Any]) -> Any:
    """The first of some models that can be combined."""
    leader = next(iter(models))
    first: Any = models[leader]
    for name, model in models.items():
        if not isinstance(model, PH | DPH | IPH):
            raise TypeError(f"{name} must be a PH, a DPH or an IPH, got {type(model).__name__}")
        if model.__class__ != first.__class__:
            raise TypeError(
                f"{leader} and {name} must be of one class, but they are {type(first).__name__} "
                f"and {type(model).__name__}"
            )
        pair = (models[leader].transform, model.transform) if isinstance(model, IPH) else ()
        if pair and not _alike(*pair):
            shown = [eqx.tree_pformat(transform, short_arrays=False) for transform in pair]
            raise ValueError(
                f"{leader} and {name} must have the same transform, with the same parameters, "
                f"but they have {shown[0]:.200} and {shown[1]:.200}"
            )
    return first


def _alike(a: Any, b: Any) -> bool:
    if jax.tree.structure(a) != jax.tree.structure(b):  # type: ignore[operator]
        return False
    return all(
        np.shape(x) == np.shape(y) and (is_traced(x, y) or np.array_equal(x, y))
        for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )


def _apply(operation: Callable[..., Any], models: dict[str, Any], **options: Any) -> Any:
    first = next(iter(models.values()))
    if not isinstance(first, IPH):
        return combined(operation, models, **options)
    ph = combined(operation, {name: model.ph for name, model in models.items()}, **options)
    transforms = [model.transform for model in models.values()]
    if not is_traced(transforms):
        return replace(first, ph=ph)

    def shared(value: Any, *others: Any) -> Any:
        """Traced parameters cannot be refused, so a mismatch shows as NaN."""
        for other in others if eqx.is_inexact_array(value) else ():
            value = jnp.where(value == other, value, jnp.nan)
        return value

    return replace(first, ph=ph, transform=jax.tree.map(shared, *transforms))
