"""Poisson counts with a random mean."""

import html
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from mdjax._arrays import (
    as_float,
    as_floats_throughout,
    entry,
    is_traced,
    numbers,
    replace,
)
from mdjax.counts import summaries
from mdjax.counts.law import CountLaw, counted
from mdjax.functional.moments import check_orders
from mdjax.models.average import Average
from mdjax.models.base.layer import Layer
from mdjax.models.base.model import Model, check_model
from mdjax.models.base.univariate import Univariate, evaluate
from mdjax.models.regression.base import Regression, conditional_laws
from mdjax.models.regression.proportional_intensities import ProportionalIntensities
from mdjax.models.regression.shape import ShapeRegression
from mdjax.parameters.support import Support
from mdjax.transforms import Weibull


class MixedPoisson(Layer, Univariate):
    """Counts from zero that are Poisson, given a mean that is drawn from ``mixing``.

    Over a `ScaleRegression` the mean is log-linear in the covariates, and an offset is the log of
    an exposure. Over any regression, `given` makes the laws that have the other methods.

    Args:
        mixing: A `PH`, an `IPH` whose values are positive, or a regression on one. Its atom, if
            it has one, inflates the zeros.

    Examples:
        >>> geometric = md.MixedPoisson(md.PH([1.0], [[-1.0]]))
        >>> np.round(geometric.prob([0, 1, 2]), 6).tolist()
        [0.5, 0.25, 0.125]
    """

    mixing: Any
    _inner = "mixing"

    def __init__(self, mixing: Any) -> None:
        check_model(mixing, "mixing")
        bottom, support = mixing._layers()[-1], mixing._support
        if not isinstance(bottom, Univariate) or support.discrete:
            raise TypeError(
                "mixing must be a continuous univariate model, such as a PH or an IPH, or a "
                f"regression on one, got {type(bottom).__name__}"
            )
        for layer in mixing._layers()[:-1]:
            if not isinstance(layer, Regression):
                raise TypeError(f"mixing cannot be a {type(layer).__name__}")
        if any(support.signed):
            raise ValueError(
                "mixing can be negative, which the mean of a count cannot; use a transform with "
                "positive values"
            )
        self.mixing = mixing

    def __repr__(self) -> str:
        if isinstance(self.mixing, Average):
            return f"MixedPoisson\nmixing: {self.mixing!r}"
        return super().__repr__()

    def _repr_html_(self) -> str:
        if isinstance(self.mixing, Average):
            return f"<pre>{html.escape(repr(self))}</pre>"
        return super()._repr_html_()

    def given(self, covariates: ArrayLike, *, offset: ArrayLike | None = None) -> "MixedPoisson":
        """The batch of conditional laws, if ``mixing`` is a regression. See its own `given`.

        Examples:
            >>> model = md.MixedPoisson(md.ScaleRegression(md.PH([1.0], [[-1.0]]), [np.log(2)]))
            >>> round(float(model.given([3.0], offset=np.log(10)).mean()), 4)
            80.0
        """
        return conditional_laws(self, covariates, offset)

    def factorial_moment(self, k: ArrayLike) -> Array:
        """``E[Y (Y - 1) ... (Y - k + 1)]`` for whole ``k``, which is a moment of ``mixing``."""
        order, highest = check_orders(k, discrete=True)
        return evaluate(self, summaries.factorial_moment, highest, k=order)

    def pgf(self, z: ArrayLike) -> Array:
        """``E[z ** Y]``, for ``z`` up to one."""
        z = numbers("z", z)
        if not is_traced(z) and (bad := (z > 1) | np.isinf(z)).any():
            raise ValueError(f"{entry('z', z, bad)}, but it must be finite and at most 1")
        return evaluate(self, summaries.generating_function, z=as_float(z))

    def _law(self) -> CountLaw:
        if isinstance(self.mixing, Regression):
            raise TypeError(
                "a MixedPoisson over a regression has a law for each row; call "
                "model.given(covariates) first, or predict on the result of a fit"
            )
        return counted(as_floats_throughout(self.mixing._law()))

    @property
    def _support(self) -> Support:
        return self.mixing._support._replace(discrete=True, from_zero=True, clocked=False)

    def _leading(self) -> Model:
        leading = self.mixing._leading()
        return self if leading is self.mixing else replace(self, mixing=leading)

    def _members(self) -> list[tuple[float, Model]]:
        return [(weight, replace(self, mixing=m)) for weight, m in self.mixing._members()]

    def _base_values(self, y: Any, offset: Any) -> Any:
        return self.mixing._base_values(y + 0.5, offset)

    def _passes(self, chains: int) -> int:
        kinds = {type(layer) for layer in self._layers()}
        rate_is_scale = all(isinstance(t, Weibull) for t in self._transforms())
        own = ShapeRegression in kinds or (ProportionalIntensities in kinds and not rate_is_scale)
        # Roughly what an integral costs, on a row's own nodes and on shared ones.
        return 100 if own else 8
