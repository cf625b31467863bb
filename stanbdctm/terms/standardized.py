"""Standardizes the columns of linear terms, and finds those that are collinear.

The default priors should ignore units and origins. Moving the origin of x adds multiples of
lower-order terms to `I(x**2)` and to `a:x`. So each column is centred, replaced by its residual on
its lower-order terms, and scaled. With years near 2000, `I(year**2)` is nearly a multiple of
`year`, and only its residual is a curve.
"""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.data import table
from stanbdctm.errors import InputError, some
from stanbdctm.formula import syntax
from stanbdctm.terms.columns import Columns, Product
from stanbdctm.terms.context import GRID_POINTS, Factor, Numeric, Reading, Training

_ROUNDING = 1e-13
"""A residual or a range counts as zero if it is this small beside the column's values."""

_COLLINEAR = 1e-6
"""A column is collinear if its residual is this small beside its projection."""

_CLEARLY_NEW = 1e-2
"""With this much of each column left, one pass loses too few digits to need a second."""

_MANY_COLUMNS = 50


@dataclass(frozen=True)
class TermOrder:
    """A term's polynomial degree, its number of factors, and the table's columns that it reads.

    A factor with a column for every level adds up to a constant. `needed` is `variables` without
    such factors.
    """

    degree: float
    factors: int
    variables: frozenset[str]
    needed: frozenset[str]

    @property
    def crosses_a_factor(self) -> bool:
        """Whether the term is a factor's interaction with another factor or with a number."""
        return self.factors > 1 or (self.factors == 1 and self.degree > 0)

    def is_above(self, lower: "TermOrder") -> bool:
        """Whether an earlier term is among this one's lower-order terms, as x is for a:x."""
        compound = self.degree + self.factors > 1
        return (lower.needed if compound else lower.variables) <= self.variables


def term_orders(columns: Columns) -> dict[str, TermOrder]:
    """The terms from lowest to highest, and otherwise in the formula's order."""
    covariates = {covariate.expression.source: covariate for covariate in columns.covariates}

    def variables(sources: list[str]) -> frozenset[str]:
        return frozenset(c for source in sources for c in covariates[source].expression.columns)

    orders = {}
    for term in columns.terms:
        products = [product for product in columns.products if product.term == term]
        sources = list(dict.fromkeys(s for product in products for s in product.sources))
        numbers = [source for source in sources if isinstance(covariates[source], Numeric)]
        reduced = [
            {s for s, contrast in product.contrasts.items() if len(contrast) > contrast.shape[1]}
            for product in products
        ]
        orders[term] = TermOrder(
            sum(_degree(syntax.tree(source)) for source in numbers),
            len(sources) - len(numbers),
            variables(sources),
            variables([*numbers, *set.intersection(*reduced)]),
        )
    rising = sorted(
        orders, key=lambda t: (orders[t].degree, orders[t].factors, len(orders[t].variables))
    )
    return {term: orders[term] for term in rising}


def _degree(node: ast.expr) -> float:
    """An expression's degree as a polynomial. Any other function counts as one variable."""
    match node:
        case ast.Constant() | ast.Attribute():
            return 0
        case ast.UnaryOp(operand=operand):
            return _degree(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _degree_of_power(left, right)
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left=left, right=right):
            return max(_degree(left), _degree(right))
        case ast.Call():
            match syntax.call_parts(node):
                case "I" | "center" | "scale" | "standardize", [inner, *_]:
                    return _degree(inner)
                case "square", [inner]:
                    return 2 * _degree(inner)
                case "power", [base, exponent]:
                    return _degree_of_power(base, exponent)
                case name, _ if name in syntax.SUMMARIES:
                    return 0
    return 1


def _degree_of_power(base: ast.expr, exponent: ast.expr) -> float:
    power = getattr(exponent, "value", None)
    if isinstance(power, int | float) and power >= 1:
        return _degree(base) * power
    return min(1, _degree(base) + _degree(exponent))


