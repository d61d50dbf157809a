"""The mixture cure model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, entry, is_traced, numbers, replace
from mdjax.functional.checks import check_batch
from mdjax.models.base.model import Stored
from mdjax.models.base.univariate import Univariate
from mdjax.models.survival.tilted import Tilted, check_lifetime
from mdjax.parameters.support import Support
from mdjax.survival.cure import CureLaw

_WANTED = "a univariate model of a time, such as a PH or an IPH, or a regression on one"


class Cure(Tilted):
    """A share that never has the event: the survival is ``fraction + (1 - fraction) S(y)``.

    Around a regression, the logit of the fraction is linear in the covariates too. Inside one, as
    in ``ScaleRegression(Cure(base))``, the fraction is the same for all. The mean, and quantiles
    from ``1 - fraction`` on, are ``inf``, and so are the draws of the cured.

    Args:
        base: The law ``S`` of the others' times, or a regression on one.
        fraction: The cured share, at ``center``; 0.3 by default. A fit keeps a fraction of zero.
        coefficients: Shape ``(..., h)``: the slopes of the logit. By default zeros.
        center: The covariates at which ``fraction`` holds: zeros by default, and their means after
            a fit.

    Examples:
        >>> model = md.Cure(md.PH([1.0], [[-1.0]]), 0.6)
        >>> round(float(model.survival(np.log(2))), 9), float(model.quantile(0.5))
        (0.8, inf)
    """

    base: Any
    fraction: Float[Array, "*batch"]
    coefficients: Float[Array, "*batch h"] | None
    center: Float[Array, "*batch h"] | None
    # What the share of the others has beyond ``1 - fraction``, which rounding would lose.
    _rest: Stored | None
    _name = "fraction"

    def __init__(
        self,
        base: Any,
        fraction: ArrayLike | None = None,
        *,
        coefficients: ArrayLike | None = None,
        center: ArrayLike | None = None,
    ) -> None:
        check_lifetime(base, _WANTED)
        if not isinstance(bottom := base._layers()[-1], Univariate):
            raise TypeError(f"base must be {_WANTED}, got {type(bottom).__name__}")
        share = numbers("fraction", 0.3 if fraction is None else fraction)
        if not is_traced(share) and (bad := ~((share >= 0) & (share <= 1))).any():
            raise ValueError(f"{entry('fraction', share, bad)}, but it must be from 0 to 1")
        check_batch(base=base._batch_shape, fraction=np.shape(share))
        self.base, self.fraction, self._rest = base, as_float(share), None
        self.coefficients, self.center = self._checked(coefficients, center)

    def _law(self) -> CureLaw:
        chances = self._chances()[..., 0, :]
        return CureLaw.of(self._base_law(), chances[..., 0], chances[..., 1])

    def _remaining(self, age: Array) -> Self:
        odds = self._law().at_risk(age)
        chances = jax.nn.sigmoid(jnp.stack([-odds, odds], -1))[..., None, :]
        return self._with_chances(chances)._over(self.base._remaining(age))

    def _chances(self) -> Array:
        rest = (1 - self.fraction) + (0 if self._rest is None else self._rest.value)
        return jnp.stack(jnp.broadcast_arrays(self.fraction, rest), -1)[..., None, :]

    def _with_chances(self, chances: Array) -> Self:
        fraction, rest = chances[..., 0, 0], chances[..., 0, 1]
        return replace(self, fraction=fraction, _rest=Stored(rest - (1 - fraction)))

    def _logits(self, x: Array) -> Array:
        assert self.coefficients is not None
        score = jnp.sum(x * self.coefficients, -1)
        return jnp.stack([score, jnp.zeros_like(score)], -1)

    @property
    def _support(self) -> Support:
        return self.base._support

    @property
    def _moves(self) -> tuple[str, ...]:
        return ("cure",)

    @property
    def _scores(self) -> tuple[int, ...]:
        return ()

    @property
    def _own_batch(self) -> tuple[int, ...]:
        return self.fraction.shape
