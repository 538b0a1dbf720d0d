"""The subset of Python in which a model's step is written once, for Numba, C and ONNX.

- Scalars are `float`, `int` or `bool`. Arguments and results are annotated. A function returns
  nothing, a scalar or a named tuple of scalars, and never from within a loop.
- Expressions: `+ - * / **`, `//` and `%` of whole numbers that are not negative, comparisons,
  `and or not`, `x if c else y`, `min max abs len float int bool`, and the `MATH` functions.
- Statements: assignment, `+= -= *= /=`, `if`, `while`, and `for` over `range` or `prange`. The
  turns of a `prange` must not depend on each other, but for sums made with `+=`.
- Arrays are read and written by element. `a[i]` may be a row, `a[:] = x` fills, and `np.zeros`,
  `np.empty` and `.copy()` make a local one, whose size is known at export.
- A named tuple of parameters is a constant at export, so an `if` on it costs nothing.
- The C stores a state's `covariance` as a triangle. Off its diagonal, write both halves at once:
  `covariance[j, k] = covariance[k, j] = x`.
"""

import ast
import builtins
import inspect
import io
import math
import operator
import tokenize
from collections.abc import Callable
from functools import cache
from typing import Any, get_type_hints

from socpipe.errors import SocpipeError

MATH = ("asinh", "cos", "exp", "expm1", "log", "log1p", "pow", "sin", "sqrt", "tanh")
# Each with its symbol, its function, and its node if ONNX has one for doubles.
OPERATORS: dict[type, tuple[str, Callable[[Any, Any], Any], str]] = {
    ast.Add: ("+", operator.add, "Add"),
    ast.Sub: ("-", operator.sub, "Sub"),
    ast.Mult: ("*", operator.mul, "Mul"),
    ast.Div: ("/", operator.truediv, "Div"),
    ast.FloorDiv: ("//", operator.floordiv, ""),
    ast.Mod: ("%", operator.mod, ""),
    ast.Pow: ("**", operator.pow, "Pow"),
    ast.Lt: ("<", operator.lt, "Less"),
    ast.LtE: ("<=", operator.le, "LessOrEqual"),
    ast.Gt: (">", operator.gt, "Greater"),
    ast.GtE: (">=", operator.ge, "GreaterOrEqual"),
    ast.Eq: ("==", operator.eq, "Equal"),
    ast.NotEq: ("!=", operator.ne, ""),
    ast.And: ("and", operator.and_, "And"),
    ast.Or: ("or", operator.or_, "Or"),
}
_ALLOWED = (
    *(ast.Assign, ast.AugAssign, ast.If, ast.For, ast.While, ast.Return, ast.Expr, ast.Pass),
    *(ast.Constant, ast.Name, ast.Attribute, ast.Subscript, ast.Slice, ast.Tuple, ast.Call),
    *(ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.USub, ast.Not),
    *(ast.Load, ast.Store, *OPERATORS),
)


class SubsetError(SocpipeError):
    """A model's code cannot be exported as it is written."""


class Source:
    """A function's syntax tree, in which every `return` is the last thing that happens."""

    def __init__(self, function: Callable[..., Any]) -> None:
        lines, first = inspect.getsourcelines(function)
        text = "\n" * (first - 1) + "".join(lines)
        tree = ast.parse(text).body[0]
        assert isinstance(tree, ast.FunctionDef)
        self.tree, self.file = tree, inspect.getfile(function)
        self.module = function.__module__.rpartition(".")[2]
        self.name, self.docstring = tree.name.lstrip("_"), ast.get_docstring(tree)
        self.arguments = [argument.arg for argument in tree.args.args]
        self.annotations = get_type_hints(function)
        self.comments = {
            token.start[0]: token.string.removeprefix("#").strip()
            for token in tokenize.generate_tokens(io.StringIO(text).readline)
            if token.type == tokenize.COMMENT and token.line.lstrip().startswith("#")
        }
        self._globals = vars(builtins) | function.__globals__
        if missing := {*self.arguments, "return"} - self.annotations.keys():
            raise self.refusal(tree, f"it has no annotation for {', '.join(sorted(missing))}")
        body = tree.body[bool(self.docstring) :]
        for statement in body:
            self._check(statement, statement)
        self.body = _with_returns_last(body)

    def refusal(self, node: ast.AST, cause: str) -> SubsetError:
        return SubsetError(
            f"{self.file}, line {getattr(node, 'lineno', '?')}: {self.tree.name} cannot be "
            f"exported, because {cause}. Keep to the subset that {__file__} describes."
        )

    def global_value(self, node: ast.Name) -> Any:
        if node.id not in self._globals:
            raise self.refusal(node, f"{node.id} has no value here")
        return self._globals[node.id]

    def math_name(self, call: ast.Call, callee: Any) -> str:
        """`abs` or one of `MATH`, which is all that is left once a translator has tried its own."""
        name = getattr(callee, "__name__", "")
        if callee is not abs and not (name in MATH and callee is getattr(math, name)):
            raise self.refusal(call, f"it calls {ast.unparse(call.func)}")
        return name

    def _check(self, node: ast.AST, place: ast.AST) -> None:
        place = node if hasattr(node, "lineno") else place
        if not isinstance(node, _ALLOWED):
            raise self.refusal(place, f"it uses {type(node).__name__}")
        if isinstance(node, ast.Slice) and ast.unparse(node) != ":":
            raise self.refusal(place, "it takes a slice")
        if isinstance(node, ast.For | ast.While) and (node.orelse or _returns(node)):
            raise self.refusal(place, "its loop has an else or a return")
        if isinstance(node, ast.For) and not (
            isinstance(node.target, ast.Name)
            and isinstance(node.iter, ast.Call)
            and ast.unparse(node.iter.func) in ("range", "prange")
            and len(node.iter.args) <= 2
        ):
            raise self.refusal(place, "its loop is not over range or prange, in steps of 1")
        for child in ast.iter_child_nodes(node):
            self._check(child, place)


@cache
def source_of(function: Any) -> Source:
    return Source(getattr(function, "py_func", function))


def is_compiled(value: Any) -> bool:
    return hasattr(value, "py_func")


def is_named_tuple(value: Any) -> bool:
    """True of the class too."""
    return hasattr(value, "_fields")


def assigned_names(tree: ast.AST) -> list[str]:
    """Once for each assignment."""
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return [name.id for name in names if isinstance(name.ctx, ast.Store)]


def items(node: ast.expr) -> list[ast.expr]:
    return node.elts if isinstance(node, ast.Tuple) else [node]


def _returns(node: ast.AST) -> bool:
    return any(isinstance(inner, ast.Return) for inner in ast.walk(node))


def _with_returns_last(body: list[ast.stmt]) -> list[ast.stmt]:
    """What follows an `if` that may return moves into its branches."""
    for place, statement in enumerate(body):
        if isinstance(statement, ast.Return):
            return body[: place + bool(statement.value)]
        if isinstance(statement, ast.If) and _returns(statement):
            taken, other = (
                _with_returns_last(branch + body[place + 1 :])
                for branch in (statement.body, statement.orelse)
            )
            return [
                *body[:place],
                ast.copy_location(ast.If(statement.test, taken, other), statement),
            ]
    return body
