"""Learns a design from a specification and a clean table, and refuses what it would not use."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.design.specification import FURTHER_FORMULAS, Specification
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.families.family import MAIN, Family, Sample
from stanbdctm.families.response import Response
from stanbdctm.families.transformation import Transformation
from stanbdctm.formula import parse
from stanbdctm.formula.syntax import quoted
from stanbdctm.priors.book import PriorBook
from stanbdctm.terms.columns import Columns
from stanbdctm.terms.context import Reading, Training
from stanbdctm.terms.group import correlated_across
from stanbdctm.terms.linear import Linear
from stanbdctm.terms.offset import Exposure
from stanbdctm.terms.smooth import absent_factors
from stanbdctm.terms.specific import Specific
from stanbdctm.terms.standardized import Aliased, Span, Standardized
from stanbdctm.terms.term import Term


def learn_design(
    spec: Specification,
    frame: pd.DataFrame,
    weights: Array,
    fold: bool = False,
    quiet: bool = False,
    correlate: bool = True,
) -> Design:
    """Learn from the rows of positive weight; see `Training` for `fold`.

    A design that is learned again passes its own `correlates`, since a saved one may not.
    """
    if not weights.any():
        raise InputError("The table has no rows to fit.")
    if not fold and not weights.all():
        frame, weights = frame[weights > 0], weights[weights > 0]
    if spec.zero is not None and spec.exposure_column is not None and not fold:
        spec = _with_exposure_in_zero_part(spec, frame, weights)
    book, predictors = PriorBook(spec.priors, spec.select), spec.predictors()
    training = Training(
        frame,
        weights,
        book,
        fold,
        fold or quiet,
        predictor=predictors[MAIN],
        neighbours=spec.neighbours or {},
        missing_values=spec.missing_values,
        intercept=spec.family_class.learns_shape or predictors[MAIN].intercept,
    )
    if not training.quiet and (whole := _with_factors_of_smooths(spec, training)) != spec:
        return learn_design(whole, frame, weights)
    response, family = _learn_distribution(spec, training)
    if isinstance(family, Transformation):
        outcomes = [] if family.continuous else family.reported_outcomes.tolist()
        thresholds = tuple(map(response.cut_label, outcomes))
        training = replace(training, thresholds=thresholds, anchor=family.anchor)

    shift, linear, aliased = _learn_additive(training)
    terms, trainings = {MAIN: shift} | dict.fromkeys(FURTHER_FORMULAS, ()), {MAIN: training}
    for name in spec.further_formulas():
        if name in ("zero", "inflation") and not predictors[name].intercept:
            training.refuse(f"{name}= always has an intercept. Leave out 0 + and - 1 there.")
        trainings[name] = replace(training, name=name, predictor=predictors[name], intercept=True)
        terms[name], _, more = _learn_additive(trainings[name])
        aliased += more
    if correlate:
        terms = correlated_across(terms, trainings)
    shape = _learn_specific(linear, family, training) if isinstance(family, Transformation) else ()
    book.check_all_used()
    design = Design(
        spec, response, family, terms.pop(MAIN), shape, **terms, priors=book.chosen, aliased=aliased
    )
    on_maps = [term for term in design.terms if term.known_as == "mrf()"]
    regions = {covariate.expression.name for term in on_maps for covariate in term.covariates}
    if unused := sorted(training.neighbours.keys() - regions):
        raise InputError(f"neighbours= has a map of {some(unused)}, but no mrf() term reads it.")
    formulas = [predictor.formula for predictor in design.predictors.values()]
    for doubt in (*(d for f in formulas for d in parse.repeated_arguments(f)), *book.doubts):
        training.refuse(doubt)
    for remark in dict.fromkeys(book.remarks):
        training.warn(remark)
    for part in design.parts:
        part.warn(training)
    # Groups have no limit, and a map has its own.
    maps = {p.name for term in on_maps for p in term.parameters()}
    size = sum(p.size for p in design.parameters() if not p.by_group and p.name not in maps)
    arguments.DESIGN_COLUMNS.check(size, "The model")
    return design


def _with_exposure_in_zero_part(
    spec: Specification, frame: pd.DataFrame, weights: Array
) -> Specification:
    """A longer exposure makes a zero less likely, so its log is a covariate of `zero=`.

    Its coefficient is near 1 where zeros are by chance, and near 0 where they are structural. It is
    left out if the formula names the column, if only to subtract it, or if its terms span it.
    """
    column, terms = str(spec.exposure_column), spec.predictors()["zero"]
    source, stated = f"np.log({quoted(column)})", str(spec.zero).split("~", 1)[-1].strip()
    extended = replace(spec, zero=f"~ {source}" if stated == "1" else f"~ {source} + {stated}")
    if column in terms.columns() or column not in extended.predictors()["zero"].columns():
        return spec
    training = Training(frame, weights, PriorBook(None, False), fold=True, quiet=True)
    Exposure.learn(Exposure.of(column), training)  # This refuses an exposure with no log.
    columns = Columns.learn([*terms.linear, (source,)], training)
    matrix, span = columns.matrix(columns.inputs(Reading(frame))), Span(weights)
    for values in matrix[:, columns.owners != source].T:
        span.add("", values)
    return extended if span.add(source, matrix[:, columns.owners == source][:, 0]) else spec


def _with_factors_of_smooths(spec: Specification, training: Training) -> Specification:
    """The formulas with the factor g added where `s(x, by=g)` needs it, as the user then sees."""
    for name, predictor in spec.predictors().items():
        for source in absent_factors(replace(training, predictor=predictor)):
            argument = name or "formula"
            longer: dict[str, Any] = {argument: f"{getattr(spec, argument)} + {source}"}
            spec = replace(spec, **longer)
    return spec


def _learn_distribution(spec: Specification, training: Training) -> tuple[Response, Family]:
    """Learn the response and the family, and let the parts check them and choose their priors."""
    outcome, family_class = parse.parse_outcome(spec.formula), spec.family_class
    if reused := set(outcome.columns()[:1]) & set(spec.covariate_columns()):
        raise FormulaError(f"{reused.pop()!r} is the response, so it cannot be a covariate too.")
    response = Response.learn(
        outcome,
        training,
        family_class.outcomes,
        spec.levels,
        spec.truncate,
        spec.scores,
        spec.trials,
    )
    seen = training.weights > 0
    sample = Sample(response, *response.ranges(training.frame[seen]), training.weights[seen], spec)
    response.check_variation(sample.low, sample.high, training.quiet, training.priors.paper)
    for part in spec.parts:
        part.check(sample, training)
    family = family_class.learn(sample, training)
    for part in spec.parts:
        part.learn_priors(training)
    return response, family


def _learn_additive(
    training: Training,
) -> tuple[tuple[Term, ...], dict[str, Standardized], tuple[Aliased, ...]]:
    """The terms that add up to one predictor, its linear blocks, and the columns left out."""
    columns = Columns.learn(training.predictor.linear, training, training.intercept)
    groups = any(spec.kind.known_as == "group terms" for spec in training.predictor.special)
    if not (training.intercept or columns.products or groups):
        raise FormulaError(
            "Smooths and their like are centred, so without an intercept nothing here would set "
            "the level of the counts. Leave out 0 + and - 1, or add a factor."
        )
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


def _learn_specific(
    linear: dict[str, Standardized], baseline: Transformation, training: Training
) -> tuple[Specific, ...]:
    """The terms that change the gaps, in the formula's order."""
    specs = [spec for spec in training.predictor.special if spec.kind.acts != "adds"]
    if specs and not len(baseline.spacing):
        raise FormulaError("With two categories cs() changes nothing. Write the plain term.")
    by_label = {
        term.label: term
        for kind in dict.fromkeys(spec.kind for spec in specs)
        for term in kind.learn_all([s for s in specs if s.kind is kind], linear, baseline, training)
    }
    return tuple(by_label[spec.label] for spec in specs if spec.label in by_label)


