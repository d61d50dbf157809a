"""The Python expressions inside a formula: the names they use, their safety and their values.

They are evaluated here, not by formulaic, whose evaluator pastes the text of an expression into
new source code. A string literal can break out of that, so no allow-list would hold in front of it.
"""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C

from mdjax.data.arguments import row_number

_STRING_OR_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_ALIAS = re.compile(r"\b_quoted_((?:[0-9a-f]{2})*)_\b")

# Each of these works row by row, or keeps what it learns from the training rows as plain state.
_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh digitize exp exp2 "
    "expm1 floor isin log log10 log1p log2 logical_and logical_not logical_or maximum minimum "
    "power reciprocal round sign sin sinh sqrt square tan tanh timedelta64 where"
)
_FORMULAIC = (
    "C Diff Helmert I Poly Sum Treatment abs bs cc center cr cs exp exp10 exp2 log log10 log2 poly "
    "scale standardize contr.SAS contr.diff contr.helmert contr.poly contr.sum contr.treatment"
)
_FUNCTIONS = frozenset([*_FORMULAIC.split(), *(f"np.{name}" for name in _NUMPY.split())])
_CONSTANTS = frozenset(["np.e", "np.inf", "np.pi"])
_LARGEST_LITERAL_EXPONENT = 400


def _categories(data: Any, *arguments: Any, levels: Any = None, **keywords: Any) -> Any:
    """formulaic's ``C``, which would code a value outside ``levels`` as the reference level."""
    if levels is not None:
        data = pd.Series(data)
        for row in np.flatnonzero(~data.isin(levels)):
            value = data.tolist()[row]
            raise ValueError(f"{value!r} at row {row_number(row)} is not among the levels")
        data = pd.Categorical(data.astype(object), categories=levels)
    return C(data, *arguments, **keywords)


def holds_times(values: Any) -> bool:
    """Whether this is a column of durations or dates."""
    kind = pd.api.types.infer_dtype(values) if np.ndim(values) == 1 else ""
    return kind.startswith(("timedelta", "date"))


def _on_numbers(transform: Any, *arguments: Any, **keywords: Any) -> Any:
    """One of formulaic's transforms, which would count times in the unit that stores them."""
    if arguments and holds_times(arguments[0]):
        raise TypeError("it takes numbers")
    return transform(*arguments, **keywords)


# formulaic 1.2 defines exp10(x) as x ** 10.
_BUILT_IN = {**vars(builtins), **TRANSFORMS, "C": _categories, "exp10": partial(np.power, 10.0)}


def alias(column: str) -> str:
    """A Python identifier for any column name."""
    plain = column.isascii() and column.isidentifier() and not keyword.iskeyword(column)
    return column if plain else f"_quoted_{column.encode().hex()}_"


def with_aliases(text: str) -> str:
    """Replace each name in backticks by its alias."""
    return _STRING_OR_QUOTED.sub(lambda match: match[1] or alias(match[2]), text)


def without_aliases(text: str, quote: str = "`") -> str:
    """Put the names in backticks back."""
    return _ALIAS.sub(lambda match: quote + bytes.fromhex(match[1]).decode() + quote, text)


