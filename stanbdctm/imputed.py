"""The record behind a pooled fit: one fit for each imputed table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import cached_property, distinct_rows
from stanbdctm.checks.evidence import Evidence
from stanbdctm.checks.misfit import Checked
from stanbdctm.checks.scores import Elpd
from stanbdctm.design.design import reported
from stanbdctm.design.rows import for_each_row
from stanbdctm.errors import InputError, some
from stanbdctm.posterior.health import Trouble
from stanbdctm.posterior.observations import Observations
from stanbdctm.posterior.pooled import PooledPosterior, joined_inputs, members, rubins_variances
from stanbdctm.priors.book import PriorBook
from stanbdctm.records import Fitted, ReadRows
from stanbdctm.terms.context import Factor

NUMBERING = (".imp", "_mi_m", "Imputation_")
"""The column that numbers the tables in the long formats of mice, Stata and SPSS."""


@dataclass(frozen=True, eq=False)
class Pooled(Fitted):
    """`model` is the first table's. `run` is too, but with the chains of all."""

    each: tuple[Fitted, ...]

    @classmethod
    def joining(cls, each: Sequence[Fitted]) -> "Pooled":
        """Join fits of one model, and refuse any others."""
        first, facts = each[0], _facts(each[0])
        for number, other in enumerate(each[1:], 2):
            if differing := [name for name, fact in _facts(other).items() if fact != facts[name]]:
                _refuse_rare_levels(first, other, number)
                raise InputError(
                    f"Fits 1 and {number} differ in {some(differing)}. pool takes fits of one "
                    "model, sampled alike, to completed copies of one table."
                )
        statistics = {
            name: np.concatenate([fit.run.statistics[name] for fit in each])
            for name in first.run.statistics
        }
        chains = sum(fit.run.chains for fit in each)
        run = replace(first.run, chains=chains, statistics=statistics, search_account=())
        posterior = PooledPosterior.of([fit.posterior for fit in each])
        return cls(first.model, posterior, replace(run, search_table=None), tuple(each))

    def __reduce__(self) -> tuple[Any, ...]:
        return Pooled.joining, (self.each,)

    @property
    def members(self) -> tuple[Fitted, ...]:
        return self.each

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """Judged within each table, since chains of different tables should disagree."""
        rows = pd.concat([fit.mixing for fit in self.each]).groupby(level=0, sort=False)
        totals = rows.sum(min_count=1).assign(r_hat=rows["r_hat"].max())
        return totals.loc[list(self.reported)]

    @cached_property
    def troubles(self) -> list[Trouble]:
        """Those of the table whose draws are worst."""
        troubled = {number: fit.troubles for number, fit in enumerate(self.each, 1) if fit.troubles}
        if not troubled:
            return []
        worst = max(troubled, key=lambda number: troubled[number][0].serious)
        where = f"Table {worst}"
        if len(troubled) > 1:
            where += f", one of {len(troubled)} with flaws"
        return [replace(trouble, text=f"{where}: {trouble.text}") for trouble in troubled[worst]]

    @cached_property
    def checked(self) -> Checked:
        """That of the table whose own fit misses it most."""
        return _worst([fit.checked for fit in self.each])

    def check(self, new: Any, by: Any, time: Any, new_groups: str) -> Checked:
        """The same along further columns, or on other rows."""
        each = zip(self.each, self.by_table(by, new), self.by_table(time, new), strict=True)
        return _worst([fit.check(new, by, time, new_groups) for fit, by, time in each])

    @cached_property
    def cautions(self) -> list[str]:
        """Those of the first table that has any."""
        return next((fit.cautions for fit in self.each if fit.cautions), [])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        draws = np.array(list(self.reported.values()))
        share = rubins_variances(draws, members(self.posterior))[1]
        return super().summary(level).assign(missing_share=share)

    def by_table(self, given: Any, new: Any) -> list[Any]:
        """What was made from one table's imputed column is made from each table's own."""
        if new is not None:
            return super().by_table(given, new)
        tables = range(len(self.each))
        if isinstance(given, Mapping):
            settings = {name: self._by_table(values, name) for name, values in given.items()}
            return [{name: each[k] for name, each in settings.items()} for k in tables]
        if isinstance(given, list | tuple):
            keys = [self._by_table(key) for key in given]
            return [[each[k] for each in keys] for k in tables]
        return self._by_table(given)

    def _by_table(self, values: Any, setting: str | None = None) -> list[Any]:
        frames = [fit.model.frame for fit in self.each]
        if not pd.api.types.is_list_like(values):
            return [values] * len(frames)
        # A Series may have the index of any of the tables.
        known = values.index if isinstance(values, pd.Series) else []
        index = next((f.index for f in frames if f.index.isin(known).all()), frames[0].index)
        rows = for_each_row(values, setting or "by=", index, np.full(len(index), True))
        each = [rows] * len(frames)
        for name in frames[0].columns.intersection([setting]) if setting else frames[0]:
            columns = [frame[name].reset_index(drop=True) for frame in frames if name in frame]
            if not all(map(columns[0].equals, columns)):
                each = _carried(pd.Series(rows), columns, setting) or each
        label = getattr(values, "name", None)
        return [pd.Series(x, f.index, name=label) for x, f in zip(each, frames, strict=True)]

    @cached_property
    def _interleaved(self) -> pd.DataFrame:
        """The training rows, taken from the tables in turn."""
        first, stacked = self.model.frame, pd.concat([fit.model.frame for fit in self.each])
        row = np.arange(len(first))
        return stacked.iloc[row % len(self.each) * len(first) + row].set_axis(first.index)

    def observed(self, new: Any = None, new_groups: str = "error") -> Observations:
        """A table that lacks one of the imputed groups gives it no effect."""
        if new is not None:
            return super().observed(new, new_groups)
        return Observations.read(self.design, self._interleaved, "zero", quiet=True)

    def evidence(self, new: Any = None, new_groups: str = "error") -> Evidence:
        evidence = super().evidence(new, new_groups)
        return replace(evidence, whole=self._interleaved) if new is None else evidence

    def training_inputs(self, read: Callable[..., ReadRows]) -> ReadRows:
        """Each table's draws get that table's values."""
        frames, inputs = zip(*(fit.training_inputs(read) for fit in self.each), strict=True)
        return frames[0], joined_inputs(inputs)

    def elpd(self, method: str) -> Elpd:
        """Each row's average over the tables."""
        each = [fit.elpd(method) for fit in self.each]
        first = each[0]
        mean = sum((elpd.pointwise.to_numpy() for elpd in each), np.zeros(1)) / len(each)
        pointwise = pd.DataFrame(mean, first.pointwise.index, first.pointwise.columns)
        pointwise = pointwise.assign(weight=first.pointwise["weight"])
        warning = next((elpd.warning for elpd in each if elpd.warning), None)
        return replace(first, pointwise=pointwise, warning=warning)