def refuse_for_family(design: Design, **stated: object) -> None:
    """Refuse arguments that the family ignores. `stated` has None for those left out."""
    family = design.family
    for name, value in stated.items():
        if value is not None and name not in family.options and value not in family.links:
            shown = f'"{value}"' if isinstance(value, str) else value
            reason = "always has the log link" if name == "link" else "has no spline"
            raise InputError(
                f'{name}={shown} does not go with family="{design.spec.family}", which {reason}. '
                'Leave it out, or use family="count".'
            )


def refuse_for_method(method: str, warmup: int | None, adapt_delta: float | None) -> None:
    """Refuse arguments of `Model.fit` that the method ignores."""
    if warmup is not None and method == "laplace":
        raise InputError('warmup= does not go with method="laplace". Leave it out.')
    if adapt_delta is not None and method in ("laplace", "metropolis"):
        raise InputError(f'adapt_delta= does not go with method="{method}". Leave it out.')


def without_unused_labels(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Drop categories and index levels that outlived their rows, and may name people who withdrew.

    Those stay that the model has a place for, as the response and `mo()` have for an empty level.
    """
    placed = {name: set(design.response.levels or ()) for name in design.response.columns}
    for covariate in (covariate for term in design.terms for covariate in term.covariates):
        for name in covariate.expression.columns:
            # A comparison such as `grade > "b"` has learned the whole order.
            ranked = covariate.expression.learned and frame[name].dtype == "category"
            levels = frame[name].cat.categories if ranked else getattr(covariate, "levels", ())
            placed.setdefault(name, set()).update(levels)
    frame = frame.copy(deep=False)
    for name, column in list(frame.items()):
        if column.dtype == "category":
            kept = column.cat.categories.isin([*column.unique(), *placed.get(name, ())])
            frame[name] = column.cat.set_categories(column.cat.categories[kept])
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    bare = [one.remove_unused_categories() if one.dtype == "category" else one for one in levels]
    several = isinstance(frame.index, pd.MultiIndex)
    return frame.set_axis(pd.MultiIndex.from_arrays(bare) if several else bare[0])
