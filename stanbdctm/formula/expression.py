"""Evaluates a formula's expressions, once `syntax` has checked them.

Functions such as center(), bs() and poly() learn their means, knots and coefficients from the
training rows, and replay them on any others.
"""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.data import dates, table
from stanbdctm.errors import BdctmError, FormulaError, InputError, some, suggest
from stanbdctm.formula import syntax

SPLINES = ("bs", "cr", "cc")
BASES = (*SPLINES, "poly")
"""The transforms that give several columns. Their second argument is their size."""

BEYOND = {"bs": "continues in a line", "cr": "continues in a line", "poly": "continues"}
"""What a basis does outside its training range."""

_MOST_UNITS = 5_000_000
"""Weights past this total are scaled down before rows are repeated to find quantiles."""


def _learn_poly(x: Array, weights: Array, degree: Any = 1, raw: Any = False) -> dict[str, Any]:
    """R's `poly()`: the recurrence of orthonormal polynomials, by Stieltjes's procedure.

    b[k + 1] p[k + 1] = (z - a[k]) p[k] - b[k] p[k - 1], where z is x less its mean, and each b
    makes the weighted squares of its p sum to one.
    """
    if isinstance(degree, bool) or not isinstance(degree, int) or degree < 1:
        raise ValueError(
            "poly takes one column and a whole degree from 1, as in poly(x, 2). "
            "For two columns, write poly(x, 2) * poly(z, 2)"
        )
    if raw not in (True, False):
        raise ValueError("raw is True or False")
    arguments.BASIS_SIZE.check(degree, "poly()")
    if (distinct := len(np.unique(x))) <= degree:
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}")
    state = {"degree": degree, "lower_bound": float(x.min()), "upper_bound": float(x.max())}
    if raw:
        return state
    centre = float(np.average(x, weights=weights))
    z, a, b = x - centre, [], [float(np.sqrt(weights.sum(dtype=float)))]
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / b[0])
    for _ in range(degree):
        a.append(float(weights @ (z * current**2)))
        following = (z - a[-1]) * current - b[-1] * previous
        b.append(float(np.sqrt(weights @ following**2)))
        previous, current = current, following / b[-1]
    return state | {"centre": centre, "a": np.array(a), "b": np.array(b)}


def _replay_poly(x: Array, state: dict[str, Any]) -> Array:
    """A column for each degree from 1."""
    if "centre" not in state:
        return np.asarray(x[:, None] ** np.arange(1, state["degree"] + 1))
    z, a, b = x - state["centre"], state["a"], state["b"]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / b[0])]
    for k in range(state["degree"]):
        columns.append(((z - a[k]) * columns[-1] - b[k] * columns[-2]) / b[k + 1])
    return np.column_stack(columns[2:])


def _learn_transform(name: str, x: Array, weights: Array, options: dict[str, Any]) -> Any:
    """A transform's state, as it would be on the table with every row repeated by its weight."""
    x, weights = x[weights > 0], weights[weights > 0]
    if name in ("min", "max"):
        return float(getattr(np, name)(x))
    if name == "poly":
        return _learn_poly(x, weights, **options)
    total = weights.sum(dtype=float)
    if name in ("median", *SPLINES):
        units = np.repeat(x, np.ceil(weights * min(1, _MOST_UNITS / total)).astype(np.int64))
        return _learn_spline(name, units, options) if name in SPLINES else float(np.median(units))
    mean = float(np.average(x, weights=weights))
    sd = float(np.sqrt(weights @ (x - mean) ** 2 / (total - options.get("ddof", 0))))
    if name in syntax.SUMMARIES:
        return mean if name == "mean" else sd
    return {
        "centre": mean if options.get("center", True) else 0.0,
        "scale": sd if name != "center" and options.get("rescale", True) else 1.0,
    }