class Span:
    """The QR factorization of [1, X] under the rows' weights, grown a column at a time.

    `basis` holds the columns of Q as its rows, and `coordinates` the columns of R. `variables` are
    the table's columns behind X, and the straight lines that smooths have claimed.
    """

    def __init__(self, weights: Array) -> None:
        self.root_weights = np.sqrt(weights / weights.sum())
        self.names = ["a constant"]
        self.variables: set[str] = set()
        self.basis = self.root_weights[None, :].copy()
        self.coordinates = [np.ones(1)]

    def _project(self, column: Array) -> tuple[Array, Array]:
        """The residual x - QQ'x, and the coordinates Q'x, by Gram-Schmidt."""
        residual, basis = column * self.root_weights, self.basis[: len(self.names)]
        coordinates = np.zeros(len(basis))
        for _ in range(2):  # The second pass removes the rounding of the first.
            step = basis @ residual
            residual, coordinates = residual - step @ basis, coordinates + step
        return residual, coordinates

    def add(self, name: str, column: Array) -> bool:
        """Add a standardized column, unless it is spanned already."""
        residual, coordinates = self._project(column)
        length = np.linalg.norm(residual)
        if length <= _COLLINEAR * np.linalg.norm(coordinates):
            return False
        if len(self.names) == len(self.basis):
            self.basis = np.vstack([self.basis, np.empty_like(self.basis)])
        self.basis[len(self.names)] = residual / length
        self.names.append(name)
        self.coordinates.append(np.append(coordinates, length))
        return True

    def add_all(self, names: list[str], columns: Array) -> bool:
        """Add standardized columns at once if each is clearly new, and else none of them.

        With their residuals E and the Cholesky factor E'E = LL', Q gains the columns E inv(L'). For
        hundreds of columns, this is many times faster than one at a time.
        """
        from scipy.linalg import solve_triangular

        residuals, basis = columns.T * self.root_weights, self.basis[: len(self.names)]
        sizes, projections = np.linalg.norm(residuals, axis=1), residuals @ basis.T
        residuals -= projections @ basis
        try:
            lower = np.linalg.cholesky(residuals @ residuals.T)
        except np.linalg.LinAlgError:
            return False
        if not np.all(np.diag(lower) > _CLEARLY_NEW * sizes):
            return False
        self.basis = np.vstack([basis, solve_triangular(lower, residuals, lower=True)])
        self.names += names
        self.coordinates += [np.append(p, lower[i, : i + 1]) for i, p in enumerate(projections)]
        return True

    def weights_of(self, column: Array) -> Array:
        """The coefficients inv(R) Q'x of a column on the constant and the added columns."""
        triangle = np.zeros((len(self.names),) * 2)
        for i, coordinates in enumerate(self.coordinates):
            triangle[: i + 1, i] = coordinates
        return np.linalg.solve(triangle, self._project(column)[1])

    def error(self, name: str, column: Array) -> InputError:
        """An error that names the columns which make up `column`."""
        weights = self.weights_of(column)
        partners = [n for n, w in zip(self.names[1:], weights[1:], strict=True) if abs(w) > 1e-4]
        return InputError(
            f"{name} is collinear with {some(dict.fromkeys(partners)) or self.names[0]}, so their "
            "effects cannot be told apart. Remove one of them from the formula."
        )


@dataclass(frozen=True)
class Standardized:
    """The standardized columns Z = (X - `centre`) `mixing` / `unit`, for the user's `columns` X.

    `own` numbers the columns of X that have a coefficient here. The others are lower-order terms,
    which `mixing` subtracts. Without `mixing`, every column has a coefficient and stands alone.
    """

    columns: Columns
    centre: Array
    unit: Array
    mixing: Array | None = None
    own: tuple[int, ...] | None = None

    @property
    def places(self) -> list[int]:
        """The numbers of the columns that have a coefficient."""
        return list(range(len(self.unit)) if self.own is None else self.own)

    @property
    def names(self) -> list[str]:
        """Each coefficient's name."""
        names = self.columns.names
        return [names[place] for place in self.places]

    @property
    def owners(self) -> list[str]:
        """Each coefficient's term."""
        return list(self.columns.owners[self.places])

    @property
    def origin(self) -> Array:
        """What centring takes from each standardized column."""
        return self._mixed(self.centre)

    def matrix(self, inputs: Array) -> Array:
        """The standardized columns."""
        return self._mixed(self.columns.matrix(inputs) - self.centre)

    def _mixed(self, values: Array) -> Array:
        return (values if self.mixing is None else values @ self.mixing) / self.unit

    def correction(self, names: Sequence[str]) -> Array:
        """What each coefficient adds to the user's coefficients of the named lower-order columns.

        These are the rows of (`mixing` - I) / `unit`.
        """
        matrix = np.zeros((len(names), len(self.unit)))
        if self.mixing is not None:
            lower = self.mixing - np.eye(len(self.mixing))[:, self.places]
            rows = dict(zip(self.columns.names, lower / self.unit, strict=True))
            matrix[:] = [rows.get(name, 0 * self.unit) for name in names]
        return matrix

    def margins(self, term: str) -> tuple[Numeric, ...]:
        """The term's covariate, if it is one number."""
        match self.columns.only([term]).covariates:
            case [Numeric(width=1) as covariate]:
                return (covariate,)
        return ()

    def grid(self, term: str) -> tuple[pd.DataFrame, Array]:
        """Points that show one term, and there the columns of the user's coefficients.

        A number runs over its range and is centred. A factor shows its levels, as coded.
        Anything else shows each coefficient.
        """
        columns, in_term = self.columns.only([term]), np.equal(self.owners, term)
        match columns.covariates:
            case [Numeric(width=1) as covariate]:
                points = np.linspace(covariate.low[0], covariate.high[0], GRID_POINTS)
                grid = covariate.axis(points)
                values = points[:, None] - self.centre[self.places][in_term]
            case [Factor(expression, levels)]:
                grid = {expression.name: np.array(levels, dtype=object)}
                values = columns.matrix(np.arange(len(levels))[:, None])
            case _:
                grid, values = {"coefficient": np.array(self.names)[in_term]}, np.eye(in_term.sum())
        matrix = np.zeros((len(values), len(in_term)))
        matrix[:, in_term] = values
        return pd.DataFrame(grid), matrix


