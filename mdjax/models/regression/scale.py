"""Scale regression: accelerated failure time, or multiplicative rating."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import is_traced
from mdjax.models.base.model import faster
from mdjax.models.regression.base import check_base
from mdjax.models.regression.linear import WANTED, Linear, wrapped
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Setting
from mdjax.parameters.support import Design
from mdjax.transforms import Transform
from mdjax.transforms.wrappers import Accelerated, Stretched


class ScaleRegression(Linear):
    """Covariates multiply the value: ``Y = exp(x @ coefficients + offset) * Y0``.

    A positive coefficient makes values larger. Every quantile moves by the same factor, so all
    rows have the base's tail index. There is no intercept, as the base holds the scale.

    Args:
        base: The law of ``Y0``: a `PH`, an `IPH`, or another regression over one of them.
        coefficients: Shape ``(..., h)``. By default zeros, as many as there are covariates.
        center: As for `ProportionalIntensities`.

    Examples:
        >>> model = md.ScaleRegression(md.PH([1.0], [[-1.0]]), [np.log(2)])
        >>> round(float(model.given([3.0], offset=np.log(10)).mean()), 6)
        80.0
    """

    base: Any
    coefficients: Float[Array, "*batch h"] | None
    center: Float[Array, "*batch h"] | None = None
    _takes_offset = True

    def __init__(
        self, base: Any, coefficients: ArrayLike | None = None, *, center: ArrayLike | None = None
    ) -> None:
        check_base(ScaleRegression, base, PH | IPH, WANTED)
        self.base = base
        self.coefficients, self.center = self._checked(coefficients, center)

    @property
    def _moves(self) -> tuple[str, ...]:
        return ("scale",)

    def _given(self, design: Design) -> IPH:
        score = self._score(design)

        def wrap(inner: Transform | None) -> Transform:
            return Accelerated(None, -score) if inner is None else Stretched(inner, score)

        return wrapped(self._base_given(design), wrap)

    def _base_values(self, y: Any, offset: Any) -> Any:
        xp: Any = jnp if is_traced(y, offset) else np
        return y if offset is None else y * xp.exp(-offset)

    def _typical_time(self, y: Array, design: Design) -> Array:
        design = self._passed_on(design)  # `_base_values` has taken the offset out of y
        return self.base._typical_time(y * jnp.exp(-self._score(design)), design)

    def _may_center(self, setting: Setting) -> bool:
        names = next((t._scale_parameters for t in self._transforms()), ("S",))
        needed = {0 if name == "S" else f"transform.{name}" for name in names}
        shaped = any(moved.startswith("transform.") for moved in setting.active)
        # Only a scale that is one parameter moves alike in rows that differ in their shape.
        alike = not shaped or (len(needed) == 1 and 0 not in needed)
        return bool(needed) and needed <= setting.free and alike

    def _absorbed(self, score: Array) -> Any:
        if not (transforms := self._transforms()):
            return faster(self.base, 0, -score)
        if not transforms[0]._scale_parameters:
            return self.base  # it is never given another centre
        stretched, log_factor = transforms[0]._stretched(score)
        return faster(self.base._map_transforms(lambda *_: stretched), 0, log_factor)
