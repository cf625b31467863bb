"""Refuses a table whose values are probably not what the model would take them for.

Only a user's own model is screened. Folds, candidates and saved fits are not.
"""

import ast
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, factorize
from stanbdctm.data import dates, suspects, table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import frequencies
from stanbdctm.errors import InputError, some, warn
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.priors.book import PriorBook
from stanbdctm.terms.context import Covariate, Factor, Numeric
from stanbdctm.terms.monotone import Monotone

_MOST_LEVELS = 12
"""Up to this many dates or amounts in a factor are taken for a study's waves or doses."""


def screen(design: Design, frame: pd.DataFrame, data: pd.DataFrame, family_stated: bool) -> None:
    """Look through the training rows, and name all that is in doubt in one error.

    `data` is the user's own table, which may carry a file's value labels.
    """
    weights = frequencies(design.spec, frame)
    covariates = {c.expression.source: c for term in design.terms for c in term.covariates}
    doubts = [
        *_missing_codes(design, frame, weights, data),
        *_top_code(design, frame, data),
        *_text_as_factors(covariates, frame),
        *_spellings(design, frame),
        *_numbered_groups(design, covariates, frame),
        *_short_panels(design, covariates, weights),
    ]
    if not doubts and not family_stated:  # A code for a missing answer would look like a pile.
        doubts += _pile_at_the_top(design, frame, weights)
    if doubts:
        raise InputError("\n".join(dict.fromkeys(doubts)))
    for misfit in (
        *_ratings(design, frame, weights),
        *_survey_weights_as_frequencies(design, frame, weights),
    ):
        warn(misfit)


def _missing_codes(
    design: Design, frame: pd.DataFrame, weights: Array, data: pd.DataFrame
) -> Iterator[str]:
    """Codes and labels of missing answers that would count as numbers, or rank among the answers.

    As a level of a plain factor they do no harm.
    """
    response = design.response
    read = [(expression, response.levels or ()) for expression in response.expressions]
    for term in design.terms:
        for covariate in term.covariates:
            if isinstance(covariate, Factor) and isinstance(term, Monotone):
                read.append((covariate.expression, covariate.levels))
            elif isinstance(covariate, Numeric) or not _plain_column(covariate.expression):
                read.append((covariate.expression, ()))
    for expression, ranked in read:
        nodes = ast.walk(syntax.tree(expression.source))
        # An expression that names a code, as np.where(x == -9, 0, x) does, deals with it.
        named = [response.top_code, *(n.value for n in nodes if isinstance(n, ast.Constant))]
        named += [-value for value in named if isinstance(value, int | float)]
        for name in expression.columns:
            if (listed := _listed(design, name)) == ():
                continue
            words = [w for w in ranked if isinstance(w, str) and name == expression.name]
            suspect: dict[table.Label, str] = {w: w for w in suspects.non_answers(words, True)}
            suspect |= {code: table.text(code) for code in _far_codes(frame[name], weights)}
            if labelled := table.non_answers(data, name):
                present = {*words, *frame[name].unique()}
                suspect |= {code: label for code, label in labelled.items() if code in present}
            if suspect and not any(code in named for code in suspect):
                yield _code_message(name, suspect, listed or (), frame)


def _far_codes(column: pd.Series, weights: Array) -> list[float]:
    """The customary codes that stand apart from a column's other numbers."""
    if column.dtype.kind in "bmM":
        return []
    places, labels = factorize(column.array)
    numbers = labels if labels.dtype.kind in "iuf" else list(map(table.number, labels))
    values, counts = _tally(np.asarray(numbers, dtype=float)[places], weights)
    far = suspects.missing_codes(values[np.isfinite(values)], counts[np.isfinite(values)])
    return [int(code) if code.is_integer() else code for code in far]


