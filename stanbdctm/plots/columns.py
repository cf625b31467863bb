"""The training rows' columns, as a figure moves along one of them or holds one still."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import parts, quantiles
from stanbdctm.errors import InputError, suggest
from stanbdctm.estimates.population import seen_levels
from stanbdctm.plots import canvas
from stanbdctm.records import Prepared
from stanbdctm.tables import dates, table
from stanbdctm.terms.covariates import Numeric


@dataclass(frozen=True)
class Column:
    """Values in the rows of positive weight. A `labelled` column has none between those seen."""

    values: pd.Series
    weights: Array
    labelled: bool

    @classmethod
    def of(cls, model: Prepared, name: str) -> "Column":
        """A column that the model uses."""
        design, columns = model.design, model.design.spec.covariate_columns()
        if not isinstance(name, str) or name not in columns:
            raise InputError(f"The model has no covariate {name!r}.{suggest(name, columns)}")
        own = [c.expression for term in design.terms for c in term.covariates]
        coded = any(e.source.startswith("C(") and name in e.columns for e in own)
        kept = model.weights > 0
        values = model.frame[name][kept]
        as_numbers = any(
            isinstance(covariate, Numeric) and covariate.expression.columns == [name]
            for term in design.terms
            for covariate in term.covariates
        )
        if (
            as_numbers
            and values.dtype.kind == "O"
            and dates.kind_of(values.to_numpy()) == dates.DATE
        ):
            days = dates.days(values.to_numpy(), dates.DATE)
            values = pd.Series(dates.as_dates(days), values.index, name=name)
        labelled = coded or name in design.group_columns or not is_measured(values)
        if labelled:
            values = values.astype("category").cat.set_categories(list(seen_levels(model, name)))
        return cls(values if labelled else _ordered(values), model.weights[kept], labelled)

    def quantiles(self, levels: list[float]) -> list[Any]:
        """The first values seen at which the weights' share reaches each level."""
        codes, seen = pd.factorize(self.values, sort=True)
        return list(seen[quantiles(codes, self.weights, levels)])

    def typical(self) -> Any:
        """The median, or the commonest level."""
        return self.commonest(1)[0][0] if self.labelled else self.quantiles([0.5])[0]

    def commonest(self, most: int) -> tuple[pd.Index, str]:
        """The commonest levels in their own order, and a note if there are more."""
        codes, seen = pd.factorize(self.values, sort=True)
        kept = np.sort(np.argsort(-np.bincount(codes, self.weights), kind="stable")[:most])
        note = f"the {most} commonest of {len(seen):,} levels" if most < len(seen) else ""
        return pd.Index(list(seen[kept])), note

    def few(self) -> tuple[Array, list[Any]]:
        """Each row's place among a few values: the levels, or the median of each third."""
        places, seen = pd.factorize(self.values, sort=True)
        if self.labelled or len(seen) <= len(canvas.PALETTE):
            return places, list(seen)
        third = parts(self.values, self.weights, 3)[0]
        middles = [quantiles(places[third == k], self.weights[third == k], 0.5) for k in set(third)]
        return third, list(seen[sorted(middles)])

    def grid(self, given: Any, points: int) -> tuple[pd.Index, str]:
        """The user's `values=`, or else the range or the levels, with a note on any left out."""
        if given is not None:
            if np.ndim(given) != 1 or not len(given):
                raise InputError(f"values= is a list of values of {self.values.name}.")
            chosen = pd.Series(list(given), name=self.values.name).drop_duplicates()
            return pd.Index(chosen if self.labelled else self._like(chosen).sort_values()), ""
        if self.labelled or self.values.nunique() <= 2:
            return self.commonest(canvas.MOST_LABELS)
        low, high = self.values.min(), self.values.max()
        if self.values.dtype.kind in "mM":
            spaced = pd.date_range if self.values.dtype.kind == "M" else pd.timedelta_range
            return spaced(low, high, periods=points), ""
        return pd.Index(np.linspace(low, high, points)), ""

    def _like(self, given: pd.Series) -> pd.Series:
        if self.values.dtype.kind not in "mM":
            return _ordered(given)
        try:
            if not pd.api.types.is_numeric_dtype(given):
                return given.astype(self.values.dtype)
        except (TypeError, ValueError):
            pass
        raise InputError(f"values= must be like those of {given.name}: {self.values.iloc[0]}.")


def is_measured(values: pd.Series) -> bool:
    """Whether a column holds numbers or times, and not labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return values.dtype.kind in "mM" or table.looks_numeric(values.to_numpy())


def _ordered(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "mM":
        return values
    numbers = table.as_numbers(values.to_numpy(), str(values.name), values.index)
    return pd.Series(numbers, values.index, name=values.name)
