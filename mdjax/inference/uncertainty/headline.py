"""The figures that a summary gives with intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax.inference.record import Record
from mdjax.inference.uncertainty.intervals import Interval

_LEVELS = (0.5, 0.9, 0.99)


class Figures(NamedTuple):
    names: list[str]
    interval: Interval


def figures(result: Record, interval: Callable[[Any, Any], Interval]) -> Figures:
    """The mean and chief quantiles of each variable, at the mean covariates and offset."""
    data, variables = result._data, result.model._support.variables
    design = jax.tree.map(lambda x: np.average(x, 0, data.weights), data.design)

    def function(law: Any) -> Any:
        laws = [law] if variables is None else [law.marginal(j) for j in range(variables)]
        return jnp.concatenate([jnp.append(x.mean(), x.quantile(np.array(_LEVELS))) for x in laws])

    names = ["mean", *(f"{level:.0%} quantile" for level in _LEVELS)]
    if variables is not None:
        names = [f"{column}: {name}" for column in result._encoding.responses for name in names]
    return Figures(names, interval(function, design))
