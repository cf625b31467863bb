"""Every estimate, draw by draw, against sums over the outcomes of the plain model."""

from functools import partial

import numpy as np
import pytest
from scipy.special import expit

from stanbdctm import Fit
from stanbdctm.design.rows import row_weights
from stanbdctm.records import record_of
from tests.posterior.brute_force import masses, papers, small_fit
from tests.stan.cases import CASES, ON_THE_MEAN

QUICK = ("offset and weights", "ordinal smooth cs")
EVERY = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
pytestmark = pytest.mark.filterwarnings("ignore:The model misses", "ignore:.*a floor holds it open")


class Plain:
    """Two draws of a case, and what the plain model gives for some rows."""

    def __init__(self, name):
        full = small_fit(name)
        record = record_of(full)
        self.fit = Fit(full.model, record.thinned(2).draws, record.run)
        self.design, self.data = record.design, full.model.data
        self.levels, self.columns = (
            self.design.response.levels,
            self.design.spec.covariate_columns(),
        )
        self.cut = int(np.median(self.design.response.ranges(self.data)[0]))
        self.cut = min(self.cut, len(self.levels) - 2) if self.levels else self.cut
        self.at = self.levels[self.cut] if self.levels else self.cut
        self.asked = {"probability": self.at, "exceedance": self.at}
        # A count of a million puts a sum over all the outcomes out of reach.
        self.summable = record.model.problem.rows.largest < 10_000
        if self.summable:
            self.asked |= {"mean": None, "sd": None, "quantile": 0.8}
        if self.design.zeros:
            self.asked |= {"conditional_mean": None}
        if self.design.spec.inflation:
            self.asked |= {"at_risk": None}

    def quantities(self, row):
        if not self.summable:
            ends = np.arange(self.cut + 1)
            above = np.array([[1, *paper.survival(row, ends)] for paper in papers(self.fit)])
            return {"probability": above[:, -2] - above[:, -1], "exceedance": above[:, -1]}
        pmf = masses(self.fit, row)
        y = np.array(self.levels or range(pmf.shape[1]))
        chance = 1 - pmf[:, 0]
        if self.design.spec.inflation:
            chance = expit([paper.log_odds("inflation", row) for paper in papers(self.fit)])
        return {
            "at_risk": chance,
            "conditional_mean": pmf @ y / chance,
            "probability": pmf[:, self.cut],
            "exceedance": pmf[:, self.cut + 1 :].sum(axis=1),
            "mean": pmf @ y,
            "sd": np.sqrt(np.sum(pmf * (y - (pmf @ y)[:, None]) ** 2, axis=1)),
            "quantile": y[np.argmax(pmf.cumsum(axis=1) >= 0.8, axis=1)],
        }

    def by_row(self, rows):
        each = [self.quantities(row) for row in rows.to_dict("records")]
        return {of: np.array([own[of] for own in each]) for of in self.asked}

    def by_half(self, values, rows):
        weights = row_weights(self.design.spec, rows)
        halves = [(rows["half"] == half).to_numpy() for half in ("a", "b")]
        return np.array([np.average(values[own], 0, weights[own]) for own in halves])


def agree(found, expected, rtol=1e-4, atol=1e-8):
    np.testing.assert_allclose(found.T, expected, rtol=rtol, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_rows_averages_and_contrasts(name):
    plain = Plain(name)
    # A shift found from a mean is numerical, with the bound that the density's test gives it.
    check = partial(agree, rtol=1e-3) if name in ON_THE_MEAN else agree
    fit, rows = plain.fit, plain.data[:3].assign(half=list("bab"))
    free = [column for column in plain.columns if column not in plain.design.group_columns]
    setting = {column: plain.data[column][7] for column in free[:2]}
    as_seen, as_set = plain.by_row(rows), plain.by_row(rows.assign(**setting))
    # Rows with their response would be a survey's sample, whose weights vary from draw to draw.
    new = rows.drop(columns=list(plain.design.response.columns))
    options = {"by": "half", "new": new, "summary": False, "correct": False}
    for of, at in plain.asked.items():
        before, after = plain.by_half(as_seen[of], rows), plain.by_half(as_set[of], rows)
        check(fit.predict(rows).estimate(of, at, summary=False), as_seen[of])
        check(fit.average(None, of, at, **options), before)
        check(fit.average(setting, of, at, **options), after)
        found = fit.contrast({}, setting, of, at, **options)
        check(found, [*before, *after, *(after - before)], atol=1e-5 * abs(before).max())
        if setting and of == "exceedance":
            column, values = free[-1], plain.data[free[-1]].drop_duplicates()[:2]
            sides = [plain.by_row(rows.assign(**{column: value}))[of] for value in values]
            first, second = (plain.by_half(side, rows) for side in sides)
            found = fit.pairs({column: list(values)}, of, at, **options)
            check(found, second - first, atol=1e-5 * abs(first).max())
        if of == "mean":
            check(fit.contrast({}, setting, "mean_ratio", **options)["ratio"], after / before)
    every = fit.predict(rows[:1]).estimate("probability", summary=False) if plain.summable else None
    if every is not None:
        pmf = masses(fit, rows.to_dict("records")[0])
        check(every, pmf.T[: every.shape[1]], atol=1e-10)
        if plain.levels:
            every = fit.average(of="exceedance", new=rows[:1], summary=False)
            assert tuple(every.columns) == plain.levels[:-1]
            check(every, 1 - pmf.cumsum(axis=1).T[:-1], atol=1e-10)


@pytest.mark.parametrize("name", EVERY)
def test_slopes_inside_and_at_both_ends_of_the_range(name):
    plain = Plain(name)
    for column in [column for column in plain.columns if plain.data[column].dtype == float]:
        x = plain.data[column]
        rows = plain.data.loc[[x.idxmin(), x.idxmax(), 2]].assign(half=list("bab"))
        low, high = (np.clip(rows[column] + step, x.min(), x.max()) for step in (-1e-5, 1e-5))
        lower, higher = (plain.by_row(rows.assign(**{column: end})) for end in (low, high))
        new = rows.drop(columns=list(plain.design.response.columns))
        for of in [of for of in plain.asked if of != "quantile"]:
            each = (higher[of] - lower[of]) / (high - low).to_numpy()[:, None]
            found = plain.fit.slope(column, of, plain.asked[of], by="half", new=new, summary=False)
            agree(found, plain.by_half(each, rows), rtol=2e-3, atol=2e-3 * abs(each).max() + 1e-7)
