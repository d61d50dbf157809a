"""The weighted average of several fitted models, which `autofit` returns."""

import html
import textwrap
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, is_traced, numbers, replace
from mdjax.functional.average import AveragedLaw
from mdjax.functional.checks import PRINTED
from mdjax.functional.law import Law
from mdjax.linalg.chain import DIAGONAL
from mdjax.linalg.events import Events
from mdjax.models.base.model import Model
from mdjax.models.base.spare_rows import on_host
from mdjax.models.base.univariate import Univariate
from mdjax.models.regression.base import conditional_laws
from mdjax.models.regression.shape import ShapeRegression
from mdjax.models.univariate.iph import IPH
from mdjax.parameters.description import Parameters, Values
from mdjax.parameters.support import Design, Support
from mdjax.transforms import GeneralizedGamma
from mdjax.transforms.probit import Probit, as_class


class Average(Univariate):
    """The mixture of models of positive values whose chains have no jumps between phases.

    Attributes:
        members: Each an `IPH`, or a regression or a `Cure` on one, the heaviest first.
        weights: Their probabilities.
        best: The heaviest as it was fitted, if the members have since been widened. It has no part
            in the law.
    """

    members: tuple[Any, ...]
    weights: Float[Array, " k"]
    best: Any
    # The members whose transform is lognormal in every row, which is much quicker to compile.
    _lognormal: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, members: tuple[Any, ...], weights: ArrayLike, *, best: Any = None) -> None:
        shares = numbers("weights", weights)
        if (
            shares.shape != (len(members),)
            or not (shares > 0).all()
            or abs(shares.sum() - 1) > PRINTED
        ):
            raise ValueError("weights must be positive, one for each member, and sum to one")
        for member in [*members, *([] if best is None else [best])]:
            bottom = member._layers()[-1]
            if not isinstance(bottom, IPH) or member._support != members[0]._support:
                raise TypeError("members must be IPH models, or regressions on them, of one kind")
            if bottom.transform.signed or (np.asarray(bottom.S) > 0).any():
                raise ValueError("members must have positive values, and diagonal matrices")
        self.members, self.weights, self.best = tuple(members), as_float(shares), best
        self._lognormal = tuple(map(_is_lognormal, members))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_inexact_array(self.weights):
            return eqx.tree_pformat(self)
        parts = zip(np.asarray(self.weights), self.members, strict=True)
        lines = (f"weight {w:.3g}:\n{textwrap.indent(repr(member), '  ')}" for w, member in parts)
        count = len(self.members)
        return "\n".join([f"Average of {count} model{'s' * (count > 1)}", *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def given(
        self, covariates: ArrayLike, *, offset: ArrayLike | None = None, changes: Any = None
    ) -> "Average":
        """The batch of conditional laws, if the members are regressions."""
        return conditional_laws(self, covariates, offset, changes)

    def mean(self) -> Array:
        """``E[Y]``, or ``inf`` if there is none."""
        return self._linear(Univariate.mean)

    def limited_mean(self, u: ArrayLike) -> Array:
        """``E[min(Y, u)]``."""
        return self._linear(Univariate.limited_mean, u)

    def stop_loss(self, u: ArrayLike) -> Array:
        """``E[max(Y - u, 0)]``."""
        return self._linear(Univariate.stop_loss, u)

    def _linear(self, method: Callable[..., Array], *arguments: Any) -> Array:
        """Member by member, so that other averages with such a member share its program."""
        if not on_host(self, arguments) or self.weights.ndim != 1:
            return method(self, *arguments)
        total: Any = 0
        for k in np.flatnonzero(weights := np.asarray(self.weights)):
            own = {"members": self.members[k : k + 1], "_lognormal": self._lognormal[k : k + 1]}
            alone = replace(self, weights=np.ones(1, weights.dtype), best=None, **own)
            total = total + weights[k] * np.asarray(method(alone, *arguments))
        return as_float(total)

    def _law(self) -> AveragedLaw:
        if self._support.regression:
            raise TypeError(
                "a regression has a law for each row; call predict on the result of the fit, or "
                "model.given(covariates)"
            )
        parts = tuple(map(_closed_form, self.members, self._lognormal))
        atom = sum(self.weights[k] * part.atom for k, part in enumerate(parts))
        return AveragedLaw(self.weights, atom, (), (), parts=parts)  # type: ignore[arg-type]

    def _each(self, method: str, *arguments: Any) -> Self:
        return replace(self, members=tuple(getattr(m, method)(*arguments) for m in self.members))

    def _given(self, design: Design) -> Self:
        return replace(self._each("_given", design), best=None)

    def _joined(self, stack: Self, changes: Array) -> Self:
        pairs = zip(self.members, stack.members, strict=True)
        return replace(self, members=tuple(own._joined(other, changes) for own, other in pairs))

    def _for_covariates(self, count: int) -> Self:
        return self._each("_for_covariates", count)

    def _check_rows(self, design: Design) -> None:
        self._each("_check_rows", design)

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        return self._at(design)._law().log_events(events)

    def _leading(self) -> Model:
        return self.members[0] if self.best is None else self.best

    def _members(self) -> list[tuple[float, Model]]:
        # Each as an average, which knows the closed form of its law.
        pairs = zip(np.asarray(self.weights).tolist(), self.members, strict=True)
        return [(weight, Average((member,), np.ones(1))) for weight, member in pairs]

    def _chains(self) -> Law:
        return self.members[0]._chains()

    @property
    def _support(self) -> Support:
        return self.members[0]._support

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(member._batch_shape for member in self.members))

    def _parameters(self) -> Parameters:
        raise TypeError("an average is not fitted as a whole; use one of model.members")

    def _with(self, values: Values) -> Self:
        raise NotImplementedError


def _is_general(node: Any) -> bool:
    return type(node) is GeneralizedGamma


def _is_lognormal(member: Any) -> bool:
    found = [x.q for x in jax.tree.leaves(member, is_leaf=_is_general) if _is_general(x)]
    for layer in member._layers():
        if found and isinstance(layer, ShapeRegression):
            found.append(np.asarray(layer.coefficients)[..., layer._moves.index("transform.q"), :])
    return bool(found) and not any(np.asarray(x).any() for x in found)


def _closed_form(member: IPH, lognormal: bool) -> Law:
    def swapped(node: Any) -> Any:
        return as_class(Probit, node) if lognormal and _is_general(node) else node

    member = jax.tree.map(swapped, member, is_leaf=_is_general)
    return member._map_bottom(lambda law: replace(law, ph=replace(law.ph, expm=DIAGONAL)))._law()
