"""One view of pandas frames, polars frames and mappings of columns."""

import copy
import difflib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from mdjax._containers import as_array, is_from
from mdjax.data.arguments import MISSING_REMEDY, check_alignment, check_size, columns_of, is_frame
from mdjax.data.integers import exact

_NUMBERS = ("floating", "mixed-integer-float", "decimal")
_NAMES_SHOWN = 20


class Table:
    """Named columns of one length. Only those asked for are converted and checked."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        if not is_frame(data):
            hint = " Call .collect() on it." if is_from("polars", data, "LazyFrame") else ""
            raise TypeError(
                f"{argument} must be a pandas or polars frame, or a dict of columns, not "
                f"{type(data).__name__}.{hint}"
            )
        self.argument = argument
        self._kept: np.ndarray | None = None
        pairs = [(str(label), column) for label, column in columns_of(data)]
        self._columns = dict(pairs)
        self._counts = Counter(name for name, _ in pairs)
        self.names = tuple(self._columns)
        self.index = self._shared_index() if isinstance(data, Mapping) else _index_of(data)
        self._whole_index = self.index
        check_size(argument, self.index)
        if len(self.index) == 0:
            raise ValueError(f"{argument} is empty. Pass at least one row.")

    def __len__(self) -> int:
        return len(self.index)

    def take(self, kept: np.ndarray) -> "Table":
        """The table with only the rows at these positions among those that it was given."""
        table = copy.copy(self)
        table._kept, table.index = kept, self._whole_index[kept]
        return table

    def raw(self, name: str) -> pd.Series:
        """A column as it stands."""
        if name not in self._columns:
            raise ValueError(no_such_column(name, self.names, self.argument))
        if self._counts[name] > 1:
            raise ValueError(f"{self.argument} has several columns named {name!r}. Rename them.")
        column = _vector(f"{self.argument}[{name!r}]", self._columns[name])
        return self._series(column).rename(name)

    def column(self, name: str) -> pd.Series:
        """A column with nothing missing. Integers stay exact, and other numbers are float64."""
        series = self.raw(name)
        missing = np.flatnonzero(series.isna())
        if len(missing):
            others = f", the first of {len(missing):,} such rows" if len(missing) > 1 else ""
            raise ValueError(
                f"Column {name!r} is missing at row {missing[0]}{others}. {MISSING_REMEDY}"
            )
        kind = pd.api.types.infer_dtype(series)
        if kind == "integer":
            return exact(series)
        if kind in _NUMBERS:
            return series.astype(float)
        if kind == "boolean":
            return series.astype(bool)
        return series.astype(object) if kind == "string" else series

    def select(self, entries: Iterable[Any]) -> pd.DataFrame:
        """A frame of the named columns. An entry that is no name is repeated in every row."""
        return pd.concat(
            [
                self.column(entry)
                if isinstance(entry, str)
                else self._series(entry).rename(position)
                for position, entry in enumerate(entries)
            ],
            axis=1,
        )

    def _series(self, column: Any) -> pd.Series:
        series = _as_series(column, self._whole_index)
        return series if self._kept is None else series.iloc[self._kept]

    def _shared_index(self) -> pd.Index:
        vectors = {name: v for name, v in self._columns.items() if pd.api.types.is_list_like(v)}
        check_alignment({self.argument: vectors})
        lengths = {name: len(v) for name, v in vectors.items() if getattr(v, "ndim", 1)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {self.argument} differ in length: {lengths}.")
        labelled = [v.index for v in vectors.values() if isinstance(v, pd.Series | pd.DataFrame)]
        if labelled:
            return labelled[0]
        return pd.RangeIndex(max(lengths.values(), default=1 if self.names else 0))


def no_such_column(name: str, names: Iterable[str], argument: str) -> str:
    """The message for a misspelt column."""
    folded = {candidate.casefold().strip(): candidate for candidate in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    if near:
        return f"{argument} has no column {name!r}. Did you mean {folded[near[0]]!r}?"
    shown = ", ".join(map(repr, list(folded.values())[:_NAMES_SHOWN]))
    more = " and more" if len(folded) > _NAMES_SHOWN else ""
    return f"{argument} has no column {name!r}. Its columns are {shown}{more}."


def _index_of(frame: Any) -> pd.Index:
    return frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(len(frame))


def _vector(name: str, column: Any) -> Any:
    """The one column of a table, or anything that is no table as it is."""
    shape = getattr(column, "shape", ())
    if len(shape) < 2:
        return column
    if shape[1:] != (1,):
        raise ValueError(f"{name} has shape {shape}. Pass one column under each name.")
    return columns_of(column)[0][1] if is_frame(column) else column[:, 0]


def _as_series(column: Any, index: pd.Index) -> pd.Series:
    if is_from("polars", column, "Series"):
        # Through NumPy, because polars needs pyarrow for to_pandas.
        levels: Any = getattr(column.dtype, "categories", None)
        is_enum = is_from("polars", levels, "Series")
        if column.dtype.is_integer():
            # Floats, which a null would turn them into, do not hold large identifiers.
            narrow = not column.null_count() and "128" not in str(column.dtype)
            column = column.to_numpy() if narrow else np.array(column.to_list(), dtype=object)
        else:
            column = as_array(column)
        if is_enum:
            column = pd.Categorical(column, categories=levels.to_list(), ordered=True)
    elif isinstance(column, pd.Series):
        column = column.array
    elif isinstance(column, list | tuple) and column and isinstance(column[0], jax.Array):
        column = as_array(column)
    elif isinstance(column, list | tuple) and int in set(map(type, column)):
        column = pd.array(column, dtype=object)
    elif np.ma.isMaskedArray(column) and column.dtype.kind in "iu":
        column = column.astype(object)
    elif hasattr(column, "__array_namespace__") and not np.ma.isMaskedArray(column):
        column = np.asarray(column)[()]
    return pd.Series(column, index=index)
