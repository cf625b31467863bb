"""Choosing between models: K-fold cross-validation, and comparison of fits."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import one_of, seed_of, whole_number
from stanbdctm.arrays import Array, distinct_rows
from stanbdctm.checks import scores
from stanbdctm.checks.scores import SCORES, Elpd, sum_error
from stanbdctm.design.learn import learn_design
from stanbdctm.design.rows import frequencies, row_weights
from stanbdctm.design.survey import Survey
from stanbdctm.errors import InputError, SamplerWarning, warn
from stanbdctm.fit import Fit
from stanbdctm.model import Model
from stanbdctm.posterior.observations import Observations
from stanbdctm.records import Fitted, Prepared, record_of
from stanbdctm.sampling.run import sample

_FIT_OPTIONS = ("chains", "draws", "warmup", "engine", "method", "adapt_delta", "threads")
_WEIGHTS = "units in this fold"


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Held-out scores; larger is better.

    `pointwise` has each row's scores for one unit, and its `weight`. `folds` has each fold's
    sums and its sampler's health.
    """

    pointwise: pd.DataFrame
    folds: pd.DataFrame
    _rows: str = field(compare=False)
    _survey: Survey | None = field(default=None, compare=False)

    @property
    def scores(self) -> pd.Series:
        """The sum of each score over all units."""
        return self.folds[list(SCORES)].sum()

    @property
    def se(self) -> pd.Series:
        """The standard error of each sum, over the groups if whole groups were held out."""
        weights, rows = self.pointwise["weight"].to_numpy(), self.pointwise
        return pd.Series({s: sum_error(rows[s].to_numpy(), weights, self._survey) for s in SCORES})

    def __repr__(self) -> str:
        table = pd.DataFrame({"sum": self.scores, "se": self.se}).round(2).to_string()
        return f"{len(self.folds)}-fold cross-validation; larger is better\n{table}"