class Expression(ast.NodeTransformer):
    """An expression whose names are resolved. Building one runs none of it.

    Attributes:
        columns: The columns that it reads, in order.
        borrowed: The names that it takes from the user's context.
        unknown: The names that are found nowhere.
    """

    def __init__(self, text: str, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self._available, self._context = columns, context
        self.columns: list[str] = []
        self.borrowed: list[str] = []
        self.unknown: list[str] = []
        self._local: set[str] = set()
        tree = ast.parse(with_aliases(text).strip(), mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._local.add(node.id)
        self._tree = self.visit(tree)

    @property
    def allowed(self) -> bool:
        """Whether it holds only columns, literals, operators and the listed functions."""
        return not self.borrowed and not self.unknown and self._allows(self._tree.body)

    @property
    def learns(self) -> bool:
        """Whether it calls one of formulaic's transforms that keep state."""
        functions = (_BUILT_IN.get(_dotted(node)) for node in ast.walk(self._tree))
        return any(hasattr(function, "__is_stateful_transform__") for function in functions)

    def evaluate(self, columns: Mapping[str, Any], state: dict[int, Any]) -> Any:
        """Its value. Transforms such as ``center`` fill ``state`` once, and then reuse it."""

        def bind(function: Any, call: int) -> Any:
            if not getattr(function, "__is_stateful_transform__", False):
                return function
            if any(function is built_in for built_in in TRANSFORMS.values()):
                function = partial(_on_numbers, function)
            return partial(function, _state=state.setdefault(call, {}))

        names = _BUILT_IN | {name: self._context[name] for name in self.borrowed}
        names |= {_variable(i): columns[name] for i, name in enumerate(self.columns)}
        tree = copy.deepcopy(self._tree)
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for number, call in enumerate(calls):
            call.func = ast.Call(_load("_bind_"), [call.func, ast.Constant(number)], [])
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        # What is not finite is reported by the caller, with its row.
        with np.errstate(all="ignore"):
            return eval(code, names | {"_bind_": bind})

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = without_aliases(node.id, quote="")
        if node.id in self._local:
            return node
        if name in self._available:
            return self._column(name)
        self._look_up(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        # Columns from R often have dots in their names.
        name = _dotted(node)
        return self._column(name) if name in self._available else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Call(ast.Name(name)) if name not in self._local:
                # A column called "scale" does not hide the function.
                self._look_up(name)
            case _:
                node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node

    def _column(self, name: str) -> ast.Name:
        if name not in self._available:
            self.unknown.append(name)
        if name not in self.columns:
            self.columns.append(name)
        return _load(_variable(self.columns.index(name)))

    def _look_up(self, name: str) -> None:
        if name in self._context and self._context[name] is not _BUILT_IN.get(name, self):
            self.borrowed.append(name)
        elif name not in _BUILT_IN:
            self.unknown.append(name)

    def _allows(self, node: ast.AST) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.Name() | ast.Attribute():
                variables = map(_variable, range(len(self.columns)))
                return _dotted(node) in {*variables, *_CONSTANTS, *_FUNCTIONS}
            case ast.BinOp(op=ast.LShift() | ast.RShift() | ast.MatMult()):
                return False
            case ast.BinOp(left, ast.Pow(), right) if not _is_modest_power(left, right):
                return False
            case ast.BinOp(left, _, right):
                parts = [left, right]
            case ast.UnaryOp(_, operand):
                parts = [operand]
            case ast.Compare(left, _, rest):
                parts = [left, *rest]
            case ast.List(elements) | ast.Tuple(elements):
                parts = elements
            case ast.Call(function, arguments, options) if _dotted(function) in _FUNCTIONS:
                if any(option.arg is None or option.arg.startswith("_") for option in options):
                    return False
                parts = [*arguments, *(option.value for option in options)]
            case _:
                return False
        return all(map(self._allows, parts))


def _variable(position: int) -> str:
    return f"_column_{position}_"


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _dotted(node: ast.AST) -> str:
    """``a.b.c`` as text. Anything but a chain of names starts with a question mark."""
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else "?"


def _is_modest_power(base: ast.expr, exponent: ast.expr) -> bool:
    """Whether a power is one of floats, or of two small literals: ``9**9**9`` never ends."""
    nodes = [*ast.walk(base), *ast.walk(exponent)]
    if any(isinstance(node, ast.Name) and node.id.startswith("_column_") for node in nodes):
        return True
    try:
        ast.literal_eval(base)
        return abs(ast.literal_eval(exponent)) <= _LARGEST_LITERAL_EXPONENT
    except (TypeError, ValueError):
        return False