def _replay_transform(name: str, x: Array, state: Any) -> Any:
    """The transform of any rows."""
    if name in syntax.SUMMARIES:
        return np.float64(state)
    if name == "poly":
        return _replay_poly(x, state)
    if name == "bs":
        # patsy refuses values beyond the bounds. They follow the chord of a tiny step inwards.
        inside = np.clip(x, state["lower_bound"], state["upper_bound"])
        step = 1e-7 * (state["upper_bound"] - state["lower_bound"])
        edge, near = (patsy.bs(at, **state) for at in (inside, inside - step * np.sign(x - inside)))
        return np.asarray(edge + (edge - near) * abs(x - inside)[:, None] / step)
    if name in SPLINES:
        return np.asarray(getattr(patsy, name)(x, **state))
    return (x - state["centre"]) / state["scale"]


def _learn_spline(name: str, x: Array, options: dict[str, Any]) -> dict[str, Any]:
    """Arguments under which patsy rebuilds this very basis on any rows."""
    sizes = [options.get("df") or 0, options.get("degree", 0), np.size(options.get("knots", []))]
    arguments.BASIS_SIZE.check(max(sizes), f"{name}()")
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    transform.memorize_chunk(x, **options)
    transform.memorize_finish()
    knots = transform._all_knots
    if name == "bs":
        if x.min() < knots[0] or x.max() > knots[-1]:
            raise ValueError(f"the values run from {x.min():g} to {x.max():g}, past its bounds")
        ends = transform._degree + 1
        state = {"degree": ends - 1, "include_intercept": bool(options.get("include_intercept"))}
    else:
        ends, state = 1, {"constraints": transform._constraints}
    bounds = {"lower_bound": float(knots[0]), "upper_bound": float(knots[-1])}
    return {"knots": knots[ends:-ends], **bounds, **state}


@dataclass(frozen=True)
class Coded:
    """The result of `C()`: values to be taken as a factor."""

    values: Any
    contrast: Any = None
    levels: list[Any] | None = None


@dataclass(frozen=True)
class Expression:
    """A piece of a formula, with the means, scales and knots that it learned.

    It also learns which of its columns hold dates or durations, and their time zone.
    """

    source: str
    learned: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, source: str, frame: pd.DataFrame, weights: Array) -> "Expression":
        """Learn from the rows of positive weight."""
        expression = cls(source)
        for name in expression.columns:
            if kind := dates.kind_of(frame[name].array):
                expression.learned[f"time:{name}"] = kind
            if zone := dates.zone_of(frame[name].dtype):
                expression.learned.setdefault("zone", zone)
        _Evaluator(expression, frame, weights, {}).run()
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

    @property
    def zone(self) -> str:
        """The time zone of its training rows, which is that of any time that names none."""
        return str(self.learned.get("zone", ""))

    def evaluate(self, frame: pd.DataFrame, notes: dict[str, str] | None = None) -> Any:
        """An array, a categorical or a `Coded`, with an entry for each row.

        `notes` is told of rows beyond the range of a basis.
        """
        return _Evaluator(self, frame, None, {} if notes is None else notes).run()

    def labels(self, frame: pd.DataFrame) -> Any:
        """The values, to be read as levels."""
        values = self.evaluate(frame)
        values = values.values if isinstance(values, Coded) else values
        if values.ndim != 1:
            raise FormulaError(f"{self.source} has several columns, where one is needed.")
        self.refuse(np.asarray(pd.isna(values)), frame)
        if self.zone and dates.kind_of(values) == dates.DATE:
            values = dates.as_dates(self.as_numbers(values, self.source, frame.index), self.zone)
        return dates.written(values) if values.dtype.kind in "mM" else values

    def numbers(self, frame: pd.DataFrame, notes: dict[str, str] | None = None) -> Array:
        """The values as finite floats, a column for each that the expression gives."""
        values = self.evaluate(frame, notes)
        if isinstance(values, Coded):
            raise FormulaError(f"{self.source} is a factor, where numbers are needed.")
        numbers = self.as_numbers(values, self.source, frame.index)
        numbers = numbers[:, None] if numbers.ndim == 1 else numbers
        self.refuse(~np.asarray((np.abs(numbers) < 1e150).all(axis=1)), frame)
        return numbers

    def as_numbers(self, values: Any, source: str, index: pd.Index) -> Array:
        """The values of a piece of this expression as floats, and times as days."""
        kind = dates.kind_of(values)
        trained = [self.learned.get(f"time:{name}") for name in syntax.columns_in(source)]
        if kind and trained and kind not in trained:
            raise InputError(f"{source} holds {kind}s, which it did not in the training rows.")
        return table.as_numbers(values, source, index, self.zone)

    def shown(self, numbers: Array) -> Any:
        """Some of this expression's numbers, as a table or an axis should show them."""
        return dates.as_dates(numbers, self.zone) if self.is_date else numbers

    def spelt(self, number: float) -> str:
        """One of its numbers, for a message."""
        if self.is_date:
            return str(dates.written(self.shown(np.array([number])))[0])
        return f"{number:g}"

    @property
    def is_date(self) -> bool:
        """Whether it is a column of dates or timestamps."""
        return self.learned.get(f"time:{self.name}") == dates.DATE

    def refuse(self, bad: Array, frame: pd.DataFrame) -> None:
        """Refuse the rows in which the expression has no value."""
        if bad.any():
            raise InputError(
                f"{self.source} is infinite or undefined in {table.rows(frame.index, bad)}. "
                "Correct or remove those rows."
            )


