"""The covariate values, rows and draws that a figure is computed from, at a bounded cost."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.residuals import quantiles, subgroups
from stanbdctm.data import dates, table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import row_weights
from stanbdctm.errors import InputError, suggest
from stanbdctm.estimates.population import seen_levels
from stanbdctm.plots import canvas
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.measures import Summation, mean_of
from stanbdctm.posterior.observations import Observations
from stanbdctm.records import Fitted, Prepared
from stanbdctm.terms.context import Numeric

MOST_ROWS, _LEAST_DRAWS = 50_000, 20
CHECK_CELLS, EFFECT_CELLS = 2_000_000, 5_000_000
"""Rows, or points of a grid, times draws."""

_FOR_SUMS = {"rate": 2500, "total": 2**62}


@dataclass(frozen=True)
class Column:
    """A training column, in the rows of positive weight, for a figure to move along or hold still.

    A `labelled` column has no values between those seen.
    """

    values: pd.Series
    weights: Array
    labelled: bool

    @classmethod
    def of(cls, model: Prepared, name: str) -> "Column":
        """A column that the model uses."""
        design, columns = model.design, model.design.spec.covariate_columns()
        if not isinstance(name, str) or name not in columns:
            raise InputError(f"The model has no covariate {name!r}.{suggest(name, columns)}")
        covariates = [covariate for term in design.terms for covariate in term.covariates]
        expressions = [covariate.expression for covariate in covariates]
        coded = any(e.source.startswith("C(") and name in e.columns for e in expressions)
        numeric = any(isinstance(c, Numeric) and c.expression.columns == [name] for c in covariates)
        kept = model.weights > 0
        values = model.frame[name][kept]
        if numeric and values.dtype.kind == "O" and dates.kind_of(values.to_numpy()) == dates.DATE:
            days = dates.days(values.to_numpy(), dates.DATE)
            values = pd.Series(dates.as_dates(days), values.index, name=name)
        labelled = coded or name in design.group_columns or not _is_measured(values)
        if labelled:
            values = values.astype("category").cat.set_categories(list(seen_levels(model, name)))
        return cls(values if labelled else _numbers_or_times(values), model.weights[kept], labelled)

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
        third = subgroups(self.values, self.weights, 3)[0]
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
            return _numbers_or_times(given)
        try:
            if not pd.api.types.is_numeric_dtype(given):
                return given.astype(self.values.dtype)
        except (TypeError, ValueError):
            pass
        raise InputError(f"values= must be like those of {given.name}: {self.values.iloc[0]}.")


def _is_measured(values: pd.Series) -> bool:
    """Whether a column holds numbers or times, and not labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return values.dtype.kind in "mM" or table.looks_numeric(values.to_numpy())


