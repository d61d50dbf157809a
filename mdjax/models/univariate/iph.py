"""The inhomogeneous phase-type distribution."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.functional.checks import check_backend, check_batch, check_transform
from mdjax.functional.law import clock
from mdjax.models.base.inhomogeneous import Inhomogeneous
from mdjax.models.base.univariate import Univariate
from mdjax.models.univariate.ph import PH
from mdjax.transforms import Pareto, Transform
from mdjax.transforms.clocks import Shifted


class IPH(Inhomogeneous, Univariate):
    """The law of ``Y`` where ``t(Y)`` is phase-type: density ``|t'(y)| alpha exp(S t(y)) s``.

    Args:
        ph: The phase-type law of the time.
        transform: The map ``t``, from `mdjax.transforms`.
        expm: The back end, if it is not to be that of ``ph``.

    Examples:
        >>> model = md.IPH(md.PH([1.0], [[-2.0]]), md.transforms.Pareto(1.0))
        >>> round(float(model.survival(3.0)), 9)
        0.0625
    """

    ph: PH
    transform: Transform

    def __init__(self, ph: PH, transform: Transform, *, expm: str | None = None) -> None:
        if not isinstance(ph, PH):
            raise TypeError(f"ph must be an md.PH, such as md.PH.init(3), got {ph!r:.80}")
        self.ph = ph if expm is None else replace(ph, expm=check_backend(expm))
        self.transform = check_transform("transform", transform, ph.alpha)
        check_batch(ph=ph._batch_shape, transform=self.transform._batch_shape)

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str = "general",
        *,
        key: Any = None,
        transform: Transform | None = None,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `PH.init`. The transform is Pareto by default.

        Examples:
            >>> md.IPH.init(2, transform=md.transforms.Weibull()).S.shape
            (2, 2)
        """
        ph = PH.init(phases, structure, key=key, expm=expm)
        return cls(ph, Pareto() if transform is None else transform)

    def _remaining(self, age: Array) -> Any:
        if not self.transform.increasing:
            return super()._remaining(age)
        ph = self.ph._remaining(jnp.maximum(clock(self.transform, age), 0))
        return replace(self, ph=ph, transform=Shifted(self.transform, age))

    @property
    def S(self) -> Array:
        """The sub-intensity matrix of ``ph``."""
        return self.ph.S
