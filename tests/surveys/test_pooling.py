"""`pool` against Rubin's rules, and against the tables' own fits."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stanbdctm
from stanbdctm import BdctmWarning, InputError, Model, pool
from stanbdctm.cli import main
from tests.fitting import quick

FORMULA = "y ~ x + g + s(z, k=5)"
pytestmark = [
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning"),
    pytest.mark.filterwarnings("ignore:Up to .* too few", "ignore:. is outside its training"),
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
            "g": rows["g"][::-1].array,
        }
        return rows.assign(**{name: np.where(lost, guess[name], rows[name]) for name in guess})

    return [imputed() for _ in range(3)]


@pytest.fixture(scope="module")
def fits(tables):
    return [quick(Model(FORMULA, rows), seed=k, draws=40) for k, rows in enumerate(tables)]


@pytest.fixture(scope="module")
def pooled(fits):
    with pytest.warns(BdctmWarning, match="3 imputed tables are too few"):
        return pool(fits)


def test_the_summary_follows_rubins_rules(pooled, fits):
    each = pd.DataFrame([fit.summary().loc["x"] for fit in fits])
    within, between = np.mean(each["sd"] ** 2) * 79 / 80, each["mean"].var()
    row = pooled.summary().loc["x"]
    assert row["mean"] == pytest.approx(each["mean"].mean())
    assert row["sd"] ** 2 * 239 / 240 == pytest.approx(within + between * 2 / 3)
    assert row["missing_share"] == pytest.approx(4 / 3 * between / (within + 4 / 3 * between))
    assert (row["r_hat"], row["ess_bulk"]) == pytest.approx(
        (each["r_hat"].max(), each["ess_bulk"].sum())
    )
    assert "3 imputed tables" in repr(pooled) and "missing_share" in pooled._repr_html_()


NEW = pd.DataFrame({"x": [0, 1], "z": [0.5, -1], "g": ["a", "b"], "y": [2, 7]})


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.draws()[["x", "g[T.b]"]],
        lambda fit: fit.average(by="g", summary=False),
        lambda fit: fit.average({"x": [0, 1]}, "exceedance", 2, new=NEW, summary=False),
        lambda fit: fit.contrast({"g": "a"}, {"g": "b"}, "mean_ratio", summary=False),
        lambda fit: fit.slope("z", "probability", at=0, summary=False),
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
    assert (
        pooled.plot.coefficients_table(ratios=False).loc["x", "sd"]
        == pooled.summary().loc["x", "sd"]
    )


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
