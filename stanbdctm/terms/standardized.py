"""Standardizes design columns, and finds those that are collinear."""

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

# Which linear terms lie beneath which.
#
# Moving the origin of x adds multiples of lower terms to `I(x**2)` and to `a:x`. The terms beneath
# a term are those that could be added to it in this way.


@dataclass(frozen=True)
class Rank:
    """A term's place: its degree in the numbers, its factors, and the variables that it reads.

    A factor with a column for every level adds up to a constant. `needed` leaves those out.
    """

    degree: float
    factors: int
    variables: frozenset[str]
    needed: frozenset[str]

    @property
    def crosses_a_factor(self) -> bool:
        """Whether the term is a factor's interaction with another factor or with a number."""
        return self.factors > 1 or (self.factors == 1 and self.degree > 0)

    def covers(self, lower: "Rank") -> bool:
        """Whether an earlier term lies beneath this one."""
        compound = self.degree + self.factors > 1
        return (lower.needed if compound else lower.variables) <= self.variables


def ranks(columns: Columns) -> dict[str, Rank]:
    """The terms from lowest to highest, and otherwise in the formula's order."""
    covariates = {covariate.expression.source: covariate for covariate in columns.covariates}

    def variables(sources: list[str]) -> frozenset[str]:
        return frozenset(c for source in sources for c in covariates[source].expression.columns)

    found = {}
    for term in columns.terms:
        products = [product for product in columns.products if product.term == term]
        sources = list(dict.fromkeys(s for product in products for s in product.sources))
        numbers = [source for source in sources if isinstance(covariates[source], Numeric)]
        reduced = [
            {s for s, contrast in product.contrasts.items() if len(contrast) > contrast.shape[1]}
            for product in products
        ]
        found[term] = Rank(
            sum(_degree(syntax.tree(source)) for source in numbers),
            len(sources) - len(numbers),
            variables(sources),
            variables([*numbers, *set.intersection(*reduced)]),
        )
    order = sorted(
        found, key=lambda t: (found[t].degree, found[t].factors, len(found[t].variables))
    )
    return {term: found[term] for term in order}


