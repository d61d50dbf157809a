"""A model that is built on one other, to which it hands on all that it does not change."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from jaxtyping import Array

from mdjax._arrays import replace
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.models.base.model import Model
from mdjax.parameters.description import Parameters, Setting, Values
from mdjax.parameters.support import Design
from mdjax.transforms import Transform


class Layer(Model):
    """A regression, or any other wrapper."""

    # The field that holds the other model.
    _inner: ClassVar[str] = "base"

    @property
    def _below(self) -> Any:
        return getattr(self, self._inner)

    def _over(self, below: Model) -> Self:
        return replace(self, **{self._inner: below})

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._below._batch_shape

    def _parameters(self) -> Parameters:
        return self._below._parameters()

    def _with(self, values: Values) -> Self:
        return self._over(self._below._with(values))

    def _with_start(self, alpha: Array, atom: Array) -> Self:
        return self._over(self._below._with_start(alpha, atom))

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        return self._at(design)._law().log_events(events)

    def _chains(self) -> Law:
        return self._below._chains()

    def _layers(self) -> list[Model]:
        return [self, *self._below._layers()]

    def _base_values(self, y: Any, offset: Any) -> Any:
        return self._below._base_values(y, offset)

    def _typical_time(self, y: Array, design: Design) -> Array:
        return self._below._typical_time(y, design)

    def _map_transforms(self, function: Callable[[int, Transform], Transform]) -> Self:
        return self._over(self._below._map_transforms(function))

    def _map_bottom(self, function: Callable[[Any], Any]) -> Self:
        return self._over(self._below._map_bottom(function))

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        return self._below._anchors(setting)

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        return self._over(self._below._with_anchors(anchors))

    def _for_covariates(self, count: int) -> Self:
        return self._over(self._below._for_covariates(count))

    def _scaled_for(self, center: Any, spread: Any) -> Self:
        return self._over(self._below._scaled_for(center, spread))

    def _named(self, causes: tuple[str | int, ...]) -> Self:
        return self._over(self._below._named(causes))

    def _check_rows(self, design: Design) -> None:
        self._below._check_rows(design)

    def _given(self, design: Design) -> Any:
        return self._over(self._below._given(design))

    def _joined(self, stack: Self, changes: Array) -> Self:
        return self._over(self._below._joined(stack._below, changes))

    def _passes(self, chains: int) -> int:
        return self._below._passes(chains)
