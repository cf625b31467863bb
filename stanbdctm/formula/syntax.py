"""What an expression in a formula may contain. A formula is data: Python never runs it."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from keyword import iskeyword, kwlist
from typing import Any

import numpy as np

from stanbdctm import arguments
from stanbdctm.errors import FormulaError, suggest

_ONE_ARGUMENT = "abs arcsin arctan ceil cos exp expm1 floor log log10 log1p log2 sign sin sqrt"
ELEMENTWISE = {
    **dict.fromkeys([*_ONE_ARGUMENT.split(), "cbrt", "round", "square", "tan", "tanh"], 1),
    **dict.fromkeys(["maximum", "minimum", "power"], 2),
    **dict.fromkeys(["clip", "where"], 3),
}
"""NumPy's functions, written with or without `np.`, and how many arguments each takes."""

SUMMARIES = ("max", "mean", "median", "min", "std")
TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "poly")
CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
FUNCTIONS = ("C", "I", "Q", *ELEMENTWISE, *SUMMARIES, *TRANSFORMS, *CONTRASTS)
_KNOTS = ("df", "knots", "lower_bound", "upper_bound")
KEYWORDS = {
    "C": ("contrast", "levels"),
    "Treatment": ("reference",),
    "Sum": ("omit",),
    "Poly": ("scores",),
    "std": ("ddof",),
    "poly": ("degree", "raw"),
    "bs": (*_KNOTS, "degree", "include_intercept"),
    **dict.fromkeys(["cr", "cc"], (*_KNOTS, "constraints")),
    **dict.fromkeys(["scale", "standardize"], ("center", "rescale", "ddof")),
}
"""The named arguments of the functions that have any."""

IN_R = {
    "factor": "For a factor, write C(x).",
    "ordered": "For a factor with a monotone effect, write mo(x, levels=[...]).",
    "relevel": 'For a reference level, write C(x, Treatment("b")).',
    "ifelse": "Write np.where(condition, a, b).",
    "ns": "For a natural spline, write cr(x, df=4).",
    "Surv": "For whole periods, write censored(time + 1 - event, event == 0).",
    "cens": 'Write censored(y, flag) for "this or more", or interval(low, high) for any range.',
}
"""What to write for some of R's functions."""

QUOTING_ADVICE = 'Write a name with spaces or symbols as Q("the name").'

QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
"""Text between quotes."""

_SYNTAX = "True False None and as else for if in is lambda not or"
_NAMES_HERE = "|".join(word for word in kwlist if word not in _SYNTAX.split())
_RESERVED_NAME = re.compile(rf"{QUOTED.pattern}|\b({_NAMES_HERE})\b", re.DOTALL)

_SWITCHES = ("raw", "center", "rescale", "include_intercept")
_R_TRUTHS = {"TRUE": True, "T": True, "FALSE": False, "F": False}

CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class UnknownFunction(FormulaError):
    """An expression calls something that is not among `FUNCTIONS`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@lru_cache(maxsize=1024)
def tree(source: str) -> ast.expr:
    """The syntax tree of one expression, not yet checked."""
    # A narrow filter for good: catch_warnings would swap the filters of every thread.
    warnings.filterwarnings("ignore", module="<formula>")
    # Python reserves words such as class and yield, so it is shown them in capitals.
    shown = _RESERVED_NAME.sub(lambda match: match[0].upper() if match[1] else match[0], source)
    try:
        root = ast.parse(shown, "<formula>", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if isinstance(error, RecursionError | MemoryError):
            arguments.OPERATORS.check(sum(map(source.count, "+-*/%&|~")), "The formula")
        advice = IN_R["factor"] if "as.factor(" in source else QUOTING_ADVICE
        raise FormulaError(f"Cannot read {source!r} in the formula. {advice}") from None
    # Names are taken as written. Python also folds letters, and would read the column Nº as No.
    lines = source.encode().splitlines()
    for node in ast.walk(root):
        if isinstance(node, ast.Name):
            node.id = lines[node.lineno - 1][node.col_offset : node.end_col_offset].decode()
    return root


def columns_in(source: str) -> list[str]:
    """The columns that an expression reads. Anything that is not allowed is refused."""
    return list(dict.fromkeys(_columns(tree(source), source, depth=0)))


def call_parts(node: ast.Call) -> tuple[str, list[ast.expr]]:
    """A call's function and arguments, reading `np.log(x)` and `x.mean()` as plain calls."""
    function = node.func
    if isinstance(function, ast.Name):
        return function.id, node.args
    if isinstance(function, ast.Attribute):
        if _is_numpy(function.value) and function.attr in (*ELEMENTWISE, *SUMMARIES):
            return function.attr, node.args
        if function.attr in SUMMARIES:
            return function.attr, [function.value, *node.args]
        return f"{getattr(function.value, 'id', '')}.{function.attr}", node.args
    return "an expression", node.args


