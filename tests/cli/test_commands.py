"""fit, predict and export give what the library gives."""

import errno
import io
import os
import re
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Fit, Model, load
from tests.bundles import bundles
from tests.fitting import quick

FIT = "fit survey.csv --engine embedded --seed 1 --chains 2 --draws 60"
FORMULA = "y ~ x + (1 | site)"
RESULTS = ["fit.bdctm", "model.stan", "report.html", "summary.csv"]


@pytest.fixture(scope="module")
def fitted(survey):
    return quick(Model(FORMULA, survey), draws=60)


@pytest.fixture
def saved(fitted, folder):
    (folder / "results").mkdir()
    fitted.save("results/fit.bdctm")
    return fitted


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_fit_prints_the_summary_and_writes_the_results(run, folder, fitted):
    found = run(f"{FIT} --formula '{FORMULA}' --out new/results")
    assert found.out == f"{fitted}\n"
    assert "Sampling" in found.err
    assert all(f"\nwarning: {problem[:25]}" in found.err for problem in fitted.problems)
    written = contents(folder / "new" / "results")
    assert sorted(written) == RESULTS
    summary = table(written["summary.csv"].decode())
    pd.testing.assert_frame_equal(summary, fitted.summary(), check_names=False)
    assert written["model.stan"].decode() == fitted.model.stan_code
    assert b"sd(1 | site)" in written["report.html"]
    assert load("new/results/fit.bdctm").summary().equals(fitted.summary())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method laplace", {"method": "laplace"}),
        ("--warmup 40 --adapt-delta 0.7", {"warmup": 40, "adapt_delta": 0.7}),
        ("--prior-only --threads 1", {"prior_only": True}),
    ],
)
def test_sampler_flags_reach_the_fit(run, survey, flags, options):
    found = run(f"{FIT} --formula y~x --no-progress {flags}")
    assert found.out == f"{quick(Model('y~x', survey), draws=60, **options)}\n"
    assert all(line.startswith("warning: ") for line in found.err.splitlines())


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_refused_before_sampling(run, folder, monkeypatch, name):
    monkeypatch.setattr("stanbdctm.sampling.run.plan", lambda *_, **__: pytest.fail("sampled"))
    (folder / name).write_text("mine")
    assert f"{name} exists" in run(f"{FIT} --formula y~x --out .", status=2).err
    assert (folder / name).read_text() == "mine"


@pytest.mark.parametrize("step", ["save", "report"])
def test_a_full_disk_keeps_the_summary_and_never_mixes_two_fits(run, folder, monkeypatch, step):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (results := folder / "results").mkdir()
    for name in [*RESULTS, "notes.txt"]:
        (results / name).write_text("old")
    monkeypatch.setattr(Fit, step, full)
    found = run(f"{FIT} --formula y~x --out results --force", status=1)
    assert "error: No space left on device" in found.err and "threshold" in found.out
    old = {name: text == b"old" for name, text in contents(results).items()}
    assert old.pop("notes.txt")
    kept = [name for name in RESULTS if step == "save" or name != "report.html"]
    assert old == dict.fromkeys(kept, step == "save")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", lambda rows: rows.pmf()),
        ("--pmf --max-count 30", lambda rows: rows.pmf(30)),
        ("--cdf", lambda rows: rows.cdf()),
        ("--mean", lambda rows: rows.mean().to_frame()),
        ("--quantiles 0.1 0.9", lambda rows: np.transpose([rows.quantile(q) for q in (0.1, 0.9)])),
        ("--samples 4 --seed 3", lambda rows: rows.sample(4, seed=3)),
    ],
)
def test_predict_gives_the_librarys_numbers(run, saved, survey, flags, expected):
    found = table(run(f"predict results survey.csv {flags}").out)
    np.testing.assert_allclose(found, expected(saved.predict(survey)), rtol=1e-10)
    assert (found.index.name, list(found.index)) == ("line", list(range(2, 92)))


def test_predict_defaults_to_the_training_rows(run, saved, folder):
    assert run("predict results/fit.bdctm --mean --draws 7 --out mean.csv").out == ""
    written = table((folder / "mean.csv").read_text())["mean"]
    np.testing.assert_allclose(written, saved.predict(draws=7).mean(), rtol=1e-10)
    assert "--force" in run("predict results --out mean.csv", status=2).err
    run("predict results --out mean.csv --force")
    assert (folder / "mean.csv").read_text().startswith("row,0,1,2,")


def test_a_label_that_looks_like_a_number_keeps_its_group(run, saved, folder):
    (folder / "new.csv").write_text("x,site\n0.5,007\n")
    found = table(run("predict results new.csv --mean").out)["mean"].item()
    means = saved.predict({"x": [0.5] * 2, "site": ["007", "7"]}).mean()
    assert found == pytest.approx(means[0], rel=1e-6) != means[1]


def test_new_groups(run, saved, folder):
    (folder / "new.csv").write_text("x,site\n0.5,Z9\n")
    assert "'Z9' (line 2)" in run("predict results new.csv", status=2).err
    found = table(run("predict results new.csv --new-groups fresh --seed 5").out)
    expected = saved.predict({"x": [0.5], "site": ["Z9"]}, new_groups="fresh", seed=5).pmf()
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_labels_stay_text_in_a_spreadsheet(run, survey):
    model = Model("answer ~ x", survey, family="ordinal", levels=["None", "some", "=all"])
    quick(model, draws=20).save("fit")
    assert run("predict fit").out.startswith("row,None,some,'=all\n")
    for flags in ("--quantiles 0.99", "--samples 5"):
        shown = run(f"predict fit {flags}").out
        assert ",'=all" in shown and ",=all" not in shown


def test_export_writes_the_librarys_bundle(run, folder, survey):
    line = "export survey.csv --formula y~x --seed 2 --chains 2 --draws 70 --out bundle"
    line += " --log-likelihood --replicates --new survey.csv --max-count 4"
    assert run(line).out == ""
    rows = survey.set_axis(pd.RangeIndex(2, 92, name="line"))
    options = {"log_likelihood": True, "replicates": True, "new": rows, "max_count": 4}
    Model("y~x", rows).export("expected", seed=2, chains=2, draws=70, **options)
    # The design's file also shows how each table's rows are indexed.
    expected = contents(folder / "expected") | {"design.bdctm": ANY}
    assert contents(folder / "bundle") == expected
    (folder / "bundle" / "model.stan").write_text("edited")
    assert "--force" in run(line, status=2).err
    run(f"{line} --force")
    assert contents(folder / "bundle") == expected


def test_draws_sampled_elsewhere_load_for_their_own_model_only(run, folder):
    run("export survey.csv --formula y~x --seed 2 --chains 2 --draws 70 --out bundle")
    drawn = bundles.columns(bundles.sample(folder / "bundle"))
    bundles.write_chains(folder, drawn)
    line = "fit survey.csv --from-csv chain_1.csv chain_2.csv --formula"
    shown = re.search(r"^x +(\S+)", run(f"{line} y~x").out, re.MULTILINE)[1]
    slope = bundles.labelled(folder / "bundle", drawn)["x"].mean()
    assert float(shown) == pytest.approx(slope, abs=0.005)
    assert not run(f"{line} y~n", status=2).out
