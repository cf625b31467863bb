import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Fit, InputError, Model, compare, cross_validate
from stanbdctm.checks.scores import fold_labels
from stanbdctm.records import Fitted, holding, record_of
from tests.posterior.brute_force import predictive, scores
from tests.stan.cases import table

SHORT = {"seed": 1, "chains": 1, "draws": 20, "warmup": 40, "engine": "embedded", "progress": False}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")]


@pytest.fixture
def fold_fits(monkeypatch):
    """Collects each fold's fit."""
    fits, make = [], Fitted.of

    def recording(part, draws, run):
        fits.append(holding(Fit, make(part, draws, run)))
        fits[-1].model = holding(Model, part)
        return record_of(fits[-1])

    monkeypatch.setattr("stanbdctm.comparison.Fitted", SimpleNamespace(of=recording))
    return fits


def training_units(fit):
    return fit.model.data[record_of(fit.model).design.spec.weights]


def test_each_unit_is_scored_once_by_a_fit_without_it(fold_fits):
    frame = table()[:24]
    model = Model("grade ~ x", frame, "ordinal", weights="w")
    found = cross_validate(model, 3, **SHORT | {"draws": 5})
    held = [frame["w"] - training_units(fit) for fit in fold_fits]
    assert sum(held).tolist() == frame["w"].tolist()
    assert np.ptp([units.sum() for units in held]) <= 1
    expected = sum(
        units * scores(pmf, grade - 1, grade - 1)
        for fit, own in zip(fold_fits, held, strict=True)
        for units, pmf, grade in zip(own, predictive(fit, frame), frame["grade"], strict=True)
    )
    np.testing.assert_allclose(found.scores, expected)
    np.testing.assert_allclose(frame["w"] @ found.pointwise[found.scores.index], expected)


def test_a_fold_learns_what_a_model_of_its_training_rows_would(fold_fits):
    formula, frame = "y ~ center(z) + s(x, k=5) + offset(u)", table()
    options = {"link": "logit", "effects": "link"}
    cross_validate(Model(formula, frame, **options), 3, **SHORT)
    for fit in fold_fits:
        alone = Model(formula, frame[training_units(fit) > 0], **options)
        np.testing.assert_allclose(
            record_of(fit.model).design.family.knots, record_of(alone).design.family.knots
        )
        for name, value in record_of(alone).problem.unhinted_data().items():
            np.testing.assert_allclose(fit.model.stan_data[name], value, atol=1e-6, err_msg=name)


def test_groups_are_held_out_whole(fold_fits):
    frame = table()
    found = cross_validate(Model("y ~ x + (1 + x | g)", frame, link="logit"), 2, by="g", **SHORT)
    first, second = (set(frame["g"][training_units(fit) == 0]) for fit in fold_fits)
    assert not first & second and first | second == set(frame["g"])
    assert np.isfinite(found.pointwise).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + f", {"hurdle": "~ f", "link": "logit"}),
        ("y ~ f + s(x, by=f, k=4) + (1 | g)", {}),
        ("grade ~ cs(f)", {"family": "ordinal", "scale": "~ f"}),
        ("grade ~ x + rare", {"family": "ordinal"}),
    ],
)
def test_levels_categories_and_counts_that_only_one_row_has(formula, options):
    frame = table().assign(rare=0)
    frame.loc[7, ["f", "g", "y", "grade", "rare"]] = ["0 first", "alone", 500, 5, 1]
    found = cross_validate(Model(formula, frame, **options), 2, **SHORT)
    assert np.isfinite(found.pointwise).all(axis=None)
    assert found.pointwise["log"][7] < found.pointwise["log"].median()


def test_compare_pairs_the_held_out_log_scores():
    models = {formula: Model(formula, table(), link="logit") for formula in ("y ~ 1", "y ~ x")}
    results = {formula: cross_validate(model, 2, **SHORT) for formula, model in models.items()}
    found = compare(results)
    best, other = (results[name].pointwise["log"] for name in found.index)
    assert found["elpd_diff"].iloc[1] == pytest.approx((other - best).sum())
    assert found["se_diff"].iloc[1] == pytest.approx(np.sqrt(len(best) * np.var(other - best)))


def test_labels_for_folds_are_matched_by_index():
    frame = table()

    def held(by):
        return fold_labels(frame, by).tolist()

    assert held("g") == held(frame["g"][::-1]) == held(list(frame["g"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"folds": 4, "by": "f"}, "there are 3"),
        ({"by": "g"}, "pass its values"),
        ({"by": [1, 2]}, "for each of the .*52 rows"),
        ({"prior_only": True}, "prior_only"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(InputError, match=message):
        cross_validate(Model("y ~ f", table()), **arguments)


def test_a_process_pool_and_a_dask_cluster_give_identical_results():
    from distributed import Client, LocalCluster

    model = Model("y ~ s(x, k=5) + (1 | g)", table(), link="logit", weights="w")
    here = cross_validate(model, 3, **SHORT)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        pooled = cross_validate(model, 3, executor=pool, **SHORT)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as c:
        clustered = cross_validate(model, 3, executor=c.get_executor(), **SHORT)
    for found in (pooled, clustered):
        pd.testing.assert_frame_equal(found.pointwise, here.pointwise, check_exact=True)
        pd.testing.assert_frame_equal(found.folds, here.folds, check_exact=True)
