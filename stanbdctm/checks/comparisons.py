"""The rows of `Fit.check`: which parts of the table are compared, and which misses count.

A miss must be both beyond chance and large. The first rule keeps a right model quiet, and the
second a nearly right one on a huge table.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.checks import drift
from stanbdctm.checks.evidence import Averages, Evidence
from stanbdctm.checks.expectations import Expectation
from stanbdctm.checks.ranges import parts, range_text
from stanbdctm.design.design import Design
from stanbdctm.terms.covariates import Factor

CHECKS = ("frequencies", "mean", "zeros", "spread", "thresholds", "serial", "clustering")
ALL_ROWS, FITTED_MEAN = "(all rows)", "(fitted mean)"
"""What stands for the column, where a mean is not compared along one."""

_FALSE_ALARMS = 0.002
"""For each check, the chance that a right model's largest miss counts as beyond chance."""

_LEAST_Z = 3.5
_CLEAR_CURVE, _Z_ON_A_CURVE = 4, 2
_MEAN_SHARE, _MEAN_IN_SDS = 0.05, 0.2
_ZEROS_SHARE = 0.05
_SPREAD_RATIO = 1.15
_THRESHOLD_SHARE, _THRESHOLD_LOG_ODDS = 0.03, 0.25


@dataclass(frozen=True)
class Comparison:
    """One row of the table. `flagged` means large until `beyond_chance` has had its say.

    `outcomes` are the first and the last of the event that is counted. `drift` is the z of a change
    in the mean quantile residual along the column, beyond a straight line. `curved` says that this
    is a clear curve.
    """

    check: str
    column: str
    part: str
    observed: float
    expected: float
    z: float
    flagged: bool
    outcomes: tuple[float, float] | None = None
    drift: float = 0.0
    curved: bool = False

    @property
    def along_a_column(self) -> bool:
        """Whether its rows are chosen by a column of the table."""
        return self.check != "frequencies" and self.column not in (ALL_ROWS, FITTED_MEAN)


def beyond_chance(found: list[Comparison]) -> list[Comparison]:
    """Keep the flags of clear misses, allowing for each check's number of comparisons.

    A few large counts can hide a missing curve from the means, but not from the quantile residuals.
    So where those show a curve, a mean's own miss needs less evidence.
    """
    made = [row for row in found if np.isfinite([row.observed, row.expected, row.z]).all()]
    counts = Counter(row.check for row in made)
    least = {c: max(_LEAST_Z, -special.ndtri(_FALSE_ALARMS / 2 / n)) for c, n in counts.items()}

    def is_clear(row: Comparison) -> bool:
        return abs(row.z) >= (
            _Z_ON_A_CURVE if row.curved and row.check == "mean" else least[row.check]
        )

    return [
        replace(row, flagged=False) if row.flagged and not is_clear(row) else row
        for row in sorted(made, key=lambda row: CHECKS.index(row.check))
    ]


def overall(evidence: Evidence) -> Iterator[Comparison]:
    """The frequencies of the outcomes, and the mean in all rows and in thirds by the fitted one."""
    expectations, response = evidence.expectations, evidence.design.response
    everything, top = np.zeros(len(evidence.rows), dtype=int), pile_at_the_top(evidence)
    for (start, end), event in expectations.ranges.items():
        share = evidence.averages(event, everything)
        (seen,), (chance,), (total,) = share.observed, share.expected, share.weight
        # Counts beyond a pile may be impossible, so there a small share matters.
        least = 0.002 if start > top else np.clip(0.25 * chance, 0.02, 0.05)
        numbers = (seen * total, chance * total, share.z[0], bool(abs(seen - chance) >= least))
        text = range_text(response, start, end)
        yield Comparison("frequencies", response.name, text, *numbers, (start, end))
    if expectations.mean is None or expectations.drawn_mean is None:
        return
    yield from _means(evidence, expectations.mean, ALL_ROWS, everything, ["all"])
    fitted = expectations.drawn_mean
    if len(evidence.design.spec.covariate_columns()) > 1 and np.isfinite(fitted.expected).all():
        thirds = parts(pd.Series(fitted.expected), evidence.rows.weights, 3, few=0)
        yield from _means(evidence, fitted, FITTED_MEAN, *thirds)