def _code_message(
    name: str, suspect: Mapping[table.Label, str], listed: tuple, frame: pd.DataFrame
) -> str:
    coded = table.codes_of(frame[name].array, list(suspect)) >= 0
    where = f"{coded.sum()} of {len(frame)}: {table.rows(frame.index, coded)}"
    shown = ", ".join(
        f"{code!r} = {label!r}" if label != table.text(code) else repr(code)
        for code, label in suspect.items()
    )
    blank = f"blank {some(listed)} in the table and " if listed else ""
    return (
        f"{name} has {shown} ({where if coded.any() else 'in no row'}), which looks like a code "
        f"for a missing answer. If it is one, pass missing_values={ {name: [*listed, *suspect]} } "
        f'and missing="drop". If it is a real value, {blank}pass missing_values={ {name: []} }.'
    )


def _top_code(design: Design, frame: pd.DataFrame, data: pd.DataFrame) -> Iterator[str]:
    """A count that its file labels as open-ended."""
    response = design.response
    first = response.expressions[0]
    if response.kind != "exact" or design.outcomes.ordinal or _listed(design, first.name) == ():
        return
    top = table.top_code(data, first.name)
    if top and (response.ranges(frame)[0] == top[0]).any():
        yield (
            f"The file labels {first.name} = {top[0]:g} as {top[1]!r}. To read it so, write "
            f"censored({first.source}, {top[0]:g}) ~ ... To take it as exactly {top[0]:g}, pass "
            f"missing_values={ {first.name: []} }."
        )


def _pile_at_the_top(design: Design, frame: pd.DataFrame, weights: Array) -> Iterator[str]:
    """Counts that stop at a value which many rows have. Ratings are left to `_ratings`."""
    response = design.response
    first = response.expressions[0]
    if response.kind != "exact" or response.trials or _listed(design, first.name) == ():
        return
    values, counts = _tally(response.ranges(frame)[0], weights)
    top, is_rating = int(values[-1]), suspects.are_ratings(values, counts)
    if (
        suspects.pile_at_the_top(values, counts)
        and not is_rating
        and top not in design.family.heaps
    ):
        ceiling = f"trials={top}" + (" in place of an exposure" if design.family.on_mean else "")
        yield (
            f"The counts of {first.name} pile up at their largest value: {counts[-1]:,.0f} of "
            f"{counts.sum():,.0f} are {top}. If no count can be larger, pass {ceiling}, or use "
            f'family="ordinal" for categories. If {top} stands for {top} or more, write '
            f"censored({first.source}, {top}) ~ ... If larger counts can occur, pass "
            f'family="{design.spec.family}".'
        )


def _listed(design: Design, name: str) -> tuple[table.Label, ...] | None:
    """The column's codes in `missing_values=`. An empty list says that it has none."""
    stated = design.spec.missing_values
    return stated.get(name) if isinstance(stated, dict) else stated


def _text_as_factors(covariates: Mapping[str, Covariate], frame: pd.DataFrame) -> Iterator[str]:
    """Dates and amounts. `C(g)` says that each value is meant as a level."""
    for source, covariate in covariates.items():
        name = covariate.expression.name
        if not isinstance(covariate, Factor) or not _is_column(covariate.expression):
            continue
        words = [level for level in covariate.levels if isinstance(level, str)]
        if len(words) <= _MOST_LEVELS:
            continue
        if kind := dates.kind_of(frame[name].array):
            held, cure = f"{kind}s", f"For a trend in days, write center({source}) or s({source})"
        elif suspects.are_dates(words):
            held = f"dates such as {words[0]!r}"
            cure = (
                "For a trend in days, convert them with pd.to_datetime, or write them as 2024-12-31"
            )
        elif amounts := suspects.dressed_numbers(words):
            held = some(amounts, 3)
            cure = "For one slope, write them as plain numbers, like -1200.5"
        else:
            continue
        yield (
            f"{name} holds {held} as text, so it would be a factor of {len(words)} levels. "
            f"{cure}. If the factor is meant, write C({source})."
        )


