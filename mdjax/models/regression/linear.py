"""What the regressions with a linear score share."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import as_float, replace
from mdjax.models.regression.base import Regression, check_coefficients, check_width
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Numbers, Parameters, Setting, Values
from mdjax.parameters.support import Design
from mdjax.transforms import Transform

WANTED = "a PH, an IPH or a regression of another kind over one of them"
_OWN = "coefficients"


class Linear(Regression):
    """A regression on the scores ``coefficients @ (x - center)``.

    The parameter ``coefficients`` is that of the outermost such layer. The next one's is
    ``base.coefficients``, and so on inwards.
    """

    coefficients: eqx.AbstractVar[Any]
    center: eqx.AbstractVar[Any]
    _by_covariate = ("coefficients", "center")

    @property
    @abc.abstractmethod
    def _moves(self) -> tuple[str, ...]:
        """What each score acts on."""

    @abc.abstractmethod
    def _may_center(self, setting: Setting) -> bool:
        """Whether the base is free to absorb a change of the centre."""

    @abc.abstractmethod
    def _absorbed(self, score: Array) -> Any:
        """The base as it is at this score."""

    @property
    def _scores(self) -> tuple[int, ...]:
        """The shape of one row's scores."""
        return ()

    @property
    def _unit(self) -> Any:
        """The size of a notable change in a score."""
        return 1.0

    def _checked(self, coefficients: ArrayLike | None, center: ArrayLike | None) -> tuple[Any, Any]:
        shape = f"({', '.join([*map(str, self._scores), 'h'])}{'' if self._scores else ','})"
        if coefficients is not None:
            coefficients = check_coefficients(_OWN, coefficients, 1 + len(self._scores), shape)
            if coefficients.shape[-1 - len(self._scores) : -1] != self._scores:
                raise ValueError(
                    f"coefficients has shape {coefficients.shape}, but it must have shape {shape}: "
                    f"a row for each of {', '.join(self._moves)}"
                )
        if center is not None:
            center = check_coefficients("center", center, 1, "(h,)")
        return coefficients, center

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        own = () if self.coefficients is None else self.coefficients.shape[: -1 - len(self._scores)]
        return jnp.broadcast_shapes(self.base._batch_shape, own, np.shape(self.center)[:-1])

    def _score(self, design: Design) -> Array:
        x = design.covariates if self.center is None else design.covariates - self.center
        score = jnp.sum((x[..., None, :] if self._scores else x) * self.coefficients, -1)
        return score + design.offset if self._takes_offset and design.offset is not None else score

    def _for_covariates(self, count: int) -> Self:
        own = self.coefficients
        own = as_float(np.zeros((*self._scores, count))) if own is None else own
        check_width(_OWN, own.shape[-1], count)
        if self.center is not None:
            check_width("centres", self.center.shape[-1], count)
        return replace(self, base=self.base._for_covariates(count), coefficients=own)

    def _parameters(self) -> Parameters:
        if self.coefficients is None:
            raise ValueError("the model has no coefficients yet; give one for each covariate")
        own = Numbers(self.coefficients, "slopes", self._unit, moves=self._moves)
        return with_coefficients(self.base._parameters(), own)

    def _with(self, values: Values) -> Self:
        return replace(
            self, base=self.base._with(without_coefficients(values)), coefficients=values[_OWN]
        )

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        center = self.center
        if setting is not None and setting.center is not None:
            if self._may_center(setting):
                center = setting.center
            elif center is None:
                center = np.zeros_like(setting.center)
        return self.base._anchors(setting) | {type(self).__name__: center}

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        center = anchors[type(self).__name__]
        origin = jnp.zeros(self.coefficients.shape[-1]) if center is None else center
        base = self._absorbed(self._score(Design(origin)))
        return replace(self, base=base._with_anchors(anchors), center=center)


def with_coefficients(below: Parameters, own: Numbers) -> Parameters:
    """A base's parameters and a layer's own coefficients, which move the others' names inwards."""
    return {"base." * k.endswith(_OWN) + k: p for k, p in below.items()} | {_OWN: own}


def without_coefficients(values: Values) -> Values:
    """The values of the base alone: the reverse of `with_coefficients`."""
    return {k.removeprefix("base."): v for k, v in values.items() if k != _OWN}


def wrapped(laws: Any, wrap: Callable[[Transform | None], Transform]) -> Any:
    """Laws with a wrapper around their transform, for which a `PH` has ``None``."""

    def change(law: PH | IPH) -> IPH:
        ph, inner = (law, None) if isinstance(law, PH) else (law.ph, law.transform)
        return replace(object.__new__(IPH), ph=ph, transform=wrap(inner))

    return laws._map_bottom(change)
