"""Builds a design from a specification and a clean table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.design.specification import PARTS, Specification
from stanbdctm.distributions.families import Family
from stanbdctm.distributions.families.base import Sample
from stanbdctm.distributions.response import Response
from stanbdctm.errors import FormulaError, InputError, some, warn
from stanbdctm.formula import parse
from stanbdctm.priors.book import PriorBook
from stanbdctm.tables import table
from stanbdctm.terms import ignored
from stanbdctm.terms.collinearity import Span
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Training
from stanbdctm.terms.kinds.base import Term
from stanbdctm.terms.kinds.linear import Linear
from stanbdctm.terms.kinds.specific import Specific
from stanbdctm.terms.standardized import Aliased, Standardized


def learn_design(
    spec: Specification,
    frame: pd.DataFrame,
    weights: Array,
    fold: bool = False,
    quiet: bool = False,
) -> Design:
    """Learn from the rows of positive weight; see `Training` for `fold`."""
    if not weights.any():
        raise InputError("The table has no rows to fit.")
    if not fold and not weights.all():
        frame, weights = frame[weights > 0], weights[weights > 0]
    book, predictors = PriorBook(spec.priors, spec.select), spec.predictors()
    training = Training(
        frame,
        weights,
        book,
        fold,
        fold or quiet,
        spec.edition,
        predictor=predictors[""],
        neighbours=spec.neighbours or {},
        missing_values=spec.missing_values,
    )
    response, baseline = _family(spec, training)
    cuts = [] if baseline.continuous else baseline.reported_cuts.tolist()
    thresholds = tuple(map(response.cut_label, cuts))
    training = replace(training, thresholds=thresholds, anchor=baseline.anchor)
    if not len(baseline.spacing):
        book.withdraw("baseline", "two categories have no gap between thresholds")
    if not baseline.jumps:
        book.withdraw("heaps", "no heaps were found")
    if spec.hurdle is not None:
        book.get("hurdle: intercept", "hurdle gap")
    if spec.zero is not None:
        on = "the log odds of Y > 0 at average covariates"
        book.get("zero: intercept", "coefficient", on=on)
    if spec.link == "aranda-ordaz":
        book.get("lambda", "lambda")

    shift, linear, aliased = _additive(training)
    parts: dict[str, tuple[Term, ...]] = dict.fromkeys(PARTS, ())
    for part in PARTS:
        if part in predictors:
            parts[part], _, more = _additive(
                replace(training, part=part, predictor=predictors[part])
            )
            aliased += more
    shape = _specific(linear, baseline, training)
    book.check_all_used()
    design = Design(
        spec, response, baseline, shift, shape, **parts, priors=book.chosen, aliased=aliased
    )
    _check_extras(design, training)
    formulas = filter(None, [spec.formula, *(getattr(spec, part) for part in PARTS)])
    repeated = [remark for formula in formulas for remark in ignored.repeated_arguments(formula)]
    for remark in dict.fromkeys([*repeated, *book.remarks, *_misplaced_intercepts(design, book)]):
        training.warn(remark)
    # Groups have no limit, and a map has its own.
    maps = {p.name for t in design.terms if t.known_as == "mrf()" for p in t.parameters()}
    size = sum(p.size for p in design.parameters() if not p.by_group and p.name not in maps)
    limits.DESIGN_COLUMNS.check(size, "The model")
    return design


def _check_extras(design: Design, training: Training) -> None:
    """Refuse a map that no term reads, and warn of an offset that is probably an exposure."""
    read = {
        c.expression.name
        for term in design.terms
        if term.known_as == "mrf()"
        for c in term.covariates
    }
    if unused := sorted(training.neighbours.keys() - read):
        raise InputError(f"neighbours= has a map of {some(unused)}, but no mrf() term reads it.")
    offsets = [term.label for term in design.shift if term.known_as == "offset()"]
    on_link = not design.outcomes.bounded and not design.baseline.on_mean
    if offsets and on_link and not training.quiet:
        warn(
            f"{offsets[0]} is added on the link's scale, so it does not make the mean proportional "
            "to anything, and other effects absorb the difference. For rates, pass "
            'exposure="column" (--exposure) instead.'
        )


def _misplaced_intercepts(design: Design, book: PriorBook) -> Iterator[str]:
    """Warnings where a prior and a row of the summary share a label, but are not one quantity."""
    given = {k: p for k, p in design.priors.items() if book.replaced(k) and p.family != "flat"}
    if "hurdle: intercept" in given:
        yield (
            "The prior for hurdle: intercept is on the gap h(1) - h(0) at average covariates. The "
            "summary's row of that name is another quantity. To see what the prior implies for "
            "that row, use fit(prior_only=True)."
        )
    # Any draw will do to tell whether centring moved the intercept.
    ones = {p.name: np.ones((1, *p.shape)) for p in design.parameters()} if given else {}
    if "zero: intercept" in given and not all(np.allclose(t.origin(ones), 0) for t in design.zero):
        yield (
            "The prior for zero: intercept is on the log odds of Y > 0 at average covariates. The "
            "summary's row of that name is where the covariates are zero, so it does not have "
            "that prior. The two agree if each covariate is centred, as by center(x)."
        )


def _family(spec: Specification, training: Training) -> tuple[Response, Family]:
    outcome, family = parse.parse_outcome(spec.formula), spec.family_class
    if reused := set(outcome.columns()[:1]) & set(spec.covariate_columns()):
        raise FormulaError(f"{reused.pop()!r} is the response, so it cannot be a covariate too.")
    response = Response.learn(
        outcome, training, family.outcomes, spec.levels, spec.truncate, spec.scores
    )
    seen, paper = training.weights > 0, training.priors.paper
    (low, high), weights = response.ranges(training.frame[seen]), training.weights[seen]
    response.check_variation(low, high, quiet=training.quiet, flat_prior=paper)
    specific = any(term.kind.acts != "adds" for term in training.predictor.special)
    shaped = low > 0 if spec.zero is not None and low.any() else np.full(len(low), True)
    anchor = 0 if paper and specific else _median(low[shaped], weights[shaped])
    if spec.zero is not None and (mixed := (low == 0) & (high > 0) & (high < np.inf)).any():
        raise InputError(
            f"With zero=, a bracket cannot hold both zero and larger counts, as it does in "
            f"{table.rows(training.frame.index[seen], mixed)}. Use hurdle= instead."
        )
    return response, family.learn(Sample(response, low, high, weights, anchor, spec), training)


def _median(low: Array, weights: Array) -> int:
    """The outcome whose upper end splits the rows most evenly."""
    outcomes, number = np.unique(low, return_inverse=True)
    below = np.cumsum(np.bincount(number, weights)) / weights.sum()
    return int(outcomes[np.argmin(abs(below[:-1] - 0.5))] if len(outcomes) > 1 else outcomes[0])


def _additive(
    training: Training,
) -> tuple[tuple[Term, ...], dict[str, Standardized], tuple[Aliased, ...]]:
    """The terms that add up to one predictor, its linear blocks, and the columns left out."""
    columns = Columns.learn(training.predictor.linear, training)
    ignored.check_references(columns, training)
    priors = Linear.choose_priors(columns, training)
    others: list[Term] = [
        spec.kind.learn(spec, training)
        for spec in training.predictor.special
        if spec.kind.acts == "adds"
    ]
    # A fold's held-out rows count here, so that what it happens to lack is left to the prior.
    span = Span(np.ones(len(training.weights)) if training.fold else training.weights)
    lines = dict.fromkeys(source for term in others for source in term.lines)
    blocks, aliased = Linear.learn_blocks(columns, priors, lines, span, training)
    linear = {block.name: block.design for block in blocks}
    return (*blocks, *(term.beside(linear, span, training) for term in others)), linear, aliased


def _specific(
    linear: dict[str, Standardized], baseline: Family, training: Training
) -> tuple[Specific, ...]:
    """The terms that change the gaps, in the formula's order."""
    specs = [spec for spec in training.predictor.special if spec.kind.acts != "adds"]
    if specs and not len(baseline.spacing):
        raise FormulaError("With two categories cs() changes nothing. Write the plain term.")
    found = {
        term.label: term
        for kind in dict.fromkeys(spec.kind for spec in specs)
        for term in kind.learn_all([s for s in specs if s.kind is kind], linear, baseline, training)
    }
    return tuple(found[spec.label] for spec in specs if spec.label in found)
