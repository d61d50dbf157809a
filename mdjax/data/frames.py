"""The front door of a fit: arrays, column names or a formula in, observations out.

The modules that need pandas or formulaic are imported on first use, as those are slow to load.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax.data import checks
from mdjax.data.arguments import (
    Argument,
    as_argument,
    check_alignment,
    check_size,
    names_in,
    numbered,
)
from mdjax.data.formulas.design import check_design
from mdjax.data.formulas.encoding import REMEMBERED, Encoding, check_context
from mdjax.data.keywords import LABELS, with_defaults
from mdjax.data.missing import drop_missing, takes_booleans, wants_drop
from mdjax.data.observations import Observations, checked_rows
from mdjax.data.subjects import joined, subject_codes
from mdjax.parameters.support import Support

if TYPE_CHECKING:
    from mdjax.data.formulas.parsing import Formula
    from mdjax.data.table import Table


def read(
    support: Support,
    y: Any,
    *,
    data: Any = None,
    atom: bool = False,
    context: Mapping[str, Any] | None = None,
    missing: str = "raise",
    **rows: Any,
) -> tuple[Observations, Encoding]:
    """Check everything that a fit is given. Rows keep their order.

    With ``data``, ``y`` may be a formula, and any argument a column name or a list of them. In such
    a list a number or a boolean stands for a constant column, as in ``["censored", False]``.
    ``context`` holds the user's own names for the formula. With ``missing="drop"``, the rows that
    lack a value in anything that is used are left out.
    """
    given = with_defaults(y, rows)
    keywords = {name: _remember(given[name]) for name in REMEMBERED if given[name] is not None}
    check_context(context)
    table = open_table(given, data)
    formula = None
    if table is not None and isinstance(y, str) and "~" in y and y not in table.names:
        from mdjax.data.formulas.parsing import parse

        if given["covariates"] is not None:
            raise ValueError("The formula names the covariates, so leave covariates= out.")
        given["y"] = None
        formula = parse(y, table.names, context or {}, named_columns(given))

    kept = None
    left_out: tuple[int, ...] = ()
    if wants_drop(missing, support):
        used = [*named_columns(given), *(formula.columns if formula else ())]
        given, complete = drop_missing(given, [(table, name) for name in used if table], table)
        if not complete.all():
            kept, left_out = np.flatnonzero(complete), tuple(np.flatnonzero(~complete).tolist())
            table = table and table.take(kept)
    with numbered(kept):
        observations, encoding = _read(support, given, table, formula, context or {}, atom)
    # An array that said nothing, as of no row censored, need not be given again.
    keywords = {
        name: source
        for name, source in keywords.items()
        if source is not None
        or name == "subject"
        or getattr(observations, "censored" if name == "upper" else name) is not None
    }
    return observations, replace(encoding, keywords=keywords, left_out=left_out)


def open_table(given: dict[str, Any], data: Any, argument: str = "data") -> "Table | None":
    """The frame that names refer to, once the arguments are known to pair up with it."""
    for name, value in {argument: data, **given}.items():
        check_size(name, value)
    check_alignment({argument: data, **given})
    if data is None:
        _refuse_names(given)
        return None
    from mdjax.data.table import Table

    return Table(data, argument)


def named_columns(given: Mapping[str, Any]) -> list[str]:
    """All the columns that the arguments name."""
    return [name for value in given.values() for name in names_in(value)]


def look_up(given: Mapping[str, Any], table: "Table | None") -> dict[str, Any]:
    """Replace names by their columns, and ``y`` by an ``Argument``."""
    found = dict(given)
    for name, value in given.items():
        if table is not None and name in LABELS and isinstance(value, str):
            found[name] = table.raw(value).to_numpy()
        elif table is not None and names_in(value):
            columns = table.select([value] if isinstance(value, str) else value)
            found[name] = as_argument(name, columns, booleans=takes_booleans(name))
    found["y"] = as_argument("y", found["y"], booleans=False)
    if table is not None and (rows := len(np.atleast_1d(found["y"].values))) != len(table):
        raise ValueError(
            f"y has length {rows:,}, but data has {len(table):,} rows. Pass a value for each "
            "row, or name a column as text, as in '0' for the label 0."
        )
    return found


def response_names(support: Support, y: Argument) -> tuple[str, ...]:
    """The names of the columns of ``y``, made up if it has none."""
    variables = support.variables
    return y.columns or (("y",) if variables is None else tuple(f"y{j}" for j in range(variables)))


def _read(
    support: Support,
    given: dict[str, Any],
    table: "Table | None",
    formula: "Formula | None",
    context: Mapping[str, Any],
    atom: bool,
) -> tuple[Observations, Encoding]:
    encoding, offset = Encoding(()), None
    if formula is not None and table is not None:
        from mdjax.data.formulas.formula import learn_design, learn_responses

        left, y = learn_responses(formula, table)
        right, (covariates, parts, offset) = learn_design(formula, table)
        given = given | {"y": y, "covariates": covariates}
        borrowed = {name: context[name] for name in left.borrowed + right.borrowed}
        encoding = Encoding(
            (),
            formula=formula.text,
            recipe=right,
            context=borrowed,
            response_recipe=left,
            parts=parts,
        )
    given = look_up(given, table)
    if offset is not None:
        further = 0 if given["offset"] is None else checks.offset(given["offset"], len(offset))
        given["offset"] = offset + further
    design = None
    if given["covariates"] is not None:
        given["covariates"] = design = checks.covariate_matrix(given["covariates"])
    if given["entry"] is not None:
        given["entry"] = as_argument("entry", given["entry"], booleans=False)
    observations, causes = checked_rows(support, **given, atom=atom, fitting=True)
    lives = joined(support, observations, given["subject"])

    encoding = replace(encoding, responses=response_names(support, given["y"]), causes=causes)
    if given["subject"] is not None:
        encoding = replace(
            encoding, subjects=subject_codes(given["subject"], len(observations.y))[0]
        )
    if given["entry"] is not None and np.any(given["entry"].values == 0):
        entry = -np.inf if observations.entry is None else observations.entry
        truncates = np.any((entry == 0) & ~np.array(support.signed))
        encoding = replace(encoding, zero_truncates=bool(truncates))
    if design is not None and observations.covariates is not None:
        names = _covariate_names(design)
        for part in encoding.parts or [range(len(names))]:
            if part:
                matrix = design.values if encoding.parts is None else design.values[:, list(part)]
                check_design(matrix, [names[j] for j in part], observations.weights)
        encoding = replace(encoding, covariates=names, named=bool(design.columns))
    return lives, encoding


def _remember(value: Any) -> Any:
    """What of a keyword holds for new rows too: names and constants. ``None`` for an array."""
    if isinstance(value, str):
        return value
    if names_in(value):
        entries = [_remember(entry) for entry in value]
        return None if None in entries else entries
    is_number = np.isscalar(value) or getattr(value, "shape", None) == ()
    return float(value) if is_number else None


def _refuse_names(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if isinstance(value, str):
            raise TypeError(f"{name} is {value!r}, a column name or formula, which needs data=.")
        names = names_in(value)
        if names and len(set(names)) == len(value) and names[0].isidentifier():
            raise TypeError(
                f"{name} is text ({names[0]!r} comes first). Pass numbers, or if these are column "
                "names, pass their frame as data=."
            )


def _covariate_names(design: Argument) -> tuple[str, ...]:
    names = design.columns or tuple(f"x{j}" for j in range(design.values.shape[1]))
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Several covariates are named {name!r}. Remove or rename one.")
    return names
