"""A formula's recipe as plain JSON and back. Nothing here parses or runs an expression."""

from typing import Any

import numpy as np
import pandas as pd

from mdjax.data.formulas.factors import Factor, Level
from mdjax.data.formulas.formula import Recipe, Source


def recipe_to_json(recipe: Recipe) -> dict[str, Any]:
    """Dicts, lists, text and finite numbers only."""
    return {
        "sources": [s._asdict() | {"order": _list_or_none(s.order)} for s in recipe.sources],
        "factors": [
            f._asdict() | {"levels": _list_or_none(f.levels), "state": _state_to_json(f.state)}
            for f in recipe.factors
        ],
        "terms": [list(term) for term in recipe.terms],
        "borrowed": list(recipe.borrowed),
        "parts": None if recipe.parts is None else [list(part) for part in recipe.parts],
        "offsets": list(recipe.offsets),
    }


def recipe_from_json(stored: Any) -> Recipe:
    """The inverse of ``recipe_to_json``. Anything malformed is a lookup, type or value error."""
    sources = tuple(
        Source(
            _typed(s["name"], str),
            _typed(s["numeric"], bool),
            _levels(s["order"]),
            _typed(s.get("integer", False), bool),
        )
        for s in stored["sources"]
    )
    factors = tuple(
        Factor(
            label=_typed(f["label"], str),
            code=_typed(f["code"], str),
            levels=_levels(f["levels"]),
            state=_typed(_unpack(f["state"]), dict | None),
            rowwise=_typed(f["rowwise"], bool),
        )
        for f in stored["factors"]
    )
    terms = tuple(_positions(term, factors) for term in stored["terms"])
    borrowed = tuple(_typed(name, str) for name in stored["borrowed"])
    # Format 1 has neither parts nor offsets.
    parts, offsets = stored.get("parts"), _positions(stored.get("offsets", []), factors)
    parts = None if parts is None else tuple(_positions(part, terms) for part in parts)
    return Recipe(sources, factors, terms, borrowed, parts, offsets)


def _positions(stored: Any, among: tuple[Any, ...]) -> tuple[int, ...]:
    if any(not 0 <= _typed(position, int) < len(among) for position in stored):
        raise ValueError("it refers to a factor or a term that is not there")
    return tuple(stored)


def _typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r} is of the wrong type")
    return value


def _list_or_none(levels: tuple[Level, ...] | None) -> list[Level] | None:
    return None if levels is None else list(levels)


def _levels(stored: Any) -> tuple[Level, ...] | None:
    return None if stored is None else tuple(_typed(v, Level) for v in _typed(stored, list))


def _state_to_json(state: Any) -> Any:
    try:
        return _pack(state)
    except TypeError:
        # A user's own transform may keep any object. The rest of the fit is still worth saving.
        return None


def _pack(value: Any) -> Any:
    """Tag what JSON would lose: keys that are not text, arrays and floats that are not finite."""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return {"date": pd.Timestamp(value).isoformat()}
    if isinstance(value, pd.Timedelta | np.timedelta64):
        return {"nanoseconds": pd.Timedelta(value).value}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, Level):
        return value
    if isinstance(value, list):
        return [_pack(entry) for entry in value]
    if isinstance(value, tuple):
        return {"tuple": _pack(list(value))}
    if isinstance(value, dict):
        return {"dict": [[_pack(key), _pack(entry)] for key, entry in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": _pack(value.tolist())}
    raise TypeError(f"{type(value).__name__} is not plain data")


def _unpack(stored: Any) -> Any:
    match stored:
        case {"float": str(text)}:
            return float(text)
        case {"date": str(text)}:
            return pd.Timestamp(text)
        case {"nanoseconds": int(count)}:
            return pd.Timedelta(count)
        case {"tuple": list(entries)}:
            return tuple(_unpack(entries))
        case {"dict": list(pairs)}:
            return dict(_unpack(pairs))
        case {"array": entries}:
            return np.array(_unpack(entries))
        case list():
            return [_unpack(entry) for entry in stored]
    return _typed(stored, Level | None)
