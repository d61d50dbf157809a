"""What a fit leaves behind, from which every report and standard error is worked out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdjax.data import Encoding, Observations
from mdjax.objective.prior import Prior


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
