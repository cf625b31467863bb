"""Evaluates a checked expression. What it learns from the training rows is kept and replayed."""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.errors import BdctmError, FormulaError, InputError
from stanbdctm.formula import syntax, table


@dataclass(frozen=True)
class Coded:
    """The result of `C()`: values to be taken as a factor."""

    values: Any
    contrast: Any = None
    levels: list[Any] | None = None


@dataclass(frozen=True)
class Expression:
    """A piece of a formula, with the means, scales and knots that it learned."""

    source: str
    learned: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, source: str, frame: pd.DataFrame, weights: Array) -> "Expression":
        """Learn from the rows of positive weight."""
        expression = cls(source)
        _Evaluator(expression, frame, weights).run()
        return expression

    @property
    def columns(self) -> list[str]:
        """The table's columns that this reads."""
        return syntax.columns_in(self.source)

    @property
    def name(self) -> str:
        """The column's own name if this is just a column, and otherwise the source."""
        node = syntax.tree(self.source)
        quoted = isinstance(node, ast.Call) and syntax.call_parts(node)[0] == "Q"
        return self.columns[0] if quoted else self.source

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """An array, a categorical or a `Coded`, with an entry for each row."""
        return _Evaluator(self, frame, None).run()

    def labels(self, frame: pd.DataFrame) -> Any:
        """The values, to be read as levels."""
        values = self.evaluate(frame)
        values = values.values if isinstance(values, Coded) else values
        if values.ndim != 1:
            raise FormulaError(f"{self.source} has several columns, where one is needed.")
        return values

    def numbers(self, frame: pd.DataFrame) -> Array:
        """The values as finite floats, a column for each that the expression gives."""
        values = self.evaluate(frame)
        if isinstance(values, Coded):
            raise FormulaError(f"{self.source} is a factor, where numbers are needed.")
        numbers = table.as_numbers(values, self.source, frame.index)
        numbers = numbers[:, None] if numbers.ndim == 1 else numbers
        bad = ~(np.abs(numbers) < 1e150).all(axis=1)
        if bad.any():
            raise InputError(
                f"{self.source} is infinite or undefined in {table.rows(frame.index, bad)}. "
                "Correct or remove those rows."
            )
        return numbers


