"""Proportional intensities regression."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, entry, is_traced, replace, safe_log
from mdjax.models.regression.base import Regression, check_coefficients, check_width
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Numbers, Parameters, Values
from mdjax.transforms.base import Accelerated
from mdjax.transforms.elementary import log_softplus

# The logarithm of each link. All are one at zero, so zero coefficients leave the base as it is.
_LOG_LINKS: dict[str, Callable[[Array], Array]] = {
    "exp": lambda x: x,
    "softplus": lambda x: log_softplus(x) - np.log(np.log(2)),
    "logistic": lambda x: jax.nn.log_sigmoid(x) + np.log(2),
}


class ProportionalIntensities(Regression):
    """Covariates multiply every rate: the matrix of a row is ``link(x @ coefficients) * S``.

    With one phase and the default link this is a proportional hazards model. A positive
    coefficient shortens the phase-type time. There is no intercept, as ``S`` holds the scale.

    Args:
        base: A `PH`, an `IPH`, or a `MixtureOfExperts` over one of them.
        coefficients: Shape ``(..., h)``. By default zeros, as many as there are covariates.
        link: ``"exp"``, ``"softplus"`` (``log2(1 + e^x)``), ``"logistic"`` (``2 / (1 + e^-x)``),
            or a positive function of your own.

    Examples:
        >>> model = md.ProportionalIntensities(md.PH([1.0], [[-1.0]]), [np.log(2)])
        >>> round(float(model.given([1.0]).log_prob(0.0)), 4)
        0.6931
    """

    base: Any
    coefficients: Float[Array, "*batch h"] | None
    link: str | Callable[[Array], Array] = eqx.field(static=True)

    def __init__(
        self,
        base: Any,
        coefficients: ArrayLike | None = None,
        *,
        link: str | Callable[[Array], Array] = "exp",
    ) -> None:
        inner = base
        while isinstance(inner, Regression) and not isinstance(inner, ProportionalIntensities):
            inner = inner.base
        if not isinstance(inner, PH | IPH):
            raise TypeError(
                "base must be a PH, an IPH or a MixtureOfExperts over one of them, got "
                f"{type(inner).__name__}"
            )
        if not callable(link) and not (isinstance(link, str) and link in _LOG_LINKS):
            raise ValueError(
                f"unknown link {link!r}; choose one of {', '.join(_LOG_LINKS)}, or a function"
            )
        self.base, self.link = base, link
        self.coefficients = (
            None
            if coefficients is None
            else check_coefficients("coefficients", coefficients, 1, "(h,)")
        )

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        own = () if self.coefficients is None else self.coefficients.shape[:-1]
        return jnp.broadcast_shapes(self.base._batch_shape, own)

    def _choices(self) -> dict[str, Any]:
        return {"link": self.link}

    def _log_rate(self, covariates: Array) -> Array:
        assert self.coefficients is not None
        score = jnp.sum(covariates * self.coefficients, -1)
        return (
            _LOG_LINKS[self.link](score)
            if isinstance(self.link, str)
            else safe_log(self.link(score))
        )

    def _adjust(self, law: PH | IPH, covariates: Array) -> IPH:
        ph, inner = (law, None) if isinstance(law, PH) else (law.ph, law.transform)
        faster = Accelerated(inner, self._log_rate(covariates))
        return replace(object.__new__(IPH), ph=ph, transform=faster)

    def _check_rows(self, covariates: Array) -> None:
        super()._check_rows(covariates)
        if callable(self.link) and not is_traced(self, covariates):
            score = jnp.sum(covariates * self.coefficients, -1)  # type: ignore[operator]
            factor = self.link(score)
            if not is_traced(factor) and (bad := np.asarray(factor <= 0)).any():
                at = entry("its value at covariates", np.asarray(factor), bad)
                raise ValueError(f"link must be positive, but {at}")

    def _for_covariates(self, count: int) -> Self:
        own = as_float(np.zeros(count)) if self.coefficients is None else self.coefficients
        check_width("coefficients", own.shape[-1], count)
        return replace(self, base=self.base._for_covariates(count), coefficients=own)

    def _parameters(self) -> Parameters:
        if self.coefficients is None:
            raise ValueError("the model has no coefficients yet; give one for each covariate")
        return self.base._parameters() | {"coefficients": Numbers(self.coefficients, "slopes")}

    def _with(self, values: Values) -> Self:
        return replace(self, base=self.base._with(values), coefficients=values["coefficients"])

    def _typical_time(self, y: Array, covariates: Array | None) -> Array:
        assert covariates is not None
        return self.base._typical_time(y, covariates) * jnp.exp(self._log_rate(covariates))