@dataclass(frozen=True)
class Aliased:
    """Columns without a coefficient, because in training they repeated others.

    (columns - `centre`) @ `relations` was zero in every row. Where it is not, the data say
    nothing about the prediction.
    """

    names: tuple[str, ...]
    columns: Columns
    centre: Array
    relations: Array
    prefix: str = ""

    def check(self, reading: Reading) -> None:
        """Refuse such rows."""
        inputs = self.columns.inputs(reading)
        first, number = distinct_rows(inputs)
        residuals = [
            (self.columns.matrix(block) - self.centre) @ self.relations
            for block in np.array_split(inputs[first], 1 + len(first) // 20_000)
        ]
        broken = np.asarray(abs(np.vstack(residuals)) > 1e-4)
        if broken.any():
            names = [name for name, bad in zip(self.names, broken.T, strict=True) if bad.any()]
            rows = table.rows(reading.frame.index, np.asarray(broken[number].any(axis=1)))
            raise InputError(
                f"No training row has the combination of levels in {rows}, so {some(names)} could "
                "not be estimated. Ask about other rows with new=, or fit the model without that "
                "interaction. To let a prior stand in for the rows, fit it with one, as "
                f"priors={ {self.prefix + names[0]: 'normal(0, 1)'} }."
            )


class Standardizer:
    """Learns `centre`, `mixing` and `unit` for some linear terms, and hands them out in blocks.

    Throughout, `values` = (X - `centre`) `mixing`, and `kept` marks the columns that will have a
    coefficient.

    Args:
        with_priors: Terms and columns whose coefficients have a user's prior. No other column is
            regressed on them, which would change what those coefficients mean.
        omitted: Columns that are left out.
        auxiliary: Terms that get no coefficient, and are here only as others' lower-order terms.
    """

    def __init__(
        self,
        columns: Columns,
        training: Training,
        with_priors: Collection[str] = (),
        omitted: Collection[str] = (),
        auxiliary: Collection[str] = (),
        centred: bool = True,
    ) -> None:
        self.columns, self.training, self.centred = columns, training, centred
        self.orders, self.term_of = term_orders(columns), columns.owners
        self.intercepts: list[str] = []
        names, stated = np.array(columns.names, dtype=object), list(with_priors)
        self.kept = ~np.isin(names, list(omitted))
        self.mixable = ~np.isin(names, stated) & ~np.isin(self.term_of, stated)

        inputs, self.seen = columns.inputs(Reading(training.frame)), training.weights > 0
        self.inputs, self.values = columns.by_source(inputs), columns.matrix(inputs)
        self.rounding = _ROUNDING * abs(self.values).max(axis=0)
        self.constant = np.ptp(self.values[self.seen], axis=0) <= self.rounding
        self.centre = training.mean(self.values) * centred
        self.values -= self.centre

        self.mixing, self.unit = np.eye(len(names)), np.ones(len(names))
        lower_terms: dict[str, set[str]] = {}
        for term, order in self.orders.items():
            lower = [t for t in lower_terms if t not in stated and order.is_above(self.orders[t])]
            lower_terms[term] = set(lower).union(*(lower_terms[t] for t in lower))
            self._standardize(term, list(lower_terms[term]))
        self.kept &= ~np.isin(self.term_of, list(auxiliary))
        if training.name == "scale" and centred:
            self.centre = self._reference_row()

    def _standardize(self, term: str, lower_terms: list[str]) -> None:
        """Residualize a term that holds a number, and scale each column by its root mean square.

        A centred dummy's unit is half its range. A rare one has a tiny standard deviation, which
        would make its prior far too wide.
        """
        targets = np.flatnonzero((self.term_of == term) & ~self.constant)
        if self.orders[term].degree:
            usable = self.kept & self.mixable & ~self.constant
            regressors = np.flatnonzero(np.isin(self.term_of, lower_terms) & usable)
            if "poly(" in term:  # Its lower powers are among its own columns.
                for i in range(len(targets)):
                    self._residualize(targets[i : i + 1], np.append(regressors, targets[:i]))
            else:
                self._residualize(targets, regressors)
        values = self.values[:, targets]
        unit = np.sqrt(self.training.mean(values**2))
        if self.centred:
            dummy = _two_valued(values[self.seen]) | self._were_dummies(term, targets)
            unit = np.where(dummy, np.ptp(values[self.seen], 0) / 2, unit)
        self.unit[targets] = unit

    def _were_dummies(self, term: str, targets: Array) -> Array:
        """Which columns were products of dummies before they were residualized."""
        covariates = self.columns.only([term]).covariates
        numbers = [self.inputs[c.expression.source] for c in covariates if isinstance(c, Numeric)]
        dummies = all(_two_valued(values[self.seen]).all() for values in numbers)
        return np.asarray(dummies & (np.count_nonzero(self.mixing[:, targets], axis=0) > 1))

    def _residualize(self, targets: Array, regressors: Array) -> None:
        """Replace each target y by y - X inv(X'WX) X'Wy, unless that leaves only rounding."""
        if not len(targets) or not len(regressors):
            return
        root = np.sqrt(self.training.weights / self.training.weights.sum())[:, None]
        norms = np.linalg.norm(root * self.values[:, regressors], axis=0)
        norms[norms == 0] = 1  # Squares of the very smallest numbers underflow.
        scaled, residuals = self.values[:, regressors] / norms, self.values[:, targets]
        slopes = np.zeros((len(regressors), len(targets)))
        for _ in range(2):  # The second pass removes the rounding of the first.
            step = np.linalg.lstsq(root * scaled, root * residuals, rcond=1e-10)[0]
            residuals, slopes = residuals - scaled @ step, slopes + step
        left = np.linalg.norm(root * residuals, axis=0) > 10 * self.rounding[targets]
        self.values[:, targets[left]] = residuals[:, left]
        self.mixing[:, targets[left]] -= self.mixing[:, regressors] @ (slopes.T / norms).T[:, left]

    def _reference_row(self) -> Array:
        """The columns of a row with factors at their reference levels, and numbers at average.

        `scale=` has no intercept, so its columns are measured from this row, as in R's clm.
        """
        row = {c.expression.source: self._reference(c) for c in self.columns.covariates}

        def coded(product: Product, source: str) -> Array:
            at = row[source][None]
            return np.asarray(at @ product.contrasts[source] if source in product.contrasts else at)

        return np.asarray(self.columns.multiplied(coded, 1)[0])

    def _reference(self, covariate: Numeric | Factor) -> Array:
        """A number's average, or the lower of its values if it has only two.

        For a factor, a weight for each level: all on the reference level, or without one as in
        the rows.
        """
        source = covariate.expression.source
        values = self.inputs[source]
        if isinstance(covariate, Numeric):
            dummy = _two_valued(values[self.seen])
            return np.where(dummy, covariate.low, self.training.mean(values))
        for product in reversed(self.columns.products):
            if (contrast := product.contrasts.get(source)) is not None:
                is_dummy_coding, all_zeros = np.isin(contrast, (0, 1)).all(), ~contrast.any(axis=1)
                if is_dummy_coding and all_zeros.any():
                    return np.asarray(all_zeros / all_zeros.sum())
        rows = np.bincount(values[:, 0].astype(int), self.training.weights, len(covariate.levels))
        return np.asarray(rows / rows.sum())

    def refuse_constants(self) -> None:
        """A constant column is an error, unless a fold's rows happen to make it one."""
        if (constant := self.constant & self.kept).any() and not self.training.fold:
            raise InputError(
                f"{self.columns.names[int(np.argmax(constant))]} is constant, so its effect cannot "
                "be told from the thresholds. Remove it from the formula."
            )

    def identify(self, span: Span, proper: Collection[str] = ()) -> tuple[Aliased, ...]:
        """Add the columns to `span`, lowest term first, and deal with those that repeat others.

        An interaction's column repeats others where a combination of levels has no rows. It is
        dropped, and its relation to them is returned, to refuse new rows that break it, unless it
        or its term has a `proper` prior of the user's. The columns of a basis such as cr() sum to
        one, so its last is dropped without more ado. Any other repeat is an error.

        Without an intercept, the first column that completes a constant stays, and takes its place.
        """
        names = self.columns.names
        added: list[int] = []
        relations: dict[str, Array] = {}
        ones = None  # The combination of columns that is 1 in every row.
        for term, order in self.orders.items():
            in_term = np.flatnonzero((self.term_of == term) & self.kept).tolist()
            if in_term:
                span.variables |= order.variables
            if len(in_term) > _MANY_COLUMNS and self._add_at_once(span, in_term):
                added += in_term
                continue
            for j in in_term:
                column = self.values[:, j] / self.unit[j]
                varies = np.ptp(column) > self.rounding[j]
                if span.add(names[j], column if varies else np.zeros_like(column)):
                    added.append(j)
                    continue
                relation = self._relation(j, added, span.weights_of(column))
                constant = self.centre @ relation
                is_constant = abs(constant) > 1e-6 * abs(self.centre) @ abs(relation)
                if not self.training.intercept and ones is None and is_constant:
                    ones, self.constant[j] = relation / constant, False
                    self.intercepts = [names[k] for k in np.flatnonzero(ones)]
                elif order.crosses_a_factor and (term in proper or names[j] in proper):
                    self.constant[j] = False
                elif order.crosses_a_factor:
                    self.kept[j] = False
                    relations[names[j]] = relation
                elif order.degree and added and added[-1] in in_term:  # The end of a basis.
                    self.kept[j] = False
                elif not self.training.fold and not self.constant[j]:
                    raise span.error(names[j], column)
        self.refuse_constants()
        aliased: tuple[Aliased, ...] = ()
        if relations:
            matrix, prefix = np.column_stack(list(relations.values())), self.training.label("")
            columns, used = self._involved(matrix)
            aliased = (Aliased(tuple(relations), columns, self.centre[used], matrix[used], prefix),)
        if not self.training.intercept:
            self._undo_centring(ones)
        return aliased

    def _undo_centring(self, ones: Array | None) -> None:
        """Leave the columns uncentred. `ones` is the combination of them that is 1 in every row.

        Where there is one, the others are centred through it, so that the default prior of a
        factor's levels is on their log means at average covariates, whatever the origins.
        """
        if ones is not None and self.mixable[ones != 0].all():
            self.mixing[:, ones == 0] -= np.outer(ones, self.centre @ self.mixing[:, ones == 0])
        self.centre = np.zeros_like(self.centre)

    def _add_at_once(self, span: Span, numbers: list[int]) -> bool:
        columns, names = self.values[:, numbers] / self.unit[numbers], self.columns.names
        varies = np.ptp(columns, axis=0) > self.rounding[numbers]
        return bool(varies.all()) and span.add_all([names[j] for j in numbers], columns)

    def _relation(self, j: int, added: list[int], coefficients: Array) -> Array:
        """The vector v with (X - `centre`) v = 0 in every training row.

        It says that standardized column j equals its regression on the columns in `added`. The
        first of that regression's `coefficients` is the constant's.
        """
        weights = np.zeros(len(self.unit))
        weights[j] = 1
        weights[added] = -coefficients[1:]
        weights[abs(weights) < 1e-9] = 0  # Rounding must not draw in unrelated terms.
        return self.mixing @ (weights / self.unit)

    def _involved(self, combinations: Array) -> tuple[Columns, Array]:
        """The terms that some combinations of columns involve, and the numbers of their columns."""
        terms = list(self.term_of[combinations.any(axis=1)])
        return self.columns.only(terms), np.flatnonzero(np.isin(self.term_of, terms))

    def block(self, terms: Collection[str]) -> Standardized | None:
        """The standardized columns of some terms, if they have any."""
        kept = np.flatnonzero(np.isin(self.term_of, list(terms)) & self.kept)
        if not len(kept):
            return None
        columns, used = self._involved(self.mixing[:, kept])
        mixing = self.mixing[np.ix_(used, kept)]
        if np.array_equal(mixing, np.eye(len(used))):
            return Standardized(columns, self.centre[used], self.unit[kept])
        places = tuple(np.searchsorted(used, kept).tolist())
        return Standardized(columns, self.centre[used], self.unit[kept], mixing, places)


Blocks = dict[str, Standardized]
"""The columns of some terms, by the terms' names in Stan."""


def _two_valued(values: Array) -> Array:
    return np.asarray(((values == values.min(0)) | (values == values.max(0))).all(axis=0))
