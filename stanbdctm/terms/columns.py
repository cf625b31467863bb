"""patsy's coding of linear terms, kept as plain arrays so that it can be saved and replayed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from stanbdctm import arguments
from stanbdctm.arrays import Array, row_products
from stanbdctm.errors import FormulaError
from stanbdctm.formula.expression import Coded
from stanbdctm.formula.parse import LinearTerm
from stanbdctm.terms.context import Factor, Numeric, Reading, Training, learn_covariate


@dataclass(frozen=True)
class Product:
    """Adjacent columns of one term: a product of covariates, each factor through a contrast."""

    term: str
    names: tuple[str, ...]
    sources: tuple[str, ...]
    contrasts: dict[str, Array]


@dataclass(frozen=True)
class Columns:
    """The design columns of some linear terms, in the user's units."""

    covariates: tuple[Numeric | Factor, ...]
    products: tuple[Product, ...]

    @classmethod
    def learn(
        cls, terms: Sequence[LinearTerm], training: Training, intercept: bool = True
    ) -> "Columns":
        """Let patsy code the terms. The intercept steers the coding and gets no column."""
        sources = dict.fromkeys(source for term in terms for source in term)
        covariates = {source: learn_covariate(source, training) for source in sources}
        sizes = {
            s: len(c.levels) if isinstance(c, Factor) else c.width for s, c in covariates.items()
        }
        most = sum(math.prod(sizes[source] for source in term) for term in terms)
        arguments.DESIGN_COLUMNS.check(most, "The linear terms")
        advice = "Write a factor of many levels as (1 | g), or give alike rows once, with weights=."
        arguments.DESIGN_CELLS.check(most * len(training.frame), "The linear terms", advice)
        info = _patsy_coding(terms, covariates, training, intercept)
        products = []
        for term, subterms in info.term_codings.items():
            names = info.column_names[info.term_slices[term]]
            for subterm in subterms if term.factors else []:
                taken, names = names[: subterm.num_columns], names[subterm.num_columns :]
                contrasts = {f.name(): c.matrix for f, c in subterm.contrast_matrices.items()}
                for source, matrix in contrasts.items():
                    if not matrix.size or not np.isfinite(matrix).all():
                        raise _bad_contrast(source, sizes[source])
                factors = tuple(factor.name() for factor in subterm.factors)
                products.append(Product(term.name(), tuple(taken), factors, contrasts))
        return cls(tuple(covariates.values()), tuple(products))

    @property
    def names(self) -> list[str]:
        """patsy's name for each column."""
        return [name for product in self.products for name in product.names]

    @property
    def terms(self) -> list[str]:
        """patsy's name for each term."""
        return list(dict.fromkeys(product.term for product in self.products))

    @property
    def owners(self) -> Array:
        """Each column's term."""
        return np.array([p.term for p in self.products for _ in p.names], dtype=object)

    def only(self, terms: Sequence[str]) -> "Columns":
        """The columns of the named terms."""
        products = tuple(product for product in self.products if product.term in terms)
        used = {source for product in products for source in product.sources}
        return Columns(tuple(c for c in self.covariates if c.expression.source in used), products)

    def inputs(self, reading: Reading) -> Array:
        """The covariates' numbers and level codes, side by side."""
        empty = np.empty((len(reading.frame), 0))
        return np.hstack([empty, *(covariate.inputs(reading) for covariate in self.covariates)])

    def matrix(self, inputs: Array) -> Array:
        """The design columns."""
        values = self.by_source(inputs)

        def coded(product: Product, source: str) -> Array:
            if source in product.contrasts:
                return np.asarray(product.contrasts[source][values[source][:, 0].astype(int)])
            return values[source]

        return self.multiplied(coded, len(inputs))

    def by_source(self, inputs: Array) -> dict[str, Array]:
        """Split `inputs` by covariate."""
        pieces = np.split(inputs, np.cumsum([c.width for c in self.covariates])[:-1], axis=1)
        return dict(zip((c.expression.source for c in self.covariates), pieces, strict=False))

    def multiplied(self, coded: Callable[[Product, str], Array], rows: int) -> Array:
        """The design columns: row-wise Kronecker products of each covariate's `coded` columns."""
        blocks = [np.empty((rows, 0))]
        for product in self.products:
            block = np.ones((rows, 1))
            for source in product.sources:
                block = row_products(coded(product, source), block)
            blocks.append(block)
        return np.hstack(blocks)


def _hashable(contrast: Any) -> Any:
    return tuple(map(_hashable, contrast)) if isinstance(contrast, list) else contrast


def _bad_contrast(source: str, levels: int) -> FormulaError:
    return FormulaError(
        f"The contrast of {source} needs a row of finite numbers for each of {levels} levels."
    )


def _patsy_coding(
    terms: Sequence[LinearTerm],
    covariates: dict[str, Numeric | Factor],
    training: Training,
    intercept: bool,
) -> Any:
    """patsy's DesignInfo. Levels and widths are known, so one made-up row is all it needs."""
    factors, row = {}, {}
    for source, covariate in covariates.items():
        if isinstance(covariate, Factor):
            result = covariate.expression.evaluate(training.frame.iloc[:1])
            contrast = _hashable(result.contrast) if isinstance(result, Coded) else None
            if isinstance(contrast, tuple) and len(contrast) != len(covariate.levels):
                raise _bad_contrast(source, len(covariate.levels))
            factors[source] = patsy.LookupFactor(source, True, contrast, covariate.levels)
            row[source] = np.array(covariate.levels[:1], dtype=object)
        else:
            factors[source] = patsy.LookupFactor(source)
            row[source] = np.zeros((1, covariate.width))
    try:
        listed = [patsy.Term([factors[source] for source in term]) for term in terms]
        with np.errstate(all="ignore"):
            return patsy.design_matrix_builders(
                [[patsy.INTERCEPT] * intercept + listed], lambda: [row], patsy.EvalEnvironment([{}])
            )[0]
    except Exception as error:  # A bad contrast fails inside patsy in many ways.
        raise FormulaError(f"Cannot code the linear terms: {error}") from None
