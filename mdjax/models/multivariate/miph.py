"""Multivariate families with a transform for each variable."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.functional.checks import check_backend, check_batch, check_transform
from mdjax.models.base.inhomogeneous import Inhomogeneous
from mdjax.models.base.multivariate import Multivariate, for_each
from mdjax.models.multivariate.bivariate import BivPH
from mdjax.models.multivariate.mph import MPH
from mdjax.models.univariate.iph import IPH
from mdjax.transforms import Pareto, Transform

Transforms = Transform | Sequence[Transform]


class Transformed(Inhomogeneous, Multivariate):
    """`MIPH` or `BivIPH`."""

    transforms: eqx.AbstractVar[tuple[Transform, ...]]

    @property
    def _variables(self) -> int:
        return len(self.transforms)

    def _marginal(self, j: int) -> IPH:
        ph = self._parts()[0]._marginal(j)
        return replace(object.__new__(IPH), ph=ph, transform=self.transforms[j])


class MIPH(Transformed):
    """The law of ``Y`` where ``(t_0(Y_0), t_1(Y_1), ...)`` is an `MPH`.

    The density is ``sum_i alpha_i prod_j |t_j'(y_j)| (exp(S_j t_j(y_j)) s_j)_i``.

    Args:
        mph: The law of the times.
        transforms: A map from `mdjax.transforms` for each variable. A single one is copied for
            each, and the copies are fitted separately.
        expm: The back end, if it is not to be that of ``mph``.

    Examples:
        >>> mph = md.MPH([1.0], [[[-2.0]], [[-1.0]]])
        >>> model = md.MIPH(mph, [md.transforms.Pareto(1.0), md.transforms.Weibull(2.0)])
        >>> round(float(model.survival([3.0, 0.0])), 9)
        0.0625
    """

    mph: MPH
    transforms: tuple[Transform, ...]

    def __init__(self, mph: MPH, transforms: Transforms, *, expm: str | None = None) -> None:
        self.mph, self.transforms = _check("mph", mph, MPH, transforms, expm)

    @classmethod
    def init(
        cls,
        phases: int,
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int | None = None,
        transforms: Transforms | None = None,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `MPH.init`. The transforms are Pareto by default.

        There are two variables, unless ``variables`` or a list of ``transforms`` says otherwise.

        Examples:
            >>> md.MIPH.init(2, variables=3, transforms=md.transforms.Weibull()).S.shape
            (3, 2, 2)
        """
        if variables is None:
            variables = len(transforms) if isinstance(transforms, list | tuple) else 2
        mph = MPH.init(phases, structure, key=key, variables=variables, expm=expm)
        return cls(mph, Pareto() if transforms is None else transforms)

    @property
    def S(self) -> Array:
        """The sub-intensity matrices of ``mph``."""
        return self.mph.S


class BivIPH(Transformed):
    """The law of ``Y`` where ``(t_0(Y_0), t_1(Y_1))`` is a `BivPH`.

    The density is ``|t_0'(y_0) t_1'(y_1)| alpha exp(S11 t_0(y_0)) S12 exp(S22 t_1(y_1)) s``.

    Args:
        bivph: The law of the times.
        transforms: A map from `mdjax.transforms` for each variable. A single one is copied for
            both, and the copies are fitted separately.
        expm: The back end, if it is not to be that of ``bivph``.

    Examples:
        >>> bivph = md.BivPH([1.0], [[-2.0]], [[2.0]], [[-1.0]])
        >>> model = md.BivIPH(bivph, md.transforms.Pareto(1.0))
        >>> round(float(model.survival([3.0, 1.0])), 9)
        0.03125
    """

    bivph: BivPH
    transforms: tuple[Transform, ...]

    def __init__(self, bivph: BivPH, transforms: Transforms, *, expm: str | None = None) -> None:
        self.bivph, self.transforms = _check("bivph", bivph, BivPH, transforms, expm)

    @classmethod
    def init(
        cls,
        phases: int | Sequence[int],
        structure: str | Sequence[str] = "general",
        *,
        key: Any = None,
        variables: int = 2,
        transforms: Transforms | None = None,
        expm: str = "uniformization",
    ) -> Self:
        """A starting model for `fit`, as `BivPH.init`. The transforms are Pareto by default.

        Examples:
            >>> md.BivIPH.init((3, 2), transforms=md.transforms.Lognormal()).S12.shape
            (3, 2)
        """
        bivph = BivPH.init(phases, structure, key=key, variables=variables, expm=expm)
        return cls(bivph, Pareto() if transforms is None else transforms)

    @property
    def S11(self) -> Array:
        """The first block of ``bivph``."""
        return self.bivph.S11

    @property
    def S12(self) -> Array:
        """The rates from the first block of ``bivph`` into the second."""
        return self.bivph.S12

    @property
    def S22(self) -> Array:
        """The second block of ``bivph``."""
        return self.bivph.S22


def _check(
    name: str, base: Any, family: type, transforms: Any, expm: str | None
) -> tuple[Any, tuple[Transform, ...]]:
    if not isinstance(base, MPH | BivPH) or not isinstance(base, family):
        kind = f"md.{family.__name__}"
        raise TypeError(
            f"{name} must be an {kind}, such as {kind}.init(3), got {type(base).__name__}"
        )
    listed = enumerate(for_each("transforms", transforms, base._variables))
    checked = {
        f"transforms[{j}]": check_transform(f"transforms[{j}]", t, base.alpha) for j, t in listed
    }
    check_batch(**{name: base._batch_shape}, **{n: t._batch_shape for n, t in checked.items()})
    base = base if expm is None else replace(base, expm=check_backend(expm))
    return base, tuple(checked.values())