def cross_validate(
    model: Model,
    folds: int = 10,
    seed: int | None = None,
    *,
    by: Any = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Refit the model without each fold, and score that fold.

    Knots and scaling are learned from each training part alone. A factor level that occurs only
    in the held-out part gets its prior, and such a group gets a fresh effect.

    Args:
        model: The model and its rows.
        folds: How many folds.
        seed: Settles the folds and the draws.
        by: A column of the model, or a label for each row, to hold out whole groups. A
            survey's clusters are held out whole by default.
        executor: Any `concurrent.futures` executor, to run folds elsewhere. Results are the same.
        progress: Whether to show a progress bar on standard error.
        **options: For `Model.fit`, such as `draws` or `engine`.

    Examples:
        >>> from stanbdctm import load_dataset
        >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
        >>> list(cross_validate(model, 2, seed=1, engine="embedded", progress=False).scores.index)
        ['log', 'quadratic', 'spherical', 'ranked']
    """
    from tqdm import tqdm

    if not isinstance(model, Model):
        raise InputError("cross_validate takes a Model. A fit has its own as fit.model.")
    for name in options:
        one_of(name, _FIT_OPTIONS, "An option of cross_validate")
    whole, random = record_of(model), np.random.default_rng(seed_of(seed))
    frame, weights = whole.frame, frequencies(whole.design.spec, whole.frame) * (whole.weights > 0)
    each = whole.weights / np.maximum(weights, 1)  # One unit's weight: 1, but in a survey.
    survey = whole.survey if by is None else _groups(whole, by)
    grouped = survey and (by is not None or whole.design.spec.clusters is not None)
    groups = survey.cluster if survey and grouped else None
    held = scores.assign_folds(weights, whole_number(folds, "folds", 2), groups, random)
    seeds = random.integers(2**31, size=folds).tolist()
    jobs = [(whole, *fold, options | {"seed": s}) for fold, s in zip(held, seeds, strict=True)]
    done = executor.map(_run_fold, jobs) if executor else map(_run_fold, jobs)

    totals, reports = np.zeros((len(frame), len(SCORES))), []
    bar = tqdm(done, "Folds", folds, disable=not progress, ncols=80)
    for (rows, units), (of_units, report) in zip(held, bar, strict=True):
        # Pickling can change an array's layout, and with it the rounding of a sum.
        weighted = np.ascontiguousarray((units * each[rows])[:, None] * of_units)
        totals[rows] += weighted
        reports.append(dict(zip(SCORES, weighted.sum(axis=0), strict=True)) | report)
    table = pd.DataFrame(reports, pd.RangeIndex(1, folds + 1, name="fold"))
    if len(troubled := table["problem"].dropna()):
        warn(f"In {len(troubled)} of {folds} folds: {troubled.iloc[0]}", SamplerWarning)
    used = weights > 0
    pointwise = pd.DataFrame(totals[used] / whole.weights[used, None], frame.index[used], SCORES)
    rows_seen = Observations.read(whole.design, frame).fingerprint()
    return CrossValidation(pointwise.assign(weight=whole.weights[used]), table, rows_seen, survey)


def _groups(model: Prepared, by: Any) -> Survey:
    """The groups that `by=` makes of the rows that have weight."""
    groups = Survey.of_groups(scores.fold_labels(model.frame, by)[model.weights > 0])
    if model.survey and model.design.spec.clusters is not None:
        pieces = len(distinct_rows(groups.cluster, model.survey.cluster)[0])
        if pieces > len(model.survey.stratum):
            raise InputError(
                "by= splits some of the survey's clusters, so the scores would be too hopeful. "
                "Leave it out to hold out whole clusters, or give groups that hold them whole. "
                "To split them all the same, build the model without clusters=."
            )
    return groups


def without(model: Prepared, rows: Array, units: Array) -> Prepared:
    """The model learned afresh, without so many units of each of these rows."""
    weights = frequencies(model.design.spec, model.frame) * (model.weights > 0)
    training = weights.copy()
    training[rows] -= units
    whole = model.design
    spec = replace(whole.spec, levels=whole.response.levels, weights=_WEIGHTS)
    frame = model.frame.assign(**{_WEIGHTS: training})[weights > 0]
    design = learn_design(spec, frame, row_weights(spec, frame), True, correlate=whole.correlates)
    return Prepared(design, frame)


def _run_fold(job: tuple[Prepared, Array, Array, dict[str, Any]]) -> tuple[Array, dict[str, Any]]:
    """The scores of one unit of each held-out row, and the sampler's health."""
    model, rows, units, options = job
    training, frame = without(model, rows, units), model.frame.iloc[rows]
    fit = Fitted.of(training, *sample(training.problem, **options))
    held_out = Observations.read(training.design, frame, "fresh", fit.run.seed, quiet=True)
    report = {
        "units": int(units.sum()),
        "divergences": fit.run.divergences,
        "r_hat": fit.summary()["r_hat"].max(),
        "problem": fit.problems[0] if fit.problems else None,
    }
    return scores.unit_scores(fit.posterior, held_out).to_numpy(), report


def compare(fits: Mapping[str, Fit | Elpd | CrossValidation], method: str = "loo") -> pd.DataFrame:
    """Rank fits of the same rows by expected log predictive density, best first.

    `method` is "loo" or "waic". Results of `loo`, `waic` or `cross_validate` can stand in for
    the fits. `elpd_diff` is the difference from the best, and `se_diff` its standard error.

    Examples:
        >>> from stanbdctm import load_dataset
        >>> votes, formulas = load_dataset("anes96"), ["party ~ age", "party ~ ideology"]
        >>> models = {formula: Model(formula, votes, family="ordinal") for formula in formulas}
        >>> fits = {f: m.fit(1, engine="embedded", progress=False) for f, m in models.items()}
        >>> compare(fits).index[0]
        'party ~ ideology'
    """
    one_of(method, ("loo", "waic"), "method")
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare takes a dict of two or more fits, as {"a": fit_a, "b": fit_b}.')
    estimates = {name: _estimate(name, fit, method) for name, fit in fits.items()}
    if method != "loo" and all(estimate.method != method for estimate in estimates.values()):
        raise InputError(f'method="{method}" is for fits, and these are estimates. Leave it out.')
    return scores.compare_elpd(estimates)


def _estimate(name: str, result: object, method: str) -> Elpd:
    if isinstance(result, Fit):
        return record_of(result).elpd(method)
    if isinstance(result, CrossValidation):
        pointwise = result.pointwise[["log", "weight"]].rename(columns={"log": "elpd"})
        method = f"{len(result.folds)}-fold cross-validation"
        return Elpd(method, pointwise.assign(p=np.nan), None, result._rows, result._survey)
    if not isinstance(result, Elpd):
        raise InputError(f"{name!r} is a {type(result).__name__}, not a fit. Call .fit() first.")
    return result
