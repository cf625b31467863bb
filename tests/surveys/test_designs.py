"""Strata and clusters against R's survey package, whose figures peers.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stanbdctm import InputError, Model, auto, compare, cross_validate
from stanbdctm.design.survey import Survey
from stanbdctm.records import record_of
from tests.fitting import quick

HERE = Path(__file__).parent
SCHOOLS = dict(list(pd.read_csv(HERE / "schools.csv").groupby("sample")))
PEERS = pd.read_csv(HERE / "peers.csv", index_col=["sample", "call", "name"]).sort_index()
DESIGNS = {"clustered": {"clusters": "district"}, "stratified": {"strata": "type"}}
pytestmark = pytest.mark.filterwarnings("ignore:The model misses")


def model(sample, formula, family="ordinal", **options):
    design = {"survey_weights": "weight"} | DESIGNS[sample] | options
    return Model(formula, SCHOOLS[sample], family, **design)


def agrees(ours, sample, call, name, sign=1):
    """Within a third of a standard error, and 20% in that.

    The clustered sample has 15 districts of 1 to 37 schools, too few for a linearized error. The
    jackknife allows for their leverage. Ours is also that of a t distribution, which has from 3
    to 14 degrees of freedom here.
    """
    estimate, se = PEERS.loc[sample, call, name]
    most = 1.2 * se
    if sample == "clustered":
        most = PEERS.loc["jackknife", call, name]["se"] * stats.t.ppf(0.975, 3) / 1.96
    assert abs(sign * ours["mean"] - estimate) < se / 3
    assert 0.8 * se < ours["sd"] < most


@pytest.mark.parametrize("sample", DESIGNS)
def test_ordered_categories_agree_with_svyolr_svymean_and_svytotal(sample):
    fit = quick(model(sample, "band ~ meals + ell"), draws=1000)
    for label, row in fit.summary().iterrows():
        agrees(row, sample, "svyolr", label.removeprefix("threshold[").removesuffix("]"))
    agrees(fit.average().iloc[0], sample, "svymean", "band")
    agrees(fit.average(of="total").iloc[0], sample, "svytotal", "band")
    pd.testing.assert_frame_equal(fit.average(new=SCHOOLS[sample]), fit.average())
    # Without their response, the same rows are a population, which is taken as it is.
    population = SCHOOLS[sample].drop(columns="band")
    assert fit.average(new=population)["sd"].item() < 0.75 * fit.average()["sd"].item()


@pytest.mark.parametrize("sample", DESIGNS)
def test_a_yes_or_no_agrees_with_svyglm_and_svymean(sample):
    fit = quick(model(sample, "met ~ meals + type"), draws=1000)
    summary = fit.summary()
    for label, name in {"meals": "meals", "type[T.H]": "typeH", "type[T.M]": "typeM"}.items():
        agrees(summary.loc[label], sample, "svyglm", name)
    agrees(summary.loc["threshold[0|1]"], sample, "svyglm", "(Intercept)", sign=-1)
    agrees(fit.average().iloc[0], sample, "svymean", "met")


@pytest.mark.parametrize("sample", DESIGNS)
def test_a_rate_agrees_with_svyglm_and_svyratio(sample):
    fit = quick(model(sample, "tested ~ meals", "poisson", exposure="enrolled"), draws=1000)
    agrees(fit.summary().loc["meals"], sample, "poisson", "meals")
    agrees(fit.average(of="rate").iloc[0], sample, "svyratio", "tested/enrolled")


@pytest.mark.parametrize("sample", DESIGNS)
def test_a_totals_error_and_its_replicates_are_svytotals(sample):
    rows, se = SCHOOLS[sample], PEERS.loc[sample, "svytotal", "band"]["se"]
    survey, values = record_of(model(sample, "band ~ 1")).survey, rows["weight"] * rows["band"]
    assert np.linalg.norm(survey.deviations(values.to_numpy()[:, None])) == pytest.approx(se, 1e-4)
    totals = values.to_numpy() @ survey.replicates(20_000, np.random.default_rng(1))
    assert totals.std() == pytest.approx(se, rel=0.025)


def test_two_clusters_in_each_stratum_give_replicates_their_variance():
    survey = Survey(np.arange(40), np.arange(40) // 2, np.ones(40, dtype=int))
    values = np.random.default_rng(1).normal(size=40)
    totals = values @ survey.replicates(20_000, np.random.default_rng(1))
    assert totals.std() == pytest.approx(np.linalg.norm(values[::2] - values[1::2]), rel=0.04)


def test_copies_of_a_row_in_one_cluster_add_nothing():
    rows = SCHOOLS["stratified"].assign(school=np.arange(200))
    once = quick(Model("band ~ meals", rows, "ordinal", clusters="school"), draws=1000)
    often = quick(
        Model("band ~ meals", pd.concat([rows] * 9), "ordinal", clusters="school"), draws=1000
    )
    np.testing.assert_allclose(often.summary()["sd"], once.summary()["sd"], rtol=0.1)
    assert often.loo().elpd / 9 == pytest.approx(once.loo().elpd, abs=0.7)
    assert often.loo().se / 9 == pytest.approx(once.loo().se, rel=0.05)


def test_frequencies_with_survey_weights_are_the_expanded_table():
    rows = SCHOOLS["stratified"][["band", "type", "weight"]]
    tallied = rows.value_counts().rename("n").reset_index()
    design = {"family": "ordinal", "survey_weights": "weight", "strata": "type"}
    fits = [
        quick(Model("band ~ type", rows, **design), draws=1000),
        quick(Model("band ~ type", tallied, weights="n", **design), draws=1000),
    ]
    for ask in (lambda fit: fit.summary()[["mean", "sd"]], lambda fit: fit.average(of="total")):
        first, second = map(ask, fits)
        assert (abs(first["mean"] - second["mean"]) < 0.15 * first["sd"]).all()
        np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.1)
    assert fits[0].loo().se == pytest.approx(fits[1].loo().se, rel=0.02)


@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_folds_hold_out_whole_clusters():
    own, sizes = model("clustered", "band ~ meals"), SCHOOLS["clustered"]["district"].value_counts()
    folds = cross_validate(own, 15, seed=1, progress=False, method="laplace", draws=100)
    assert sorted(folds.folds["units"]) == sorted(sizes)
    with pytest.raises(InputError, match="splits some of the survey's clusters"):
        cross_validate(own, 2, seed=1, by="band", progress=False, method="laplace", draws=50)


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"survey_weights": "w"}, {"clusters": "c"}])
def test_loo_and_the_search_agree_with_refits(design):
    """Ten useless covariates, which both designs make far more costly than they look."""
    random, names = np.random.default_rng(1), list("abdefghijk")
    cluster = np.arange(1500) // (10 if "clusters" in design else 1)
    rows = pd.DataFrame(random.normal(size=(1500, 10))[cluster], columns=names)
    latent = rows["a"] + random.logistic(size=1500)[cluster] + 0.5 * random.normal(size=1500)
    rows = rows.assign(y=np.searchsorted([-1.5, 0, 1.5], latent), w=random.lognormal(0, 1, 1500))
    formula, rows = f"y ~ {' + '.join(names)}", rows.assign(c=cluster)
    own = Model(formula, rows, "ordinal", **design)
    fit = quick(own, draws=1000)
    refits = cross_validate(own, 50, seed=1, progress=False, method="laplace", draws=100)
    cost = fit.score()["log"] - refits.scores["log"]
    # An expansion to second order, and 50 folds in place of all, are good to about a fifth.
    assert cost > 25 and fit.loo().p == pytest.approx(cost, rel=0.2)
    stated = {"link": "logit", "scale": None, "budget": 0}
    search = auto(formula, rows, family="ordinal", seed=1, progress=False, **design, **stated)
    assert search.table.loc["default", "p"] == pytest.approx(cost, rel=0.2)


def test_folds_of_groups_have_errors_over_the_groups():
    random, group = np.random.default_rng(1), np.arange(240) // 20
    latent = random.normal(0, 1.5, 12)[group] + random.logistic(size=240)
    rows = pd.DataFrame({"g": group, "z": random.normal(size=12)[group], "y": latent > 0})
    models = {f: Model(f, rows, "ordinal") for f in ("y ~ 1", "y ~ z")}
    options = {"folds": 3, "seed": 1, "progress": False, "method": "laplace", "draws": 100}
    folds = {f: cross_validate(own, by=rows["g"], **options) for f, own in models.items()}
    first, second = (own.pointwise["log"].groupby(group).sum() for own in folds.values())
    assert folds["y ~ 1"].se["log"] == pytest.approx(first.std() * np.sqrt(12))
    assert compare(folds)["se_diff"].max() == pytest.approx((first - second).std() * np.sqrt(12))
    with pytest.raises(InputError, match="did not hold out the same groups"):
        compare(folds | {"y ~ z": cross_validate(models["y ~ z"], **options)})


def test_a_domain_that_the_model_lacks_has_its_own_mean():
    rows, fit = SCHOOLS["stratified"], quick(model("stratified", "band ~ meals"))
    means, bands = fit.average(by="type"), rows.groupby("type")["band"]
    assert (abs(means["mean"] - bands.mean()) < bands.sem() / 3).all()


def test_too_few_clusters_get_a_way_out():
    rows = SCHOOLS["clustered"]
    design = {"family": "ordinal", "clusters": "district"}
    with pytest.raises(InputError, match="only one cluster in 'alone'.*similar one"):
        Model(
            "band ~ 1",
            rows.assign(s=np.where(rows["district"] == 637, "alone", "rest")),
            strata="s",
            **design,
        )
    with pytest.raises(InputError, match=r"3 clusters, with 2 degrees.*C\(district\)"):
        Model("band ~ 1", rows.assign(district=rows["district"] % 3), **design)
    few = Model("band ~ meals * ell", rows.assign(district=np.arange(183) % 6), **design)
    # Six clusters cannot show six parameters' errors, yet no combination may seem certain.
    assert np.linalg.eigvalsh(quick(few).draws().corr()).min() > 1e-3
