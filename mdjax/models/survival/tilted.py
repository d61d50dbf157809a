"""What cure and competing risks share: chances on top of a law, which covariates may tilt."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, replace
from mdjax.functional.law import Law
from mdjax.models.base.layer import Layer
from mdjax.models.base.model import check_model
from mdjax.models.base.univariate import Univariate
from mdjax.models.regression.base import check_coefficients, check_width, conditional_laws
from mdjax.models.regression.linear import with_coefficients, without_coefficients
from mdjax.parameters.description import Numbers, Parameters, Rows, Setting, Values
from mdjax.parameters.support import Design


class Tilted(Layer, Univariate):
    """Rows of chances, which hold at ``center``.

    Around a regression, each is multiplied by ``exp(slopes @ (x - center))``, and the rows are
    scaled back to a sum of one. A fit keeps the centre at the mean covariates, since at zero a
    chance could round to zero or one.
    """

    base: eqx.AbstractVar[Any]
    coefficients: eqx.AbstractVar[Any]
    center: eqx.AbstractVar[Any]
    _keeps_time = True
    _by_covariate = ("coefficients", "center")
    # The name of the chances as a parameter.
    _name: ClassVar[str]

    @abc.abstractmethod
    def _chances(self) -> Array:
        """Shape ``(..., rows, columns)``."""

    @abc.abstractmethod
    def _with_chances(self, chances: Array) -> Self:
        """The reverse of `_chances`."""

    @abc.abstractmethod
    def _logits(self, x: Array) -> Array:
        """The score of each column, for covariates that are measured from the centre."""

    @property
    @abc.abstractmethod
    def _moves(self) -> tuple[str, ...]:
        """What each row of the coefficients acts on."""

    @property
    @abc.abstractmethod
    def _scores(self) -> tuple[int, ...]:
        """The shape of the coefficients, less the covariates."""

    def given(
        self, covariates: ArrayLike, *, offset: ArrayLike | None = None, changes: Any = None
    ) -> Self:
        """The batch of conditional laws, if ``base`` is a regression. See its own `given`."""
        return conditional_laws(self, covariates, offset, changes)

    def _checked(self, coefficients: Any, center: Any) -> tuple[Any, Any]:
        if not self.base._support.regression and not (coefficients is None and center is None):
            raise ValueError("coefficients and center need a base that is a regression")
        shape = f"({', '.join([*map(str, self._scores), 'h'])}{'' if self._scores else ','})"
        if coefficients is not None:
            axes = 1 + len(self._scores)
            coefficients = check_coefficients("coefficients", coefficients, axes, shape)
            if coefficients.shape[-axes:-1] != self._scores:
                raise ValueError(f"coefficients has shape {coefficients.shape}, not {shape}")
        return coefficients, None if center is None else check_coefficients(
            "center", center, 1, "(h,)"
        )

    def _base_law(self) -> Law:
        if self.base._support.regression:
            raise TypeError(
                f"a {type(self).__name__} of a regression has a law for each row; call "
                "model.given(covariates) first, or predict on the result of a fit"
            )
        return self.base._law()

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        slopes = np.shape(self.coefficients)[: -1 - len(self._scores)]
        shapes = self.base._batch_shape, self._own_batch, slopes, np.shape(self.center)[:-1]
        return jnp.broadcast_shapes(*shapes)

    @property
    @abc.abstractmethod
    def _own_batch(self) -> tuple[int, ...]:
        """The batch axes of the chances."""

    def _tilted(self, x: Array) -> Self:
        """The model with the chances that hold at these covariates."""
        logits = self._logits(x if self.center is None else x - self.center)[..., None, :]
        chances = self._chances()
        top = lax.stop_gradient(jnp.where(chances > 0, logits, -jnp.inf).max(-1, keepdims=True))
        chances = chances * jnp.exp(jnp.minimum(logits - top, 60))
        return self._with_chances(chances / chances.sum(-1, keepdims=True))

    def _given(self, design: Design) -> Self:
        if not self.base._support.regression:
            return self
        tilted = self._tilted(design.covariates)
        return replace(tilted, base=self.base._given(design), coefficients=None, center=None)

    def _for_covariates(self, count: int) -> Self:
        if not self.base._support.regression:
            return self
        own = self.coefficients
        own = as_float(np.zeros((*self._scores, count))) if own is None else own
        check_width("coefficients", own.shape[-1], count)
        if self.center is not None:
            check_width("centres", self.center.shape[-1], count)
        return replace(self, base=self.base._for_covariates(count), coefficients=own)

    def _parameters(self) -> Parameters:
        below, plain = self.base._parameters(), not self.base._support.regression
        chances = self._chances()
        split = chances.shape[-1] if self._scores else 1
        below[self._name] = Rows(chances, "shares", (self._name, ""), split, counts=plain)
        if plain:
            return below
        if self.coefficients is None:
            raise ValueError("the model has no coefficients yet; give one for each covariate")
        own = Numbers(self.coefficients, "slopes", moves=self._moves, tilts=self._name)
        return with_coefficients(below, own)

    def _with(self, values: Values) -> Self:
        model = self._with_chances(values[self._name])
        if not self.base._support.regression:
            return model._over(self.base._with(values))
        base = self.base._with(without_coefficients(values))
        return replace(model, base=base, coefficients=values["coefficients"])

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        center = self.center
        if setting is not None and setting.center is not None and self._name in setting.free:
            # A single row of chances is settled at the start of a life.
            center = setting.center if self._scores else setting.opening
        return self.base._anchors(setting) | {self._name: center}

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        model, center = self._over(self.base._with_anchors(anchors)), anchors[self._name]
        if center is None or self.coefficients is None:
            return model
        return replace(model._tilted(center), center=center)


def check_lifetime(base: Any, wanted: str) -> None:
    """Refuse a base that is no model, or already has a cure or causes."""
    check_model(base, "base")
    for layer in base._layers():
        if isinstance(layer, Tilted) or layer._support.from_zero:
            raise TypeError(f"base must be {wanted}, got {type(layer).__name__}")
