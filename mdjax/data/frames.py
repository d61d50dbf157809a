"""The front door of a fit: arrays, column names or a formula in, observations out.

The modules that need pandas or formulaic are imported on first use, as those are slow to load.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mdjax._containers import is_from
from mdjax.data.arguments import Argument, as_argument, check_alignment, check_size
from mdjax.data.checks import covariate_matrix
from mdjax.data.formulas.design import check_design
from mdjax.data.formulas.encoding import Encoding, check_context
from mdjax.data.keywords import with_defaults
from mdjax.data.observations import Observations, observe
from mdjax.parameters.support import Support

# A list of names is no longer than a frame is wide, so a long list need not be searched.
_MOST_NAMES = 10_000


def read(
    support: Support,
    y: Any,
    *,
    data: Any = None,
    atom: bool = False,
    context: Mapping[str, Any] | None = None,
    **rows: Any,
) -> tuple[Observations, Encoding]:
    """Check everything that a fit is given. Every row is kept, in its place.

    With ``data``, ``y`` may be a formula, and any argument a column name or a list of them. In such
    a list a number or a boolean stands for a constant column, as in ``["censored", False]``.
    ``context`` holds the user's own names for the formula.
    """
    given = with_defaults(y, rows)
    check_context(context)
    for name, value in {"data": data, **given}.items():
        check_size(name, value)
    check_alignment({"data": data, **given})

    encoding = Encoding(())
    if data is None:
        _refuse_names(given)
    else:
        given, encoding = _look_up(given, data, context or {})
    given["y"] = response = as_argument("y", given["y"], booleans=False)
    design = None
    if given["covariates"] is not None:
        given["covariates"] = design = covariate_matrix(given["covariates"])
    observations = observe(support, **given, atom=atom)

    variables = support.variables
    default = ("y",) if variables is None else tuple(f"y{j}" for j in range(variables))
    encoding = replace(encoding, responses=response.columns or default)
    if design is not None and observations.covariates is not None:
        names = _covariate_names(design)
        check_design(observations.covariates, names, observations.weights)
        encoding = replace(encoding, covariates=names, named=bool(design.columns))
    return observations, encoding


def _names_in(value: Any) -> list[str]:
    """The column names that an argument consists of, if it is a name or a list of them."""
    if isinstance(value, str):
        return [value]
    is_list = isinstance(value, list | tuple) or is_from("pandas", value, "Index")
    head = value[:_MOST_NAMES] if is_list else ()
    return [entry for entry in head if isinstance(entry, str)]


def _refuse_names(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if isinstance(value, str):
            raise TypeError(f"{name} is {value!r}, a column name or formula, which needs data=.")
        names = _names_in(value)
        if names and len(set(names)) == len(value) and names[0].isidentifier():
            raise TypeError(
                f"{name} is text ({names[0]!r} comes first). Pass numbers, or if these are column "
                "names, pass their frame as data=."
            )


def _look_up(
    given: dict[str, Any], data: Any, context: Mapping[str, Any]
) -> tuple[dict[str, Any], Encoding]:
    """Replace names by their columns, and a formula by its two sides."""
    from mdjax.data.table import Table

    table, found, encoding = Table(data), dict(given), Encoding(())
    y = given["y"]
    if isinstance(y, str) and "~" in y and y not in table.names:
        from mdjax.data.formulas.formula import read_formula

        if given["covariates"] is not None:
            raise ValueError("The formula names the covariates, so leave covariates= out.")
        reserved = [name for value in given.values() for name in _names_in(value)]
        found["y"], found["covariates"], recipe = read_formula(y, table, context, reserved)
        borrowed = {name: context[name] for name in recipe.borrowed}
        encoding = Encoding((), formula=y, recipe=recipe, context=borrowed)
    for name, value in found.items():
        if not isinstance(value, Argument) and _names_in(value):
            columns = table.select([value] if isinstance(value, str) else value)
            found[name] = as_argument(name, columns, booleans=name not in ("y", "upper", "entry"))
    found["y"] = as_argument("y", found["y"], booleans=False)
    if (rows := len(np.atleast_1d(found["y"].values))) != len(table):
        raise ValueError(
            f"y has length {rows:,}, but data has {len(table):,} rows. Pass a value for each "
            "row, or name a column as text, as in '0' for the label 0."
        )
    return found, encoding


def _covariate_names(design: Argument) -> tuple[str, ...]:
    names = design.columns or tuple(f"x{j}" for j in range(design.values.shape[1]))
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Several covariates are named {name!r}. Remove or rename one.")
    return names