def overdispersed(evidence: Evidence) -> bool:
    """Whether a Poisson's residuals spread too widely, with no survey design to allow for that."""
    if evidence.design.family.name != "poisson" or evidence.design.spec.survey_columns():
        return False
    squares = evidence.averages(evidence.expectations.spread, np.zeros(len(evidence.rows), int))
    return bool(squares.observed[0] >= _SPREAD_RATIO**2)


def pile_at_the_top(evidence: Evidence) -> float:
    """The largest count if one unit in a hundred has it, and otherwise infinity."""
    rows, largest = evidence.rows, evidence.rows.high.max()
    piled = np.average(rows.low == largest, weights=rows.weights) >= 0.01
    return float(largest) if piled and not evidence.design.outcomes.ordinal else np.inf


def along(evidence: Evidence, values: pd.Series, few: int) -> list[Comparison]:
    """Every check in each level of a column, or in its thirds if it has over a `few` numbers."""
    expectations, name = evidence.expectations, str(values.name)
    part, labels = parts(values, evidence.rows.weights, 3, few)
    found: list[Comparison] = []
    if expectations.mean is not None:
        found += _means(evidence, expectations.mean, name, part, labels)
    if expectations.zeros is not None:
        zeros = evidence.averages(expectations.zeros, part)
        large = abs(zeros.observed - zeros.expected) >= _ZEROS_SHARE
        found += _rows("zeros", name, labels, zeros, large)
    if evidence.design.outcomes.highest > 1:
        squares = evidence.averages(expectations.spread, part)
        spread = replace(squares, observed=np.sqrt(squares.observed))
        large = abs(np.log(spread.observed)) >= np.log(_SPREAD_RATIO)
        found += _rows("spread", name, labels, spread, large)
    for outcomes in expectations.thresholds:
        above = evidence.averages(expectations.ranges[outcomes], part)
        seen, chance = np.clip([above.observed, above.expected], 1e-9, 1 - 1e-9)
        large = abs(special.logit(seen) - special.logit(chance)) >= _THRESHOLD_LOG_ODDS
        large &= abs(seen - chance) >= _THRESHOLD_SHARE
        rows = _rows("thresholds", name, labels, above, large)
        found += [replace(row, outcomes=outcomes) for row in rows]
    has_line, in_thirds = name in shifting_columns(evidence.design), len(labels) < values.nunique()
    if in_thirds:
        z = drift.along_a_curve(evidence, values, has_line)
    else:
        z = drift.between_levels(evidence, values, has_line, part)
    return [replace(row, drift=z, curved=in_thirds and z >= _CLEAR_CURVE) for row in found]


def _means(
    evidence: Evidence, mean: Expectation, name: str, part: Array, labels: list[str]
) -> Iterator[Comparison]:
    """A miss is large beside the outcome's spread or, for counts, beside the mean itself."""
    means, weights = evidence.averages(mean, part), evidence.rows.weights
    squares = np.bincount(part, weights * (mean.observed - mean.expected) ** 2)
    least = _MEAN_IN_SDS * np.sqrt(squares / means.weight)
    if not evidence.design.outcomes.ordinal:
        least = np.minimum(least, _MEAN_SHARE * means.expected)
    return _rows("mean", name, labels, means, abs(means.observed - means.expected) >= least)


def _rows(
    check: str, name: str, labels: list[str], averages: Averages, large: Array
) -> Iterator[Comparison]:
    columns = (averages.observed, averages.expected, averages.z, large)
    for label, *numbers in zip(labels, *(column.tolist() for column in columns), strict=True):
        yield Comparison(check, name, label, *numbers)


def shifting_columns(design: Design) -> set[str]:
    """The columns whose effects the main formula estimates.

    An effect within groups, as in `(x | g)` or `ar(t, by=g)`, averages zero and so does not count.
    """
    expressions = [
        expression
        for term in design.shift
        if term.parameters()
        for expression in term.groupings or [c.expression for c in term.covariates]
    ]
    return {name for expression in expressions for name in expression.columns}


def factor_columns(design: Design) -> set[str]:
    """The columns whose values a term reads as labels, even if they are numbers."""
    factors = (c for term in design.terms for c in term.covariates if isinstance(c, Factor))
    return {
        name
        for factor in factors
        for name in factor.expression.columns
        if factor.expression.source == name or factor.expression.source.startswith("C(")
    }