@dataclass(frozen=True)
class _Evaluator:
    expression: Expression
    frame: pd.DataFrame
    weights: Array | None

    def run(self) -> Any:
        source = self.expression.source
        if not syntax.columns_in(source):
            raise FormulaError(f"{source} uses no column of the table.")
        try:
            with np.errstate(all="ignore"):
                result = self.value(syntax.tree(source))
            values = result.values if isinstance(result, Coded) else result
            if not isinstance(values, np.ndarray | pd.Categorical) or not (
                values.ndim in (1, 2) and len(values) == len(self.frame)
            ):
                raise ValueError("it does not give a value for each row")
        except BdctmError:
            raise
        except Exception as error:  # NumPy and patsy refuse bad arguments in many ways.
            raise FormulaError(f"Cannot evaluate {source}: {error}") from None
        return result

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.column(name)
            case ast.Attribute(attr=name):
                return syntax.CONSTANTS[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(op=unary, operand=operand):
                return syntax.OPERATORS[type(unary)](self.number(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return syntax.OPERATORS[type(op)](self.number(left), self.number(right))
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                sides = [self.value(left), self.value(right)]
                if not all(table.is_text(side) for side in sides):
                    sides = [self.number(left), self.number(right)]
                return np.asarray(syntax.OPERATORS[type(test)](*sides))
            case ast.Call():
                return self.call(node)
        raise ValueError("unsupported syntax")

    def column(self, name: str) -> Any:
        column = self.frame[name]
        return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()

    def number(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            raise ValueError("a list is not a number")
        numbers = table.as_numbers(self.value(node), ast.unparse(node), self.frame.index)
        if numbers.ndim > 1:
            raise ValueError("a spline basis cannot be used inside another expression")
        return numbers

    def call(self, node: ast.Call) -> Any:
        name, arguments = syntax.call_parts(node)
        if name == "C":
            return Coded(
                self.value(arguments[0]),
                *map(self.coding, arguments[1:]),
                **{str(keyword.arg): self.coding(keyword.value) for keyword in node.keywords},
            )
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if name in syntax.CONTRASTS:
            return getattr(patsy, name)(*map(self.value, arguments), **options)
        if len(arguments) != syntax.ELEMENTWISE.get(name, 1) and name not in ("bs", "cr", "cc"):
            raise ValueError(f"{name} takes {syntax.ELEMENTWISE.get(name, 1)} argument(s)")
        if options and name not in (*syntax.TRANSFORMS, "std"):
            raise ValueError(f"{name} takes no named arguments")
        if name == "Q":
            return self.column(self.value(arguments[0]))
        if name == "I":
            return self.value(arguments[0])
        if name == "where":
            return np.where(self.number(arguments[0]), *map(self.value, arguments[1:]))
        if name in syntax.ELEMENTWISE:
            return getattr(np, name)(*map(self.number, arguments))
        if len(arguments) == 2:
            options["df"] = self.value(arguments[1])
        if len(arguments) > 2:
            raise ValueError(f"name the arguments of {name} after the second")
        return self.stateful(name, node, self.number(arguments[0]), options)

    def coding(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in syntax.CONTRASTS:
            return getattr(patsy, node.id)
        return self.value(node)

    def stateful(self, name: str, node: ast.Call, x: Array, options: dict[str, Any]) -> Any:
        key = f"{node.col_offset}:{node.end_col_offset}"
        if self.weights is not None:
            if name == "std" and len(node.args) == 0:
                options.setdefault("ddof", 1)  # x.std() is pandas's method.
            self.expression.learned[key] = _learn(name, x, self.weights, options)
        state = self.expression.learned[key]
        if name in syntax.SUMMARIES:
            return np.float64(state)
        if name in ("bs", "cr", "cc"):
            inside = x if name != "bs" else np.clip(x, state["lower_bound"], state["upper_bound"])
            return np.asarray(getattr(patsy, name)(inside, **state))
        return (x - state["centre"]) / state["scale"]


def _learn(name: str, x: Array, weights: Array, options: dict[str, Any]) -> Any:
    """A transform's state, as it would be on the table with every row repeated by its weight."""
    x, weights = x[weights > 0], weights[weights > 0]
    if name in ("min", "max"):
        return float(getattr(np, name)(x))
    if name == "median":
        return float(np.median(np.repeat(x, weights)))
    if name in ("bs", "cr", "cc"):
        return _learn_spline(name, np.repeat(x, weights), options)
    if unknown := set(options) - {"ddof", "center", "rescale"}:
        raise ValueError(f"{name} has no argument {unknown.pop()}")
    mean = float(np.average(x, weights=weights))
    sd = float(np.sqrt(weights @ (x - mean) ** 2 / (weights.sum() - options.get("ddof", 0))))
    if name in syntax.SUMMARIES:
        return mean if name == "mean" else sd
    return {
        "centre": mean if options.get("center", True) else 0.0,
        "scale": sd if name != "center" and options.get("rescale", True) else 1.0,
    }


def _learn_spline(name: str, x: Array, options: dict[str, Any]) -> dict[str, Any]:
    """Arguments under which patsy rebuilds this very basis on any rows."""
    sizes = [options.get("df") or 0, options.get("degree", 0), np.size(options.get("knots", []))]
    limits.BASIS_SIZE.check(max(sizes), f"{name}()")
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    transform.memorize_chunk(x, **options)
    transform.memorize_finish()
    knots = transform._all_knots
    if name == "bs":
        ends = transform._degree + 1
        state = {"degree": ends - 1, "include_intercept": bool(options.get("include_intercept"))}
    else:
        ends, state = 1, {"constraints": transform._constraints}
    bounds = {"lower_bound": float(knots[0]), "upper_bound": float(knots[-1])}
    return {"knots": knots[ends:-ends], **bounds, **state}
