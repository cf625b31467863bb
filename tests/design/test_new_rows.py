"""New rows that the training rows did not show: far exposures, and levels of mo() without rows."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model
from stanbdctm.records import record_of
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")


@pytest.fixture(scope="module")
def rates():
    random = np.random.default_rng(1)
    t = random.uniform(50, 200, 100)
    rows = pd.DataFrame({"t": t, "y": random.poisson(0.03 * t)})
    return quick(Model("y ~ 1", rows, "poisson", exposure="t"))


@pytest.mark.parametrize("t", [2000, 5])
def test_a_far_exposure_warns_of_the_spread(rates, t):
    with pytest.warns(BdctmWarning, match=r"exposure t is far outside.*row 1\b.*spread"):
        rates.predict({"t": [100, t]})


def test_a_rate_and_a_near_exposure_are_quiet(rates):
    means = rates.predict({"t": [1, 30, 400]}).mean()
    np.testing.assert_allclose(means / [1, 30, 400], 0.03, rtol=0.2)


@pytest.fixture(scope="module")
def doses():
    random = np.random.default_rng(2)
    declared = ["none", "low", "unknown", "middle", "high", "highest", "lethal"]
    dose = random.choice(["low", "high", "highest"], 300)
    y = random.poisson(pd.Series(dose).map({"low": 2, "high": 6, "highest": 8}))
    rows = pd.DataFrame({"dose": pd.Categorical(dose, declared, ordered=True), "y": y})
    return quick(Model("y ~ mo(dose)", rows, "poisson", missing_values=["unknown"]))


def test_a_declared_level_without_rows_lies_between_its_neighbours(doses):
    low, middle, high = doses.predict({"dose": ["low", "middle", "high"]}).mean()
    assert low + 0.5 < middle < high - 0.5
    assert len(doses.effect("mo(dose)")) == 4


def test_a_level_beyond_those_with_rows_is_refused_with_advice_that_works(doses):
    with pytest.raises(InputError, match=r"mo\(dose, levels=\[\.\.\.\]\)"):
        doses.predict({"dose": ["lethal"]})
    formula = "y ~ mo(dose, levels=['low', 'high', 'highest', 'lethal'])"
    design = record_of(Model(formula, doses.model.data, "poisson")).design
    assert [own.item() for own in design.read({"dose": ["lethal"]})[1].values()] == [3]
