"""`pool` against Rubin's rules, and against the tables' own fits."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

import stanbdctm
from stanbdctm import BdctmWarning, InputError, Model, pool
from stanbdctm.cli import main
from stanbdctm.records import record_of
from tests.fitting import quick

FORMULA = "y ~ x + g + s(z, k=5)"
pytestmark = [
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning"),
    pytest.mark.filterwarnings("ignore:. is outside its training"),
]


@pytest.fixture(scope="module")
def tables():
    """Crude imputations of x, z and g, each of which gives a table other knots and scaling."""
    random = np.random.default_rng(1)
    x, z = random.normal(size=(2, 200))
    rows = pd.DataFrame({"x": x, "z": z, "g": random.choice(["a", "b"], 200)})
    rows["y"] = random.poisson(np.exp(1 + 0.4 * x + 0.3 * np.abs(z)))
    lost = random.random(200) < 0.3

    def imputed():
        guess = {
            "x": random.normal(size=200),
            "z": random.normal(0, 1.3, 200),
            "g": random.choice(["a", "b"], 200),
        }
        return rows.assign(**{name: np.where(lost, guess[name], rows[name]) for name in guess})

    return [imputed() for _ in range(3)]


@pytest.fixture(scope="module")
def fits(tables):
    return [quick(Model(FORMULA, rows), seed=k, draws=40) for k, rows in enumerate(tables)]


@pytest.fixture(scope="module")
def pooled(fits):
    return pool(fits)


def test_the_summary_follows_rubins_rules(pooled, fits):
    each = pd.DataFrame([fit.summary().loc["x"] for fit in fits])
    within, between = np.mean(each["sd"] ** 2) * 79 / 80, each["mean"].var()
    row = pooled.summary().loc["x"]
    assert row["mean"] == pytest.approx(each["mean"].mean())
    total = within + 4 / 3 * between
    half = stats.t.ppf(0.975, 2 * (1 + within / (4 / 3 * between)) ** 2) * np.sqrt(total)
    assert 1.96 * row["sd"] == pytest.approx(half, rel=0.003)
    assert row["upper"] - row["lower"] == pytest.approx(2 * half, rel=0.15)
    assert row["missing_share"] == pytest.approx(1 - within / total)
    assert pooled.summary().filter(like="sd(", axis=0)["lower"].min() > 0
    assert (row["r_hat"], row["ess_bulk"]) == pytest.approx(
        (each["r_hat"].max(), each["ess_bulk"].sum())
    )
    assert "3 imputed tables" in repr(pooled) and "missing_share" in pooled._repr_html_()


NEW = pd.DataFrame({"x": [0, 1], "z": [0.5, -1], "g": ["a", "b"], "y": [2, 7]})
DRAWS = {"summary": False, "correct": False}  # One contradicted table has all of a pool corrected.


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.draws()[["x", "g[T.b]"]],
        lambda fit: fit.average(by="g", **DRAWS),
        lambda fit: fit.average({"x": [0, 1]}, "exceedance", 2, new=NEW, **DRAWS),
        lambda fit: fit.contrast({"g": "a"}, {"g": "b"}, "mean_ratio", **DRAWS),
        lambda fit: fit.slope("z", "probability", at=0, **DRAWS),
        lambda fit: fit.predict().estimate("exceedance", 3, summary=False),
        lambda fit: fit.predict(NEW).estimate("quantile", 0.8, summary=False),
    ],
)
def test_answers_are_those_of_every_table_in_turn(pooled, fits, ask):
    np.testing.assert_allclose(ask(pooled), pd.concat(map(ask, fits)), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_predictions_are_the_mixture(pooled, fits):
    rows, pmf = pooled.predict(NEW), sum(fit.predict(NEW).pmf(60) for fit in fits) / 3
    np.testing.assert_allclose(rows.pmf(60), pmf, atol=1e-12)
    assert rows.quantile(0.9).tolist() == (pmf.cumsum(axis=1) < 0.9).sum(axis=1).tolist()
    assert pooled.score(NEW)["log"] == pytest.approx(np.log(pmf.at[0, 2] * pmf.at[1, 7]))
    drawn = rows.sample(3000, seed=1)
    assert (abs(drawn.mean(axis=1) - rows.mean()) < 4 * drawn.sem(axis=1)).all()
    assert pooled.loo().elpd == pytest.approx(np.mean([fit.loo().elpd for fit in fits]))


def test_a_curve_is_pooled_at_the_same_points(pooled, fits):
    found = pooled.effect("s(z)")[30:70]
    each = [np.interp(found["z"], *fit.effect("s(z)")[["z", "mean"]].to_numpy().T) for fit in fits]
    assert fits[0].effect("s(z)")["z"].max() != fits[1].effect("s(z)")["z"].max()
    np.testing.assert_allclose(found["mean"], np.mean(each, axis=0))


def test_an_answer_follows_rubins_rules(pooled, fits):
    each = pd.concat([fit.slope("x") for fit in fits])
    within, between = np.mean(each["sd"] ** 2) * 79 / 80, 4 / 3 * each["mean"].var()
    half = stats.t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    assert 1.96 * pooled.slope("x")["sd"].item() == pytest.approx(half, rel=0.003)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, rows: fit.average(by=rows["z"].round().clip(-1, 1), summary=False),
        lambda fit, rows: fit.average(by=[rows["g"].str.upper()], summary=False),
        lambda fit, rows: fit.contrast({}, {"x": rows["x"] + 0.1}, summary=False),
    ],
)
def test_what_is_made_from_an_imputed_column_follows_each_table(pooled, fits, tables, ask):
    """The edge of a band is known only to the gap between two rows."""
    each = pd.concat(map(ask, fits, tables))
    np.testing.assert_allclose(ask(pooled, tables[1]), each, rtol=0.02)
    assert not np.allclose(pd.concat(ask(fit, tables[1]) for fit in fits), each, rtol=0.02)


def test_other_values_for_an_imputed_column_are_refused(pooled, tables):
    with pytest.raises(InputError, match="x was imputed.*new="):
        pooled.contrast({}, {"x": tables[0]["x"] + tables[0]["z"]})
    assert len(pooled.average(by=tables[0].index.to_numpy() % 2)) == 2


def test_the_check_covers_every_table():
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"x": random.normal(size=300), "y": random.poisson(4, 300)})
    bent = rows.assign(y=rows["y"] + 6 * (rows["x"].abs() < 0.4))
    first = quick(Model("y ~ x", rows, "poisson"), draws=50)
    with pytest.warns(BdctmWarning, match="The model misses"):
        second = quick(Model("y ~ x", bent.set_axis(rows.index + 300), "poisson"), draws=50)
    with pytest.warns(BdctmWarning, match="imputed table 2, and 1 of the 2"):
        both = pool([first, second])
    assert both.check(by=rows["x"] > 0)["flagged"].any()
    counted = both.frequencies(max_count=20)["observed"] @ np.arange(21)
    assert counted == rows["y"][::2].sum() + bent["y"][1::2].sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model misses")
def test_an_imputed_response_and_group_reach_the_report(tables, tmp_path):
    first = tables[0].assign(site=np.append([9], np.arange(199) % 8))
    second = first.assign(site=first["site"] % 9, y=first["y"].mask(first.index == 1, 40))
    each = [quick(Model("y ~ x + (1 | site)", rows), draws=40) for rows in (first, second)]
    both = pool(each)
    sites = [fit.effect("(1 | site)").set_index("site")["mean"][:8] for fit in each]
    np.testing.assert_allclose(both.effect("(1 | site)")["mean"], sum(sites) / 2, atol=1e-3)
    assert np.isfinite(both.residuals()).all() and len(both.effect("baseline")) > 5
    both.report(tmp_path / "report.html")


def test_a_level_of_one_table_alone_is_named(fits, tables):
    rare = tables[1].assign(g=tables[1]["g"].mask(tables[1].index < 2, "c"))
    with pytest.raises(InputError, match="g has the level 'c' in only one of tables 1 and 2"):
        pool([fits[0], quick(Model(FORMULA, rare), draws=40)])


@pytest.mark.slow
@pytest.mark.parametrize("style", ["mice", "flong", "mlong", "spss"])
def test_long_formats_give_the_completed_tables(style, tables, tmp_path):
    lost = tables[0]["g"] != tables[1]["g"]
    each = [tables[0].assign(g=tables[0]["g"].mask(lost, g)) for g in (None, "a", "b")]
    parts = [each[0], *(rows[lost] if style == "mlong" else rows for rows in each[1:])]
    names = {"mice": [".imp", ".id"], "spss": ["Imputation_", "id"]}.get(style, ["_mi_m", "_mi_id"])
    long = pd.concat(parts, keys=range(3), names=names).reset_index()
    path = tmp_path / {"mice": "a.csv", "spss": "a.sav"}.get(style, "a.dta")
    if style == "spss":
        pyreadstat.write_sav(long, path, variable_value_labels={names[0]: {0: "Original data"}})
    elif style == "mice":
        long.to_csv(path, na_rep="NA")
    else:
        long.to_stata(path, write_index=False)
    flags = "--formula y~x+g --family poisson --method laplace --draws 20 --seed 1 --out"
    words = ["fit", str(path), *flags.split(), str(tmp_path / "out")]
    assert main(words) == 2
    with pytest.raises(InputError, match="numbers 3 tables.*pool"):
        Model("y ~ x", long)
    assert not main([*words, "--imputations", names[0]])
    saved = record_of(stanbdctm.load(tmp_path / "out" / "fit.bdctm"))
    assert [list(own.model.frame["g"]) for own in saved.members] == [list(t["g"]) for t in each[1:]]


def test_it_saves_and_pickles_whole(pooled, tmp_path):
    pooled.save(tmp_path / "fit.bdctm")
    for copy in (stanbdctm.load(tmp_path / "fit.bdctm"), pickle.loads(pickle.dumps(pooled))):
        pd.testing.assert_frame_equal(copy.summary(), pooled.summary())
        pd.testing.assert_frame_equal(copy.average(by="g"), pooled.average(by="g"))


def test_fits_of_other_models_are_refused(fits, tables):
    others = {
        "'link'": quick(Model(FORMULA, tables[1], link="probit"), draws=40),
        "number of rows": quick(Model(FORMULA, tables[1][:150]), draws=40),
        "number of draws": quick(Model(FORMULA, tables[1]), draws=20),
    }
    for difference, other in others.items():
        with pytest.raises(InputError, match=f"Fits 1 and 2 differ in .*{difference}"):
            pool([fits[0], other])
    for given in (fits[0], fits[:1], [fits[0], fits[1].model]):
        with pytest.raises(InputError, match="two or more fits"):
            pool(given)


@pytest.mark.slow
def test_the_command_pools_files_or_a_long_table(tables, fits, pooled, tmp_path):
    paths = [tmp_path / f"{k}.csv" for k in range(3)]
    for rows, path in zip(tables, paths, strict=True):
        rows.to_csv(path, index=False)
    incomplete = tables[0].assign(x=tables[0]["x"].where(tables[0]["x"] == tables[1]["x"]))
    long = pd.concat([incomplete, *tables], keys=range(4), names=[".imp", ".id"])
    long.to_csv(tmp_path / "long.csv")
    flags = [
        "--formula",
        FORMULA,
        "--seed",
        "0",
        "--chains",
        "2",
        "--draws",
        "40",
        "--engine",
        "embedded",
    ]
    for name, given in {
        "files": paths,
        "long": [tmp_path / "long.csv", "--imputations", ".imp"],
    }.items():
        assert not main(["fit", *map(str, given), *flags, "--out", str(tmp_path / name)])
        found = pd.read_csv(tmp_path / name / "summary.csv", index_col="term")
        np.testing.assert_allclose(found, pooled.summary())
        assert "3 imputed tables" in (tmp_path / name / "report.html").read_text("utf-8")
