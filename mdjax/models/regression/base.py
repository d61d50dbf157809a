"""What the regression models share."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import argument, as_float, compiled, entry, is_traced, numbers
from mdjax.functional.checks import check_batch
from mdjax.models.base.layer import Layer
from mdjax.models.base.model import Model
from mdjax.parameters.support import Design, Support, check_clocked


class Regression(Layer):
    """A base model, itself perhaps a regression, that covariates change row by row."""

    base: eqx.AbstractVar[Any]

    # Whether this layer adds an offset to its score. The outermost that does takes it.
    _takes_offset: ClassVar[bool] = False
    _keeps_time = True

    @abc.abstractmethod
    def _given(self, design: Design) -> Any:
        """The conditional laws."""

    def given(
        self, covariates: ArrayLike, *, offset: ArrayLike | None = None, changes: Any = None
    ) -> Any:
        """The batch of conditional laws, which share their matrices.

        Args:
            covariates: Shape ``(..., h)``, with no intercept column. The leading axes become
                batch axes, and broadcast against those of the parameters. A frame's columns are
                taken by position; `FitResult.predict` takes them by name.
            offset: Shape ``(...)``, for a `ScaleRegression` or `ProportionalIntensities`.
            changes: Shape ``(..., k - 1)``. The ``k`` rows of ``covariates``, of shape
                ``(..., k, h)``, are then one life, in which each later row takes over at its time.

        Examples:
            >>> model = md.ProportionalIntensities(md.PH([1.0], [[-1.0]]), [np.log(2)])
            >>> np.asarray(model.given([[0.0], [1.0]]).log_prob(1.0)).round(4).tolist()
            [-1.0, -1.3069]
        """
        return conditional_laws(self, covariates, offset, changes)

    def _check_rows(self, design: Design) -> None:
        self.base._check_rows(self._passed_on(design))

    def _passed_on(self, design: Design) -> Design:
        return design._replace(offset=None) if self._takes_offset else design

    def _base_given(self, design: Design) -> Any:
        return self.base._given(self._passed_on(design))

    @property
    def _support(self) -> Support:
        below = self.base._support
        clocked = below.clocked or not (self._sets_start or any(below.signed))
        offset = below.offset or self._takes_offset
        return below._replace(regression=True, offset=offset, clocked=clocked)

    def _base_values(self, y: Any, offset: Any) -> Any:
        return self.base._base_values(y, None if self._takes_offset else offset)


def conditional_laws(model: Any, covariates: ArrayLike, offset: Any, changes: Any = None) -> Any:
    """`Regression.given`, for any model that takes covariates."""
    if not model._support.regression:
        raise TypeError(
            f"this {type(model).__name__} takes no covariates; for that, build it on a regression, "
            "such as md.ScaleRegression(base)"
        )
    x = _finite("covariates", covariates)
    if x.ndim == 0:
        raise ValueError("covariates must have one entry per covariate on the last axis")
    if offset is not None and not model._support.offset:
        raise ValueError("offset needs a ScaleRegression or ProportionalIntensities in the model")
    design = Design(x, None if offset is None else _finite("offset", offset))
    model = model._for_covariates(x.shape[-1])
    check_batch(covariates=x.shape[:-1], offset=np.shape(design.offset))
    check_batch(covariates=x.shape[: -1 - (changes is not None)], model=model._batch_shape)
    if changes is None:
        check_batch(offset=np.shape(design.offset), model=model._batch_shape)
    else:
        design = _as_path(model, design, numbers("changes", changes))
    return laws_at(model, design)


def laws_at(model: Any, design: Design) -> Any:
    """The conditional laws of a design that has been read and checked."""
    model._check_rows(Design(*design[:2]))
    if design.changes is not None and not model._batch_shape:
        model._check_rows(Design(*design[3:]))
    return _given(model, design)


def _as_path(model: Any, rows: Design, changes: Any) -> Design:
    """The design of lives whose stretches lie on the last axis of the rows."""
    check_clocked(model._support)
    x, count = rows.covariates, np.shape(rows.covariates)[-2:-1]
    changes = changes.reshape(changes.shape or (1,))
    if count != (changes.shape[-1] + 1,) or not changes.shape[-1]:
        raise ValueError(
            f"changes has shape {changes.shape}, so covariates needs {changes.shape[-1] + 1} rows, "
            f"one for each stretch, but it has shape {x.shape}"
        )
    if not is_traced(changes):
        before = np.concatenate([0 * changes[..., :1].clip(0, 0), changes[..., :-1]], -1)
        if (bad := ~(changes >= before) | np.isinf(changes)).any():
            raise ValueError(f"{entry('changes', changes, bad)}, but they must rise from zero")
    xp: Any = jnp if is_traced(rows, changes) else np
    shapes = x.shape[:-2], changes.shape[:-1], np.shape(rows.offset)[:-1]
    shape = (
        *check_batch(**dict(zip(("covariates", "changes", "offset"), shapes, strict=True))),
        *count,
    )
    x, changes = (
        xp.broadcast_to(x, (*shape, x.shape[-1])),
        xp.broadcast_to(changes, (*shape[:-1], count[0] - 1)),
    )
    offsets: Any = None, None
    if rows.offset is not None:
        offset = xp.broadcast_to(rows.offset, shape)
        offsets = offset[..., 0], offset[..., 1:]
    return Design(x[..., 0, :], offsets[0], changes, x[..., 1:, :], offsets[1])


def _finite(name: str, value: Any) -> Any:
    x = numbers(name, value)
    if not is_traced(x) and np.isinf(x).any():
        raise ValueError(f"{name}{np.argwhere(np.isinf(x))[0].tolist()} is infinite")
    return x


@compiled
def _given(model: Regression, design: Design) -> Any:
    return model._at(jax.tree.map(as_float, design))


def covariate_parameters(model: Model) -> dict[str, Model]:
    """Each layer that takes covariates, the outermost first, by the name of its coefficients."""
    found: dict[str, Model] = {}
    for layer in model._layers():
        if layer._keeps_time and layer._support.regression:
            depth = sum(not outer._sets_start for outer in found.values())
            found["gate" if layer._sets_start else "base." * depth + "coefficients"] = layer
    return found


def check_base(model: type, base: Any, families: Any, wanted: str) -> Any:
    """The model at the bottom of a base, which must be of these families and not repeat a layer."""
    layers = [base]
    while isinstance(layers[-1], Layer) and layers[-1]._keeps_time:
        layers.append(layers[-1]._below)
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
