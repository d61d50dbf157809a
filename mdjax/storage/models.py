"""Any model to JSON and back, by the public names of its class and of its arguments.

A name in a file is looked up among the families and transforms that exist, and nowhere else.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx

from mdjax._arrays import replace
from mdjax.functional.checks import PRINTED
from mdjax.models.base.model import Model, Stored
from mdjax.models.regression.gates import Standardised
from mdjax.models.survival.cure import Cure
from mdjax.parameters.description import arguments_of
from mdjax.storage.chains import read_chains, write_chains
from mdjax.storage.custom import TemplateError, read_custom, write_custom
from mdjax.storage.values import InvalidError, Node, write_array
from mdjax.transforms import Transform


def _concrete(base: Any) -> Iterator[type]:
    """The first concrete classes below a base. One derived from them could hold anything."""
    for cls in base.__subclasses__():
        abstract = inspect.isabstract(cls) or cls.__abstractvars__
        yield from _concrete(cls) if abstract else [cls]


def _known() -> dict[str, type]:
    """What a file can name. Another class never takes a name from one of ours."""
    families = list(_concrete(Model))
    parts = [*families, *_concrete(Transform), Standardised]
    ours = [cls for cls in parts if cls.__module__.partition(".")[0] == "mdjax"]
    known = {cls.__name__: cls for cls in families + ours}
    return {name: known[name] for name in sorted(known, key=len)}


class Writer:
    """Turns a model into plain data.

    Attributes:
        custom: The user's own parts that it met, in the order in which `Reader` needs them.
    """

    def __init__(self) -> None:
        self.custom: list[Any] = []
        self._names = {cls: name for name, cls in _known().items()}

    def part(self, part: Any) -> Any:
        """A model, or any of its arguments."""
        if part is None or type(part) is int or isinstance(part, str):
            return part
        if isinstance(part, tuple):
            return [self.part(each) for each in part]
        if eqx.is_array_like(part):
            return write_array(part)
        if (name := self._names.get(type(part))) is not None:
            fields = {key: self.part(getattr(part, key)) for key in arguments_of(type(part))}
            if isinstance(part, Cure):
                fields["rest"] = part._rest and write_array(part._rest.value)
            chains = isinstance(part, Model) and part._blocks
            return {"type": name} | fields | (write_chains(part) if chains else {})
        if isinstance(part, Model):
            raise TypeError(
                f"a {type(part).__name__} cannot be saved: only mdjax's own families can. For a "
                "class of your own, use equinox.tree_serialise_leaves"
            )
        self.custom.append(part)
        return write_custom(part)


class Reader:
    """The inverse of `Writer`. Its models hold NumPy arrays, exactly as they were stored."""

    def __init__(self, custom: list[Any]) -> None:
        self._spare, self._known = list(custom), _known()

    def model(self, node: Node) -> Any:
        _type(node, [name for name, cls in self._known.items() if issubclass(cls, Model)])
        return self._part(node)

    def _part(self, node: Node) -> Any:
        if node.value is None or type(node.value) in (str, int):
            return node.value
        if isinstance(node.value, list):
            return tuple(map(self._part, node.entries()))
        if "type" not in node.of(dict):
            return node.floats()
        if (name := _type(node, [*self._known, "custom"])) == "custom":
            return read_custom(node, self._spare)
        cls: Any = self._known[name]
        keys = (k for k, optional in arguments_of(cls).items() if k in node.value or not optional)
        parts = {key: self._part(node.field(key)) for key in keys}
        with _judged(node, name):
            if issubclass(cls, Model) and cls._blocks:
                return read_chains(cls, parts, node)
            built = replace(cls(**parts), **parts)
            if isinstance(built, Cure) and node.value.get("rest") is not None:
                rest: Any = node.field("rest").floats()
                if rest.shape != built.fraction.shape or not (abs(rest) < PRINTED).all():
                    raise ValueError("rest must be only the rounding of its fraction")
                built = replace(built, _rest=Stored(rest))
            if isinstance(built, Model):
                # This raises if the batch axes of the parts do not broadcast.
                _ = built._batch_shape
            return built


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
    except (AttributeError, TypeError, ValueError) as error:
        raise node.invalid(f"is no valid {name}: {error}") from error
