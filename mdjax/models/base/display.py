"""How a model prints, in a terminal and in a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import is_traced, shapes_of, steady
from mdjax.functional.law import Law
from mdjax.linalg.chain import BACKENDS
from mdjax.parameters.causes import labels_of
from mdjax.parameters.description import arguments_of
from mdjax.transforms import Transform

# A table with more rows or columns than this shows only its first and last ones.
_SHOWN = 10
# What the tables of the chains call their parts. Arguments of these names are not shown twice.
_IN_TABLES = ("alpha", "S", "S11", "S12", "S22", "D0", "D1")


class _Table(NamedTuple):
    caption: str
    rows: list[list[str]]


# Lines of text and tables. The first line is the heading.
_Parts = list[str | _Table]


def as_text(model: Any) -> str:
    if (parts := _parts(model)) is None:
        return eqx.tree_pformat(model)
    return "\n".join(_text_table(p) if isinstance(p, _Table) else p for p in parts)


def as_html(model: Any) -> str:
    if (parts := _parts(model)) is None:
        return f"<pre>{html.escape(eqx.tree_pformat(model))}</pre>"
    heading, *rest = (_html_table(p) if isinstance(p, _Table) else html.escape(p) for p in parts)
    return "".join(f"<div>{part}</div>" for part in (f"<strong>{heading}</strong>", *rest))


def outline(model: Any) -> Law:
    """The start and the chains of any model, with shapes in place of arrays."""
    with jax.enable_x64(True):
        return shapes_of(_chains, model)


def concrete_chains(model: Any) -> Law:
    """The same as NumPy arrays."""
    with jax.enable_x64(True), jax.core.eval_context():
        law = _chains(model)
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_inexact_array(x) else x, law)


@steady
def _chains(model: Any) -> Law:
    return model._chains()


def _parts(model: Any) -> _Parts | None:
    if is_traced(model):
        return None
    try:
        return _layer(model, True)
    except (AttributeError, IndexError, TypeError, ValueError):
        # JAX fills models with masks, axes and shapes too, and printing those must not fail.
        return None


def _layer(model: Any, start: bool) -> _Parts:
    """A model and those below it. ``start`` is false where a layer above sets the first phase."""
    _, *below = model._layers()
    if not below:
        return _distribution(model, start)
    parts: _Parts = [type(model).__name__]
    for name, value in (model._choices() | _arguments(model)).items():
        if value is below[0]:
            heading, *rest = _layer(value, start and not model._sets_start)
            rest = [f"{name}: {heading}", *rest]
        elif model._sets_start and eqx.is_array(value) and value.ndim == 2:
            columns = [("intercept", value[:, 0]), *_columns("x{}", value[:, 1:])]
            parts.append(_table(name, columns, first=1))
        elif name == "shares" and value.ndim == 2:
            labels = (f"cause {label}" for label in labels_of(model._support.causes))
            parts.append(_table(name, list(zip(labels, np.asarray(value).T, strict=True))))
        elif eqx.is_array(value) and value.ndim == 2 and not model._batch_shape:
            parts.append(f"{name}: [{', '.join(map(_call, value))}]")
        else:
            parts.append(f"{name}: {_call(value)}")
    return parts + rest


def _distribution(model: Any, start: bool) -> _Parts:
    law = outline(model)
    sizes = [chain.S.shape[-1] for chain in law.chains[: None if law.in_series else 1]]
    heading = f"{type(model).__name__} with {' + '.join(map(str, sizes))} phase"
    heading += "" if sizes == [1] else "s"
    if (variables := model._support.variables) is not None:
        heading += f" and {variables} variable{'s' * (variables > 1)}"
    if (kind := law.chains[0].kind) in BACKENDS[1:]:
        heading += f", expm={kind!r}"
    if model._batch_shape:
        heading += f", batch shape {model._batch_shape}"
    parts: _Parts = [heading]
    for j, transform in enumerate(model._transforms()):
        parts.append(
            f"{f'transforms[{j}]' if law.multivariate else 'transform'}: {_call(transform)}"
        )
    arrays = _arrays(model)
    if model._batch_shape:
        return [*parts, ", ".join(f"{name}: shape {x.shape}" for name, x in arrays.items())]

    others = {name: x for name, x in arrays.items() if name not in _IN_TABLES}
    parts += [f"{name}: {_call(x)}" for name, x in others.items() if x.ndim != 2]
    law = concrete_chains(model)
    if law.atom != 0:
        parts.append(f"atom at zero: {_number(law.atom)}")
    for j, chain in enumerate(law.chains):
        columns = [("alpha", law.alpha)] if start and j == 0 else []
        columns += _columns("to {}", chain.S)
        onward = law.in_series and j == 0
        way_out = "S12 to {}" if onward else "D1 to {}" if model._support.ordered else "exit"
        columns += _columns(way_out, chain.exits)
        caption = ("S11", "S22")[j] if law.in_series else f"S[{j}]" if law.multivariate else ""
        parts.append(_table(caption, columns))
    return parts + [_table(k, _columns("variable {}", x)) for k, x in others.items() if x.ndim == 2]


def _arguments(model: Any) -> dict[str, Any]:
    values = ((name, getattr(model, name), may) for name, may in arguments_of(type(model)).items())
    return {name: value for name, value, optional in values if value is not None or not optional}


def _arrays(model: Any) -> dict[str, Any]:
    """The arrays that a model is built from, through any model that it transforms."""
    found = {}
    for name, value in _arguments(model).items():
        if eqx.is_array(value):
            found[name] = value
        elif isinstance(value, eqx.Module) and not isinstance(value, Transform):
            found |= _arrays(value)
    return found


def _call(part: Any) -> str:
    """A transform, a link, a gate or one of their fields, on one line."""
    if eqx.is_inexact_array(part) or type(part) is float:
        array = np.asarray(part)
        if array.ndim > 1 or array.size > 2 * _SHOWN:
            return f"<shape {array.shape}>"
        listed = ", ".join(f"{x:.4g}" for x in array.ravel().tolist())
        return f"[{listed}]" if array.ndim else listed
    if isinstance(part, Transform):
        fields = (f"{name}={_call(value)}" for name, value in part._shown().items())
        return f"{type(part).__name__}({', '.join(fields)})"
    return getattr(part, "__name__", type(part).__name__) if callable(part) else str(part)


def _number(x: Any) -> str:
    return "." if x == 0 else f"{float(x):.4g}"


def _columns(label: str, matrix: Any) -> list[tuple[str, Any]]:
    return [(label.format(j), column) for j, column in enumerate(np.asarray(matrix).T)]


def _ends(count: int, most: int) -> Sequence[int | None]:
    """The positions to show, with ``None`` for those between."""
    return range(count) if count <= most else [*range(5), None, *range(count - 3, count)]


def _table(caption: str, columns: list[tuple[str, Any]], first: int = 0) -> _Table:
    phases = _ends(len(columns[0][1]), _SHOWN)
    cells = [["phase", *("..." if i is None else str(first + i) for i in phases)]]
    for j in _ends(len(columns), _SHOWN + 2):
        if j is None:
            cells.append(["..."] * len(cells[0]))
        else:
            label, values = columns[j][0], np.asarray(columns[j][1])
            cells.append([label, *("..." if i is None else _number(values[i]) for i in phases)])
    return _Table(caption, [list(row) for row in zip(*cells, strict=True)])


def _text_table(table: _Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = ["".join(map(str.rjust, row, [w + 2 for w in widths])) for row in table.rows]
    return "\n".join([f"{table.caption}:", *lines] if table.caption else lines)


def _html_table(table: _Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    caption = f"<caption>{html.escape(table.caption)}</caption>" if table.caption else ""
    body = "".join(row(cells, "td") for cells in table.rows[1:])
    return f"<table>{caption}<thead>{row(table.rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
