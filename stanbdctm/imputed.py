"""The record behind a pooled fit: one fit for each imputed table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.caching import cached_property
from stanbdctm.checks.elpd import Elpd
from stanbdctm.checks.misfit import Checked
from stanbdctm.design.design import Inputs
from stanbdctm.design.reported import reported
from stanbdctm.errors import InputError, some
from stanbdctm.posterior.health import Trouble
from stanbdctm.posterior.pooled import PooledPosterior, joined_inputs
from stanbdctm.records import Fitted

_ENOUGH_TABLES, _NOTICEABLE_SHARE = 10, 0.1


@dataclass(frozen=True, eq=False)
class Pooled(Fitted):
    """`model` is the first table's. `run` is too, but with the chains of all."""

    each: tuple[Fitted, ...]

    @classmethod
    def joining(cls, each: Sequence[Fitted]) -> "Pooled":
        """Join fits of one model, and refuse any others."""
        first, facts = each[0], _facts(each[0])
        for number, other in enumerate(each[1:], 2):
            if differing := [name for name, own in _facts(other).items() if own != facts[name]]:
                raise InputError(
                    f"Fits 1 and {number} differ in {some(differing)}. pool takes fits of one "
                    "model, sampled alike, to completed copies of one table."
                )
        statistics = {
            name: np.concatenate([own.run.statistics[name] for own in each])
            for name in first.run.statistics
        }
        chains = sum(own.run.chains for own in each)
        run = replace(first.run, chains=chains, statistics=statistics, search_account=())
        posterior = PooledPosterior.of([own.posterior for own in each])
        return cls(first.model, posterior, replace(run, search_table=None), tuple(each))

    def __reduce__(self) -> tuple[Any, ...]:
        return Pooled.joining, (self.each,)

    @property
    def members(self) -> tuple[Fitted, ...]:
        return self.each

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """Judged within each table, since chains of different tables should disagree."""
        rows = pd.concat([own.mixing for own in self.each]).groupby(level=0, sort=False)
        found = rows.sum(min_count=1).assign(r_hat=rows["r_hat"].max())
        return found.loc[list(self.reported)]

    @cached_property
    def troubles(self) -> list[Trouble]:
        """Those of the table whose draws are worst."""
        troubled = {number: own.troubles for number, own in enumerate(self.each, 1) if own.troubles}
        if not troubled:
            return []
        worst = max(troubled, key=lambda number: troubled[number][0].serious)
        where = f"Table {worst}" + (
            f", one of {len(troubled)} with flaws" if troubled.keys() - {worst} else ""
        )
        return [replace(own, text=f"{where}: {own.text}") for own in troubled[worst]]

    @cached_property
    def checked(self) -> Checked:
        """Of the first table and its own fit."""
        return self.each[0].checked

    @cached_property
    def cautions(self) -> list[str]:
        """Those of the first table that has any, and one if the tables are too few."""
        found = next((own.cautions for own in self.each if own.cautions), [])
        share = self._missing_share.max()
        if len(self.each) >= _ENOUGH_TABLES or share < _NOTICEABLE_SHARE:
            return found
        return [
            *found,
            f"Up to {share:.0%} of the variance is due to missing values, and {len(self.each)} "
            "imputed tables are too few to show it, so intervals tend to be too narrow. Use 20.",
        ]

    @cached_property
    def _missing_share(self) -> pd.Series:
        """Rubin's (1 + 1/m) B / T, where B is the variance between m tables and T the total."""
        count = len(self.each)
        draws = np.array(list(self.reported.values())).reshape(len(self.reported), count, -1)
        between = (1 + 1 / count) * draws.mean(axis=2).var(axis=1, ddof=1)
        return pd.Series(between / (between + draws.var(axis=2).mean(axis=1)), list(self.reported))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return super().summary(level).assign(missing_share=self._missing_share)

    def own_rows(
        self, read: Callable[..., tuple[pd.DataFrame, Inputs]]
    ) -> tuple[pd.DataFrame, Inputs]:
        """Each table's draws get that table's values."""
        frames, inputs = zip(*(own.own_rows(read) for own in self.each), strict=True)
        return frames[0], joined_inputs(inputs)

    def elpd(self, method: str) -> Elpd:
        """Each row's average over the tables."""
        each = [own.elpd(method) for own in self.each]
        first = each[0]
        pointwise = sum((own.pointwise.to_numpy() for own in each), np.zeros(1)) / len(each)
        averaged = pd.DataFrame(pointwise, first.pointwise.index, first.pointwise.columns)
        warning = next((own.warning for own in each if own.warning), None)
        return replace(
            first, pointwise=averaged.assign(weight=first.pointwise["weight"]), warning=warning
        )


def _facts(fit: Fitted) -> dict[str, Any]:
    """What the fits of all tables must share."""
    design, run = fit.design, fit.run
    rows = reported(design, fit.posterior.thinned(1).draws)
    return {field.name: getattr(design.spec, field.name) for field in fields(design.spec)} | {
        "their coefficients": [row.label for row in rows if row.coefficient],
        "their categories": design.response.levels,
        "their number of rows": len(fit.model.frame),
        "their number of draws": fit.posterior.size,
        "their draws in a chain": run.draws,
        "method": run.method,
        "prior_only": run.prior_only,
    }
