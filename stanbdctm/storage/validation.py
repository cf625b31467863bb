"""Checks on what a file held, before any of it is used."""

import re
from collections.abc import Iterator
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import limits
from stanbdctm.arguments import seed_of
from stanbdctm.arrays import Array
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.design.weights import row_weights
from stanbdctm.engines.base import STATISTICS
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.posterior import summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.run import METHODS, Run
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Penalty
from stanbdctm.terms.context import Reading
from stanbdctm.terms.kinds.base import Term

_STAN_NAME = re.compile(r"[a-z][A-Za-z0-9_]{0,99}")


def check(design: Any, frame: Any, dropped: Any, draws: Any, run: Any) -> None:
    """Raise an error unless these make a fit."""
    check_model(design, frame, dropped)
    _require(isinstance(draws, dict) and isinstance(run, Run), "its parts are out of place")
    _check_run(run)
    _check_draws(design, draws, run.chains * run.draws)
    _rehearse(Posterior(design, draws).thinned(1), frame)


def check_model(design: Any, frame: Any, dropped: Any) -> None:
    """Raise an error unless these make a model."""
    kinds = map(isinstance, (design, frame, dropped), (Design, pd.DataFrame, int))
    _require(all(kinds), "its parts are out of place")
    columns = Specification.checked(**asdict(design.spec)).columns()
    for record in _records(design):
        _check_record(record)
    _require(set(columns) <= set(frame.columns), "the table lacks a column of the formula")
    _check_outcomes(design)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _records(value: Any) -> Iterator[Any]:
    """Every record and array in a value, at any depth."""
    if isinstance(value, np.ndarray):
        yield value
    elif is_dataclass(value):
        yield value
        yield from _records([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item)


def _check_record(record: Any) -> None:
    """Expressions are evaluated, and these names are written into Stan programs."""
    match record:
        case Expression(source=source, learned=learned):
            limits.FORMULA_LENGTH.check(len(source), "a stored expression")
            syntax.columns_in(source)
            for state in learned.values():
                if isinstance(state, dict):
                    size = max(state.get("degree", 0), state.get("df", 0))
                    limits.BASIS_SIZE.check(size, source)
        case Term(name=name) | Penalty(name=name) | Prior(family=name):
            _require(_STAN_NAME.fullmatch(name), f"{name!r} is not a name in Stan")
        case np.ndarray():
            _require(np.isfinite(record).all(), "the design holds a number that is not finite")
    if isinstance(record, Prior):
        _require(np.isfinite(record.arguments).all(), "a prior's argument is not finite")


def _check_outcomes(design: Design) -> None:
    outcomes, baseline = design.outcomes, design.family
    family = design.spec.family_class
    own = type(baseline) is family and isinstance(outcomes, family.outcomes)
    _require(own, "the baseline is of another family")
    _require(design.response.smallest == design.spec.truncate, "the truncation is in doubt")
    if outcomes.bounded:
        limits.CATEGORIES.check(outcomes.highest + 1, "the response")
        _require(
            baseline.last == outcomes.highest - 1, "the thresholds do not match the categories"
        )
    limits.LARGEST_COUNT.check(baseline.last - 1, "the baseline")


def _check_run(run: Run) -> None:
    seed_of(run.seed)
    _require(run.chains > 0 and run.draws > 0, "it has no draws")
    _require(run.method in METHODS, f"unknown method {run.method!r}")
    if run.method != "nuts":
        _require(run.pareto_k is not None, "the approximation has no Pareto k")
    else:
        _require(set(STATISTICS) <= set(run.statistics), "a sampler statistic is missing")
    for name, values in run.statistics.items():
        _require(values.shape == (run.chains, run.draws), f"{name!r} does not match the draws")


def _check_draws(design: Design, draws: dict[str, Array], count: int) -> None:
    parameters = design.parameters()
    names = sorted(parameter.name for parameter in parameters)
    _require(names == sorted(draws), "the draws are of other parameters than the model's")
    for parameter in parameters:
        values = draws[parameter.name]
        _require(
            values.shape == (count, *parameter.shape) and values.dtype.kind == "f",
            f"the draws of {parameter.name} do not match the model",
        )
        possible = np.isfinite(values) & (values >= 0 if parameter.kind == "positive" else True)
        _require(possible.all(), f"{parameter.name} has an impossible draw")


def _rehearse(posterior: Posterior, frame: pd.DataFrame) -> None:
    """Parts that do not fit each other fail here, on one draw and two rows, and not in use."""
    design = posterior.design
    rows = frame.iloc[np.flatnonzero(row_weights(design.spec, frame))[:2]]
    _require(len(rows), "the table has no rows")
    with np.errstate(all="ignore"):
        summary.reported(posterior)
        for _, block in posterior.blocks(design.inputs(Reading(rows, "zero")), len(rows)):
            block.log_probability(*design.response.ranges(rows))
