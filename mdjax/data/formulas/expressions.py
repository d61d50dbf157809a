"""The Python expressions inside a formula: the names they use, their safety and their values.

They are evaluated here, not by formulaic, whose evaluator pastes the text of an expression into
new source code. A string literal can break out of that, so no allow-list would hold in front of it.
"""

import ast
import builtins
import copy
import datetime
import keyword
import numbers
import operator
import re
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C

from mdjax.data import integers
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
# With a column after their first argument, these look at all its rows.
_SEARCHES = ("np.digitize", "np.isin")
_QUANTILES = ("np.nanpercentile", "np.nanquantile", "np.percentile", "np.quantile")
_SINGLE = (numbers.Number, str, datetime.date, datetime.timedelta)
_OPERATORS = {
    "Add": operator.add,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "BitXor": operator.xor,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "LShift": operator.lshift,
    "MatMult": operator.matmul,
    "Mod": operator.mod,
    "Mult": operator.mul,
    "Pow": operator.pow,
    "RShift": operator.rshift,
    "Sub": operator.sub,
}


class OtherRowsError(ValueError):
    """An expression's value in one row depends on the rows that come with it."""

    def __init__(self, label: str) -> None:
        super().__init__(
            f"{label} depends on the other rows, so it would mean something else on new data. "
            "Use center() or scale(), or make it a column of the frame, and fit again."
        )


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
    return transform(*(integers.as_kind(value, float) for value in arguments), **keywords)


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

    @property
    def surely_rowwise(self) -> bool:
        """Whether its text alone shows that a row's value does not depend on other rows."""
        searches = (
            node
            for node in ast.walk(self._tree)
            if isinstance(node, ast.Call) and _dotted(node.func) in _SEARCHES
        )
        among = (part for call in searches for part in (*call.args[1:], *call.keywords))
        return self.allowed and not any(map(_reads_columns, among))

    def evaluate(self, columns: Mapping[str, Any], state: dict[Any, Any], learning: bool) -> Any:
        """Its value. ``state`` is filled while ``learning``, and is reused from then on.

        It holds what transforms such as ``center`` find, and summaries such as ``x.median()``.
        """

        def bind(function: Any, call: int) -> Any:
            built_in = any(function is _BUILT_IN[name] for name in TRANSFORMS)
            if not getattr(function, "__is_stateful_transform__", False):
                passes_on = function is _categories or function is TRANSFORMS["I"]
                return function if passes_on else partial(integers.call, function)
            function = partial(_on_numbers if built_in else integers.call, function)
            return partial(function, _state=state.setdefault(call, {}))

        def summary(key: str, is_quantile: bool, compute: Any) -> Any:
            if key in state:
                return state[key]
            value = compute()
            single = isinstance(value, _SINGLE) or getattr(value, "shape", None) == ()
            if single or is_quantile:
                if not learning:
                    raise OtherRowsError("it")
                state[key] = value
            return value

        def operate(name: str, left: Any, right: Any) -> Any:
            return integers.operate(_OPERATORS[name], left, right)

        names = _BUILT_IN | {name: self._context[name] for name in self.borrowed}
        names |= {_variable(i): columns[name] for i, name in enumerate(self.columns)}
        # What is not finite is reported by the caller, with its row.
        with np.errstate(all="ignore"):
            return eval(self._code, names | {"_bind_": bind, "_summary_": summary, "_op_": operate})

    @cached_property
    def _code(self) -> Any:
        tree = _Hooks(copy.deepcopy(self._tree), self._local, not self.allowed).hooked()
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")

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


class _Hooks(ast.NodeTransformer):
    """Route calls, operators and possible summaries through ``Expression.evaluate``."""

    def __init__(self, tree: ast.Expression, local: set[str], summaries: bool) -> None:
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        self._tree = tree
        # Saved state is filed under these numbers.
        self._calls = {node: number for number, node in enumerate(calls)}
        self._summaries = {
            node: f"summary {number}"
            for number, node in enumerate(nodes)
            if summaries
            and isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
            and _reads_columns(node)
            and not any(isinstance(n, ast.Name) and n.id in local for n in ast.walk(node))
        }

    def hooked(self) -> ast.Expression:
        return self.visit(self._tree)

    def visit(self, node: ast.AST) -> Any:
        is_quantile = (
            isinstance(node, ast.Call)
            and _dotted(node.func) in _QUANTILES
            and len(node.args) <= 2
            and all(option.arg != "axis" for option in node.keywords)
        )
        found: Any = self.generic_visit(node)
        if isinstance(node, ast.BinOp):
            return _hook("_op_", ast.Constant(type(node.op).__name__), node.left, node.right)
        if isinstance(node, ast.Call):
            node.func = _hook("_bind_", node.func, ast.Constant(self._calls[node]))
        if node not in self._summaries:
            return found
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), found)
        key = ast.Constant(self._summaries[node])
        return _hook("_summary_", key, ast.Constant(is_quantile), later)


def _hook(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(_load(name), list(arguments), [])


def _reads_columns(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and n.id.startswith("_column_") for n in ast.walk(node))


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
    """Whether a power is one of columns, or of two small literals: ``9**9**9`` never ends."""
    if _reads_columns(base) or _reads_columns(exponent):
        return True
    try:
        ast.literal_eval(base)
        return abs(ast.literal_eval(exponent)) <= _LARGEST_LITERAL_EXPONENT
    except (TypeError, ValueError):
        return False
