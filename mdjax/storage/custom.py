"""A user's own transforms, gates and links: their numbers are stored, and their code is not."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdjax.storage.values import Node, write_array


class TemplateError(ValueError):
    """A valid file, with a template that is missing or does not suit it."""


def write_custom(part: Any) -> dict[str, Any]:
    arrays = {
        name: write_array(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for name, leaf in _leaves(part).items()
        if eqx.is_array(leaf)
    }
    settings = dict(_settings(part))
    return {"type": "custom", "name": _title(part), "arrays": arrays, "settings": settings}


def read_custom(node: Node, spare: list[Any]) -> Any:
    """The next of the template's own parts, with the stored numbers in it."""
    name = node.field("name").of(str)
    arrays: dict[str, Any] = {k: v.array() for k, v in node.field("arrays").fields().items()}
    settings = {key: entry.of(str) for key, entry in node.field("settings").fields().items()}
    if not spare:
        raise TemplateError(
            f"{node.path} is your own {name!r}, and a file holds no code. Pass template=: a model "
            "that has every transform, gate and link of your own, such as the start of the fit"
        )
    part = spare.pop(0)

    def differs(what: str, stored: Any, given: Any) -> TemplateError:
        return TemplateError(
            f"{node.path} was saved with {what} {stored}, but the template has {given}"
        )

    if _title(part) != name:
        raise differs("your own", repr(name), repr(_title(part)))
    # Only the settings of both are compared, so that a new field in Equinox spoils no file.
    for key, given in _settings(part):
        if key not in arrays and settings.get(key, given) != given:
            raise differs(f"{key} =", settings[key], given)
    leaves = _leaves(part)
    own = [key for key, leaf in leaves.items() if eqx.is_array(leaf) or key in arrays]
    if set(own) != set(arrays):
        raise differs("the arrays", list(arrays), own)
    for key, array in arrays.items():
        leaf = leaves[key]
        if _is_key(leaf):
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        # The stored array may have batch axes that the template lacks.
        if array.shape[max(array.ndim - np.ndim(leaf), 0) :] != np.shape(leaf):
            raise differs(f"{key} of shape", array.shape, np.shape(leaf))
        leaves[key] = array
    return jax.tree.unflatten(jax.tree.structure(part), list(leaves.values()))


def _leaves(part: Any) -> dict[str, Any]:
    found = jax.tree.leaves_with_path(part)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in found}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _title(part: Any) -> str:
    return str(getattr(part, "__name__", type(part).__name__))


def _settings(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """The plain fields and the names of functions, which a template has to repeat."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        node = {field.name: getattr(node, field.name, None) for field in dataclasses.fields(node)}
    elif isinstance(node, list | tuple):
        node = dict(enumerate(node))
    if isinstance(node, dict):
        for name, value in node.items():
            yield from _settings(value, (*path, str(name)))
    elif type(node) in (str, bool, int, float):
        yield ".".join(path), repr(node)
    elif path and callable(node):
        yield ".".join(path), _title(node)
