"""What an estimate is of: the `Quantity` that `of=` names, and the `Population` of rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arguments import Limit
from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.design.rows import (
    as_list,
    checked_weights,
    for_each_row,
    frequencies,
    group_numbers,
    named_column,
    stated_weights,
)
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError, suggest
from stanbdctm.records import Fitted, Prepared
from stanbdctm.terms.context import Factor

SETTINGS = Limit("combinations of settings", 100_000)

_REPLICATES, _REPLICATE_CELLS = (30, 1000), 10_000_000
"""The fewest and the most replicates of a survey, and those times rows."""


@dataclass(frozen=True)
class Scale:
    """A ratio is the exponential of a difference on this scale. `slope` is its derivative."""

    of: Callable[[Array], Array]
    slope: Callable[[Array], Array] | None = None


_LOG = Scale(np.log, np.reciprocal)
_LOG_ODDS = Scale(special.logit, lambda p: 1 / (p * (1 - p)))
_LINK = Scale(np.asarray)


@dataclass(frozen=True)
class Quantity:
    """The weighted sum of `measure` over the rows, divided by their weight, exposure or nothing.

    A quantity with a `ratio` compares two settings. So does one that `ranks`, from two whole
    distributions. `words` name it on an axis, for the response {y} and the outcome or level {at}.
    """

    measure: str
    words: str
    per: Literal["unit", "exposure", None] = "unit"
    ratio: Scale | None = None
    ranks: bool = False

    @property
    def compares(self) -> bool:
        """Whether it exists only between two settings."""
        return self.ratio is not None or self.ranks

    @property
    def shows_sides(self) -> bool:
        """Whether a contrast also gives the value under each setting."""
        return not self.compares or self.ratio is _LOG

    @property
    def no_change(self) -> float:
        """What comparing two equal settings gives."""
        return 0.5 if self.ranks else 0.0 if self.ratio is None else 1.0

    @property
    def sign(self) -> str:
        """What stands between two settings in the name of their comparison."""
        return " vs " if self.ranks else " - " if self.ratio is None else " / "

    def compared(self, before: Array, after: Array) -> Array:
        """Both are groups by outcomes by draws."""
        if self.ranks:
            return _win_probability(before, after)
        if self.ratio is None:
            return np.asarray(after - before)
        return np.asarray(np.exp(self.ratio.of(after) - self.ratio.of(before)))


def _win_probability(before: Array, after: Array) -> Array:
    """P(after > before) + P(tie) / 2, from P(Y > y) at rising outcomes.

    Each step of `after` wins against what `before` has below it, and against half of that step.
    """
    before, after = (
        np.pad(side, [(0, 0), (1, 1), (0, 0)], constant_values=[(0, 0), (1, 0), (0, 0)])
        for side in (before, after)
    )
    beaten = 1 - (before[:, 1:] + before[:, :-1]) / 2
    return np.asarray(np.sum(-np.diff(after, axis=1) * beaten, axis=1, keepdims=True))


QUANTITIES = {
    "mean": Quantity("mean", "mean of {y}"),
    "sd": Quantity("sd", "standard deviation of {y}"),
    "quantile": Quantity("quantile", "{at} quantile of {y}"),
    "probability": Quantity("probability", "P({y} = {at})"),
    "exceedance": Quantity("exceedance", "P({y} > {at})"),
    "at_risk": Quantity("at_risk", "probability of being at risk"),
    "conditional_mean": Quantity("conditional_mean", "conditional mean of {y}"),
    "rate": Quantity("mean", "rate of {y}", per="exposure"),
    "total": Quantity("mean", "total of {y}", per=None),
    "mean_ratio": Quantity("positive mean", "ratio of means of {y}", ratio=_LOG),
    "probability_ratio": Quantity("probability", "ratio of P({y} = {at})", ratio=_LOG),
    "exceedance_ratio": Quantity("exceedance", "ratio of P({y} > {at})", ratio=_LOG),
    "odds_ratio": Quantity("log odds", "odds ratio of {y} > {at}", ratio=_LINK),
    "hazard_ratio": Quantity("log hazard", "hazard ratio", ratio=_LINK),
    "marginal_odds_ratio": Quantity(
        "exceedance", "marginal odds ratio of {y} > {at}", ratio=_LOG_ODDS
    ),
    "win_probability": Quantity("survival", "win probability", ranks=True),
}


@dataclass(frozen=True)
class Population:
    """The rows of a table that have weight, and the `group` of each.

    `index` is that of the whole table, and `kept` marks these rows in it. `weights` are rows by
    replicates. There is one replicate, unless the rows are a survey's own: then the draws take
    them in turn, and so carry the error of having sampled these covariates. `outside` names a
    column of `by` that the model lacks, if the rows have their response.
    """

    frame: pd.DataFrame
    index: pd.Index
    kept: Array
    weights: Array
    units: Array
    group: Array
    labels: pd.Index | None
    settable: list[str]
    outside: str | None

    @classmethod
    def of(cls, fit: Fitted, new: Any, by: Any, weights: Any) -> "Population":
        """The user's `new` rows, by default the training rows, split `by` some columns."""
        spec, frame = fit.design.spec, fit.model.frame if new is None else table.as_frame(new)
        if not len(frame):
            raise InputError("The table has no rows.")
        if weights is None:
            row_weights = stated_weights(spec, frame)
        else:
            row_weights = _given_weights(weights, frame, new is None)
        kept = row_weights > 0
        if not kept.any():
            raise InputError("Every row has a weight of zero, so there is nothing to average.")
        keys = [named_column(key, "by", frame, kept, new is None) for key in as_list(by)]
        group, labels = group_numbers(keys, kept.sum())
        survey, sampled = None, stated_weights(spec, frame) > 0
        if new is not None:
            survey = Survey.of_new(spec, frame, fit.model.frame)
        elif spec.survey_columns():
            survey = Survey.of(spec, frame[sampled])
        factors = np.ones((len(frame), 1))
        if survey:
            of_sample = replicate_factors(fit, survey)
            factors = np.ones((len(frame), of_sample.shape[1]))
            factors[sampled] = of_sample
        settable, names = spec.covariate_columns(), set(map(str, frame.columns))
        outside = [repr(key.name) for key in keys if key.name not in settable]
        return cls(
            frame if kept.all() else frame[kept],
            frame.index,
            kept,
            (row_weights[:, None] * factors)[kept],
            (frequencies(spec, frame) if weights is None else np.ones(len(frame), int))[kept],
            group,
            labels,
            settable,
            outside[0] if outside and {*fit.design.response.columns} <= names else None,
        )

    def bootstrapped(self, fit: Fitted) -> "Population":
        """With replicate weights: a survey's own, or else those of independent units."""
        if self.weights.shape[1] > 1:
            return self
        rows = np.arange(len(self.frame))
        factors = replicate_factors(fit, Survey(rows, np.zeros_like(rows), self.units))
        return replace(self, weights=self.weights * factors)

    @property
    def groups(self) -> int:
        """How many averages there are."""
        return 1 if self.labels is None else len(self.labels)

    def check_used(self, name: Any) -> None:
        """Refuse a column that no prediction depends on."""
        if not isinstance(name, str) or name not in self.settable:
            raise InputError(f"The model does not use {name!r}.{suggest(name, self.settable)}")

    def rows(self, setting: Mapping[str, Any]) -> pd.DataFrame:
        """The rows, with some columns set to one value or to one for each row."""
        if not isinstance(setting, Mapping):
            raise InputError('A setting is a dict from columns to values, such as {"x": 1}.')
        changed = self.frame.copy(deep=False)
        for name, value in setting.items():
            self.check_used(name)
            if pd.api.types.is_list_like(value):
                value = for_each_row(value, name, self.index, self.kept)
            changed[name] = value
        return changed

    def repeated(self, settings: list[dict[str, Any]]) -> "Population":
        """The rows under each setting in turn, with groups of their own for each.

        The settings give one value each to the same columns.
        """
        turn, row = np.divmod(np.arange(len(settings) * len(self.frame)), len(self.frame))
        frame = self.frame.iloc[row].copy(deep=False)
        for name in settings[0]:
            self.check_used(name)
            frame[name] = pd.Series([setting[name] for setting in settings]).array[turn]
        group = turn * self.groups + self.group[row]
        labels = pd.RangeIndex(len(settings) * self.groups)
        return replace(self, frame=frame, weights=self.weights[row], group=group, labels=labels)


