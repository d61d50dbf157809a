"""What a fit returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdjax.data import Encoding, Observations


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted model, and how it was reached.

    Attributes:
        model: The fitted model.
        log_likelihood: The objective at ``model``, without any penalty.
        objective: What that number is: ``"log-likelihood"``, except for the starred families.
        trace: The objective, less any penalty, at the start and after each step. For the default
            method, that of the run which won.
        converged: Whether the stopping rule was met.
        message: How the fit ended, and anything else that you should know.
        steps: The number of steps in ``trace``.
        method: The method that was used.
        num_observations: The sum of the weights.
        num_parameters: The number of free parameters: the length of `to_unconstrained`'s vector.
        starts: How many runs were made.
        starts_at_best: How many of them ended within 0.01 of the best.
    """

    model: Any
    log_likelihood: float
    objective: str
    trace: np.ndarray = field(repr=False)
    converged: bool
    message: str
    steps: int
    method: str
    num_observations: float
    num_parameters: int
    starts: int
    starts_at_best: int
    # The rows as given, in their order; on several hosts, this host's.
    _data: Observations = field(repr=False)
    _encoding: Encoding = field(repr=False)
    # For each of the model's `_parameters`, the entries that were free.
    _free: dict[str, np.ndarray] = field(repr=False)
    _penalty: Callable[[Any], Any] | None = field(repr=False)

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
