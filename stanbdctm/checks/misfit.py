"""The check of a fit against its rows: the table, and its findings in plain words."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.checks import comparisons
from stanbdctm.checks.advice import Adviser, Remedy
from stanbdctm.checks.comparisons import (
    ALL_ROWS,
    FITTED_MEAN,
    Comparison,
    clustering,
    serial,
    series_of,
)
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.residuals import FEW_IN_BY, range_text
from stanbdctm.families.response import Response

MOST_FINDINGS = 3

_FEW_NUMBERS = 8
"""A covariate of so few numbers is checked at each, and any other in thirds."""

_AFFECTED = {
    "frequencies": "the probabilities of single outcomes",
    "mean": "means, and their differences and ratios",
    "zeros": "the probabilities of small counts, and can bias means",
    "spread": "quantiles, tail probabilities and prediction intervals",
    "thresholds": "odds ratios and the categories' probabilities",
    "serial": "the width of intervals",
    "clustering": "the width of intervals",
}


@dataclass(frozen=True)
class Checked:
    """Every comparison, and the remedy for each that is flagged."""

    response: Response
    comparisons: list[Comparison]
    remedies: dict[Comparison, Remedy]
    note: str = ""
    overdispersed: bool = False

    @classmethod
    def of(cls, evidence: Evidence, by: Any = None, time: Any = None) -> "Checked":
        """Check along each covariate, and along the user's `by` and `time`."""
        design = evidence.design
        series = evidence.columns(by, "by")
        times = [] if time is None else [evidence.column(time, "time")]
        names = [name for name in design.spec.covariate_columns() if name not in design.only_groups]
        columns = {name: evidence.column(name, "new", finite=False) for name in names}
        columns |= {str(values.name): values for values in (*times, *series)}

        within = series or [units for values in times for units in series_of(evidence, values)]
        found = [serial(evidence, values, within) for values in times]
        found += clustering(evidence, series)
        found += comparisons.overall(evidence)
        grouping = [str(values.name) for values in series]
        labelled = design.group_columns | comparisons.factor_columns(design)
        for name, values in columns.items():
            few = FEW_IN_BY if name in grouping else _FEW_NUMBERS
            found += comparisons.along(evidence, values, len(values) if name in labelled else few)
        found = comparisons.beyond_chance(found)
        units = [str(values.name) for values in within]
        adviser = Adviser(evidence, [row for row in found if row.flagged], columns, units)
        return cls(
            design.response,
            found,
            adviser.remedies(),
            evidence.note,
            comparisons.overdispersed(evidence),
        )

    def table(self) -> pd.DataFrame:
        """A row for each comparison."""
        rows = [
            (r.check, r.column, self._level(r), r.observed, r.expected, r.z, r.flagged)
            for r in self.comparisons
        ]
        index = ["check", "column", "level"]
        found = pd.DataFrame(rows, columns=[*index, "observed", "expected", "z", "flagged"])
        found["advice"] = [self.remedies[r].text if r.flagged else "" for r in self.comparisons]
        # Levels in order of appearance keep the codes sorted, which pandas wants for `.loc`.
        codes, levels = zip(*(pd.factorize(found[name]) for name in index), strict=True)
        found = found.drop(columns=index).set_axis(pd.MultiIndex(levels, codes, names=index))
        found.attrs["rows"] = self.note
        return found

    def _level(self, row: Comparison) -> str:
        if row.check != "thresholds" or row.outcomes is None:
            return row.part
        return f"{row.part}, {self.response.cut_label(int(row.outcomes[0]) - 1)}"

    def worst(self) -> list[Comparison]:
        """For each remedy its worst miss. Missed means come first, as most answers are means."""
        found: dict[str, Comparison] = {}
        for miss in sorted(self.remedies, key=_rank):
            found.setdefault(self.remedies[miss].text, miss)
        return list(found.values())

    def findings(self) -> list[str]:
        """A paragraph for each of the worst misses. The last says where to see more."""
        worst = self.worst()[:MOST_FINDINGS]
        if not worst:
            return []
        found = [self.finding(miss) for miss in worst]
        named = [miss.column for miss in worst if miss.along_a_column]
        plot = f"check({named[0]!r})" if named else "rootogram()"
        found[-1] += f" See fit.check() and fit.plot.{plot}. {self.note}".rstrip()
        return found

    def finding(self, miss: Comparison) -> str:
        """What is missed and where, both numbers, what that affects, and what to try."""
        remedy = self.remedies[miss]
        effect = f"This affects {_AFFECTED[miss.check]}."
        if self.overdispersed and miss.check in ("frequencies", "zeros", "spread"):
            effect = "The counts vary more than a Poisson's, so the intervals are too narrow."
        return f"{self.fact(miss)} {effect} {remedy.text}"

    def fact(self, miss: Comparison) -> str:
        """What is missed and where, with both numbers."""
        name, seen, expected = self.response.name, miss.observed, miss.expected
        if miss.check == "frequencies":
            return f"The model misses the frequencies of {name}: {self._frequencies()}."
        if miss.check == "serial":
            numbers = f"{seen:.2f} observed and 0 expected"
            return f"The model misses a serial correlation along {miss.column}: {numbers}."
        if miss.check == "clustering":
            return (
                f"The model misses that rows with the same {miss.column} depend on each other: the "
                f"sd of {miss.part} is {expected:.2g}, and {seen:.2g} if that is allowed for."
            )
        what, style = f"the mean of {name}", _style(seen, expected)
        if miss.check == "zeros":
            what, style = f"the share of zeros in {name}", ".0%"
        elif miss.check == "spread":
            what, style = f"the spread of {name}", ".2f"
        elif miss.outcomes is not None:
            what = f"the share with {name} at {range_text(self.response, *miss.outcomes)}"
            style = ".0%"
        where = {ALL_ROWS: "in all rows", FITTED_MEAN: f"where the fitted mean is {miss.part}"}.get(
            miss.column, f"where {miss.column} is {miss.part}"
        )
        numbers = f"{seen:{style}} observed and {expected:{style}} expected"
        if miss.check == "spread":
            numbers = f"the residuals' sd is {seen:{style}}, and 1 is expected"
        return f"The model misses {what} {where}: {numbers}."

    def _frequencies(self) -> str:
        """A heap drains its neighbours, so single outcomes in excess are the cause and lead."""
        misses = [(m.outcomes, m) for m in self.remedies if m.check == "frequencies" and m.outcomes]
        misses.sort(key=lambda own: (own[0][0] != own[0][1], own[1].z < 0, -abs(own[1].z)))
        named: dict[tuple[float, float], Comparison] = {}
        for (start, end), miss in misses:
            if not any(start <= last and first <= end for first, last in named):
                named[start, end] = miss
        return "; ".join(
            f"at {miss.part}, {miss.observed:,.0f} observed and {miss.expected:,.0f} expected"
            for miss in list(named.values())[:MOST_FINDINGS]
        )

    def worst_of(self, checks: Collection[str], columns: Collection[str] = ()) -> Comparison | None:
        """The worst miss in some checks, along some columns or by default anywhere."""
        own = [
            m for m in self.remedies if m.check in checks and (not columns or m.column in columns)
        ]
        return min(own, key=_rank, default=None)


def _rank(miss: Comparison) -> tuple[bool, bool, float]:
    return miss.check != "mean", miss.check == "mean" and not miss.along_a_column, -abs(miss.z)


def _style(observed: float, expected: float) -> str:
    """The format that shows two digits of the difference."""
    return f",.{max(0, 1 - int(np.floor(np.log10(abs(observed - expected)))))}f"
