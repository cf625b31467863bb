"""The check of a fit against its rows: the table, and its findings in plain words."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.checks import comparisons
from stanbdctm.checks.advice import Adviser, Remedy
from stanbdctm.checks.comparisons import ALL_ROWS, FITTED_MEAN, Comparison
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

        within = series or [u for values in times for u in comparisons.series_of(evidence, values)]
        rows = [comparisons.serial(evidence, values, within) for values in times]
        rows += comparisons.clustering(evidence, series)
        rows += comparisons.overall(evidence)
        grouping = [str(values.name) for values in series]
        labelled = design.group_columns | comparisons.factor_columns(design)
        for name, values in columns.items():
            few = FEW_IN_BY if name in grouping else _FEW_NUMBERS
            rows += comparisons.along(evidence, values, len(values) if name in labelled else few)
        rows = comparisons.beyond_chance(rows)
        misses, units = [row for row in rows if row.flagged], [str(u.name) for u in within]
        remedies = Adviser(evidence, misses, columns, units).remedies()
        overdispersed = comparisons.overdispersed(evidence)
        return cls(design.response, rows, remedies, evidence.note, overdispersed)

    def table(self) -> pd.DataFrame:
        """A row for each comparison."""
        rows = [
            (r.check, r.column, self._level(r), r.observed, r.expected, r.z, r.flagged)
            for r in self.comparisons
        ]
        index = ["check", "column", "level"]
        table = pd.DataFrame(rows, columns=[*index, "observed", "expected", "z", "flagged"])
        table["advice"] = [self.remedies[r].text if r.flagged else "" for r in self.comparisons]
        # Levels in order of appearance keep the codes sorted, which pandas wants for `.loc`.
        codes, levels = zip(*(pd.factorize(table[name]) for name in index), strict=True)
        table = table.drop(columns=index).set_axis(pd.MultiIndex(levels, codes, names=index))
        table.attrs["rows"] = self.note
        return table

    def _level(self, row: Comparison) -> str:
        if row.check != "thresholds" or row.outcomes is None:
            return row.level
        return f"{row.level}, {self.response.cut_label(int(row.outcomes[0]) - 1)}"

    def worst(self) -> list[Comparison]:
        """For each remedy its worst miss. Missed means come first, as most answers are means."""
        by_remedy: dict[str, Comparison] = {}
        for miss in sorted(self.remedies, key=_rank):
            by_remedy.setdefault(self.remedies[miss].text, miss)
        return list(by_remedy.values())

    def findings(self) -> list[str]:
        """A paragraph for each of the worst misses. The last says where to see more."""
        worst = self.worst()[:MOST_FINDINGS]
        if not worst:
            return []
        paragraphs = [self.finding(miss) for miss in worst]
        named = [miss.column for miss in worst if miss.along_a_column]
        plot = f"check({named[0]!r})" if named else "rootogram()"
        paragraphs[-1] += f" See fit.check() and fit.plot.{plot}. {self.note}".rstrip()
        return paragraphs

    def finding(self, miss: Comparison) -> str:
        """What is missed and where, both numbers, what that affects, and what to try."""
        remedy = self.remedies[miss]
        effect = f"This affects {_AFFECTED[miss.check]}."
        if self.overdispersed and miss.check in ("frequencies", "zeros", "spread"):
            family = "Poisson" if self.response.trials is None else "binomial"
            effect = f"The counts vary more than a {family}'s, so the intervals are too narrow."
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
                f"sd of {miss.level} is {expected:.2g}, and {seen:.2g} if that is allowed for."
            )
        # The format shows two digits of the difference.
        decimals = max(0, 1 - int(np.floor(np.log10(abs(seen - expected)))))
        what, style = f"the mean of {name}", f",.{decimals}f"
        if miss.check == "zeros":
            what, style = f"the share of zeros in {name}", ".0%"
        elif miss.check == "spread":
            what, style = f"the spread of {name}", ".2f"
        elif miss.outcomes is not None:
            what = f"the share with {name} at {range_text(self.response, *miss.outcomes)}"
            style = ".0%"
        column = "the fitted mean" if miss.column == FITTED_MEAN else miss.column
        where = "in all rows" if miss.column == ALL_ROWS else f"where {column} is {miss.level}"
        numbers = f"{seen:{style}} observed and {expected:{style}} expected"
        if miss.check == "spread":
            numbers = f"the residuals' sd is {seen:{style}}, and 1 is expected"
        return f"The model misses {what} {where}: {numbers}."

    def _frequencies(self) -> str:
        """A heap drains its neighbours, so single outcomes in excess are the cause and lead."""
        misses = [(m.outcomes, m) for m in self.remedies if m.check == "frequencies" and m.outcomes]
        misses.sort(key=lambda pair: (pair[0][0] != pair[0][1], pair[1].z < 0, -abs(pair[1].z)))
        named: dict[tuple[float, float], Comparison] = {}
        for (start, end), miss in misses:
            if not any(start <= last and first <= end for first, last in named):
                named[start, end] = miss
        return "; ".join(
            f"at {miss.level}, {miss.observed:,.0f} observed and {miss.expected:,.0f} expected"
            for miss in list(named.values())[:MOST_FINDINGS]
        )

    def worst_of(self, checks: Collection[str], columns: Collection[str] = ()) -> Comparison | None:
        """The worst miss in some checks, along some columns or by default anywhere."""
        misses = (m for m in self.remedies if not columns or m.column in columns)
        return min((m for m in misses if m.check in checks), key=_rank, default=None)


def _rank(miss: Comparison) -> tuple[bool, bool, float]:
    """Means first, and those along a column before the others; then by the size of z."""
    return miss.check != "mean", miss.check == "mean" and not miss.along_a_column, -abs(miss.z)
