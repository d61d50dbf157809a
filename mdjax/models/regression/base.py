"""What the regression models share."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import argument, compiled, is_traced, numbers, replace
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.models.base.model import Model
from mdjax.parameters.support import Design, Support
from mdjax.transforms import Transform


class Regression(Model):
    """A base model, itself perhaps a regression, that covariates change row by row."""

    base: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _adjust(self, law: Any, covariates: Array) -> Any:
        """The base's conditional laws, changed by this regression."""

    def given(self, covariates: ArrayLike) -> Any:
        """The batch of conditional laws, which share their matrices.

        Args:
            covariates: Shape ``(..., h)``, with no intercept column. The leading axes become
                batch axes, and broadcast against those of the parameters. A frame's columns are
                taken by position; `FitResult.predict` takes them by name.

        Examples:
            >>> model = md.ProportionalIntensities(md.PH([1.0], [[-1.0]]), [np.log(2)])
            >>> np.asarray(model.given([[0.0], [1.0]]).log_prob(1.0)).round(4).tolist()
            [-1.0, -1.3069]
        """
        x = numbers("covariates", covariates)
        if x.ndim == 0:
            raise ValueError("covariates must have one entry per covariate on the last axis")
        if not is_traced(x) and np.isinf(x).any():
            raise ValueError(f"covariates{np.argwhere(np.isinf(x))[0].tolist()} is infinite")
        model, x = self._for_covariates(x.shape[-1]), argument("covariates", x)
        check_batch(covariates=x.shape[:-1], model=model._batch_shape)
        model._check_rows(x)
        return _given(model, x)

    def _check_rows(self, covariates: Array) -> None:
        """Refuse concrete covariates that have no law."""
        if isinstance(self.base, Regression):
            self.base._check_rows(covariates)

    def _given(self, covariates: Array) -> Any:
        nested = isinstance(self.base, Regression)
        return self._adjust(self.base._given(covariates) if nested else self.base, covariates)

    @property
    def _support(self) -> Support:
        return self.base._support._replace(regression=True)

    def _chains(self) -> Law:
        return self.base._chains()

    def _layers(self) -> list[Model]:
        return [self, *self.base._layers()]

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        assert design is not None
        return self._given(design.covariates)._log_terms(events, None)

    def _typical_time(self, y: Array, covariates: Array | None) -> Array:
        return self.base._typical_time(y, covariates)

    def _scaled_for(self, center: np.ndarray, spread: np.ndarray) -> Self:
        """The model, ready for covariates with these means and standard deviations."""
        nested = isinstance(self.base, Regression)
        return replace(self, base=self.base._scaled_for(center, spread)) if nested else self

    def _map_transforms(self, function: Callable[[int, Transform], Transform]) -> Self:
        return replace(self, base=self.base._map_transforms(function))


@compiled
def _given(model: Regression, covariates: Array) -> Any:
    return model._given(covariates)


def check_coefficients(name: str, value: Any, dimensions: int, shape: str) -> Array:
    value = numbers(name, value)
    if value.ndim < dimensions:
        raise ValueError(f"{name} has shape {value.shape}, but it must have shape {shape}")
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name}{np.argwhere(~np.isfinite(value))[0].tolist()} is not finite")
    return argument(name, value)


def check_width(name: str, expected: int, count: int) -> None:
    if expected != count:
        raise ValueError(
            f"covariates has {count} columns, but the model's {name} are for {expected}; leave "
            "out any intercept column, and give one covariate the shape (n, 1)"
        )
