"""Rows set against a fit: for any part of them, the observed and the expected average."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array, summing
from stanbdctm.caching import cached_property
from stanbdctm.checks.expectations import Expectation, Expectations
from stanbdctm.checks.observations import Observations
from stanbdctm.design import grouping
from stanbdctm.design.design import Design
from stanbdctm.design.survey import Survey
from stanbdctm.design.weights import frequencies, row_weights
from stanbdctm.errors import InputError
from stanbdctm.posterior.draws import Posterior
from stanbdctm.tables import dates, intake, table
from stanbdctm.terms.covariates import Numeric

MOST_ROWS = 20_000
_DRAWS = 24

_LEAST_OF_MODEL = 0.4
"""A sum's variance is what its rows show, but at least this share of what the model says.

A few skewed counts understate it. A model that misses the means often overstates it.
"""


@dataclass(frozen=True)
class Averages:
    """For each part of the rows: a quantity's observed and expected average, and their distance.

    `sd` is that of the observed average under the model, and `weight` the part's size.
    """

    observed: Array
    expected: Array
    z: Array
    sd: Array
    weight: Array


@dataclass(frozen=True)
class Evidence:
    """The `rows` that have weight, which `kept` marks in the `whole` table.

    Rows that the fit has not seen also differ from it by its own error, so their variances are
    multiplied by `widening`. `note` says so if the rows are a sample.
    """

    posterior: Posterior
    unthinned: Posterior
    rows: Observations
    whole: pd.DataFrame
    kept: Array
    training: bool = True
    widening: float = 1.0
    note: str = ""

    @classmethod
    def of(cls, posterior: Posterior, data: Any, rows: Observations, **more: Any) -> "Evidence":
        """`rows` were read from `data`."""
        whole = table.as_frame(data)
        kept = row_weights(posterior.design.spec, whole) > 0
        return cls(posterior.thinned(_DRAWS), posterior, rows, whole, kept, **more)

    @classmethod
    def of_training(cls, posterior: Posterior, frame: pd.DataFrame) -> "Evidence":
        """The training rows, or a random `MOST_ROWS` of their units."""
        spec, note = posterior.design.spec, ""
        if len(frame) > MOST_ROWS * 5 // 4:
            units = frequencies(spec, frame)
            drawn = np.random.default_rng(0).binomial(units, min(1, MOST_ROWS / units.sum()))
            frame = (frame.assign(**{spec.weights: drawn}) if spec.weights else frame)[drawn > 0]
            note = f"Numbers are for a random {drawn.sum():,} of {units.sum():,} observations."
        rows = Observations.read(posterior.design, frame, quiet=True)
        return cls.of(posterior, frame, rows, note=note)

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.posterior.design

    @cached_property
    def expectations(self) -> Expectations:
        """What the model expects of each row."""
        with np.errstate(all="ignore"):
            return Expectations.of(self.posterior, self.rows)

    @cached_property
    def _survey(self) -> Survey:
        return Survey.of(self.design.spec, self.whole[self.kept])

    @cached_property
    def _log_likelihood(self) -> Array:
        """Each row's weighted log likelihood: rows by draws."""
        rows, number = self.rows.collapsed()
        log = np.vstack([block for _, block in rows.log_likelihood(self.posterior)])
        log = np.maximum(log, -1e4)
        log -= log.mean(axis=1, keepdims=True)
        return np.asarray(self.rows.weights[:, None] * log[number], dtype=np.float32)

    def variance_of_misses(self, residuals: Array, fitted: Array) -> Array:
        """The sampling variance of sums of a_i (y_i - m_i), by the infinitesimal jackknife.

        `residuals` are those terms, as rows by sums. `fitted` are the sums of a_i m_i, by draw. A
        row's influence is its term, less the part that the fit absorbed, which is the posterior
        covariance of its log likelihood with the fitted sum (Giordano and Broderick, arXiv
        2305.06466). Each half of the draws estimates that, so their noise is not squared.
        """
        influences, log = [], self._log_likelihood
        for half in np.array_split(np.arange(self.posterior.size), 2):
            centred = fitted[:, half] - fitted[:, half].mean(axis=1, keepdims=True)
            absorbed = log[:, half] @ centred.T.astype(np.float32) / (len(half) - 1)
            influences.append(self._survey.deviations(residuals - absorbed))
        parameters = np.sum(log.var(axis=1) / self.rows.weights)
        noise = fitted.var(axis=1) * (1 + 2 * np.sqrt(parameters)) / self.posterior.size
        return np.asarray(np.maximum(np.sum(np.multiply(*influences), axis=0), 0) + noise)

    def _unabsorbed(self, quantity: Expectation, by_draw: Array, part: Array) -> Array:
        """That variance for each part's total, a few parts at a time."""
        weights, numbers = self.rows.weights, np.arange(part.max() + 1)
        misses = (weights * (quantity.observed - quantity.expected))[:, None]
        fitted = summing(part) @ (weights[:, None] * by_draw)
        return np.concatenate(
            [
                self.variance_of_misses(misses * (part[:, None] == few), fitted[few])
                for few in np.array_split(numbers, 1 + len(numbers) // 50)
            ]
        )

    def column(self, key: Any, argument: str, finite: bool = True) -> pd.Series:
        """The clean values of a column that the user gave as this argument.

        A covariate need not be `finite`, since a formula may cap it.
        """
        found = grouping.column(key, argument, self.whole, self.kept, self.training)
        name, codes = str(found.name), self.design.spec.missing_values
        clean = intake.new_rows(found.to_frame(name), [name], codes)[name]
        if finite and clean.dtype.kind == "f" and not np.isfinite(clean).all():
            where = table.rows(clean.index, ~np.isfinite(clean.to_numpy()))
            raise InputError(f"{name!r} is infinite in {where}. Correct or remove those rows.")
        return _as_the_model_reads(clean, self.design)

    def columns(self, keys: Any, argument: str) -> list[pd.Series]:
        """The same for one column, a list of them, or None."""
        return [self.column(key, argument) for key in grouping.listed(keys)]

    def averages(self, quantity: Expectation, part: Array) -> Averages:
        """Compare the quantity within each part. Parts are numbered from 0, and none is empty."""
        weights, survey = self.rows.weights, self._survey
        total = np.bincount(part, weights)
        observed, expected = (
            np.bincount(part, weights * values) / total
            for values in (quantity.observed, quantity.expected)
        )
        misses, chance = quantity.observed - quantity.expected, quantity.expected
        variance = chance * (1 - chance) if quantity.variance is None else quantity.variance
        by_model = np.bincount(part, weights**2 / self.rows.units * variance)
        by_rows = survey.squares(weights * misses, part)
        with np.errstate(all="ignore"):
            if quantity.variance is None:
                # The rows of an event only say how much weights and clusters add to its variance.
                design_effect = by_rows / np.bincount(part, weights * misses**2)
                squares = np.fmax(by_model, design_effect * np.bincount(part, weights * variance))
            else:
                squares = np.maximum(by_rows, _LEAST_OF_MODEL * by_model)
            if (
                quantity.by_draw is not None
                and self.widening == 1
                and self.posterior.size >= _DRAWS
            ):
                # Few draws estimate the absorbed part roughly, so it never adds to the variance.
                squares -= np.fmax(by_rows - self._unabsorbed(quantity, quantity.by_draw, part), 0)
            error = np.sqrt(self.widening * squares) / total
            z = (observed - expected) / error
            if quantity.variance is None:
                z = _deviance_residual(observed, expected, error, total)
        sd = np.sqrt(self.widening * by_model) / total
        return Averages(observed, expected, np.where(observed == expected, 0, z), sd, total)


def _as_the_model_reads(values: pd.Series, design: Design) -> pd.Series:
    """Text that a term takes for numbers or dates, as those."""
    numeric = (c for term in design.terms for c in term.covariates if isinstance(c, Numeric))
    if values.dtype.kind != "O" or not any(values.name in c.expression.columns for c in numeric):
        return values
    try:
        numbers = table.as_numbers(values.array, str(values.name), values.index)
    except InputError:
        return values
    are_dates = dates.kind_of(values.to_numpy()) == dates.DATE
    return pd.Series(
        dates.as_dates(numbers) if are_dates else numbers, values.index, name=values.name
    )


def _deviance_residual(observed: Array, expected: Array, error: Array, total: Array) -> Array:
    """The z of a share. Unlike the difference over its error, it holds for rare events too."""
    expected, observed = np.clip(expected, 1e-9, 1 - 1e-9), np.clip(observed, 0, 1)
    each = special.rel_entr(observed, expected) + special.rel_entr(1 - observed, 1 - expected)
    trials = np.minimum(expected * (1 - expected) / error**2, 100 * total)
    return np.asarray(np.sign(observed - expected) * np.sqrt(2 * trials * np.maximum(each, 0)))
