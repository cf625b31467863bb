"""A bundle comes back with no model at hand, also from a wave's draws."""

import json
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stanbdctm import BdctmWarning, InputError, Model, load, read_bundle
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.bundles.test_plain import exported, stan
from tests.fitting import absent
from tests.stan.cases import CASES, case, table

# A handful of draws cannot show convergence or a good fit.
pytestmark = [
    pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning"),
    pytest.mark.filterwarnings("ignore:The model misses|.*a floor holds it open"),
]
QUICK = ("ordinal logit", "poisson")
WAVES = {
    "sites": ("y ~ x + (1 + x | g)", {"family": "poisson", "weights": "w"}),
    "crossed": (
        "y ~ (1 | f:g) + (1 | pair)",
        {"family": "poisson", "zero": "~ (1 | g) + (1 | pair)"},
    ),
    "series": ("grade ~ ar(rank) + ar(z, by=g)", {"family": "ordinal"}),
}


def few_draws(folder, data="data.json", into=None, edit=str):
    """Some steps of Stan on a plain bundle, written as CmdStan would write them."""
    radius = 0.1 if "init=0.1" in (folder / "README.md").read_text() else 2
    run = stan(folder, data, edit=edit).sample(
        chains=1, seed=1, warmup=20, samples=6, max_depth=3, init_radius=radius, refresh=0
    )
    columns = bundles.columns(run)
    (into or folder).mkdir(exist_ok=True)
    bundles.write_chains(into or folder, columns, data=f"C:\\My Study\\{data}")
    return columns


def assert_has_stans_results(fit, folder, columns):
    stated = bundles.labelled(folder, columns)
    assert list(fit.summary().index) == list(stated)
    for label, values in stated.items():
        if not label.startswith("omega("):  # It is a random draw.
            assert_allclose(
                record_of(fit).reported[label], values.ravel(), 1e-6, 1e-8, err_msg=label
            )


@pytest.mark.parametrize("style", ["plain", "fast"])
@pytest.mark.parametrize(
    "name",
    [
        n if n in QUICK else pytest.param(n, marks=[pytest.mark.slow, pytest.mark.study])
        for n in CASES
    ],
)
def test_every_model_goes_out_and_comes_back(name, style, tmp_path):
    model = case(name)
    model.export(tmp_path, style=style, seed=1, chains=1, draws=6, warmup=0)
    if style == "plain":
        columns = few_draws(tmp_path)
    else:
        columns = bundles.columns(bundles.sample(tmp_path, max_depth=3))
        bundles.write_chains(tmp_path, columns)
    fit = read_bundle(tmp_path)
    assert (fit.model.stan_code, fit.model.priors) == (model.stan_code, model.priors)
    pd.testing.assert_frame_equal(fit.model.data, model.data)
    if "survey_weights" not in CASES[name][1]:  # A survey's draws are adjusted on the way back.
        assert_has_stans_results(fit, tmp_path, columns)


def second_wave():
    """Two known sites among three new ones, new times, and a site whose one row has no weight."""
    rows = table(seed=2)[:30]
    sites = np.resize(["zu", "t", "=1+1", "q", "Ålesund"], 30).astype(object)
    sites[0], weights = "closed", np.append(0, rows["w"][1:])
    rows = rows.assign(g=sites, w=weights, pair=100_000 - rows["pair"], rank=rows["rank"] * 2 + 20)
    return rows.assign(**{"f:g": rows["f"] + ":" + rows["g"]})


@pytest.mark.parametrize(
    "name", ["sites", *(pytest.param(n, marks=pytest.mark.slow) for n in list(WAVES)[1:])]
)
def test_a_wave_with_its_own_groups_comes_back_and_predicts(name, tmp_path, monkeypatch):
    model, wave = Model(WAVES[name][0], table(), **WAVES[name][1]), second_wave()
    with_rows, _ = exported(model, tmp_path, monkeypatch, log_likelihood=True)
    with pytest.raises(ValueError, match="known group.*new_groups=True"):
        with_rows(wave, "wave.json")
    columns = few_draws(tmp_path, with_rows(wave, "wave.json", new_groups=True), tmp_path / "run")
    read_bundle(tmp_path, draws="run", table=wave).save("wave.bdctm")
    fit = load("wave.bdctm")
    assert_has_stans_results(fit, tmp_path, columns)
    # Only with each row in its own group is NumPy's likelihood Stan's.
    blocks = record_of(fit).observed().log_likelihood(record_of(fit).posterior)
    stated = [values[0] for column, values in columns.items() if column.startswith("log_lik.")]
    assert_allclose(np.vstack([log for _, log in blocks]), stated, 1e-6)

    with_rows(wave[7:9], "rows.json", response=False, new_groups=wave)
    rows, fitted = (bundles.read_json(tmp_path, file) for file in ("rows", "wave"))
    start = 7 - len(wave) + fitted["N"]
    for item in rows.keys() - {"N"}:
        assert rows[item] in (fitted[item], np.atleast_1d(fitted[item])[start : start + 2].tolist())
    with pytest.raises(ValueError, match="the data frame that was fitted"):
        with_rows(wave, "rows.json", response=False, new_groups=True)


