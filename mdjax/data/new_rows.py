"""New rows, read as those of a fit were."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax.data import checks
from mdjax.data.arguments import Argument, as_argument, is_frame, names_in, numbered
from mdjax.data.formulas.encoding import Encoding
from mdjax.data.frames import look_up, named_columns, open_table, response_names
from mdjax.data.keywords import with_defaults
from mdjax.data.missing import drop_missing, wants_drop
from mdjax.data.observations import Observations
from mdjax.data.subjects import observe, paths
from mdjax.parameters.support import Design, Support

if TYPE_CHECKING:
    from mdjax.data.table import Table

_IF_NONE = {"weights": "1", "censored": "False", "upper": "y's column", "entry": "-np.inf"}
_IF_NONE |= {"horizon": "np.inf", "cause": "any cause", "subject": "range(n)"}


def read_new(
    support: Support,
    encoding: Encoding,
    new_data: Any,
    *,
    atom: bool,
    missing: str = "raise",
    **rows: Any,
) -> Observations:
    """A frame by the fit's own formula and names, which keywords override; or else ``y``."""
    if not is_frame(new_data):
        return read_like(support, encoding, new_data, atom=atom, missing=missing, **rows)[0]
    given = with_defaults(None, rows)
    table = open_table(given, new_data, "new_data")
    assert table is not None
    given |= _remembered(encoding, given, table)
    return _read(support, encoding, given, table, atom, missing)[0]


def read_like(
    support: Support,
    encoding: Encoding,
    y: Any,
    *,
    atom: bool,
    data: Any = None,
    missing: str = "raise",
    **rows: Any,
) -> tuple[Observations, tuple[str, ...]]:
    """Rows as `read` takes them, but with the fit's covariates; and the names of ``y``."""
    if y is None or (isinstance(y, str) and "~" in y):
        raise ValueError(
            "New rows are encoded as those of the fit were: give y as a column name or as "
            "values, not as a formula."
        )
    given = with_defaults(y, rows)
    return _read(support, encoding, given, open_table(given, data), atom, missing)


def read_paths(
    support: Support, encoding: Encoding, new_data: Any, offset: Any, entry: Any, subject: Any
) -> Design:
    """New rows as paths of covariates: see `FitResult.predict`."""
    rows = encoding.design(new_data, offset)
    entry = (encoding.keywords or {}).get("entry") if entry is None else entry
    if entry is None:
        raise ValueError("A path needs entry=, the time from which each of its rows holds.")
    given = {"entry": entry, "subject": subject}
    new_data = encoding.as_columns(new_data)
    table = open_table(given, new_data if is_frame(new_data) else None, "new_data")
    if table is not None:
        given = {k: table.raw(x) if isinstance(x, str) else x for k, x in given.items()}
    times = checks.per_value("entry", given["entry"], Argument("y", np.empty(len(rows.covariates))))
    return paths(support, rows, times.values, given["subject"])


def _remembered(encoding: Encoding, given: dict[str, Any], table: "Table") -> dict[str, Any]:
    """The fit's own keywords, for those that are not given now."""
    found = {}
    for name, source in (encoding.keywords or {}).items():
        # upper says all that censored does, and either of them describes censoring anew.
        replaced = name == "censored" and given["upper"] is not None
        replaced |= name == "upper" and source is None and given["censored"] is not None
        if name == "offset" or given[name] is not None or replaced:
            continue
        remedy = f"Pass {name}= for the new rows, or {_IF_NONE[name]} there if they have none."
        if source is None and name != "weights":
            if name == "censored" and (encoding.keywords or {}).get("upper") is not None:
                continue
            raise ValueError(f"The fit had {name}, but knows no column name for it. {remedy}")
        for column in names_in(source):
            if column not in table.names:
                raise ValueError(
                    f"new_data has no column {column!r}, which gave the fit its {name}. {remedy}"
                )
        found[name] = source
    return found


def _read(
    support: Support,
    encoding: Encoding,
    given: dict[str, Any],
    table: "Table | None",
    atom: bool,
    missing: str,
) -> tuple[Observations, tuple[str, ...]]:
    """``y`` is ``None`` where the responses come from the table as they did in the fit."""
    source, kept = None, None
    if support.regression:
        given = dict(given)
        source, given["covariates"] = _covariates(encoding, given["covariates"], table)
        given["offset"] = encoding.offset_source(given["offset"])
        if names_in(given["offset"]) and table is None and source is not None:
            table = source
    if wants_drop(missing, support):
        names = named_columns(given)
        if given["y"] is None and table is not None:
            names += encoding.response_columns(table)
        used = [(table, name) for name in names if table]
        used += [] if source is None else [(source, name) for name in encoding.columns(source)]
        given, complete = drop_missing(given, used, table)
        if not complete.all():
            kept = np.flatnonzero(complete)
            table, source = table and table.take(kept), source and source.take(kept)
    with numbered(kept):
        if given["y"] is None and table is not None:
            given["y"] = encoding.response(table)
        if support.regression and names_in(given["offset"]) and table is None:
            encoding.design(given["covariates"])  # which says what to pass
        given = look_up(given, table)
        if support.regression:
            rows = source or given["covariates"]
            if rows is None:
                rows = np.empty((len(np.atleast_1d(given["y"].values)), 0))
            given["covariates"], given["offset"] = encoding.design(rows, given["offset"])[:2]
        data = observe(support, **given, atom=atom)
    if data.entry is not None and not encoding.zero_truncates:
        entry = np.where((data.entry == 0) & ~np.array(support.signed), -np.inf, data.entry)
        data = data._replace(
            entry=entry if (entry > -np.inf).any() or data.horizon is not None else None
        )
    return data, response_names(support, given["y"])


def _covariates(
    encoding: Encoding, value: Any, table: "Table | None"
) -> tuple["Table | None", Any]:
    """Where the covariates come from: a table to encode, or else names or numbers in order."""
    if table is not None and (value is None or names_in(value)):
        if value is not None and not set(encoding.inputs) <= set(names_in(value)):
            return (None, value) if encoding.inputs == encoding.covariates else (table, None)
        if encoding.recipe or encoding.named or set(encoding.inputs) <= set(table.names):
            return table, None
        if len(table.names) == len(encoding.inputs) and table.argument == "data":
            return table, None
    if value is None:
        if encoding.inputs:
            raise ValueError(
                f"The fit has the covariates {list(encoding.inputs)}, so pass those of the new "
                "rows as covariates=."
            )
        return None, None
    value = encoding.as_columns(value)
    if is_frame(value):
        return open_table({}, value, "covariates"), None
    encoding.check_positional(value)
    matrix = as_argument("covariates", value, gaps=True)
    if matrix.values.ndim == 1 and len(encoding.covariates) > 1:
        matrix = matrix._replace(values=matrix.values[None], columns=())
    # Missing values are refused or dropped later, with those of the other arguments.
    return None, matrix.values