def refuse_long_format(data: pd.DataFrame) -> None:
    """Stacked imputations, fitted as one table, would count each row many times."""
    for name in NUMBERING:
        if name in data and (count := len(np.unique(data[name].astype(str)))) > 1:
            raise InputError(
                f"The column {name!r} numbers {count} tables of an imputation. Fit each completed "
                f'one and join them with pool(), as the command does with imputations="{name}". '
                "To fit the rows as they stand, remove that column."
            )


def _worst(each: list[Checked]) -> Checked:
    """The tables' check that has the clearest flag, or else the first."""
    sizes = [max((abs(miss.z) for miss in checked.remedies), default=0) for checked in each]
    worst, flagged = int(np.argmax(sizes)), np.count_nonzero(sizes)
    note = f"This is imputed table {worst + 1}, and {flagged} of the {len(each)} are flagged."
    return replace(each[worst], note=f"{each[worst].note} {note}".strip())


def _carried(values: pd.Series, columns: list[pd.Series], setting: str | None) -> list[Any] | None:
    """Values that are a function of one table's column, as that function of each table's.

    For a `setting` of a column of numbers, it is a monotone one, which is interpolated. Otherwise
    it forms bands or merges levels, and a row gets the value of the nearest one in that table.
    """
    from scipy.interpolate import make_interp_spline

    joined, codes = pd.concat(columns), pd.factorize(values)[0]
    measured = joined.dtype.kind in "iuf"
    places = joined.to_numpy(float) if measured else pd.factorize(joined, sort=True)[0]
    places = places.reshape(len(columns), -1)
    for source in places:
        known, first = np.unique(source, return_index=True)
        if len(distinct_rows(source, codes)[0]) > len(known) or len(known) < 2:
            continue
        if setting and measured and values.dtype.kind in "iuf":
            curve = values.iloc[first]
            if curve.is_monotonic_increasing or curve.is_monotonic_decreasing:
                return list(make_interp_spline(known, curve, k=1)(places))
            continue
        runs = 1 + np.count_nonzero(np.diff(codes[first]))
        if 2 * (runs if runs == len(set(codes)) else len(known)) <= len(source):
            nearest = np.searchsorted((known[1:] + known[:-1]) / 2, places)
            return [values.array[first[rows]] for rows in nearest]
    if setting:
        raise InputError(
            f"{setting} was imputed, and the values for it are no simple function of any table's "
            f"{setting}, so they cannot follow each table's own. Ask each table's fit. If they are "
            "meant for all tables as they stand, pass the rows as new=."
        )
    return None


def _refuse_rare_levels(first: Fitted, other: Fitted, number: int) -> None:
    """Name a factor's level, or a category of the response, that only one of two tables has."""

    def levels(fit: Fitted) -> set[tuple[str, Any]]:
        design = fit.design
        factors = [c for term in design.terms for c in term.covariates if isinstance(c, Factor)]
        of_response = {(design.response.name, level) for level in design.response.levels or ()}
        return of_response | {(c.expression.source, level) for c in factors for level in c.levels}

    same_model = first.design.spec.formula == other.design.spec.formula
    if same_model and (rare := levels(first) ^ levels(other)):
        name, level = min(rare, key=str)
        raise InputError(
            f"{name} has the level {level!r} in only one of tables 1 and {number}, so they cannot "
            "be pooled. Merge it with another level in every table. For the response, list all "
            "categories in levels=."
        )


def _facts(fit: Fitted) -> dict[str, Any]:
    """What the fits of all tables must share."""
    design, run = fit.design, fit.run
    rows = reported(design, fit.posterior.thinned(1).draws)
    return {field.name: getattr(design.spec, field.name) for field in fields(design.spec)} | {
        # A default may have been widened for some tables only.
        "priors": PriorBook(design.spec.priors, False).stated,
        "their coefficients": [row.label for row in rows if row.coefficient],
        "their categories": design.response.levels,
        "their number of rows": len(fit.model.frame),
        "their number of draws": fit.posterior.size,
        "their draws in a chain": run.draws,
        "method": run.method,
        "prior_only": run.prior_only,
    }
