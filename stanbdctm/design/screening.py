"""Warns of values that are probably not what the user meant."""

import ast
import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, factorize
from stanbdctm.design.design import Design
from stanbdctm.design.weights import frequencies
from stanbdctm.errors import some, warn
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.tables import dates, suspects, table
from stanbdctm.terms.covariates import Covariate, Factor, Numeric

_MOST_LEVELS = 12
"""Up to this many dates or amounts in a factor are taken for a study's waves or doses."""


def screen(design: Design, frame: pd.DataFrame) -> None:
    """Look through the training rows."""
    weights = frequencies(design.spec, frame)
    frame, weights = frame[weights > 0], weights[weights > 0]
    covariates = {c.expression.source: c for term in design.terms for c in term.covariates}
    messages = [
        *_response(design, frame, weights),
        *_covariates(covariates.values(), frame, weights),
        *_spellings(design, frame),
        *_numbered_groups(design, covariates, frame),
        *_population(design, frame, weights),
    ]
    for message in dict.fromkeys(messages):
        warn(message)


def _response(design: Design, frame: pd.DataFrame, weights: Array) -> Iterator[str]:
    response = design.response
    first = response.expressions[0]
    for expression in response.expressions:
        yield from _codes(expression, frame, weights, response.top_code)
    words = [level for level in response.levels or () if isinstance(level, str)]
    if (found := suspects.non_answers(words, ordered=True)) and _is_column(first):
        yield _missing(first.name, found, frame, "ranked among the answers")
    plain = response.kind == "exact" and not response.smallest and _is_column(first)
    if plain and not design.outcomes.ordinal:
        values, counts = _tally(response.ranges(frame)[0], weights)
        kept = ~np.isin(values, suspects.missing_codes(values, counts))
        if suspects.are_ratings(values[kept], counts[kept]):
            yield (
                f"{first.name} runs from {values[kept][0]:g} to {values[kept][-1]:g} like a "
                "rating, but is fitted as a count, which can also be 0 or larger. For ratings, "
                'use family="ordinal" (--family ordinal). For counts that cannot be 0, use '
                "truncate=1."
            )


def _covariates(
    covariates: Iterable[Covariate], frame: pd.DataFrame, weights: Array
) -> Iterator[str]:
    """`C(g)` says that every value of g is meant as a level, so only a bare factor is doubted."""
    for covariate in covariates:
        expression, name = covariate.expression, covariate.expression.name
        if not expression.source.startswith("C("):
            yield from _codes(expression, frame, weights)
        if not isinstance(covariate, Factor) or not _is_column(expression):
            continue
        words = [level for level in covariate.levels if isinstance(level, str)]
        if found := suspects.non_answers(words, ordered=False):
            keep = f" To keep it as a level, write C({expression.source})."
            yield _missing(name, found, frame, "fitted as a level") + keep
        if len(words) <= _MOST_LEVELS:
            continue
        source = expression.source
        if kind := dates.kind_of(frame[name].array):
            yield (
                f"{name} holds {kind}s as text, so it is a factor of {len(words)} levels. For a "
                f"trend in days, write center({source}) or s({source}). To keep the factor, write "
                f"C({source})."
            )
        elif found := suspects.dressed_numbers(words):
            yield (
                f"{name} holds {some(found, 3)} as text, so it is a factor of {len(words)} levels. "
                "For one slope, write those as plain numbers in the table, such as -1200.5. To "
                f"keep the factor, write C({source})."
            )


def _codes(
    expression: Expression, frame: pd.DataFrame, weights: Array, top_code: object = None
) -> Iterator[str]:
    """Missing codes in the columns of an expression, but for any that it deals with by name."""
    nodes = ast.walk(syntax.tree(expression.source))
    named = [top_code, *(node.value for node in nodes if isinstance(node, ast.Constant))]
    for name in expression.columns:
        if frame[name].dtype.kind in "bmM":
            continue
        places, labels = factorize(frame[name].array)
        numbers = labels if labels.dtype.kind in "iuf" else list(map(table.number, labels))
        values, counts = _tally(np.asarray(numbers, dtype=float)[places], weights)
        if not np.isfinite(values).all():
            values, counts = values[np.isfinite(values)], counts[np.isfinite(values)]
        codes = suspects.missing_codes(values, counts)
        if codes and not any(abs(code) in named for code in codes):
            rest = values[~np.isin(values, codes)]
            how = f"read as data, though the other values run from {rest[0]:g} to {rest[-1]:g}"
            yield _missing(name, [int(c) if c.is_integer() else c for c in codes], frame, how)


def _missing(name: str, codes: list, frame: pd.DataFrame, how: str) -> str:
    found = table.codes_of(frame[name].array, codes) >= 0
    where = f"{found.sum()} of {len(frame)}: {table.rows(frame.index, found)}"
    return (
        f"{name} has {some(codes)} ({where if found.any() else 'in no row'}), which is {how}. "
        f'If it means "missing", pass missing_values={ {name: codes} } and missing="drop" '
        "(--missing-values, --missing drop)."
    )


def _spellings(design: Design, frame: pd.DataFrame) -> Iterator[str]:
    for name in dict.fromkeys([*design.response.columns, *design.spec.covariate_columns()]):
        if frame[name].dtype.kind != "O":
            continue
        words = [label for label in frame[name].unique() if isinstance(label, str)]
        if found := suspects.respellings([w for w in words if math.isnan(table.number(w))]):
            shown = "; ".join(some(sorted(spellings)) for spellings in found[:3])
            more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
            yield (
                f"{name} has labels that differ only in spelling: {shown}{more}. Each is a level "
                "of its own. If they mean the same, spell them alike in the table."
            )


def _numbered_groups(
    design: Design, covariates: dict[str, Covariate], frame: pd.DataFrame
) -> Iterator[str]:
    """`by=k` for the codes 1, 2, ... A column of 0 and 1 rightly gives a difference of curves."""
    for term in (t for predictor in design.spec.predictors().values() for t in predictor.special):
        by = covariates.get(term.by or "")
        if isinstance(by, Numeric) and _is_column(by.expression):
            values = np.unique(by.expression.numbers(frame))
            run = values[0] in (0, 1) and (np.diff(values) == 1).all()
            if run and len(values) <= 6 and values[-1] > 1:
                yield (
                    f"In {term.label}, {term.by} holds {some(values.astype(int), 6)}, which are "
                    "read as numbers that multiply one curve. For a curve in each group, write "
                    f"by=C({term.by}) and add C({term.by}). To keep numbers, write by=I({term.by})."
                )


def _population(design: Design, frame: pd.DataFrame, weights: Array) -> Iterator[str]:
    """Frequencies have small cells or fill a cross-table, and a survey's weights do neither."""
    total = weights.sum(dtype=float)
    if len(frame) < 30 or total < 20_000 or np.median(weights) < 50 or weights.min() < 2:
        return
    used = dict.fromkeys([*design.response.columns, *design.spec.covariate_columns()])
    if suspects.is_cross_table(frame[list(used)]):
        return
    name = design.spec.weights
    yield (
        f"weights={name!r} sums to {total:,.0f} over {len(frame):,} rows, and each weight is read "
        "as that many identical rows. If they scale a sample up to a population, intervals will "
        f"be far too narrow: use survey_weights={name!r} instead."
    )


def _is_column(expression: Expression) -> bool:
    return expression.columns == [expression.name]


def _tally(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values in order, and their frequencies."""
    found, number = np.unique(values, return_inverse=True)
    return found, np.bincount(number, weights)
