"""What the regression models share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import argument, as_float, compiled, is_traced, numbers, replace
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.models.base.model import Model
from mdjax.parameters.description import Setting
from mdjax.parameters.support import Design, Support
from mdjax.transforms import Transform


class Regression(Model):
    """A base model, itself perhaps a regression, that covariates change row by row."""

    base: eqx.AbstractVar[Any]

    # Whether this layer adds an offset to its score. The outermost that does takes it.
    _takes_offset: ClassVar[bool] = False

    @abc.abstractmethod
    def _given(self, design: Design) -> Any:
        """The conditional laws."""

    def given(self, covariates: ArrayLike, *, offset: ArrayLike | None = None) -> Any:
        """The batch of conditional laws, which share their matrices.

        Args:
            covariates: Shape ``(..., h)``, with no intercept column. The leading axes become
                batch axes, and broadcast against those of the parameters. A frame's columns are
                taken by position; `FitResult.predict` takes them by name.
            offset: Shape ``(...)``, for a `ScaleRegression` or `ProportionalIntensities`.

        Examples:
            >>> model = md.ProportionalIntensities(md.PH([1.0], [[-1.0]]), [np.log(2)])
            >>> np.asarray(model.given([[0.0], [1.0]]).log_prob(1.0)).round(4).tolist()
            [-1.0, -1.3069]
        """
        return conditional_laws(self, covariates, offset)

    def _check_rows(self, design: Design) -> None:
        """Refuse concrete covariates that have no law."""
        if isinstance(self.base, Regression):
            self.base._check_rows(self._passed_on(design))

    def _passed_on(self, design: Design) -> Design:
        return design._replace(offset=None) if self._takes_offset else design

    def _base_given(self, design: Design) -> Any:
        nested = isinstance(self.base, Regression)
        return self.base._given(self._passed_on(design)) if nested else self.base

    @property
    def _support(self) -> Support:
        below = self.base._support
        return below._replace(regression=True, offset=below.offset or self._takes_offset)

    def _chains(self) -> Law:
        return self.base._chains()

    def _layers(self) -> list[Model]:
        return [self, *self.base._layers()]

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        assert design is not None
        return self._given(design)._log_terms(events, None)

    def _base_values(self, y: Any, offset: Any) -> Any:
        return self.base._base_values(y, None if self._takes_offset else offset)

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        return self.base._anchors(setting)

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        return replace(self, base=self.base._with_anchors(anchors))

    def _typical_time(self, y: Array, design: Design) -> Array:
        return self.base._typical_time(y, design)

    def _scaled_for(self, center: np.ndarray, spread: np.ndarray) -> Self:
        """The model, ready for covariates with these means and standard deviations."""
        nested = isinstance(self.base, Regression)
        return replace(self, base=self.base._scaled_for(center, spread)) if nested else self

    def _map_transforms(self, function: Callable[[int, Transform], Transform]) -> Self:
        return replace(self, base=self.base._map_transforms(function))


def conditional_laws(model: Any, covariates: ArrayLike, offset: ArrayLike | None) -> Any:
    """`Regression.given`, for any model that takes covariates."""
    x = _finite("covariates", covariates)
    if x.ndim == 0:
        raise ValueError("covariates must have one entry per covariate on the last axis")
    if offset is not None and not model._support.offset:
        raise ValueError("offset needs a ScaleRegression or ProportionalIntensities in the model")
    design = Design(x, None if offset is None else _finite("offset", offset))
    model = model._for_covariates(x.shape[-1])
    check_batch(covariates=x.shape[:-1], offset=np.shape(design.offset), model=model._batch_shape)
    model._check_rows(design)
    return _given(model, design)


def _finite(name: str, value: Any) -> Any:
    x = numbers(name, value)
    if not is_traced(x) and np.isinf(x).any():
        raise ValueError(f"{name}{np.argwhere(np.isinf(x))[0].tolist()} is infinite")
    return x


@compiled
def _given(model: Regression, design: Design) -> Any:
    return model._given(jax.tree.map(as_float, design))


def covariate_parameters(model: Model) -> dict[str, Model]:
    """Each layer that takes covariates, the outermost first, by the name of its coefficients."""
    found: dict[str, Model] = {}
    for layer in model._layers():
        if isinstance(layer, Regression):
            depth = sum(not outer._sets_start for outer in found.values())
            found["gate" if layer._sets_start else "base." * depth + "coefficients"] = layer
    return found


def check_base(model: type, base: Any, families: Any, wanted: str) -> Any:
    """The model at the bottom of a base, which must be of these families and not repeat a layer."""
    layers = base._layers() if isinstance(base, Regression) else [base]
    for inner in layers:
        if isinstance(inner, model) or (inner is layers[-1] and not isinstance(inner, families)):
            raise TypeError(f"base must be {wanted}, got {type(inner).__name__}")
    return layers[-1]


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
