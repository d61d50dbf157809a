"""Any model to JSON and back, by the public names of its class and of its arguments.

The tables here are the format. A name in a file is looked up in them, and nowhere else.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mdjax import transforms
from mdjax._arrays import replace
from mdjax.models.multivariate.miph import MIPH, BivIPH
from mdjax.models.regression.experts import MixtureOfExperts
from mdjax.models.regression.gates import Standardised
from mdjax.models.regression.proportional_intensities import ProportionalIntensities
from mdjax.models.univariate.iph import IPH
from mdjax.storage.chains import CHAINS, read_chains, write_chains
from mdjax.storage.custom import TemplateError, read_custom, write_custom
from mdjax.storage.values import InvalidError, Node, write_array
from mdjax.transforms.base import Accelerated

_TRANSFORMS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Pareto": (transforms.Pareto, ("beta",)),
    "Weibull": (transforms.Weibull, ("beta",)),
    "Lognormal": (transforms.Lognormal, ("gamma",)),
    "Loglogistic": (transforms.Loglogistic, ("gamma", "theta")),
    "Gompertz": (transforms.Gompertz, ("beta",)),
    "GEV": (transforms.GEV, ("mu", "sigma", "xi")),
}
# Models made of other parts: the class, and the kind of each argument.
_COMPOSED: dict[str, tuple[Any, dict[str, str]]] = {
    "IPH": (IPH, {"ph": "model", "transform": "transform"}),
    "MIPH": (MIPH, {"mph": "model", "transforms": "transforms"}),
    "BivIPH": (BivIPH, {"bivph": "model", "transforms": "transforms"}),
    "ProportionalIntensities": (
        ProportionalIntensities,
        {"base": "model", "coefficients": "numbers", "link": "link"},
    ),
    "MixtureOfExperts": (MixtureOfExperts, {"base": "model", "gate": "gate"}),
}
_NAMES = {row[0]: name for table in (CHAINS, _COMPOSED, _TRANSFORMS) for name, row in table.items()}


class Writer:
    """Turns a model into plain data.

    Attributes:
        custom: The user's own parts that it met, in the order in which `Reader` needs them.
    """

    def __init__(self) -> None:
        self.custom: list[Any] = []

    def model(self, model: Any) -> dict[str, Any]:
        name = _NAMES.get(type(model))
        if name in CHAINS:
            return {"type": name} | write_chains(name, model)
        if name not in _COMPOSED:
            raise TypeError(
                f"a {type(model).__name__} cannot be saved: only mdjax's own families can. For a "
                "class of your own, use equinox.tree_serialise_leaves"
            )
        kinds = _COMPOSED[name][1].items()
        return {"type": name} | {k: getattr(self, kind)(getattr(model, k)) for k, kind in kinds}

    def transform(self, transform: Any) -> dict[str, Any]:
        if type(transform) is Accelerated:
            inner = None if transform.inner is None else self.transform(transform.inner)
            rate = write_array(transform.log_rate)
            return {"type": "Accelerated", "inner": inner, "log_rate": rate}
        name = _NAMES.get(type(transform))
        if name not in _TRANSFORMS:
            return self._own(transform)
        return {"type": name} | {
            k: write_array(getattr(transform, k)) for k in _TRANSFORMS[name][1]
        }

    def transforms(self, several: Any) -> list[dict[str, Any]]:
        return [self.transform(transform) for transform in several]

    def numbers(self, array: Any) -> Any:
        return write_array(array)

    def gate(self, gate: Any) -> Any:
        if type(gate) is Standardised:
            scales = {"center": write_array(gate.center), "spread": write_array(gate.spread)}
            return {"type": "Standardised", "inner": self._own(gate.inner)} | scales
        return self._own(gate) if callable(gate) else write_array(gate)

    def link(self, link: Any) -> Any:
        return self._own(link) if callable(link) else link

    def _own(self, part: Any) -> dict[str, Any]:
        self.custom.append(part)
        return write_custom(part)


class Reader:
    """The inverse of `Writer`. Its models hold NumPy arrays, exactly as they were stored."""

    def __init__(self, custom: list[Any]) -> None:
        self._spare = list(custom)

    def model(self, node: Node) -> Any:
        name = _type(node, [*CHAINS, *_COMPOSED])
        with _judged(node, name):
            if name in CHAINS:
                return read_chains(name, node)
            build, kinds = _COMPOSED[name]
            parts = {key: getattr(self, kind)(node.field(key)) for key, kind in kinds.items()}
            model = replace(build(**parts), **parts)
            # This raises if the batch axes of the parts do not broadcast.
            _ = model._batch_shape
            return model

    def transform(self, node: Node) -> Any:
        name = _type(node, [*_TRANSFORMS, "Accelerated", "custom"])
        if name == "custom":
            return read_custom(node, self._spare)
        if name == "Accelerated":
            inner, rate = node.field("inner").optional(self.transform), node.field("log_rate")
            if np.isnan(log_rate := rate.floats()).any():
                raise rate.invalid("holds NaN")
            return Accelerated(inner, log_rate)  # type: ignore[arg-type]
        build, arguments = _TRANSFORMS[name]
        arrays = {key: node.field(key).floats() for key in arguments}
        with _judged(node, name):
            return replace(build(**arrays), **arrays)

    def transforms(self, node: Node) -> tuple[Any, ...]:
        return tuple(map(self.transform, node.entries()))

    def numbers(self, node: Node) -> Any:
        return node.optional(Node.floats)

    def gate(self, node: Node) -> Any:
        if _has_type(node, "Standardised"):
            center, spread = (node.field(key).floats() for key in ("center", "spread"))
            if center.shape != spread.shape or not (np.isfinite(center) & (spread > 0)).all():
                raise node.invalid("needs a finite center and a positive spread, of one shape")
            inner = read_custom(node.field("inner"), self._spare)
            return Standardised(inner, center, spread)  # type: ignore[arg-type]
        return read_custom(node, self._spare) if _has_type(node, "custom") else self.numbers(node)

    def link(self, node: Node) -> Any:
        return read_custom(node, self._spare) if _has_type(node, "custom") else node.of(str)


def _has_type(node: Node, name: str) -> bool:
    return isinstance(node.value, dict) and node.value.get("type") == name


def _type(node: Node, known: list[str]) -> str:
    name = node.field("type")
    if name.of(str) not in known:
        raise name.invalid(f"is {name.value!r:.60}, but it must be one of {', '.join(known)}")
    return name.value


@contextmanager
def _judged(node: Node, name: str) -> Iterator[None]:
    """Tell where in the document a constructor found fault."""
    try:
        yield
    except (InvalidError, TemplateError):
        raise
    except (TypeError, ValueError) as error:
        raise node.invalid(f"is no valid {name}: {error}") from error
