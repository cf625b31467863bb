"""Which linear terms lie beneath which.

Moving the origin of x adds multiples of lower terms to `I(x**2)` and to `a:x`. The terms beneath
a term are those that could be added to it in this way.
"""

import ast
from dataclasses import dataclass

from stanbdctm.formula import syntax
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.covariates import Numeric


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
