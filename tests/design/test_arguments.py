"""An argument is honoured or refused, and other packages' habits get a way out."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, Model
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")


@pytest.fixture
def data():
    random = np.random.default_rng(3)
    counts = {name: random.poisson(3, 80) for name in ("y", "z")}
    return pd.DataFrame(counts).assign(x=random.normal(size=80), w=random.integers(1, 4, 80))


@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_a_parametric_family_has_the_log_link(data, family):
    plain = Model("y ~ x", data, family).stan_code
    assert Model("y ~ x", data, family, link="log").stan_code == plain
    with pytest.raises(InputError, match='link="logit" does not go.* log link'):
        Model("y ~ x", data, family, link="logit")


def test_other_packages_names_get_the_way_out(data):
    with pytest.raises(InputError, match='use family="ordinal"'):
        Model("y ~ x", data, "binomial")
    with pytest.raises(InputError, match='use effects="mean"'):
        Model("y ~ x", data, link="log")


def test_selection_with_nothing_to_select(data):
    Model("y ~ x", data, select=True)
    with pytest.warns(BdctmWarning, match="select=True has no effect"):
        Model("y ~ 1", data, select=True)


@pytest.mark.parametrize(
    "options",
    [
        {"warmup": 200, "method": "laplace"},
        {"adapt_delta": 0.9, "method": "metropolis"},
    ],
)
def test_a_setting_that_the_method_does_not_read(data, options):
    with pytest.raises(InputError, match=f"{next(iter(options))}= does not go with"):
        quick(Model("y ~ x", data), **options)


@pytest.mark.parametrize("argument", ["weights", "survey_weights"])
def test_a_row_of_weight_zero_may_lack_its_answer(data, argument):
    skipped = data.index < 5
    rows = data.assign(y=data["y"].mask(skipped), w=data["w"].mask(skipped, 0))
    model = Model("y ~ x", rows, **{argument: "w"})
    assert model.stan_data == Model("y ~ x", data[~skipped], **{argument: "w"}).stan_data
    rows.loc[9, "y"] = np.nan
    with pytest.raises(InputError, match=r"1 in 'y' \(row 9\)"):
        Model("y ~ x", rows, **{argument: "w"})
