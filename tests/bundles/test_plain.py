"""The plain bundle, run from its own files on the embedded engine."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import stanli
from numpy.testing import assert_allclose

from stanbdctm import InputError, Model
from stanbdctm.cli import main
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.fitting import absent, quick
from tests.stan.cases import CASES, case, some_quick, table

pytestmark = pytest.mark.filterwarnings(
    "ignore::stanbdctm.SamplerWarning", "ignore:x is outside its training range"
)


def exported(model, folder, monkeypatch, **options):
    """The bundle's own function, and its table."""
    monkeypatch.chdir(model.export(folder, style="plain", seed=1, **options))
    return bundles.with_rows, pd.read_csv("table.csv", keep_default_na=False)


def stan(folder, data="data.json", program="model.stan", edit=str):
    code = edit((folder / program).read_text())
    return stanli.Model(stan_code=code, data=(folder / data).read_text())


def sampled(model, draws=100, warmup=150):
    return bundles.columns(model.sample(chains=2, seed=1, warmup=warmup, samples=draws, refresh=0))


@pytest.mark.parametrize("name", some_quick(CASES, 30))
def test_the_table_and_the_legend_give_the_data(name, tmp_path, monkeypatch):
    with_rows, rows = exported(case(name), tmp_path, monkeypatch)
    with_rows(rows, "again.json")
    bundles.assert_same_data(tmp_path, "again")
    # Nothing else depends on the rows.
    stan(tmp_path, with_rows(rows[-1:], "one.json"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["priors by row", "other groups", "ordinal intervals", "flagged"])
def test_r_gives_the_same_data(name, tmp_path, monkeypatch):
    script = """source("with_rows.R")
    rows <- read.csv("table.csv", check.names = FALSE, na.strings = "", stringsAsFactors = TRUE)
    with_rows(rows, "again.json"); with_rows(rows[1, ], "one.json")"""
    has_r = shutil.which("Rscript")
    if not has_r or subprocess.run(["Rscript", "-e", "library(jsonlite)"]).returncode:
        absent("r", "R with jsonlite is not installed")
    exported(case(name), tmp_path, monkeypatch)
    subprocess.run(["Rscript", "-e", script], check=True)
    bundles.assert_same_data(tmp_path, "again")
    stan(tmp_path, "one.json")


def test_rows_that_do_not_fit_are_refused(tmp_path, monkeypatch):
    with_rows, rows = exported(Model("y ~ x + f + (1 | g)", table()), tmp_path, monkeypatch)
    for bad, message in [
        (rows.assign(g="elsewhere"), "g is elsewhere in row 1, which is not a known group"),
        (rows.assign(f="d"), "f is d in row 1"),
        (rows.assign(x=np.nan), "x is nan in row 1, which is not a number"),
        (rows.drop(columns="y"), "no column y"),
    ]:
        with pytest.raises(ValueError, match=message):
            with_rows(bad, "bad.json")
    with pytest.raises(RuntimeError, match="group_g_at"):
        stan(tmp_path, with_rows(rows[:1], "bad.json", group_g_at=[6]))


def test_a_new_wave_may_go_beyond_the_first(tmp_path, monkeypatch):
    model = Model("y ~ u + s(x, k=5)", table().eval("y = y + 5"))
    with_rows, rows = exported(model, tmp_path, monkeypatch, log_likelihood=True)
    wave = rows[:3].assign(y=[0, 40, 400], x=[-50, 3.21, 50])
    found = sampled(stan(tmp_path, with_rows(wave, "wave.json", extrapolate=True)), 2, 0)
    stated = np.array([found[f"log_lik.{i}"].ravel() for i in (1, 2, 3)])
    draws = {
        own.name: np.stack([v.ravel() for n, v in found.items() if n.split(".")[0] == own.name], 1)
        for own in record_of(model).plain.parameters()
    }
    draws = {name: own if f"{name}.1" in found else own[:, 0] for name, own in draws.items()}
    fast = record_of(model).plain.to_fast(draws, np.random.default_rng(0))
    blocks = Observations.read(record_of(model).design, wave).log_likelihood(
        Posterior(record_of(model).design, fast)
    )
    assert_allclose(stated, np.vstack([log for _, log in blocks]), 1e-6)


def test_coefficients_have_the_formulas_order_and_an_edited_prior_the_datas_units(tmp_path):
    model = Model("grade ~ z + f + x", table(), "ordinal")
    model.export(tmp_path, style="plain", prior_only=True)
    labels = pd.read_csv(tmp_path / "labels.csv").set_index("stan")["label"]
    assert list(labels[[f"beta[{k}]" for k in range(1, 5)]]) == ["z", "f[T.b]", "f[T.c]", "x"]

    def edit(code):
        return re.sub(r"beta\[1\] ~ .*;", "beta[1] ~ normal(0, 0.05);", code)

    found = sampled(stan(tmp_path, edit=edit), 1000)
    assert found["beta.1"].std() == pytest.approx(0.05, rel=0.15)
    bundles.write_chains(tmp_path, found)
    with pytest.raises(InputError, match="edited=True"):
        model.read_draws(tmp_path)
    fit = model.read_draws(tmp_path, edited=True)
    assert "/ X_scale[3]);  // f[T.c]" in (tmp_path / "model.stan").read_text()
    assert fit.summary().loc["z", "sd"] == pytest.approx(found["beta.1"].std(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tensor", "priors by row", "correlated groups", "series"])
def test_its_draws_read_back_as_the_packages_posterior(name, tmp_path):
    model = case(name)
    model.export(tmp_path, style="plain")
    found = sampled(stan(tmp_path), 500, 400)
    labelled = bundles.labelled(tmp_path, found)
    bundles.assert_same_posterior(labelled, quick(model, draws=500).summary())
    bundles.write_chains(tmp_path, found)
    (tmp_path / "settings.json").unlink()
    fit = model.read_draws(tmp_path)
    for label, values in labelled.items():
        if not label.startswith("omega("):
            assert_allclose(values.ravel(), record_of(fit).reported[label], rtol=1e-6, atol=1e-8)
    with pytest.raises(InputError):
        Model(model.formula, table(seed=2), **CASES[name][1]).read_draws(tmp_path)


def test_draws_of_the_prior_are_recognized(tmp_path):
    model = Model("grade ~ x", table(), "ordinal")
    bundles.write_chains(
        tmp_path, sampled(stan(model.export(tmp_path, style="plain", prior_only=True)))
    )
    assert record_of(model.read_draws(tmp_path)).run.prior_only


@pytest.mark.parametrize("style", ["plain", "fast"])
def test_a_survey_says_that_the_draws_lack_its_adjustment(style, tmp_path):
    for options, said in [({"clusters": "pair"}, True), ({}, False)]:
        Model("y ~ x", table(), **options).export(tmp_path, style=style, overwrite=True)
        for name in ("model.stan", "README.md"):
            text = (tmp_path / name).read_text()
            assert ("sandwich" in text and "read_draws" in text) == said


def test_one_style_replaces_the_other_whole(tmp_path):
    model = Model("y ~ x", table())
    for style in ("fast", "plain", "fast"):
        model.export(tmp_path, style=style, new=table()[:2], overwrite=True)
        listed = bundles.read_json(tmp_path, "settings")["files"]
        assert listed == sorted(path.name for path in tmp_path.iterdir())


def test_new_rows_become_data_for_the_predicting_program(tmp_path):
    Model("y ~ x", table()).export(tmp_path, style="plain", new={"x": [1, 7]}, max_count=3)
    data = bundles.read_json(tmp_path, "new")
    assert (data["N"], data["X"], data["n_outcomes"]) == (2, [[1], [7]], 4)
    stan(tmp_path, "new.json", "predict.stan")


@pytest.mark.parametrize("options", [{"threads": 2}, {"new_groups": "zero"}, {"style": "terse"}])
def test_what_the_plain_style_cannot_do_is_refused(options, tmp_path):
    with pytest.raises(InputError, match="fast"):
        Model("y ~ x", table()).export(tmp_path, **{"style": "plain"} | options)


def test_the_command_takes_a_style(tmp_path, capsys):
    model = ["anes96", "--formula", "party ~ age", "--family", "ordinal", "--style", "plain"]
    main(["code", *model])
    code = capsys.readouterr().out
    main(["code", *model, "--show", "data"])
    assert "ordered_logistic" in code and json.loads(capsys.readouterr().out)["X"][0] == [36]
    main(["export", *model, "--out", str(tmp_path)])
    assert (tmp_path / "model.stan").read_text() == code
