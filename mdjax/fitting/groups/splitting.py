"""The arguments of a fit, taken apart by group before any of their values is checked."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax._containers import as_array, is_from
from mdjax.data.arguments import check_alignment, columns_of, is_frame, names_in
from mdjax.data.formulas.encoding import check_context
from mdjax.data.frames import named_columns, open_table
from mdjax.data.missing import wants_drop

if TYPE_CHECKING:
    import pandas as pd

    from mdjax.data.table import Table


class Groups:
    """The rows of each label.

    Attributes:
        rows: Their positions, by label in sorted order.
        unlabelled: How many were dropped for having no label.
    """

    def __init__(
        self, groups: Any, given: dict[str, Any], data: Any, context: Any, missing: str
    ) -> None:
        """``given`` holds ``y`` and the keywords that describe its rows."""
        check_context(context)
        table = open_table(given, data)
        check_alignment({"data": data, **given, "groups": groups})
        keys = _key_columns(groups, table)
        if table is not None and keys:
            columns = [table.raw(name) for name in keys]
            # A formula's dot must not take in the labels, which are constant in each group.
            data = _without(data, set(keys) - _used(given, table.names, keys, context or {}))
        else:
            columns = _label_columns(groups)
        self.rows, self.unlabelled = _positions(columns, wants_drop(missing))
        self._arguments = {
            name: _by_row(name, value, len(columns[0]), table is not None)
            for name, value in (given | {"data": data}).items()
        }

    def arguments(self, label: Any) -> dict[str, Any]:
        """``y``, ``data`` and the keywords, with only this group's rows."""
        return {name: _taken(x, self.rows[label]) for name, x in self._arguments.items()}


def _key_columns(groups: Any, table: "Table | None") -> list[str]:
    """The columns that ``groups`` names. A list of texts as long as the frame holds labels."""
    if table is None and isinstance(groups, str):
        raise TypeError(f"groups is {groups!r}, a column name, which needs data=.")
    names = names_in(groups)
    if table is None or isinstance(groups, str):
        return names
    labels = names and len(groups) == len(table) and not set(names) <= set(table.names)
    return [] if labels else names


def _used(
    given: dict[str, Any], columns: Collection[str], keys: list[str], context: Mapping[str, Any]
) -> set[str]:
    y, named = given["y"], named_columns(given)
    if not (isinstance(y, str) and "~" in y and y not in columns):
        return set(named)
    from mdjax.data.formulas.parsing import parse

    return {*named, *parse(y, columns, context, named + keys).columns}


def _without(frame: Any, names: set[str]) -> Any:
    kept = [label for label, _ in columns_of(frame) if str(label) not in names]
    if isinstance(frame, Mapping):
        return {label: frame[label] for label in kept}
    return frame.loc[:, frame.columns.isin(kept)] if hasattr(frame, "loc") else frame[kept]


def _label_columns(groups: Any) -> "list[pd.Series]":
    from mdjax.data.table import Table

    if not is_frame(groups):
        shape = (len(groups),) if isinstance(groups, list | tuple) else np.shape(groups)
        if not shape or shape[1:] not in ((), (1,)):
            raise ValueError(
                f"groups has shape {shape}. Pass a label for each row, or the names of columns."
            )
        groups = {"groups": groups}
    table = Table(groups, "groups")
    return [table.raw(name) for name in table.names]


def _positions(columns: "list[pd.Series]", drop: bool) -> tuple[dict[Any, np.ndarray], int]:
    import pandas as pd

    try:
        found = [pd.factorize(column, sort=True) for column in columns]
    except TypeError as error:
        raise TypeError(f"groups must hold labels that can be sorted: {error}.") from None
    codes, levels = np.array([x for x, _ in found]), [list(map(_plain, x)) for _, x in found]
    lacking = (codes < 0).any(0)
    if lacking.all() or (lacking.any() and not drop):
        raise ValueError(
            f"groups is missing at row {lacking.argmax()}. Give every row a label, or leave such "
            'rows out with missing="drop".'
        )
    order = np.flatnonzero(~lacking)
    order = order[np.lexsort(codes[::-1, order])]
    positions = {}
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(codes[:, order]).any(0))):
        label = tuple(level[code] for level, code in zip(levels, codes[:, rows[0]], strict=True))
        positions[label if len(label) > 1 else label[0]] = rows
    return positions, int(lacking.sum())


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.str_ | np.number | np.bool_) else label


def _by_row(name: str, value: Any, count: int, named: bool) -> Any:
    """An argument that can be indexed by row, unless it holds for all rows.

    With ``named``, a list of texts stands for columns.
    """
    if isinstance(value, Mapping):
        from mdjax.data.table import Table

        table = Table(value, name)
        # A column of several values a row is refused only if the fit uses it.
        flat = {k: table.raw(str(k)) for k, x in value.items() if getattr(x, "ndim", 1) < 2}
        return {k: _by_row(name, x, count, False) for k, x in {**value, **flat}.items()}
    if value is None or (named and names_in(value)):
        return list(value) if is_from("pandas", value, "Index") else value
    if not any(is_from(library, value, "Series", "DataFrame") for library in ("pandas", "polars")):
        try:
            value = as_array(value)
        except ValueError as error:
            raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from error
    if value.shape and len(value) != count:
        raise ValueError(
            f"{name} has {len(value):,} rows, but groups has {count:,} labels. Pass a label for "
            "each row."
        )
    return value


def _taken(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, Mapping):
        return {label: _taken(column, rows) for label, column in value.items()}
    if not getattr(value, "shape", ()):
        return value
    return value.iloc[rows] if hasattr(value, "iloc") else value[rows]
