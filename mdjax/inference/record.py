"""What a fit leaves behind, from which every report and standard error is worked out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mdjax._arrays import replace
from mdjax.data import Encoding, Observations
from mdjax.models.base.free_parameters import free_parameters
from mdjax.objective.coordinates import to_precision
from mdjax.objective.prior import Prior
from mdjax.parameters.description import Numbers, Parameters, Rows


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of `FitResult`, which documents them."""

    model: Any
    log_likelihood: float
    objective: str
    trace: np.ndarray
    converged: bool
    message: str
    steps: int
    method: str
    num_observations: float
    num_parameters: int
    starts: int
    starts_at_best: int
    # The rows as given, in their order; on several hosts, this host's.
    _data: Observations
    _encoding: Encoding
    # For each of the model's `_parameters`, the entries that were free; see `freedom`.
    _free: dict[str, np.ndarray]
    _penalty: Callable[[Any], Any] | Prior | None
    candidates: Any = None

    @property
    def aic(self) -> float:
        """``2 num_parameters - 2 log_likelihood``."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """``log(num_observations) num_parameters - 2 log_likelihood``."""
        return self._criterion(math.log(self.num_observations))

    def _criterion(self, cost: float) -> float:
        if self.objective != "log-likelihood":
            raise ValueError(
                f"this fit maximised a {self.objective}, not a likelihood, so it has no AIC or BIC"
            )
        return cost * self.num_parameters - 2 * self.log_likelihood


def freedom(parameters: Parameters) -> dict[str, np.ndarray]:
    """The entries that may move. A diagonal rate does, unless the sum of its row is held."""
    return {
        name: np.asarray(p.free | (p.diagonal & ~p.closed) if isinstance(p, Rows) else p.free)
        for name, p in parameters.items()
    }


def fitted_parameters(result: Record) -> Parameters:
    """The fitted values, with the masks of the fit: the reverse of `freedom`."""
    with jax.enable_x64(True):
        parameters = free_parameters(to_precision(result.model._leading()))
    for name, p in parameters.items():
        free = result._free[name]
        if isinstance(p, Rows):
            closed = ~(free & p.diagonal).any(1, keepdims=True)
            parameters[name] = replace(p, free=free & ~p.diagonal, closed=closed)
        else:
            parameters[name] = replace(p, free=free)
    return parameters


def fits_module(parameters: Parameters) -> bool:
    """Whether any weight of a user's module is free."""
    return any(isinstance(p, Numbers) and p.opaque and p.free.any() for p in parameters.values())