@dataclass(frozen=True)
class _Evaluator:
    """Walks an expression's syntax tree. Given `weights`, it learns, and otherwise it replays."""

    expression: Expression
    frame: pd.DataFrame
    weights: Array | None
    notes: dict[str, str]

    def run(self) -> Any:
        source = self.expression.source
        if not syntax.columns_in(source):
            raise FormulaError(f"{source} uses no column of the table.")
        try:
            with np.errstate(all="ignore"):
                result = self.value(syntax.tree(source))
            values = result.values if isinstance(result, Coded) else result
            is_array = isinstance(values, np.ndarray | pd.Categorical | pd.arrays.DatetimeArray)
            if not (is_array and values.ndim in (1, 2) and len(values) == len(self.frame)):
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
            case ast.Compare(ops=[test]):
                return np.asarray(syntax.OPERATORS[type(test)](*self.compared(node)))
            case ast.Call():
                return self.call(node)
        raise ValueError("unsupported syntax")

    def column(self, name: str) -> Any:
        column = self.frame[name]
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            return column.array.tz_convert(self.expression.zone or "UTC")
        return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()

    def single(self, node: ast.expr) -> Any:
        """A constant, or one value for each row."""
        values = self.value(node)
        if values is None or isinstance(values, list | Coded):
            raise ValueError(f"{ast.unparse(node)} is neither a column nor a value")
        if np.ndim(values) > 1:
            raise ValueError("a basis of several columns cannot be used inside another expression")
        return values

    def number(self, node: ast.expr) -> Any:
        return self.as_number(self.single(node), node)

    def as_number(self, values: Any, node: ast.expr) -> Any:
        if not table.is_text(values) and not dates.kind_of(values):
            return np.asarray(values, dtype=float)
        return self.expression.as_numbers(values, ast.unparse(node), self.frame.index)

    def compared(self, node: ast.Compare) -> list[Any]:
        """Both sides, as numbers or labels. Labels are ranked as in training, never by alphabet."""
        nodes = [node.left, *node.comparators]
        sides, learned, key = list(map(self.single, nodes)), self.expression.learned, _key(node)
        ranked = not isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if self.weights is not None and ranked and all(map(table.is_text, sides)):
            for side in sides:
                if isinstance(side, pd.Categorical) and side.ordered:
                    learned[key] = [table.label(level) for level in side.categories]
        if key in learned:
            return [_ranks(side, learned[key], ast.unparse(node)) for side in sides]
        if not ranked and all(map(table.is_text, sides)):
            return [np.asarray(side, dtype=object) for side in sides]
        numbers = list(map(self.as_number, sides, nodes))
        undefined = np.broadcast_to(np.isnan(numbers[0]) | np.isnan(numbers[1]), len(self.frame))
        self.expression.refuse(undefined, self.frame)
        return numbers

    def call(self, node: ast.Call) -> Any:
        name, arguments = syntax.call_parts(node)
        if name == "C":
            coded = Coded(
                self.value(arguments[0]),
                *map(self.coding, arguments[1:]),
                **{str(keyword.arg): self.coding(keyword.value) for keyword in node.keywords},
            )
            if isinstance(coded.contrast, str | int | float):
                column, level = ast.unparse(arguments[0]), coded.contrast
                raise ValueError(f"for a reference level, write C({column}, Treatment({level!r}))")
            return coded
        options = {
            str(k.arg): self.value(k.value) if (truth := syntax.r_truth(k)) is None else truth
            for k in node.keywords
        }
        if name in syntax.CONTRASTS:
            return getattr(patsy, name)(*map(self.value, arguments), **options)
        if len(arguments) != syntax.ELEMENTWISE.get(name, 1) and name not in BASES:
            raise ValueError(f"{name} takes {syntax.ELEMENTWISE.get(name, 1)} argument(s)")
        if name == "Q":
            return self.column(self.value(arguments[0]))
        if name == "I":
            return self.value(arguments[0])
        if name == "where":
            return np.where(self.number(arguments[0]), *map(self.single, arguments[1:]))
        if name in syntax.ELEMENTWISE:
            return getattr(np, name)(*map(self.number, arguments))
        if not arguments:
            raise ValueError(f"{name} needs a column")
        if len(arguments) == 2:
            options["degree" if name == "poly" else "df"] = self.value(arguments[1])
        if len(arguments) > 2:
            raise ValueError(f"name the arguments of {name} after the second")
        return self.stateful(name, node, self.number(arguments[0]), options)

    def coding(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in syntax.CONTRASTS:
            return getattr(patsy, node.id)
        return self.value(node)

    def stateful(self, name: str, node: ast.Call, x: Array, options: dict[str, Any]) -> Any:
        """A transform or a summary, with a note of rows beyond the range of a basis."""
        key = _key(node)
        if x.shape != (len(self.frame),):
            raise ValueError(f"{name} needs a column")
        if self.weights is not None or name in BASES:
            self.expression.refuse(~np.isfinite(x), self.frame)
        if self.weights is not None:
            if name == "std" and len(node.args) == 0:
                options.setdefault("ddof", 1)  # x.std() is pandas's method.
            self.expression.learned[key] = _learn_transform(name, x, self.weights, options)
        state = self.expression.learned[key]
        if name in BEYOND:
            low, high = state["lower_bound"], state["upper_bound"]
            if (outside := (x < low) | (x > high)).any():
                inner = Expression(ast.unparse(node.args[0]), self.expression.learned)
                self.notes[self.expression.source] = (
                    f"{inner.source} is outside its training range, {inner.spelt(low)} to "
                    f"{inner.spelt(high)}, in {table.rows(self.frame.index, outside)}. "
                    f"There {name}() {BEYOND[name]}."
                )
        return _replay_transform(name, x, state)


def _key(node: ast.expr) -> str:
    """A node's key in `Expression.learned`: its position in the source."""
    return f"{node.col_offset}:{node.end_col_offset}"


def _ranks(values: Any, levels: list[table.Label], source: str) -> Array:
    labels = np.atleast_1d(np.asarray(values, dtype=object))
    codes = table.codes_of(labels, levels)
    if (codes < 0).any():
        unknown = list(dict.fromkeys(labels[codes < 0]))
        raise InputError(
            f"{source} meets {some(unknown)}, which is not among the ordered levels."
            + suggest(unknown[0], levels)
        )
    return codes
