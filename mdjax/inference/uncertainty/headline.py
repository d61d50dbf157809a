"""The figures that a summary gives with intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax.inference.record import Record
from mdjax.inference.uncertainty.intervals import Interval
from mdjax.models.survival.cure import Cure
from mdjax.parameters.causes import labels_of
from mdjax.parameters.support import Design

_LEVELS = (0.5, 0.9, 0.99)


class Figures(NamedTuple):
    names: list[str]
    interval: Interval


def figures(result: Record, interval: Callable[[Any, Any], Interval]) -> Figures:
    """The mean and chief quantiles of each variable, at the mean covariates and offset."""
    data, variables = result._data, result.model._support.variables
    first = data.design and Design(data.covariates, data.offset)
    design = jax.tree.map(lambda x: np.average(x, 0, data.weights), first)
    support = result.model._support
    causes = labels_of(support.causes or 0)
    cured = any(isinstance(layer, Cure) for layer in result.model._leading()._layers())

    def function(law: Any) -> Any:
        if cured:
            return jnp.append(law.cure_fraction(), law.quantile(np.array(_LEVELS)))
        if causes:
            return jnp.concatenate(
                [law.mean()[None], law.quantile(np.array(_LEVELS)), law.incidence(np.inf)]
            )
        law = law.marginal() if support.ordered else law
        laws = [law] if variables is None else [law.marginal(j) for j in range(variables)]
        return jnp.concatenate([jnp.append(x.mean(), x.quantile(np.array(_LEVELS))) for x in laws])

    names = ["cure fraction" if cured else "mean", *(f"{level:.0%} quantile" for level in _LEVELS)]
    names += [f"chance of cause {label}" for label in causes]
    if variables is not None:
        names = [f"{column}: {name}" for column in result._encoding.responses for name in names]
    return Figures(names, interval(function, design))
