"""Lists, arrays, series and frames as arrays of numbers that can say where they are wrong."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._containers import as_array, as_floats, is_from

MAX_ROWS = 10**8

MISSING_REMEDY = (
    'Remove or fill in the rows with missing values, or fit or score with missing="drop".'
)

# A list of names is no longer than a frame is wide, so a long list need not be searched.
_MOST_NAMES = 10_000

# Errors about a row also come from inside a formula's functions, which no argument reaches.
_KEPT: ContextVar[np.ndarray | None] = ContextVar("kept", default=None)


@contextmanager
def numbered(kept: np.ndarray | None) -> Iterator[None]:
    """Let errors count rows as the user does, given the positions of those that were kept."""
    token = _KEPT.set(kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def row_number(position: Any) -> int:
    """The user's number for a row."""
    kept = _KEPT.get()
    return int(position if kept is None or position >= len(kept) else kept[position])


class Argument(NamedTuple):
    """The numbers of one argument, with the names that its errors use.

    Attributes:
        name: The keyword that it was given as.
        values: A NumPy array, or a tracer.
        columns: The names of its columns, if it has any.
    """

    name: str
    values: Any
    columns: tuple[str, ...] = ()

    @property
    def concrete(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def place(self, index: tuple[int, ...]) -> str:
        """An entry in words. Rows count from 0, by position."""
        column = index[1] if len(index) > 1 else 0
        label = self.name
        if self.columns:
            label += f" (column {self.columns[column]!r})"
        elif len(index) > 1 and self.values.shape[1] > 1:
            label += f" (column {column})"
        return f"{label} at row {row_number(index[0])}" if index else label

    def refuse(self, bad: Any, problem: str, remedy: str) -> None:
        """Raise at the first entry where ``bad`` holds, unless that is unknown under tracing."""
        if isinstance(bad, jax.core.Tracer) or not bad.any():
            return
        index = first(bad)
        value = self.values[index]
        shown = "" if np.isnan(value) else f" ({float(value)!r})"
        count = np.count_nonzero(bad)
        others = f", the first of {count:,} such values" if count > 1 else ""
        raise ValueError(f"{self.place(index)} {problem}{shown}{others}. {remedy}")


def first(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or polars frame, or a mapping of columns."""
    return isinstance(value, Mapping) or any(
        is_from(library, value, "DataFrame") for library in ("pandas", "polars")
    )


def names_in(value: Any) -> list[str]:
    """The column names that an argument consists of, if it is a name or a list of them."""
    if isinstance(value, str):
        return [value]
    is_list = isinstance(value, list | tuple) or is_from("pandas", value, "Index")
    head = value[:_MOST_NAMES] if is_list and not isinstance(value, Argument) else ()
    return [entry for entry in head if isinstance(entry, str)]


def check_size(name: str, value: Any) -> None:
    """Refuse too many rows, before anything is copied."""
    try:
        rows = len(value)
    except TypeError:
        return
    if rows > MAX_ROWS:
        raise ValueError(
            f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}. Take a sample, or group "
            "equal rows and pass their counts as weights."
        )


def check_alignment(arguments: Mapping[str, Any]) -> None:
    """Refuse pandas arguments that pair up differently by label and by position."""
    indexes = {
        label: part.index
        for name, value in arguments.items()
        for label, part in _parts(name, value).items()
        if is_from("pandas", part, "Series", "DataFrame")
    }
    for (one, left), (other, right) in combinations(indexes.items(), 2):
        if len(left) != len(right) or left.nlevels != right.nlevels or left.equals(right):
            continue
        shared = left.isin(right)
        if shared.all():
            raise ValueError(
                f"{one} and {other} have the same index labels in a different order, and rows "
                f"are paired by position. Pass {other}.loc[{one}.index] to pair them by label, "
                f"or {other}.to_numpy() to pair them as they stand."
            )
        # Labels that only count the rows from 0 say nothing of where those rows came from.
        if shared.any() and not any(np.array_equal(i, np.arange(len(i))) for i in (left, right)):
            raise ValueError(
                f"{one} and {other} share only some of their index labels, and rows are paired "
                f"by position. Select the same rows for both, or pass {other}.to_numpy() to pair "
                "them as they stand."
            )


def _parts(name: str, value: Any) -> dict[str, Any]:
    """The columns of a mapping, or else the value itself, by the names that errors use."""
    if isinstance(value, Mapping):
        return {f"{name}[{label!r}]": column for label, column in value.items()}
    return {name: value}


def as_argument(name: str, value: Any, *, booleans: bool = True, gaps: bool = False) -> Argument:
    """Read float64 numbers, none of them missing. A float64 array is not copied.

    Args:
        name: The keyword, for errors.
        value: Anything that holds numbers.
        booleans: Whether true and false count as 1 and 0.
        gaps: Whether to let missing values through, as NaN.
    """
    if isinstance(value, Argument):
        return value
    check_size(name, value)
    if is_frame(value):
        return _from_frame(name, value, booleans=booleans, gaps=gaps)
    label = getattr(value, "name", None)
    columns = (label,) if isinstance(label, str) and label else ()
    try:
        raw = as_array(value)
    except jax.errors.TracerArrayConversionError:
        traced = jnp.asarray(value)
        if jnp.iscomplexobj(traced):
            raise TypeError(f"{name} must hold real numbers, not {traced.dtype}.") from None
        return Argument(name, traced.astype(jnp.result_type(float)))
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pass a full table.") from error
    argument = Argument(name, raw, columns)
    if raw.dtype == bool and raw.size and not booleans:
        raise TypeError(
            f"{argument.place((0,) * raw.ndim)} is a boolean, not a number. Flags of censoring "
            "go in censored."
        )
    argument = argument._replace(values=as_floats(name, raw, argument.place))
    if not gaps:
        argument.refuse(np.isnan(argument.values), "is missing", MISSING_REMEDY)
    return argument


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """The labels and columns of anything that ``is_frame``."""
    if is_from("polars", frame, "DataFrame"):
        return [(column.name, column) for column in frame.get_columns()]
    return list(frame.items())


def _from_frame(name: str, frame: Any, **options: bool) -> Argument:
    series = columns_of(frame)
    if not series:
        return Argument(name, np.empty((len(frame), 0)))
    if isinstance(frame, Mapping):
        check_alignment({name: frame})
        parts = [as_argument(k, v, **options) for k, v in _parts(name, frame).items()]
    else:
        parts = [as_argument(name, _named(v, k), **options) for k, v in series]
    shapes = {label: part.values.shape for (label, _), part in zip(series, parts, strict=True)}
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) > 1 or any(shape[1:] not in ((), (1,)) for shape in shapes.values()):
        raise ValueError(f"The columns of {name} must be vectors of one length, but have {shapes}.")
    stack = np.column_stack if all(part.concrete for part in parts) else jnp.column_stack
    labels = tuple(str(label) for label, _ in series)
    return Argument(name, stack([part.values for part in parts]), labels)


def _named(series: Any, label: Any) -> Any:
    return series if isinstance(label, str) else series.rename(str(label))
