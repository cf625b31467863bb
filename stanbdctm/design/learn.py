"""Builds a design from a specification and a clean table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.design.baseline import Baseline, CountBaseline, OrdinalBaseline
from stanbdctm.design.collinearity import identified
from stanbdctm.design.columns import Columns
from stanbdctm.design.context import Training
from stanbdctm.design.covariates import Factor
from stanbdctm.design.design import Design
from stanbdctm.design.priors import PriorBook
from stanbdctm.design.response import Response
from stanbdctm.design.specification import Specification
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.group import Group
from stanbdctm.design.terms.linear import Linear
from stanbdctm.design.terms.offset import Offset
from stanbdctm.design.terms.smooth import Smooth
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.design.terms.specific_smooth import SpecificSmooth
from stanbdctm.errors import FormulaError, InputError, warn
from stanbdctm.formula import parse

_SHIFT_KINDS = {"s": Smooth.learn, "group": Group.learn, "offset": Offset.learn}


def learn_design(
    spec: Specification, frame: pd.DataFrame, weights: Array, fold: bool = False
) -> Design:
    """Learn from the rows of positive weight; see `Training` for `fold`."""
    if not weights.any():
        raise InputError("The table has no rows to fit.")
    if not fold and not weights.all():
        frame, weights = frame[weights > 0], weights[weights > 0]
    book = PriorBook(spec.priors, spec.select)
    training = Training(frame, weights, book, fold)
    outcome, predictors = parse.parse(spec.formula)[0], spec.predictors()
    if reused := set(outcome.columns()[:1]) & set(spec.covariate_columns()):
        raise FormulaError(f"{reused.pop()!r} is the response, so it cannot be a covariate too.")

    ordinal = spec.family == "ordinal"
    response = Response.learn(outcome, training, ordinal, spec.levels, spec.truncate)
    low, high = response.ranges(frame[weights > 0])
    response.check_variation(low, high, quiet=fold, flat_prior=book.paper)
    specific = [term for term in predictors[""].special if term.kind.startswith("cs")]
    anchor = 0 if book.paper and specific else _median(low, weights[weights > 0])
    baseline: Baseline
    if response.levels is None:
        baseline = _count_baseline(spec, response, low, high, anchor, training)
    else:
        baseline = OrdinalBaseline.learn(len(response.levels), anchor, training)
        if specific and not baseline.last:
            raise FormulaError("With two categories cs() changes nothing. Write the plain term.")
    if spec.hurdle is not None:
        book.get("hurdle: intercept", "hurdle gap")
    if spec.link == "aranda-ordaz":
        book.get("lambda", "lambda")

    columns, terms = {}, {}
    for part, predictor in predictors.items():
        columns[part], terms[part] = _additive(predictor, replace(training, part=part))
    shape = tuple(
        SpecificLinear.learn(term, columns[""], baseline, training)
        if term.kind == "cs"
        else SpecificSmooth.learn(term, baseline, training)
        for term in specific
    )
    book.check_all_used()
    hurdle, scale = terms.get("hurdle", ()), terms.get("scale", ())
    design = Design(spec, response, baseline, terms[""], shape, hurdle, scale, book.chosen)
    size = sum(parameter.size for parameter in design.parameters() if not parameter.by_group)
    limits.DESIGN_COLUMNS.check(size, "The model")
    return design


def _additive(predictor: parse.Predictor, training: Training) -> tuple[Columns, tuple[Term, ...]]:
    """The terms that add up to one predictor."""
    columns = Columns.learn(predictor.linear, training)
    terms: list[Term] = list(Linear.learn(columns, training))
    terms += [
        _SHIFT_KINDS[s.kind](s, training) for s in predictor.special if s.kind in _SHIFT_KINDS
    ]
    others = [c.expression for c in columns.covariates]
    others += [factor for term in terms if isinstance(term, Group) for factor in term.factors]
    named = {column for expression in others for column in expression.columns}
    for term in terms:
        by = term.basis.by if isinstance(term, Smooth) else None
        if isinstance(by, Factor) and not training.fold and by.expression.columns[0] not in named:
            warn(
                f"{term.label} centres each level's curve, so the levels get the same average. "
                f"Add {by.expression.source} to the formula to let them differ."
            )
    return columns, identified(terms, training)


def _median(low: Array, weights: Array) -> int:
    """The outcome whose upper end splits the rows most evenly."""
    outcomes, number = np.unique(low, return_inverse=True)
    below = np.cumsum(np.bincount(number, weights)) / weights.sum()
    return int(outcomes[np.argmin(abs(below[:-1] - 0.5))] if len(outcomes) > 1 else outcomes[0])


def _count_baseline(
    spec: Specification,
    response: Response,
    low: Array,
    high: Array,
    anchor: int,
    training: Training,
) -> CountBaseline:
    cuts = np.concatenate([low - 1, high])
    weights = np.tile(training.weights[training.weights > 0], 2)
    if spec.hurdle is not None and not training.fold:
        if not (high == 0).any():
            raise InputError(f"{response.name} has no zeros for a hurdle to model. Remove hurdle=.")
        if low.max() < 2:
            raise InputError(f"{response.name} is never above 1, so a hurdle adds nothing.")
    least = int(spec.hurdle is not None)
    used = np.isfinite(cuts) & (cuts >= least)
    cuts = np.append(cuts[used], max(spec.truncate - 1, least) if spec.truncate or least else [])
    weights = np.append(weights[used], np.ones(len(cuts) - used.sum()))
    log = spec.baseline_scale == "log"
    return CountBaseline.learn(cuts, weights, anchor, spec.baseline_k, log, training)