def test_a_series_on_a_grid_refuses_a_wave_that_is_off_it(tmp_path, monkeypatch):
    with_rows, rows = exported(Model("y ~ ar(rank)", table(), "poisson"), tmp_path, monkeypatch)
    with pytest.raises(RuntimeError, match="whole steps apart"):
        stan(tmp_path, with_rows(rows.eval("rank = rank * 1.5"), "wave.json", new_groups=True))


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    model = Model("y ~ x + (1 | g)", table(), "poisson")
    folder = model.export(tmp_path_factory.mktemp("sites"), style="plain")
    few_draws(folder)
    return folder


@pytest.fixture
def bundle(sites, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(sites, tmp_path / "bundle", copy_function=shutil.copy))
    return Path.cwd()


@pytest.mark.parametrize("new_groups, groups", [(False, "pqrst"), (True, "qs")])
def test_a_wave_of_known_groups_comes_back_either_way(new_groups, groups, bundle):
    wave = table(seed=2).query("g in ['s', 'q']").sort_values("g", ascending=False)
    few_draws(bundle, bundles.with_rows(wave, "wave.json", new_groups=new_groups), bundle / "run")
    assert "".join(read_bundle(".", draws="run", table=wave).effect("(1 | g)")["g"]) == groups


@pytest.mark.parametrize("edited", [False, True])
def test_draws_of_another_table_are_refused(edited, bundle):
    wave = table(seed=2)
    few_draws(bundle, bundles.with_rows(wave, "wave.json"), bundle / "run")
    with pytest.raises(InputError, match="other data.*pass those as table="):
        read_bundle(bundle, draws="run", edited=edited)
    for other in (wave[1:], wave.assign(y=wave["y"] + 1), wave.assign(g=wave["f"])):
        with pytest.raises(InputError, match="other data.*rows that with_rows was given"):
            read_bundle(bundle, draws="run", table=other, edited=edited)
    assert len(read_bundle(bundle, draws="run", table=wave, edited=edited).model.data) == len(wave)


def with_a_learned_scale(code):
    code = code.replace("parameters {\n", "parameters {\n  real<lower=0> tau;\n", 1)
    return code.replace("  beta[1] ~", "  tau ~ exponential(1);\n  beta[1] ~ normal(0, tau); //")


def test_an_edited_programs_own_parameters_are_left_out_with_a_notice(bundle):
    columns = few_draws(bundle, edit=with_a_learned_scale)
    with pytest.raises(InputError, match="another program.*edited=True"):
        read_bundle(bundle)
    with pytest.warns(BdctmWarning, match="leaves out 'tau', which"):
        fit = read_bundle(bundle, edited=True)
    assert_has_stans_results(fit, bundle, columns)


def test_another_releases_bundle_reads_though_its_program_differs(bundle):
    settings = bundles.read_json(bundle, "settings") | {"stanbdctm": "0.3.9"}
    Path("settings.json").write_text(json.dumps(settings))
    columns = few_draws(bundle, edit=lambda code: code.replace("model {", "model { target += 1;"))
    with pytest.warns(BdctmWarning, match="stanbdctm 0.3.9 wrote"):
        assert_has_stans_results(read_bundle(bundle), bundle, columns)
    with pytest.raises(InputError, match="other data"):
        read_bundle(bundle, table=table(seed=2))


def test_no_code_of_the_bundle_is_needed_or_run(bundle):
    expected = read_bundle(bundle).summary()
    for path in bundle.iterdir():
        if path.name not in ("design.bdctm", "chain_1.csv"):
            path.write_text("open('ran', 'w')")
    pd.testing.assert_frame_equal(read_bundle(bundle).summary(), expected)
    assert not Path("ran").exists()