def _numbers_or_times(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "mM":
        return values
    numbers = table.as_numbers(values.to_numpy(), str(values.name), values.index)
    return pd.Series(numbers, values.index, name=values.name)


def sampled(rows: Observations, seed: int) -> tuple[Observations, str]:
    """A random sample of the units if there are too many, and a note that says so."""
    ends = np.cumsum(rows.units)
    if ends[-1] <= MOST_ROWS:
        return rows, ""
    units = np.random.default_rng([seed, 1]).choice(ends[-1], MOST_ROWS, replace=False)
    kept, counts = np.unique(np.searchsorted(ends, units, side="right"), return_counts=True)
    weights = rows.weights[kept] / rows.units[kept] * counts
    sample = replace(rows.only(kept), weights=weights, units=counts)
    return sample, f"a random {MOST_ROWS:,} of {ends[-1]:,} observations"


def for_means(fit: Fitted, draws: int) -> int:
    """Fewer draws than these, but at least 100, where a mean is a sum over many outcomes."""
    posterior, row = fit.posterior, fit.model.frame[fit.model.weights > 0][:1]
    [(_, block)] = posterior.thinned(4).blocks(fit.design.read(row, quiet=True)[1], 1)
    if block.known_mean() is not None:
        return draws
    return min(draws, max(100, draws * 200 // max(1, len(Summation.of(posterior).outcomes))))


def representative_count(design: Design, most: int, of: str) -> int:
    """How many rows are to represent all. Group effects average out only over many groups.

    A rate needs many for its total exposure, and no sample can represent a total.
    """
    return _FOR_SUMS.get(of, most * (5 if design.group_columns else 1))


def representative_rows(
    fit: Fitted,
    frame: pd.DataFrame,
    weights: Array,
    most: int,
    subgroup: Array | None = None,
    new_groups: str = "error",
    groups: str = "own",
) -> tuple[pd.DataFrame, Array]:
    """About `most` rows whose averages in each `subgroup` are nearly all rows', and their places.

    Up to twice as many are all kept. More are sorted by their predicted mean and cut into slices
    of equal weight. Each slice gives the row nearest to its own average, which is far closer than
    a random sample would be.
    """
    if len(frame) <= 2 * most:
        return frame, np.arange(len(frame))
    design, posterior = fit.design, fit.posterior.thinned(max(4, min(100, 100_000 // len(frame))))
    subgroup = np.zeros(len(frame), dtype=int) if subgroup is None else subgroup
    frame = frame[[name for name in frame if str(name) in design.spec.covariate_columns()]]
    # A column of weights that is also a covariate stays, and will weigh the chosen rows itself.
    weights = weights / row_weights(design.spec, frame)
    summation, kept = Summation.of(posterior), []
    numbers = np.unique(subgroup)
    for number in numbers:
        rows = np.flatnonzero(subgroup == number)
        if len(rows) > MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
        inputs = design.read(frame.iloc[rows], new_groups, quiet=True, groups=groups)[1]
        blocks = posterior.blocks(inputs, len(rows))
        means = np.concatenate([mean_of(block, summation).mean(axis=1) for _, block in blocks])
        kept.append(
            rows[_of_each_slice(means, weights[rows], max(most // len(numbers), most // 4))]
        )
    places = np.concatenate(kept)
    return frame.iloc[places].reset_index(drop=True), places


def representative_training_rows(
    fit: Fitted, most: int, setting: dict[str, Any]
) -> pd.DataFrame | None:
    """`new=` for an average of the training rows near this setting, or None if all will do."""
    kept = fit.model.weights > 0
    frame = fit.model.frame[kept].assign(**setting)
    rows = representative_rows(fit, frame, fit.model.weights[kept], most)[0]
    return rows if len(rows) < len(frame) else None


def _of_each_slice(values: Array, weights: Array, slices: int) -> Array:
    """For each slice of equal weight, the position of the value nearest to the slice's mean."""
    order = np.argsort(values, kind="stable")
    values, share = values[order], weights[order] / weights.sum()
    edges = np.linspace(0, 1, slices + 1)
    sums = np.interp(edges, np.append(0, share.cumsum()), np.append(0, (share * values).cumsum()))
    targets, between = np.diff(sums) * slices, (values[1:] + values[:-1]) / 2
    chosen, owed = np.searchsorted(share.cumsum(), (edges[1:] + edges[:-1]) / 2), 0.0
    # Values are sparse in the tails, so what a slice misses there is made up nearer the middle.
    for i in np.argsort(-np.abs(np.arange(slices) - slices / 2), kind="stable"):
        nearest = np.searchsorted(between, targets[i] + owed)
        # Where rows tie, the slice's own middle keeps the choice spread over them.
        if not np.isclose(values[nearest], values[chosen[i]]):
            chosen[i] = nearest
        owed += targets[i] - values[chosen[i]]
    return order[chosen]


def thinned(posterior: Posterior, most: int) -> tuple[Posterior, str]:
    """At most so many draws, and a note if that is fewer than all."""
    if posterior.size <= most:
        return posterior, ""
    return posterior.thinned(most), f"{most:,} of {posterior.size:,} draws"


def thinned_for_check(posterior: Posterior, rows: int) -> tuple[Posterior, str]:
    """The same for a check of so many rows. With `cs()`, each has gaps of its own."""
    cost = 1 + posterior.design.gaps_by_row // 8
    return thinned(posterior, max(_LEAST_DRAWS, CHECK_CELLS // (rows * cost)))
