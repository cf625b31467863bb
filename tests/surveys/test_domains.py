"""Parts of a survey, and directions of which its clusters say little or nothing."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stanbdctm
from stanbdctm import BdctmWarning, InputError, Model
from stanbdctm.cli import main
from stanbdctm.records import record_of
from tests.fitting import quick

HERE = Path(__file__).parent
WOMEN = pd.read_csv(HERE / "women.csv")
PEERS = pd.read_csv(HERE / "peers.csv", index_col=[0, 1, 2]).sort_index().loc["women"]
NHANES = {"family": "ordinal", "survey_weights": "weight", "strata": "stratum", "clusters": "psu"}
DESIGN = {"family": "poisson", "survey_weights": "w", "strata": "s", "clusters": "p"}
pytestmark = pytest.mark.filterwarnings("ignore:The model misses")


def agrees(ours, call, name):
    """Within a third of a standard error, and 20% in the width of R's interval on 16 df."""
    estimate, se = PEERS.loc[call, name]
    assert abs(ours["mean"] - estimate) < se / 3
    assert 1.96 * ours["sd"] == pytest.approx(stats.t.ppf(0.975, 16) * se, rel=0.2)


def sample(seed=1):
    """Eight strata of five clusters, of which the domain misses about two."""
    random, cluster = np.random.default_rng(seed), np.repeat(np.arange(40), 10)
    rows = pd.DataFrame({"s": cluster // 5, "p": cluster, "w": random.uniform(50, 150, 400)})
    reached = (random.random(40) < 0.6) & (np.arange(40) > 4) | (np.arange(40) == 0)
    rows["domain"] = reached[cluster] & (np.arange(400) % 10 < 6)
    return rows.assign(y=random.poisson(3 * np.exp(random.normal(0, 0.4, 40))[cluster]))


@pytest.mark.slow
def test_three_ways_to_mark_a_domain_give_rs_subset_of_a_design():
    inside = WOMEN["race"] == 3  # Two clusters have none of them.
    marked = Model("cholesterol ~ 1", WOMEN.assign(d=inside), subset="d", **NHANES)
    by_weights = Model("cholesterol ~ 1", WOMEN.assign(weight=WOMEN["weight"] * inside), **NHANES)
    unasked = WOMEN.assign(cholesterol=WOMEN["cholesterol"].where(inside))
    with pytest.warns(BdctmWarning, match="Dropped 1603 of 1916"):
        by_gaps = Model("cholesterol ~ 1", unasked, missing="drop", **NHANES)
    for model in (marked, by_weights, by_gaps):
        fit = quick(model, draws=1000)
        agrees(fit.average().iloc[0], "svymean", "subset")
        agrees(fit.average(of="total").iloc[0], "svytotal", "subset")


@pytest.mark.slow
def test_domains_in_the_formula_agree_with_svyby():
    fit = quick(Model("cholesterol ~ C(race)", WOMEN, **NHANES), draws=1000)
    for race, row in fit.average(by="race").iterrows():
        agrees(row, "svymean", str(race))
    totals = fit.average(of="total", by="race")
    for race in (1, 2, 3):
        agrees(totals.loc[race], "svytotal", str(race))
    # We take a domain's size and its mean to err independently. In the 92 rows of this one they
    # happen to err in opposite ways, which makes svytotal's error the smaller.
    assert 1 < totals.loc[4, "sd"] / PEERS.loc["svytotal", "4"]["se"] < 1.5
    agrees(fit.average(of="total", new=WOMEN[WOMEN["race"] == 3]).iloc[0], "svytotal", "subset")


@pytest.mark.parametrize("clusters", ["p", None])
def test_a_total_has_the_error_of_the_whole_design(clusters):
    """The first stratum is left with one cluster, which is no lone one."""
    rows = sample()
    model = record_of(Model("y ~ 1", rows, subset="domain", **DESIGN | {"clusters": clusters}))
    values = rows["w"] * rows["y"] * rows["domain"]
    totals = values.groupby([rows["s"], rows[clusters] if clusters else rows.index]).sum()
    se = np.sqrt((totals.groupby("s").size() * totals.groupby("s").var()).sum())
    inside = values[rows["domain"]].to_numpy()
    assert np.linalg.norm(model.survey.deviations(inside[:, None])) == pytest.approx(se)
    replicates = inside @ model.survey.replicates(10_000, np.random.default_rng(1))
    assert replicates.std() == pytest.approx(se, rel=0.03)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("way", ["subset", "weights", "gaps"])
def test_nothing_of_the_other_rows_is_kept(way, tmp_path):
    rows = sample()
    outside = ~rows["domain"]
    labels = np.where(outside, "SECRET", np.where(rows.index % 2, "a", "b"))
    clusters = rows["p"].astype(str).mask(~rows["domain"].groupby(rows["p"]).transform("any"))
    rows = rows.assign(g=pd.Categorical(labels), p=pd.Categorical(clusters.fillna("SECRET")))
    rows = rows.set_axis(pd.MultiIndex.from_arrays([rows["g"].array, rows.index]))
    rows, options = {
        "subset": (rows, {"subset": "domain"}),
        "weights": (rows.assign(w=rows["w"] * rows["domain"]), {}),
        "gaps": (rows.assign(y=rows["y"].where(rows["domain"])), {"missing": "drop"}),
    }[way]
    fit = quick(Model("y ~ g", rows, **DESIGN, **options), draws=50)
    fit.save(tmp_path / "fit.bdctm")
    with zipfile.ZipFile(tmp_path / "fit.bdctm") as saved:
        assert b"SECRET" not in b"".join([pickle.dumps(fit), *map(saved.read, saved.namelist())])
    assert len(fit.model.data) == (~outside).sum()
    again = stanbdctm.load(tmp_path / "fit.bdctm").average(of="total")
    pd.testing.assert_frame_equal(again, fit.average(of="total"))


@pytest.mark.slow
def test_the_whole_table_as_new_rows_is_cut_to_the_subset(tmp_path):
    rows = sample()
    fit = quick(Model("y ~ 1", rows, subset="domain", **DESIGN))
    pd.testing.assert_frame_equal(fit.average(of="total", new=rows), fit.average(of="total"))
    rows.assign(domain=np.where(rows["domain"], "TRUE", "FALSE")).to_csv(tmp_path / "rows.csv")
    flags = "--formula y~1 --family poisson --survey-weights w --strata s --clusters p"
    sampler = "--seed 1 --chains 2 --draws 150 --engine embedded --subset domain"
    words = [*f"{flags} {sampler}".split(), "--out", str(tmp_path / "out")]
    assert not main(["fit", str(tmp_path / "rows.csv"), *words])
    printed = pd.read_csv(tmp_path / "out" / "summary.csv", index_col="term")
    np.testing.assert_allclose(printed["sd"], fit.summary()["sd"], rtol=0.15)


def test_a_subset_must_be_true_or_false_and_reach_some_clusters():
    rows = sample()
    for column, message in [
        (rows["s"], "must hold true and false.*2, 3"),
        (rows["domain"].where(rows.index > 0), r"1 in 'd' \(row 0\)"),
        (False, "true for no row"),
        (rows["p"] < 2, "2 clusters, with 1 degrees.*in the formula"),
    ]:
        with pytest.raises(InputError, match=message):
            Model("y ~ 1", rows.assign(d=column), subset="d", **DESIGN)
    plain = Model("y ~ 1", rows.assign(y=rows["y"].where(rows["domain"])), subset="domain")
    assert plain.stan_data == Model("y ~ 1", rows[rows["domain"]]).stan_data


def test_a_domain_in_one_cluster_varies_as_the_other_clusters_do():
    rows = sample().assign(w=1)
    fit = quick(Model("y ~ island", rows.assign(island=rows["p"] == 0), **DESIGN), draws=1000)
    means = rows.groupby("p")["y"].mean()
    design_effect = means.var() / (means.mean() / 10)
    expected = np.sqrt(design_effect / (10 * means[0]))
    assert design_effect > 4
    assert fit.summary()["sd"].iloc[0] == pytest.approx(expected, rel=0.25)


def test_three_treated_clusters_get_the_interval_of_welchs_test():
    """In clusters of one size, the log ratio of two means has a closed form."""
    random, cluster = np.random.default_rng(1), np.repeat(np.arange(30), 8)
    y = random.poisson(200 * np.exp(random.normal(0, 0.15, 30))[cluster])
    rows = pd.DataFrame({"p": cluster, "treated": 1 * (cluster < 3), "y": y})
    row = quick(Model("y ~ treated", rows, "poisson", clusters="p"), draws=2000).summary()
    arms = np.split(rows.groupby("p")["y"].mean().to_numpy(), [3])
    halves = [stats.t.ppf(0.975, len(arm) - 1) * stats.sem(arm) / arm.mean() for arm in arms]
    assert 1.96 * row.loc["treated", "sd"] == pytest.approx(np.hypot(*halves), rel=0.1)


@pytest.mark.slow
def test_a_domain_with_no_events_is_not_narrowed():
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"w": random.uniform(50, 150, 600), "small": np.arange(600) % 20 == 0})
    rows["y"] = 1 * (random.random(600) < 0.1) * ~rows["small"]
    weighted, plain = (
        quick(Model("y ~ small", rows, "ordinal", **options), draws=2000).summary()["sd"].iloc[0]
        for options in ({"survey_weights": "w"}, {})
    )
    assert weighted == pytest.approx(plain, rel=0.15)