def test_a_damaged_bundle_is_refused(bundle):
    design = bundle / "design.bdctm"
    whole = design.read_bytes()
    with pytest.raises(InputError, match="read_bundle"):
        load(design)
    with zipfile.ZipFile(design) as source:
        members = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile(design, "w") as target:
        for name, content in members.items():
            target.writestr(name, content.replace(b'"group_g"', b'"g; print(1)"'))
    with pytest.raises(InputError, match="damaged.*not a name in Stan"):
        read_bundle(bundle)
    design.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="design.bdctm.*cut short"):
        read_bundle(bundle)
    design.unlink()
    for folder in (bundle, bundle / "absent", bundle / "model.stan"):
        with pytest.raises(InputError, match="has no design.bdctm"):
            read_bundle(folder)


@pytest.mark.parametrize("style", ["plain", "fast"])
def test_a_bundle_holds_no_row_or_label_that_the_fit_does_not_use(style, tmp_path):
    rows = table().assign(note="withdrawn").set_axis([f"person {k}" for k in range(52)])
    rows.loc["withdrawn person"] = rows.iloc[0].to_dict() | {"g": "withdrawn site", "w": 0}
    rows["g"] = pd.Categorical(rows["g"]).add_categories("withdrawn long ago")
    model = Model("y ~ x + (1 | g)", rows, "poisson", weights="w")
    model.export(tmp_path, style=style, log_likelihood=True)
    with zipfile.ZipFile(tmp_path / "design.bdctm") as design:
        held = b"".join([design.read("fit.json"), *map(Path.read_bytes, tmp_path.iterdir())])
    assert b"person 51" in held and b"withdrawn" not in held
    assert b"The bundle holds the rows" in held


def in_r(script):
    check = ["Rscript", "-e", "library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        absent("r", "R with jsonlite is not installed")
    start = 'source("with_rows.R"); wave <- read.csv("mine.csv", check.names = FALSE)\n'
    done = subprocess.run(["Rscript", "-e", start + script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", WAVES)
def test_r_numbers_a_waves_groups_as_python_does(name, tmp_path, monkeypatch):
    model, wave = Model(WAVES[name][0], table(), **WAVES[name][1]), second_wave()
    with_rows, _ = exported(model, tmp_path, monkeypatch)
    with_rows(wave, "py.json", new_groups=True)
    with_rows(wave[7:8], "py_rows.json", response=False, new_groups=wave)
    wave.to_csv("mine.csv", index=False)
    in_r("""with_rows(wave, "r.json", new_groups = TRUE)
    with_rows(wave[8, ], "r_rows.json", response = FALSE, new_groups = wave)""")
    bundles.assert_same_data(tmp_path, "r", "py")
    bundles.assert_same_data(tmp_path, "r_rows", "py_rows")
    groups = [pd.read_csv(f"{language}_groups.csv") for language in ("r", "py")]
    assert "'=1+1" in set(groups[0]["level"])
    pd.testing.assert_frame_equal(
        *(g.sort_values(["item", "value"], ignore_index=True) for g in groups)
    )


@pytest.mark.parametrize("language", ["python", pytest.param("r", marks=pytest.mark.slow)])
def test_signs_are_levels_and_a_wave_far_outside_the_knots_is_refused(
    language, tmp_path, monkeypatch
):
    rows = table().assign(f=table()["f"].map({"a": "-", "b": "+", "c": "++"}))
    with_rows, own_table = exported(
        Model("y ~ f + s(x, k=5)", rows, link="logit"), tmp_path, monkeypatch
    )

    def refusal(wave, extrapolate=False):
        if language == "r":
            wave.to_csv("mine.csv", index=False)
            call = f'with_rows(wave, "again.json", extrapolate = {str(extrapolate).upper()})'
            return in_r(f'cat(tryCatch({{{call}; ""}}, error = conditionMessage))')
        try:
            with_rows(wave, "again.json", extrapolate=extrapolate)
        except ValueError as error:
            return str(error)
        return ""

    for same in (rows, own_table):
        assert refusal(same) == ""
        bundles.assert_same_data(tmp_path, "again", "data")
    assert refusal(table(seed=2).assign(f="+")) == ""
    for column in ("y", "x"):
        far = rows.assign(**{column: rows[column] * 20})
        assert refusal(far).startswith(f"{column} is far outside") and "export" in refusal(far)
        assert refusal(far, extrapolate=True) == ""
