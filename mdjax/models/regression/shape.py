"""Shape regression: covariates in the parameters of the transform."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import numbers, replace
from mdjax.models.regression.base import check_base
from mdjax.models.regression.linear import Linear
from mdjax.models.univariate.iph import IPH
from mdjax.parameters.description import Numbers, Parameters, Setting, leaf_parameters, with_leaves
from mdjax.parameters.support import Design
from mdjax.transforms import Transform


class ShapeRegression(Linear):
    """Covariates move each parameter of the transform by its score, ``coefficients[k] @ x``.

    A positive parameter, and that of `Gompertz`, is multiplied by the exponential of its score.
    Any other has it added.

    Args:
        base: An `IPH` whose transform has scalar parameters, or another regression over one.
        coefficients: Shape ``(..., k, h)``, with a row for each parameter, in the order of the
            transform's arguments; ``(h,)`` will do for a single one. By default zeros.
        center: As for `ProportionalIntensities`.

    Examples:
        >>> base = md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.Weibull(1.5))
        >>> round(float(md.ShapeRegression(base, [np.log(2)]).given([1.0]).transform.beta), 9)
        3.0
    """

    base: Any
    coefficients: Float[Array, "*batch k h"] | None
    center: Float[Array, "*batch h"] | None = None

    def __init__(
        self, base: Any, coefficients: ArrayLike | None = None, *, center: ArrayLike | None = None
    ) -> None:
        wanted = "an IPH or a regression of another kind over one"
        transform = check_base(ShapeRegression, base, IPH, wanted).transform
        self.base = base
        if not self._moves or any(p.value.ndim > len(transform._batch_shape) for p in self._own()):
            raise ValueError(
                f"covariates can move only scalar parameters, which {transform!r:.80} must have"
            )
        if coefficients is not None and len(self._moves) == 1:
            given = numbers("coefficients", coefficients)
            coefficients = given[None] if given.ndim == 1 else given
        self.coefficients, self.center = self._checked(coefficients, center)

    def _own(self) -> list[Any]:
        return list(leaf_parameters("transform", self.base._transforms()[0]).values())

    @property
    def _moves(self) -> tuple[str, ...]:
        return tuple(leaf_parameters("transform", self.base._transforms()[0]))

    @property
    def _scores(self) -> tuple[int, ...]:
        return (len(self._moves),)

    @property
    def _unit(self) -> Any:
        units = [jnp.asarray(1 if p.sized else p.unit, p.value.dtype) for p in self._own()]
        return jnp.stack(units)[:, None]

    def _absorbed(self, score: Array) -> Any:
        values = {
            name: p.value * jnp.exp(move) if p.kind == "positive" or p.sized else p.value + move
            for name, p, move in zip(
                self._moves, self._own(), jnp.moveaxis(score, -1, 0), strict=True
            )
        }

        def moved(_: int, transform: Transform) -> Transform:
            return with_leaves("transform", transform, values)

        return self.base._map_transforms(moved)

    def _given(self, design: Design) -> IPH:
        return replace(self, base=self._absorbed(self._score(design)))._base_given(design)

    def _parameters(self) -> Parameters:
        # A transform that differs from row to row cannot undo a change in the scale of the rates.
        return {
            name: replace(p, trade=None) if isinstance(p, Numbers) else p
            for name, p in super()._parameters().items()
        }

    def _typical_time(self, y: Array, design: Design) -> Array:
        return self._absorbed(self._score(design))._typical_time(y, design)

    def _may_center(self, setting: Setting) -> bool:
        return setting.active.intersection(self._moves) <= setting.free
