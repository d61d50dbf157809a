"""Proportional intensities regression."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import entry, is_traced, safe_log
from mdjax.models.base.model import faster
from mdjax.models.regression.base import check_base
from mdjax.models.regression.linear import WANTED, Linear, wrapped
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Setting
from mdjax.parameters.support import Design
from mdjax.transforms.elementary import log_softplus
from mdjax.transforms.wrappers import Accelerated

# The logarithm of each link. All are one at zero, so zero coefficients leave the base as it is.
_LOG_LINKS: dict[str, Callable[[Array], Array]] = {
    "exp": lambda x: x,
    "softplus": lambda x: log_softplus(x) - np.log(np.log(2)),
    "logistic": lambda x: jax.nn.log_sigmoid(x) + np.log(2),
}


class ProportionalIntensities(Linear):
    """Covariates multiply every rate: the matrix of a row is ``link(x @ coefficients) * S``.

    With one phase and the default link this is a proportional hazards model. A positive
    coefficient shortens the phase-type time. There is no intercept, as ``S`` holds the scale.

    Args:
        base: A `PH`, an `IPH`, or another regression over one of them.
        coefficients: Shape ``(..., h)``. By default zeros, as many as there are covariates.
        link: ``"exp"``, ``"softplus"`` (``log2(1 + e^x)``), ``"logistic"`` (``2 / (1 + e^-x)``),
            or a positive function of your own.
        center: The covariates at which the base holds; zeros by default. It is not fitted, and
            `fit` sets it only where the base at zero would leave the range of floats.

    Examples:
        >>> model = md.ProportionalIntensities(md.PH([1.0], [[-1.0]]), [np.log(2)])
        >>> round(float(model.given([1.0]).log_prob(0.0)), 4)
        0.6931
    """

    base: Any
    coefficients: Float[Array, "*batch h"] | None
    link: str | Callable[[Array], Array] = eqx.field(static=True, default="exp")
    center: Float[Array, "*batch h"] | None = None
    _takes_offset = True

    def __init__(
        self,
        base: Any,
        coefficients: ArrayLike | None = None,
        *,
        link: str | Callable[[Array], Array] = "exp",
        center: ArrayLike | None = None,
    ) -> None:
        check_base(ProportionalIntensities, base, PH | IPH, WANTED)
        if not callable(link) and not (isinstance(link, str) and link in _LOG_LINKS):
            raise ValueError(
                f"unknown link {link!r}; choose one of {', '.join(_LOG_LINKS)}, or a function"
            )
        self.base, self.link = base, link
        self.coefficients, self.center = self._checked(coefficients, center)

    @property
    def _moves(self) -> tuple[str, ...]:
        return ("rate",)

    def _choices(self) -> dict[str, Any]:
        return {"link": self.link}

    def _log_rate(self, design: Design) -> Array:
        score = self._score(design)
        if isinstance(self.link, str):
            return _LOG_LINKS[self.link](score)
        return safe_log(self.link(score))

    def _given(self, design: Design) -> IPH:
        log_rate = self._log_rate(design)
        return wrapped(self._base_given(design), lambda inner: Accelerated(inner, log_rate))

    def _check_rows(self, design: Design) -> None:
        super()._check_rows(design)
        if callable(self.link) and not is_traced(self, design):
            factor = self.link(self._score(design))
            if not is_traced(factor) and (bad := np.asarray(factor <= 0)).any():
                at = entry("its value at covariates", np.asarray(factor), bad)
                raise ValueError(f"link must be positive, but {at}")

    def _typical_time(self, y: Array, design: Design) -> Array:
        return self.base._typical_time(y, self._passed_on(design)) * jnp.exp(self._log_rate(design))

    def _may_center(self, setting: Setting) -> bool:
        return self.link == "exp" and 0 in setting.free

    def _absorbed(self, score: Array) -> Any:
        return faster(self.base, 0, score)