def _spellings(design: Design, frame: pd.DataFrame) -> Iterator[str]:
    """Labels that differ only in spelling, unless `levels=`, a map or `I()` says that they do."""
    unlisted = () if design.spec.levels else design.response.expressions
    read = [(expression, "list both in levels=") for expression in unlisted]
    for term in design.terms:
        if term.known_as == "mrf()" or isinstance(term, Monotone):
            continue
        for expression in (*term.groupings, *(c.expression for c in term.covariates)):
            read.append((expression, f"write I({expression.source}) in the formula"))
    for expression, keep in read:
        name = _plain_column(expression)
        keywords = getattr(syntax.tree(expression.source), "keywords", ())
        listed = any(keyword.arg == "levels" for keyword in keywords)
        if not name or listed or frame[name].dtype.kind != "O":
            continue
        words = [label for label in frame[name].unique() if isinstance(label, str)]
        if alike := suspects.respellings([w for w in words if math.isnan(table.number(w))]):
            shown = "; ".join(some(sorted(spellings)) for spellings in alike[:3])
            more = f"; and {len(alike) - 3} more" if len(alike) > 3 else ""
            yield (
                f"{name} has labels that differ only in spelling: {shown}{more}. If they mean the "
                f"same, spell them alike in the table. If they are different levels, {keep}."
            )


def _numbered_groups(
    design: Design, covariates: Mapping[str, Covariate], frame: pd.DataFrame
) -> Iterator[str]:
    """`by=k` for the codes 1, 2, ... A column of 0 and 1 rightly gives a difference of curves."""
    for term in (t for predictor in design.spec.predictors().values() for t in predictor.special):
        by = covariates.get(term.by or "")
        if term.sizes and isinstance(by, Numeric) and _is_column(by.expression):
            values = np.unique(by.expression.numbers(frame))
            run = values[0] in (0, 1) and (np.diff(values) == 1).all()
            if run and len(values) <= 6 and values[-1] > 1:
                yield (
                    f"In {term.label}, {term.by} holds {some(values.astype(int), 6)}, which look "
                    f"like codes of groups. For a curve in each group, write by=C({term.by}). For "
                    f"one curve that is multiplied by those numbers, write by=I({term.by})."
                )


def _short_panels(
    design: Design, covariates: Mapping[str, Covariate], weights: Array
) -> Iterator[str]:
    """A dummy for each of G people with T rows each inflates the other coefficients.

    The relative bias is about 1 / T (Neyman and Scott's incidental parameters), and the standard
    error about 2 / sqrt(G T). So it matters where T is at most 10 and G at least 5 T.
    """
    book = PriorBook(design.spec.priors, False)
    for source, *others in design.spec.predictors()[""].linear if design.outcomes.ordinal else ():
        factor = covariates.get(source)
        if others or not isinstance(factor, Factor) or book.replaced(source):
            continue
        each = weights.sum() / len(factor.levels)
        if each <= 10 and len(factor.levels) >= max(15, 5 * each):
            yield (
                f"{source} has {len(factor.levels)} levels with {each:.2g} rows each. In an "
                "ordinal model, a coefficient for each level makes the other effects too large. "
                f"Write (1 | {_plain_column(factor.expression) or source}) in its place. If those "
                f"coefficients are meant, give them a prior: priors={ {source: 'normal(0, 1)'} }."
            )


def _ratings(design: Design, frame: pd.DataFrame, weights: Array) -> Iterator[str]:
    """A response that is fitted as a count, and looks like a rating."""
    response = design.response
    first = response.expressions[0]
    plain = response.kind == "exact" and not response.smallest and _is_column(first)
    if plain and not design.outcomes.ordinal and response.trials is None:
        values, counts = _tally(response.ranges(frame)[0], weights)
        if suspects.are_ratings(values, counts):
            yield (
                f"{first.name} runs from {values[0]:g} to {values[-1]:g} like a rating, but is "
                "fitted as a count, which can also be 0 or larger. For ratings, use "
                'family="ordinal". For counts that cannot be 0, use truncate=1.'
            )


def _survey_weights_as_frequencies(
    design: Design, frame: pd.DataFrame, weights: Array
) -> Iterator[str]:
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


def _plain_column(expression: Expression) -> str:
    """The column whose values are the expression's own, as in `g` and `C(g, Sum)`, or nothing."""
    match syntax.tree(expression.source):
        case ast.Call(func=ast.Name(id="C"), args=[inner, *_]):
            return _plain_column(Expression(ast.unparse(inner)))
    return expression.name if _is_column(expression) else ""


def _tally(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values in order, and their frequencies."""
    distinct, number = np.unique(values, return_inverse=True)
    return distinct, np.bincount(number, weights)