def _degree(node: ast.expr) -> float:
    """An expression's degree as a polynomial. Any other function counts as one variable."""
    match node:
        case ast.Constant() | ast.Attribute():
            return 0
        case ast.UnaryOp(operand=operand):
            return _degree(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _power(left, right)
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
                    return _power(base, exponent)
                case name, _ if name in syntax.SUMMARIES:
                    return 0
    return 1


def _power(base: ast.expr, exponent: ast.expr) -> float:
    power = getattr(exponent, "value", None)
    if isinstance(power, int | float) and power >= 1:
        return _degree(base) * power
    return min(1, _degree(base) + _degree(exponent))


# Finds unpenalized columns that the columns before them already span.


_TOLERANCE = 1e-6

_CLEARLY_NEW = 1e-2
"""With this much of each column left, one pass loses too few digits to need a second."""


class Span:
    """An orthonormal basis that grows a column at a time, starting from the constant.

    `variables` are the table's columns behind it, and the lines that a smooth has claimed.
    """

    def __init__(self, weights: Array) -> None:
        self.root_weights = np.sqrt(weights / weights.sum())
        self.names = ["a constant"]
        self.variables: set[str] = set()
        self.rows = self.root_weights[None, :].copy()
        self.coordinates = [np.ones(1)]

    def _project(self, column: Array) -> tuple[Array, Array]:
        rest, basis = column * self.root_weights, self.rows[: len(self.names)]
        coordinates = np.zeros(len(basis))
        for _ in range(2):  # The second pass removes the rounding of the first.
            part = basis @ rest
            rest, coordinates = rest - part @ basis, coordinates + part
        return rest, coordinates

    def add(self, name: str, column: Array) -> bool:
        """Add a standardized column, unless it is spanned already."""
        rest, coordinates = self._project(column)
        length = np.linalg.norm(rest)
        if length <= _TOLERANCE * np.linalg.norm(coordinates):
            return False
        if len(self.names) == len(self.rows):
            self.rows = np.vstack([self.rows, np.empty_like(self.rows)])
        self.rows[len(self.names)] = rest / length
        self.names.append(name)
        self.coordinates.append(np.append(coordinates, length))
        return True

    def add_all(self, names: list[str], columns: Array) -> bool:
        """Add standardized columns at once if each is clearly new, and else none of them.

        For hundreds of columns, this is many times faster than one at a time.
        """
        from scipy.linalg import solve_triangular

        rest, basis = columns.T * self.root_weights, self.rows[: len(self.names)]
        sizes, earlier = np.linalg.norm(rest, axis=1), rest @ basis.T
        rest -= earlier @ basis
        try:
            own = np.linalg.cholesky(rest @ rest.T)
        except np.linalg.LinAlgError:
            return False
        if not np.all(np.diag(own) > _CLEARLY_NEW * sizes):
            return False
        self.rows = np.vstack([basis, solve_triangular(own, rest, lower=True)])
        self.names += names
        self.coordinates += [np.append(earlier[i], own[i, : i + 1]) for i in range(len(names))]
        return True

    def weights_of(self, column: Array) -> Array:
        """How much of the constant, and of each added column, makes up a spanned one."""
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


# Design columns on the scale of the default priors, which ignores units and origins.
#
# Each column is centred, loses what the terms beneath it explain, and is scaled. With years near
# 2000, `I(year**2)` is nearly a multiple of `year`, and only what is left of it is a curve.


_MANY_COLUMNS = 50

_ROUNDING = 1e-13
"""What is left of a column is nothing if it is this small beside the column's values."""


@dataclass(frozen=True)
class Standardized:
    """(columns - `centre`) @ `mixing` / `unit`, with a coefficient for each of the `own` columns.

    Without `mixing`, every column has a coefficient and stands alone.
    """

    columns: Columns
    centre: Array
    unit: Array
    mixing: Array | None = None
    own: tuple[int, ...] | None = None

    @property
    def places(self) -> list[int]:
        """The columns that have a coefficient."""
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
        """What each coefficient adds to the user's coefficients of the columns beneath it."""
        found = np.zeros((len(names), len(self.unit)))
        if self.mixing is not None:
            beneath = self.mixing - np.eye(len(self.mixing))[:, self.places]
            rows = dict(zip(self.columns.names, beneath / self.unit, strict=True))
            found[:] = [rows.get(name, 0 * self.unit) for name in names]
        return found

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
        own, mine = self.columns.only([term]), np.equal(self.owners, term)
        match own.covariates:
            case [Numeric(width=1) as covariate]:
                points = np.linspace(covariate.low[0], covariate.high[0], GRID_POINTS)
                grid = covariate.axis(points)
                values = points[:, None] - self.centre[self.places][mine]
            case [Factor(expression, levels)]:
                grid = {expression.name: np.array(levels, dtype=object)}
                values = own.matrix(np.arange(len(levels))[:, None])
            case _:
                grid, values = {"coefficient": np.array(self.names)[mine]}, np.eye(mine.sum())
        matrix = np.zeros((len(values), len(mine)))
        matrix[:, mine] = values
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
        blocks = np.array_split(inputs[first], 1 + len(first) // 20_000)
        rest = np.vstack([(self.columns.matrix(b) - self.centre) @ self.relations for b in blocks])
        broken = np.asarray(abs(rest) > 1e-4)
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
    """Learns the standardization of some linear terms, and hands it out in blocks.

    Terms and columns in `fixed` have a user's prior on their coefficients, so no other term
    mixes them in.
    Columns in `omitted` are left out. Terms in `borrowed` only lie beneath others.
    """

    def __init__(
        self,
        columns: Columns,
        training: Training,
        fixed: Collection[str] = (),
        omitted: Collection[str] = (),
        borrowed: Collection[str] = (),
        centred: bool = True,
    ) -> None:
        self.columns, self.training, self.centred = columns, training, centred
        self.ranks, self.owners = ranks(columns), columns.owners
        self.kept = ~np.isin(np.array(columns.names, dtype=object), list(omitted))
        self.mixable = ~np.isin(np.array(columns.names, dtype=object), list(fixed))
        self.mixable &= ~np.isin(self.owners, list(fixed))
        self.inputs = columns.by_source(inputs := columns.inputs(Reading(training.frame)))
        self.values = columns.matrix(inputs)
        self.seen = training.weights > 0
        self.intercepts: list[str] = []
        self.size = abs(self.values).max(axis=0)
        self.constant = np.ptp(self.values[self.seen], axis=0) <= _ROUNDING * self.size
        self.centre = training.mean(self.values) * centred
        self.values -= self.centre
        self.mixing, self.unit = np.eye(len(self.centre)), np.ones(len(self.centre))
        beneath: dict[str, set[str]] = {}
        for term, rank in self.ranks.items():
            lower = [t for t in beneath if t not in fixed and rank.covers(self.ranks[t])]
            beneath[term] = set(lower).union(*(beneath[t] for t in lower))
            self._standardize(term, rank, list(beneath[term]))
        self.kept &= ~np.isin(self.owners, list(borrowed))
        if training.name == "scale" and centred:
            self.centre = self._where_scale_is_one()

    def _standardize(self, term: str, rank: Rank, lower: list[str]) -> None:
        own = np.flatnonzero((self.owners == term) & ~self.constant)
        if rank.degree:
            usable = self.kept & self.mixable & ~self.constant
            beneath = np.flatnonzero(np.isin(self.owners, lower) & usable)
            if "poly(" in term:  # Its lower powers are among its own columns.
                for i in range(len(own)):
                    self._residualize(own[i : i + 1], np.append(beneath, own[:i]))
            else:
                self._residualize(own, beneath)
        values = self.values[:, own]
        self.unit[own] = np.sqrt(self.training.mean(values**2))
        if self.centred:
            # A rare dummy has a tiny standard deviation, which would make its prior far too wide.
            discrete = _two_valued(values[self.seen]) | self._discrete(term, own)
            self.unit[own] = np.where(discrete, np.ptp(values[self.seen], 0) / 2, self.unit[own])

    def _discrete(self, term: str, own: Array) -> Array:
        """Which columns were products of dummies before they were residualized."""
        covariates = self.columns.only([term]).covariates
        numbers = [self.inputs[c.expression.source] for c in covariates if isinstance(c, Numeric)]
        dummies = all(_two_valued(values[self.seen]).all() for values in numbers)
        return np.asarray(dummies & (np.count_nonzero(self.mixing[:, own], axis=0) > 1))

    def _residualize(self, own: Array, beneath: Array) -> None:
        """Take from the columns their least-squares fit on those beneath, if anything is left."""
        if not len(own) or not len(beneath):
            return
        root = np.sqrt(self.training.weights / self.training.weights.sum())[:, None]
        spread = np.linalg.norm(root * self.values[:, beneath], axis=0)
        spread[spread == 0] = 1  # Squares of the very smallest numbers underflow.
        lower, rest = self.values[:, beneath] / spread, self.values[:, own]
        slopes = np.zeros((len(beneath), len(own)))
        for _ in range(2):  # The second pass removes the rounding of the first.
            step = np.linalg.lstsq(root * lower, root * rest, rcond=1e-10)[0]
            rest, slopes = rest - lower @ step, slopes + step
        left = np.linalg.norm(root * rest, axis=0) > 10 * _ROUNDING * self.size[own]
        self.values[:, own[left]] = rest[:, left]
        self.mixing[:, own[left]] -= self.mixing[:, beneath] @ (slopes.T / spread).T[:, left]

    def _where_scale_is_one(self) -> Array:
        """The columns of a row with factors at their reference levels, and numbers at average.

        `scale=` has no intercept, so its columns are measured from this row, as in R's clm.
        """
        row = {
            c.expression.source: self._usual(c) if isinstance(c, Numeric) else self._base_level(c)
            for c in self.columns.covariates
        }

        def coded(product: Product, source: str) -> Array:
            at = row[source][None]
            return np.asarray(at @ product.contrasts[source] if source in product.contrasts else at)

        return np.asarray(self.columns.multiplied(coded, 1)[0])

    def _usual(self, number: Numeric) -> Array:
        """Its average, or the lower of its values if it has only two."""
        values = self.inputs[number.expression.source]
        return np.where(_two_valued(values[self.seen]), number.low, self.training.mean(values))

    def _base_level(self, factor: Factor) -> Array:
        """A weight for each level: all on the reference level, or without one as in the rows."""
        source = factor.expression.source
        for product in reversed(self.columns.products):
            if (contrast := product.contrasts.get(source)) is not None:
                is_dummy_coding, all_zeros = np.isin(contrast, (0, 1)).all(), ~contrast.any(axis=1)
                if is_dummy_coding and all_zeros.any():
                    return np.asarray(all_zeros / all_zeros.sum())
        levels = self.inputs[source][:, 0].astype(int)
        rows = np.bincount(levels, self.training.weights, len(factor.levels))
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
        ones = None
        for term, rank in self.ranks.items():
            places = np.flatnonzero((self.owners == term) & self.kept).tolist()
            at_once = len(places) > _MANY_COLUMNS and self._add_all(span, places)
            added += places if at_once else []
            for place in [] if at_once else places:
                column = self.values[:, place] / self.unit[place]
                varies = np.ptp(column) > _ROUNDING * self.size[place]
                follows_own_column = bool(added) and added[-1] in places
                if span.add(names[place], column if varies else np.zeros_like(column)):
                    added.append(place)
                    continue
                relation = self._relation(place, added, span.weights_of(column))
                constant = self.centre @ relation
                is_constant = abs(constant) > 1e-6 * abs(self.centre) @ abs(relation)
                if not self.training.intercept and ones is None and is_constant:
                    ones, self.constant[place] = relation / constant, False
                    self.intercepts = [names[k] for k in np.flatnonzero(ones)]
                elif rank.crosses_a_factor and (term in proper or names[place] in proper):
                    self.constant[place] = False
                elif rank.crosses_a_factor:
                    self.kept[place] = False
                    relations[names[place]] = relation
                elif rank.degree and follows_own_column:
                    self.kept[place] = False
                elif not self.training.fold and not self.constant[place]:
                    raise span.error(names[place], column)
            if places:
                span.variables |= rank.variables
        self.refuse_constants()
        aliased = (self._aliased(relations),) if relations else ()
        if not self.training.intercept:
            self._give_back_centres(ones)
        return aliased

    def _give_back_centres(self, ones: Array | None) -> None:
        """Leave the columns uncentred. `ones` is the combination of them that is 1 in every row.

        Where there is one, the others are centred through it, so that the default prior of a
        factor's levels is on their log means at average covariates, whatever the origins.
        """
        if ones is not None and self.mixable[ones != 0].all():
            self.mixing[:, ones == 0] -= np.outer(ones, self.centre @ self.mixing[:, ones == 0])
        self.centre = np.zeros_like(self.centre)

    def _add_all(self, span: Span, places: list[int]) -> bool:
        columns = self.values[:, places] / self.unit[places]
        varies = np.ptp(columns, axis=0) > _ROUNDING * self.size[places]
        return bool(varies.all()) and span.add_all([self.columns.names[i] for i in places], columns)

    def _relation(self, place: int, added: list[int], makeup: Array) -> Array:
        """The combination of the user's centred columns that is zero in every training row.

        It is the standardized column at `place`, less its `makeup`: so much of the constant, and
        so much of each column in `added`.
        """
        weights = np.zeros(len(self.unit))
        weights[place] = 1
        weights[added] = -makeup[1:]
        weights[abs(weights) < 1e-9] = 0  # Rounding must not draw in unrelated terms.
        return self.mixing @ (weights / self.unit)

    def _aliased(self, relations: dict[str, Array]) -> Aliased:
        """The dropped columns' relations, on only the terms that they involve."""
        matrix = np.column_stack(list(relations.values()))
        columns, used = self._columns_of(matrix)
        return Aliased(
            tuple(relations), columns, self.centre[used], matrix[used], self.training.label("")
        )

    def _columns_of(self, matrix: Array) -> tuple[Columns, Array]:
        """The terms that some combinations of columns involve, and the places of their columns."""
        terms = list(self.owners[matrix.any(axis=1)])
        return self.columns.only(terms), np.flatnonzero(np.isin(self.owners, terms))

    def block(self, terms: Collection[str]) -> Standardized | None:
        """The standardized columns of some terms, if they have any."""
        own = np.flatnonzero(np.isin(self.owners, list(terms)) & self.kept)
        if not len(own):
            return None
        columns, used = self._columns_of(self.mixing[:, own])
        mixing = self.mixing[np.ix_(used, own)]
        if np.array_equal(mixing, np.eye(len(used))):
            return Standardized(columns, self.centre[used], self.unit[own])
        places = tuple(np.searchsorted(used, own).tolist())
        return Standardized(columns, self.centre[used], self.unit[own], mixing, places)


def _two_valued(values: Array) -> Array:
    return np.asarray(((values == values.min(0)) | (values == values.max(0))).all(axis=0))