def r_truth(keyword: ast.keyword) -> bool | None:
    """The value of a switch in R's spelling, as in `raw=TRUE`. Elsewhere TRUE is a column."""
    return _R_TRUTHS.get(getattr(keyword.value, "id", "")) if keyword.arg in _SWITCHES else None


def _is_numpy(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in ("np", "numpy")


def _columns(node: ast.expr, source: str, depth: int) -> Iterator[str]:
    """`depth` counts the operations around the node. `I()` only marks an expression."""
    arguments.OPERATORS.check(depth, "The formula", "Compute it as a column of the table.")
    match node:
        case ast.Name(id=name):
            yield name
            return
        case ast.Constant(value=str() | int() | float() | None):
            return
        case ast.Attribute(value=owner, attr=name) if _is_numpy(owner) and name in CONSTANTS:
            return
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            yield name
            return
        case ast.Call():
            children = _call_children(node, source)
            depth -= call_parts(node)[0] == "I"
        case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
            children = [left, right]
        case ast.UnaryOp(op=unary, operand=operand) if type(unary) in OPERATORS:
            children = [operand]
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in OPERATORS:
            children = [left, right]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            children = items
        case _:
            piece = ast.get_source_segment(source, node)
            hint = ' Write a name with a dot as Q("a.b").' if type(node) is ast.Attribute else ""
            raise FormulaError(f"{piece!r} is not allowed in a formula.{hint}")
    for child in children:
        yield from _columns(child, source, depth + 1)


def _call_children(node: ast.Call, source: str) -> list[ast.expr]:
    name, arguments = call_parts(node)
    if name not in FUNCTIONS:
        message = f"{source!r} calls {name}, which is not allowed in a formula."
        if name in IN_R:
            raise FormulaError(f"{message} {IN_R[name]}")
        raise UnknownFunction(message, name)
    if name == "Q" or any(keyword.arg is None for keyword in node.keywords):
        raise FormulaError(f'Cannot read the arguments in {source!r}. Q takes one "name".')
    for keyword in node.keywords:
        if keyword.arg not in KEYWORDS.get(name, ()):
            raise FormulaError(
                f"In {source}, {name}() has no argument {keyword.arg!r}.{_spelling(node, keyword)}"
            )
    named = [k.value for k in node.keywords if r_truth(k) is None]
    children = [*arguments, *named]
    if name == "C":
        if not 1 <= len(arguments) <= 3:
            raise FormulaError(f"In {source}, C() takes a column, as in C(g) or C(g, Sum).")
        children[1:] = [c for c in children[1:] if getattr(c, "id", None) not in CONTRASTS]
    return children


def _spelling(node: ast.Call, keyword: ast.keyword) -> str:
    """What to write in place of an unknown argument, with a leading space."""
    name, arguments = call_parts(node)
    if name == "C" and arguments and str(keyword.arg).lower().startswith(("ref", "base")):
        level = ast.unparse(keyword.value).replace("'", '"')
        level = f'"{level}"' if isinstance(keyword.value, ast.Name) else level
        return f" Write C({ast.unparse(arguments[0])}, Treatment(reference={level}))."
    if name not in KEYWORDS:
        return " It takes no named arguments."
    return suggest(keyword.arg, KEYWORDS[name])


def quoted(column: str) -> str:
    """A column's name as a formula has it."""
    return column if column.isidentifier() and not iskeyword(column) else f"Q({column!r})"


def logged_column(source: str) -> str | None:
    """The column t of the expression `np.log(t)`, or None for any other expression."""
    spelt = ast.unparse(tree(source)).removeprefix("np.")
    logs = {name: (f"log({name})", f"log(Q({name!r}))") for name in columns_in(source)}
    return next((name for name in logs if spelt in logs[name]), None)
