"""A formula's two sides on rows. formulaic expands categories and interactions into columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import types
from jaxtyping import Float

from mdjax.data import integers
from mdjax.data.arguments import Argument, as_argument
from mdjax.data.checks import covariate_matrix
from mdjax.data.formulas import factors
from mdjax.data.formulas.expressions import Expression, OtherRowsError
from mdjax.data.formulas.factors import Factor, Level
from mdjax.data.formulas.parsing import Formula
from mdjax.data.table import Table

_Positions = tuple[tuple[int, ...], ...]


class Source(NamedTuple):
    """A column that a formula reads, and what new data must agree with.

    Attributes:
        name: The column's name.
        numeric: Whether it held numbers.
        order: The levels of an ordered categorical, which comparisons depend on.
        integer: Whether its numbers were of an integer type.
    """

    name: str
    numeric: bool
    order: tuple[Level, ...] | None
    integer: bool = False


class Recipe(NamedTuple):
    """All that is needed to build one side of a formula again.

    Attributes:
        sources: The columns that it reads.
        factors: Its distinct factors.
        terms: For each term but the intercept, the positions of its factors.
        borrowed: The names that it takes from the user's context.
        parts: For a formula with bars, the positions of each part's terms.
        offsets: The positions of the factors that are offsets.
    """

    sources: tuple[Source, ...]
    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]
    borrowed: tuple[str, ...]
    parts: _Positions | None = None
    offsets: tuple[int, ...] = ()


class RightSide(NamedTuple):
    """The covariates, the positions of each part's columns if there are bars, and the offset."""

    covariates: Argument
    parts: _Positions | None
    offset: Float[np.ndarray, " n"] | None


def learn_responses(formula: Formula, table: Table) -> tuple[Recipe, Argument]:
    """The left side of a formula on the training rows."""
    recipe, values = _learn(formula, formula.responses, table, response=True)
    return recipe, _responses(recipe, values)


def learn_design(formula: Formula, table: Table) -> tuple[Recipe, RightSide]:
    """The right side of a formula on the training rows."""
    terms = list(dict.fromkeys(term for part in formula.parts for term in part))
    labels = list(dict.fromkeys([*(label for term in terms for label in term), *formula.offsets]))
    recipe, values = _learn(formula, labels, table, response=False)
    parts = tuple(tuple(map(terms.index, part)) for part in formula.parts)
    recipe = recipe._replace(
        terms=tuple(tuple(map(labels.index, term)) for term in terms),
        parts=parts if len(parts) > 1 else None,
        offsets=tuple(map(labels.index, formula.offsets)),
    )
    return recipe, _right_side(recipe, values, len(table))


def rebuild_responses(recipe: Recipe, table: Table, context: Mapping[str, Any] | None) -> Argument:
    """The left side on new rows."""
    return _responses(recipe, _rebuild(recipe, table, context, response=True))


def rebuild_design(recipe: Recipe, table: Table, context: Mapping[str, Any] | None) -> RightSide:
    """The right side on new rows."""
    return _right_side(recipe, _rebuild(recipe, table, context, response=False), len(table))


def recover_responses(labels: Sequence[str], table: Table) -> Recipe | None:
    """The left side from its labels, all that format 1 keeps, if it can have learnt nothing."""
    codes = [f"Q({label!r})" if label in table.names else label for label in labels]
    try:
        expressions = [Expression(code, table.names, {}) for code in codes]
    except (SyntaxError, RecursionError):
        return None
    if not all(e.allowed and e.columns and not e.learns for e in expressions):
        return None
    names = dict.fromkeys(name for e in expressions for name in e.columns)
    found = tuple(Factor(label, code, None, {}) for label, code in zip(labels, codes, strict=True))
    return Recipe(tuple(Source(name, False, None) for name in names), found, (), ())


def _learn(
    formula: Formula, labels: list[str], table: Table, response: bool
) -> tuple[Recipe, list[Any]]:
    expressions = [formula.factors[label][1] for label in labels]
    columns = {name: table.column(name) for e in expressions for name in e.columns}
    learnt = [
        factors.learn(label, *formula.factors[label], columns, table.index, response)
        for label in labels
    ]
    recipe = Recipe(
        sources=tuple(map(_describe, columns.values())),
        factors=tuple(factor for factor, _ in learnt),
        terms=(),
        borrowed=tuple(sorted({name for e in expressions for name in e.borrowed})),
    )
    return recipe, [value for _, value in learnt]


