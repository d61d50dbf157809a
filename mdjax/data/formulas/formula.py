"""Formulas. formulaic parses them, and expands categories and interactions into columns."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, types
from jaxtyping import Float

from mdjax.data.arguments import Argument, as_argument
from mdjax.data.checks import covariate_matrix
from mdjax.data.formulas import factors
from mdjax.data.formulas.expressions import Expression, alias, with_aliases, without_aliases
from mdjax.data.formulas.factors import Factor, Level
from mdjax.data.table import Table, no_such_column

# The label and the code of each factor in a term.
_Term = list[tuple[str, str]]


class Source(NamedTuple):
    """A column that a formula reads, and what new data must agree with.

    Attributes:
        name: The column's name.
        numeric: Whether it held numbers.
        order: The levels of an ordered categorical, which comparisons depend on.
    """

    name: str
    numeric: bool
    order: tuple[Level, ...] | None


class Recipe(NamedTuple):
    """All that is needed to build the right-hand side of a formula again.

    Attributes:
        sources: The columns that it reads.
        factors: Its distinct factors.
        terms: For each term but the intercept, the positions of its factors.
        borrowed: The names that it takes from the user's context.
    """

    sources: tuple[Source, ...]
    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]
    borrowed: tuple[str, ...]


def read_formula(
    text: str, table: Table, context: Mapping[str, Any], reserved: Collection[str]
) -> tuple[Argument, Argument, Recipe]:
    """The responses and covariates of a formula. A dot stands for no ``reserved`` column."""
    left, _ = _parse(text, table.names)
    responses = [(label, _resolve(code, table, context)) for ((label, code),) in left]
    taken = {*reserved, *(name for _, response in responses for name in response.columns)}
    _, right = _parse(text, [name for name in table.names if name not in taken])

    codes = dict(factor for term in right for factor in term)
    expressions = {label: _resolve(code, table, context) for label, code in codes.items()}
    columns = _columns(table, expressions.values())
    learnt = [
        factors.learn(label, codes[label], expression, columns, table.index)
        for label, expression in expressions.items()
    ]
    recipe = Recipe(
        sources=tuple(map(_describe, columns.values())),
        factors=tuple(factor for factor, _ in learnt),
        terms=tuple(tuple(list(codes).index(label) for label, _ in term) for term in right),
        borrowed=tuple(sorted({name for e in expressions.values() for name in e.borrowed})),
    )
    y = _responses(responses, table)
    return y, _expand(recipe, [value for _, value in learnt], len(table)), recipe


def rebuild(recipe: Recipe, table: Table, context: Mapping[str, Any] | None) -> Argument:
    """The covariates of new rows. With no ``context``, only allowed expressions are run."""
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
    values = [
        factors.reuse(factor, expression, columns, table.index)
        for factor, expression in zip(recipe.factors, expressions, strict=True)
    ]
    return _expand(recipe, values, len(table))


def _parse(text: str, columns: Iterable[str]) -> tuple[list[_Term], list[_Term]]:
    """The terms on each side, without the intercept: the model has its own, whatever is written."""
    parser = DefaultFormulaParser(feature_flags={"twosided"})
    available = {"__formulaic_variables_available__": [alias(name) for name in columns]}
    try:
        parsed: Any = parser.get_terms(with_aliases(text), context=available)
    except (FormulaicError, SyntaxError) as error:
        reason = without_aliases(str(error).splitlines()[0])
        raise ValueError(f"The formula {text!r} cannot be read: {reason}") from error
    left, right = (
        [[_factor(text, f) for f in term.factors] for term in side if str(term) != "1"]
        for side in (getattr(parsed, "lhs", ()), getattr(parsed, "rhs", ()))
    )
    if not left or any(len(term) > 1 for term in left):
        raise ValueError(
            f"The formula {text!r} needs its responses left of '~', as in 'y ~ x' or "
            "'a + b ~ x'. Put arithmetic inside I(), as in 'I(a * b) ~ x'."
        )
    return left, sorted(right, key=len)


def _factor(text: str, factor: types.Factor) -> tuple[str, str]:
    if factor.eval_method is types.Factor.EvalMethod.LITERAL:
        raise ValueError(f"The formula {text!r} has a bare {factor.expr}. Put arithmetic in I().")
    if factor.eval_method is types.Factor.EvalMethod.LOOKUP:
        name = without_aliases(factor.expr, quote="")
        # formulaic would take a factor labelled 1 for the intercept.
        return "`1`" if name == "1" else name, f"Q({name!r})"
    return without_aliases(factor.expr), without_aliases(factor.expr)


def _resolve(code: str, table: Table, context: Mapping[str, Any]) -> Expression:
    expression = Expression(code, table.names, context)
    for name in expression.unknown:
        raise ValueError(
            f"{no_such_column(name, table.names, table.argument)} A function or value of your "
            "own goes in context=."
        )
    return expression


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
        raise ValueError(
            f"{factor.label} depends on the other rows, so it would mean something else on new "
            "data. Use center() or scale(), or make it a column of the frame, and fit again."
        )
    if factor.state is None:
        raise ValueError(
            f"What {factor.label} learnt in training was not plain data, so it was not saved. "
            "Make it a column of the frame, and fit again."
        )
    return expression


def _columns(table: Table, expressions: Iterable[Expression]) -> dict[str, pd.Series]:
    names = dict.fromkeys(name for expression in expressions for name in expression.columns)
    return {name: table.column(name) for name in names}


def _responses(responses: list[tuple[str, Expression]], table: Table) -> Argument:
    columns = _columns(table, (expression for _, expression in responses))
    frame = {}
    for label, expression in responses:
        value = np.asarray(factors.evaluate(label, expression, columns, {}, table.index))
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
    return Source(column.name, column.dtype == float, order)


def _conform(source: Source, table: Table) -> pd.Series:
    column = table.column(source.name)
    if source.numeric:
        values = as_argument(table.argument, column).values
    elif source.order is not None:
        values = factors.as_categories(source.name, column, source.order)
    else:
        return column
    return pd.Series(values, index=table.index, name=source.name)


def _expand(recipe: Recipe, values: list[Any], rows: int) -> Argument:
    """Code the categories and multiply out the interactions, beside an intercept that is cut."""
    labels = [factor.label for factor in recipe.factors]
    terms = [types.Term([types.Factor("1", eval_method="literal")])]
    terms += [
        types.Term([types.Factor(labels[position], eval_method="lookup") for position in term])
        for term in recipe.terms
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