def _given_weights(weights: Any, frame: pd.DataFrame, training: bool) -> Array:
    """The user's `weights=`: a column's name, or a number for each row."""
    key = np.asarray(weights) if isinstance(weights, list | tuple) else weights
    column = named_column(key, "weights", frame, np.full(len(frame), True), training)
    return checked_weights(column.to_frame(str(column.name)), "weights", str(column.name))


def replicate_factors(fit: Fitted, survey: Survey) -> Array:
    """Factors for the weights of a sample's rows. They are the same in every answer of a fit."""
    count = int(np.clip(_REPLICATE_CELLS // len(survey.cluster), *_REPLICATES))
    return survey.replicates(count, np.random.default_rng([fit.run.seed, 4]))


def seen_levels(model: Prepared, name: str) -> pd.Series:
    """A column's distinct values, sorted, or in the order that `C(name, levels=...)` states."""
    seen = model.frame[name][model.weights > 0].drop_duplicates().sort_values()
    for covariate in (covariate for term in model.design.terms for covariate in term.covariates):
        if isinstance(covariate, Factor) and covariate.expression.columns == [name]:
            places = table.codes_of(seen.array, covariate.levels)
            return seen.iloc[np.argsort(places)] if places.min() >= 0 else seen
    return seen


def combinations(settings: Any) -> tuple[list[dict[str, Any]], pd.Index | None]:
    """Each setting that a dict of lists or the rows of a table stand for, and their labels."""
    if settings is None or isinstance(settings, Mapping) and not settings:
        return [{}], None
    if isinstance(settings, Mapping):
        listed = pd.api.types.is_list_like
        values = [list(given) if listed(given) else [given] for given in settings.values()]
        if any(listed(value) for given in values for value in given):
            raise InputError("Each column of the settings takes one value, or a list of some.")
        values = [list(dict.fromkeys(given)) for given in values]
        SETTINGS.check(prod(map(len, values)), "average()")
        names, rows = list(settings), list(product(*values))
    elif isinstance(settings, pd.DataFrame):
        names, rows = list(settings.columns), list(settings.itertuples(index=False, name=None))
    else:
        raise InputError(
            'The settings are a dict from columns to values, such as {"arm": ["a", "b"]}, or a '
            f"pandas table with a row for each setting, not {type(settings).__name__}."
        )
    if not rows:
        raise InputError("The settings list no value.")
    labels = pd.DataFrame(rows, columns=names).set_index(names).index
    return [dict(zip(names, row, strict=True)) for row in rows], labels
