"""The check for rows that depend on each other within a panel's units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stanbdctm import BdctmWarning, InputError, Model, cross_validate
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("ignore:The model misses")


def states(drift):
    """Half of 40 states pass a law at year 5, from when each also differs by `drift`."""
    random = np.random.default_rng(1)
    state, year = np.divmod(np.arange(400), 10)
    level = random.normal(0, 0.3, 40)[state] + random.normal(0, drift, 40)[state] * (year > 4)
    rows = pd.DataFrame({"state": state, "year": year, "law": 1 * (state < 20) * (year > 4)})
    return rows.assign(after=1 * (year > 4), y=random.poisson(30 * np.exp(level)))


@pytest.mark.slow
def test_intervals_too_narrow_for_a_panel_are_flagged_with_the_robust_sd():
    formula, rows = "y ~ law + after + C(state)", states(0.3)
    with pytest.warns(BdctmWarning, match='same state depend on each other.*Try clusters="state"'):
        fit = quick(Model(formula, rows, "poisson"), draws=500)
    (label, row), *_ = fit.check().loc["clustering", "state"].iterrows()
    peer = smf.poisson(formula, rows).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": rows["state"], "use_correction": False}
    )
    assert row["observed"] == pytest.approx(peer.bse[label], rel=0.15)
    cured = quick(Model(formula, rows, "poisson", clusters="state"), draws=500)
    assert 1 < cured.summary().loc[label, "sd"] / peer.bse[label] < 1.3
    assert "clustering" not in cured.check().index


@pytest.mark.parametrize("drift", [0, 0.5])
def test_a_group_term_is_flagged_only_where_it_leaves_the_dependence(drift):
    fit = quick(Model("y ~ law + after + (1 | state)", states(drift), "poisson"))
    row = fit.check().loc["clustering"].iloc[0]
    assert row["flagged"] == bool(drift) == ("in place of group terms" in row["advice"])
    serial = fit.check(time=states(drift)["year"]).loc["serial"]
    assert list(serial.index) == [("year", "within state")]
    assert serial["advice"].item() == "Try adding ar(year, by=state) to the formula." * bool(drift)


def test_folds_take_two_columns():
    model = Model("y ~ law + after", states(0), "poisson")
    options = {"seed": 1, "progress": False, "method": "laplace", "draws": 20}
    folds = cross_validate(model, 3, by=["law", "after"], **options)
    assert sorted(folds.folds["units"]) == [100, 100, 200]
    with pytest.raises(InputError, match="'state' is not a column that the model uses"):
        cross_validate(model, 3, by=["law", "state"], **options)


@pytest.mark.slow
def test_an_index_with_a_time_zone_can_go_to_netcdf(tmp_path):
    times = pd.date_range("2020-01-01", periods=400, freq="h", tz="Europe/Paris")
    data = quick(Model("y ~ law", states(0).set_axis(times), "poisson"), draws=20).to_arviz()
    data.to_netcdf(str(tmp_path / "fit.nc"))
    assert data["observed_data"]["row"][0] == np.datetime64("2019-12-31T23:00")
