"""What the families with transforms share: all of them are another family, seen through maps."""

import abc
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.functional.law import Law, clock
from mdjax.models.base.model import Distribution, faster
from mdjax.parameters.description import Parameters, Setting, Values, leaf_parameters, with_leaves
from mdjax.parameters.support import Design, Support
from mdjax.transforms import Transform


class Inhomogeneous(Distribution):
    """A homogeneous model with a transform for each variable.

    A family has two fields: that model, and a transform or a tuple of them.
    """

    def _parts(self) -> tuple[Any, dict[str, Transform]]:
        """The homogeneous model, and the transforms under their parameter names."""
        (_, base), (name, maps) = ((f.name, getattr(self, f.name)) for f in fields(self))
        several = isinstance(maps, tuple)
        return base, {f"{name}.{j}": t for j, t in enumerate(maps)} if several else {name: maps}

    def _from_parts(self, base: Any, transforms: list[Transform]) -> Self:
        """The reverse of `_parts`, without checks."""
        first, second = (field.name for field in fields(self))
        several = isinstance(getattr(self, second), tuple)
        return replace(
            self, **{first: base, second: tuple(transforms) if several else transforms[0]}
        )

    @classmethod
    @abc.abstractmethod
    def init(cls, phases: int) -> Self:
        """A starting model for `fit`."""

    @property
    def alpha(self) -> Array:
        """The starting probabilities of the homogeneous model."""
        return self._parts()[0].alpha

    @property
    def expm(self) -> str:
        """The back end."""
        return self._parts()[0].expm

    @property
    def _support(self) -> Support:
        base, transforms = self._parts()
        return base._support._replace(signed=tuple(t.signed for t in transforms.values()))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        base, transforms = self._parts()
        return jnp.broadcast_shapes(
            base._batch_shape, *(t._batch_shape for t in transforms.values())
        )

    def _law(self) -> Law:
        base, transforms = self._parts()
        return replace(base._law(), transforms=tuple(transforms.values()))

    def _with_start(self, alpha: Array, atom: Array) -> Self:
        base, transforms = self._parts()
        return self._from_parts(base._with_start(alpha, atom), list(transforms.values()))

    def _parameters(self) -> Parameters:
        base, transforms = self._parts()
        parameters = base._parameters()
        for j, (name, transform) in enumerate(transforms.items()):
            parameters |= leaf_parameters(name, transform, j)
        return parameters

    def _with(self, values: Values) -> Self:
        base, transforms = self._parts()
        changed = [with_leaves(name, transform, values) for name, transform in transforms.items()]
        return self._from_parts(base._with(values), changed)

    def _typical_time(self, y: Array, design: Design) -> Array:
        return jnp.stack([clock(t._rough(), y[j]) for j, t in enumerate(self._parts()[1].values())])

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        anchors = {}
        for j, (name, t) in enumerate(self._parts()[1].items()):
            anchor = t._anchor and getattr(t, t._anchor)
            if setting is not None:
                # Where covariates move the shape, an anchor would be part of the model.
                shaped = any(moved.startswith(f"{name}.") for moved in setting.active)
                if j in setting.traded:
                    anchor = setting.typical[j]
                elif j in setting.free and not shaped:
                    anchor = t._anchor_at(setting.typical[j])
                elif anchor is None:
                    anchor = t._anchor_at(None)
            anchors[name] = anchor
        return anchors

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        base, transforms = self._parts()
        moved = [t._anchored(anchors[name]) for name, t in transforms.items()]
        for j, (_, log_factor) in enumerate(moved):
            base = faster(base, j, log_factor)
        return self._from_parts(base, [t for t, _ in moved])

    def _map_transforms(self, function: Callable[[int, Transform], Transform]) -> Self:
        base, transforms = self._parts()
        return self._from_parts(base, [function(j, t) for j, t in enumerate(transforms.values())])