def _rebuild(
    recipe: Recipe, table: Table, context: Mapping[str, Any] | None, response: bool
) -> list[Any]:
    """The factors' values on new rows. With no ``context``, only allowed expressions are run."""
    names = [source.name for source in recipe.sources]
    for name in recipe.borrowed:
        if name not in (context or {}):
            raise ValueError(
                f"The formula uses your own {name!r}, which is not stored with it. If you trust "
                f"the file, load it with context={{{name!r}: ...}}."
            )
    borrowed = {name: (context or {})[name] for name in recipe.borrowed}
    expressions = [_reopen(f, names, borrowed, context is not None) for f in recipe.factors]
    columns = {source.name: _conform(source, table) for source in recipe.sources}
    return [
        factors.reuse(factor, expression, columns, table.index, response)
        for factor, expression in zip(recipe.factors, expressions, strict=True)
    ]


def _reopen(
    factor: Factor, names: list[str], context: Mapping[str, Any], trusted: bool
) -> Expression:
    """A stored factor's expression, if it is safe and right to run on new rows."""
    try:
        expression = Expression(factor.code, names, context)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(f"The stored expression {factor.code!r} cannot be read.") from error
    if not trusted and not expression.allowed:
        raise ValueError(
            f"The stored formula holds {factor.code!r}, which is code outside the list of "
            "expressions that are safe to run. If you trust the file, load it with context={}."
        )
    if not factor.rowwise:
        raise OtherRowsError(factor.label)
    if factor.state is None:
        raise ValueError(
            f"What {factor.label} learnt in training was not plain data, so it was not saved. "
            "Make it a column of the frame, and fit again."
        )
    return expression


def _responses(recipe: Recipe, values: list[Any]) -> Argument:
    frame = {}
    for (label, *_), value in zip(recipe.factors, map(np.asarray, values), strict=True):
        if value.ndim != 1:
            raise ValueError(f"The response {label} must be one column of numbers.")
        if value.dtype.kind == "f":
            remedy = "Check that row's columns."
            Argument("y", value, (label,)).refuse(np.isnan(value), "is not a number", remedy)
        frame[label] = value
    return as_argument("y", pd.DataFrame(frame), booleans=False)


def _describe(column: pd.Series) -> Source:
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    order = tuple(map(factors.as_level, column.cat.categories)) if ordered else None
    integer = integers.holds_integers(column)
    return Source(column.name, integer or column.dtype == float, order, integer)


def _conform(source: Source, table: Table) -> pd.Series:
    column = table.column(source.name)
    if source.integer and integers.holds_integers(column):
        return column
    if source.numeric:
        values = as_argument(table.argument, column).values
        values = integers.whole(values) if source.integer else values
    elif source.order is not None:
        values = factors.as_categories(source.name, column, source.order)
    else:
        return column
    return pd.Series(values, index=table.index, name=source.name)


def _right_side(recipe: Recipe, values: list[Any], rows: int) -> RightSide:
    offset = None
    for position in recipe.offsets:
        factor, value = recipe.factors[position], values[position]
        if factor.levels is not None or np.ndim(value) != 1:
            raise ValueError(f"{factor.label} must be one column of numbers.")
        offset = np.asarray(value, dtype=float) + (0 if offset is None else offset)
    if recipe.parts is None:
        return RightSide(_expand(recipe, recipe.terms, values, rows), None, offset)
    coded = [
        _expand(recipe, [recipe.terms[j] for j in part], values, rows) for part in recipe.parts
    ]
    union = {name: part.values[:, j] for part in coded for j, name in enumerate(part.columns)}
    names = tuple(union)
    matrix = np.column_stack([np.empty((rows, 0)), *union.values()])
    parts = tuple(tuple(map(names.index, part.columns)) for part in coded)
    return RightSide(Argument("covariates", matrix, names), parts, offset)


def _expand(
    recipe: Recipe, chosen: Iterable[tuple[int, ...]], values: list[Any], rows: int
) -> Argument:
    """Code the categories and multiply out the interactions, beside an intercept that is cut."""
    labels = [factor.label for factor in recipe.factors]
    terms = [types.Term([types.Factor("1", eval_method="literal")])]
    terms += [
        types.Term([types.Factor(labels[position], eval_method="lookup") for position in term])
        for term in chosen
    ]
    spec = ModelSpec(formula=SimpleFormula(terms), output="numpy", na_action="ignore")  # type: ignore[arg-type]
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(
                pd.DataFrame(index=range(rows)), context=dict(zip(labels, values, strict=True))
            )
    except (FormulaicError, ValueError) as error:
        raise ValueError(f"The factors {labels} cannot be coded: {error}") from error
    design: Float[np.ndarray, "n h"] = np.array(np.asarray(matrix)[:, 1:], dtype=float)
    names = tuple(matrix.model_spec.column_names[1:])  # type: ignore[union-attr]
    result = Argument("covariates", design, names)
    result.refuse(np.isnan(design), "is not a number", "Rescale the columns of that term.")
    return covariate_matrix(result)
