"""Terms with many columns, regions or categories, which are built in ways of their own."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model
from stanbdctm.records import record_of
from stanbdctm.terms.standardized import Span


def test_columns_added_at_once_span_what_they_do_one_by_one():
    random = np.random.default_rng(1)
    weights, columns = random.uniform(1, 3, 40), random.normal(size=(40, 6))
    together, singly, names = Span(weights), Span(weights), list("abcdef")
    assert together.add_all(names, columns)
    assert all(map(singly.add, names, columns.T))
    makeup = random.normal(size=7)
    column = makeup[0] + columns @ makeup[1:]
    for span in (together, singly):
        assert np.allclose(span.weights_of(column), makeup)
        assert not span.add("sum", column)
        assert not span.add_all(["new", "sum"], np.column_stack([random.normal(size=40), column]))
        assert span.names[1:] == names


@pytest.mark.parametrize("formula", ["y ~ site + region", "y ~ region + site"])
def test_a_factor_of_many_levels_that_repeats_another_is_refused(formula):
    site = np.arange(400) % 80
    frame = pd.DataFrame(
        {
            "y": site % 7,
            "site": np.char.add("s", site.astype(str)),
            "region": (site < 9).astype(str),
        }
    )
    with pytest.raises(InputError, match="collinear"):
        Model(formula, frame)


def spread_out(categories, rows=4000):
    """The second arm is shifted by 0.7, and spread so that its effect grows with the threshold."""
    cuts = np.log(np.arange(1, categories) / np.arange(categories - 1, 0, -1))
    effects, arm = 0.7 + 0.35 * cuts, np.arange(rows) % 2
    latent = np.random.default_rng(1).logistic(size=(rows, 1))
    y = np.sum(latent > cuts - np.outer(arm - 0.5, effects), axis=1)
    return pd.DataFrame({"y": y, "arm": arm}), effects


def test_a_smooth_effect_across_many_thresholds_is_recovered():
    frame, effects = spread_out(20)
    summary = Model("y ~ cs(arm)", frame, "ordinal").fit(1, progress=False).summary()
    rows = summary[summary.index.str.startswith("arm[")]
    assert (abs(rows["mean"] - effects) < 4 * rows["sd"]).all()
    assert rows["sd"].max() < np.ptp(effects) / 10


@pytest.mark.parametrize(
    ("categories", "options", "coefficients"),
    [
        (7, {}, 5),
        (20, {}, 8),
        (20, {"priors": "paper"}, 18),
        (20, {"priors": {"cs(arm)": "normal(0, 0.1)"}}, 18),
        (20, {"priors": {"arm[3|4]": "normal(0, 0.5)"}}, 18),
        (20, {"select": True}, 18),
    ],
)
def test_a_stated_prior_keeps_a_coefficient_for_each_gap(categories, options, coefficients):
    model = Model("y ~ cs(arm)", spread_out(categories, 600)[0], "ordinal", **options)
    sizes = {parameter.name: parameter.size for parameter in record_of(model).design.parameters()}
    assert sizes["cs_arm_coef"] == coefficients
