"""The text of a formula as responses, parts and offsets. Nothing here reads a row."""

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, types

from mdjax.data.formulas.expressions import Expression, alias, with_aliases, without_aliases
from mdjax.data.table import no_such_column

# The label and the code of each factor in a term.
_Term = list[tuple[str, str]]


class Formula(NamedTuple):
    """A formula whose names are resolved.

    Attributes:
        text: As the user wrote it.
        responses: The labels of the factors on the left.
        parts: For each part on the right, its terms as the labels of their factors.
        offsets: The labels of the offsets.
        factors: The code and the expression of every label.
    """

    text: str
    responses: list[str]
    parts: list[list[tuple[str, ...]]]
    offsets: list[str]
    factors: dict[str, tuple[str, Expression]]

    @property
    def columns(self) -> list[str]:
        """Every column that it reads."""
        return [name for _, expression in self.factors.values() for name in expression.columns]


def parse(
    text: str, columns: Collection[str], context: Mapping[str, Any], reserved: Collection[str]
) -> Formula:
    """Read a formula. A dot stands for no ``reserved`` column, nor one with another role."""
    left, right, written = _terms(text, columns)
    responses = dict(factor for (factor,) in left)
    offsets = {} if callable(context.get("offset")) else _offsets(text, right, written)
    factors = {
        label: (code, _resolve(code, columns, context))
        for label, code in (responses | offsets).items()
    }
    taken = {*reserved, *(name for _, e in factors.values() for name in e.columns)}
    _, right, _ = _terms(text, [name for name in columns if name not in taken])
    right = [[term for term in part if term[0][0] not in offsets] for part in right]
    for label, code in dict(f for part in right for term in part for f in term).items():
        factors[label] = code, _resolve(code, columns, context)
    parts = [[tuple(label for label, _ in term) for term in part] for part in right]
    return Formula(text, list(responses), parts, list(offsets), factors)


def _terms(text: str, columns: Iterable[str]) -> tuple[list[_Term], list[list[_Term]], list[str]]:
    """The terms on the left and of each part on the right, and every expression as written.

    The intercept is left out: the model has its own, whatever is written.
    """
    parser = DefaultFormulaParser(feature_flags={"twosided", "multipart"})
    available = {"__formulaic_variables_available__": [alias(name) for name in columns]}
    try:
        parsed: Any = parser.get_terms(with_aliases(text), context=available)
        tokens = parser.get_tokens(with_aliases(text), context=available)
        written = [without_aliases(t.token) for t in tokens if t.kind is types.Token.Kind.PYTHON]
    except (FormulaicError, SyntaxError) as error:
        reason = without_aliases(str(error).splitlines()[0])
        raise ValueError(f"The formula {text!r} cannot be read: {reason}") from error

    def side(name: str) -> list[list[_Term]]:
        found = getattr(parsed, name, [])
        return [
            [[_factor(text, f) for f in term.factors] for term in part if str(term) != "1"]
            for part in (found if isinstance(found, tuple) else [found])
        ]

    left, *further = side("lhs")
    if further or not left or any(len(term) > 1 for term in left):
        raise ValueError(
            f"The formula {text!r} needs its responses left of '~', as in 'y ~ x' or "
            "'a + b ~ x'. Put arithmetic inside I(), as in 'I(a * b) ~ x'."
        )
    return left, [sorted(part, key=len) for part in side("rhs")], written


def _factor(text: str, factor: types.Factor) -> tuple[str, str]:
    if factor.eval_method is types.Factor.EvalMethod.LITERAL:
        raise ValueError(f"The formula {text!r} has a bare {factor.expr}. Put arithmetic in I().")
    if factor.eval_method is types.Factor.EvalMethod.LOOKUP:
        name = without_aliases(factor.expr, quote="")
        # formulaic would take a factor labelled 1 for the intercept.
        return "`1`" if name == "1" else name, f"Q({name!r})"
    return without_aliases(factor.expr), without_aliases(factor.expr)


def _offsets(text: str, right: list[list[_Term]], written: list[str]) -> dict[str, str]:
    """The code inside each ``offset(...)``, by its label."""
    found = {}
    for label in written:
        match ast.parse(with_aliases(label).strip(), mode="eval").body:
            case ast.Call(ast.Name("offset"), arguments, options):
                terms = [term for part in right for term in part if (label, label) in term]
                if options or len(arguments) != 1 or {len(term) for term in terms} != {1}:
                    raise ValueError(
                        f"In the formula {text!r}, {label} must hold one expression, and be added "
                        "as a term of its own on the right. Put arithmetic inside it, as in "
                        "'y ~ x + offset(-np.log(a * b))'."
                    )
                found[label] = without_aliases(ast.unparse(arguments[0]))
    return found


def _resolve(code: str, columns: Collection[str], context: Mapping[str, Any]) -> Expression:
    expression = Expression(code, columns, context)
    for name in expression.unknown:
        raise ValueError(
            f"{no_such_column(name, columns, 'data')} A function or value of your own goes in "
            "context=."
        )
    return expression
