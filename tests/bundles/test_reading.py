"""The way back from CSV files, written here in CmdStan's layout from the embedded engine."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stanbdctm import InputError, Model, load
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.storage import models

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::stanbdctm.SamplerWarning", "ignore:.*a floor holds it open"
    ),
]

FORMULA = "grade ~ x + s(z, k=6) + (1 + x | site)"
REFUSED = "another program, other priors or other data"


def build(data=None, formula=FORMULA, **options):
    return Model(formula, models.table() if data is None else data, family="ordinal", **options)


def sampled(model, folder, change_data=None, **options):
    model.export(folder, **{"seed": 1, "chains": 2, "draws": 30, "warmup": 20} | options)
    if change_data:
        data = bundles.read_json(folder, "data")
        change_data(data)
        (folder / "data.json").write_text(json.dumps(data))
    return bundles.columns(bundles.sample(folder, max_depth=5))


@pytest.fixture(scope="module")
def model():
    return build()


@pytest.fixture(scope="module")
def found(model, tmp_path_factory):
    return sampled(model, tmp_path_factory.mktemp("bundle"))


def test_a_bundles_folder_gives_a_full_fit(model, tmp_path):
    found = sampled(model, tmp_path, log_likelihood=True, new=models.table()[:2])
    bundles.write_chains(tmp_path, found)
    fit = build().read_draws(tmp_path)
    for label, values in bundles.labelled(tmp_path, found).items():
        assert fit.summary().loc[label, "mean"] == pytest.approx(values.mean())
    assert fit.predict().pmf().iloc[1, 2] == pytest.approx(found["new_prob.2.3"].mean())
    assert (fit.engine, fit.seed) == ("cmdstan", 11)
    assert fit.divergences == found["divergent__"].sum()
    fit.save(tmp_path / "fit.bdctm")
    assert repr(load(tmp_path / "fit.bdctm")) == repr(fit)


@pytest.mark.parametrize("name, threads", [("count", 1), ("truncated", 2), ("ordinal", 1)])
def test_rounded_draws_are_accepted(name, threads, tmp_path):
    model = models.build(name)
    found = sampled(model, tmp_path, draws=10, threads=threads)
    for digits in (6, 8, 17):
        fit = model.read_draws(bundles.write_chains(tmp_path, found, digits))
        assert_allclose(
            record_of(fit).posterior.draws["intercept"], found["intercept"].ravel(), rtol=1e-5
        )


@pytest.mark.parametrize("flag", ["true", "1"])
def test_saved_warm_up_is_left_out_of_thinned_chains(model, found, tmp_path, flag):
    paths = bundles.write_chains(tmp_path, found, thin=3, saved_warmup=10, flag=flag)
    draws = record_of(model.read_draws(map(str, paths))).posterior.draws
    assert_allclose(draws["intercept"], found["intercept"][:, 10::3].ravel())
    assert_allclose(draws["group_site_chol"][:, 1, 0], found["group_site_chol.2.1"][:, 10::3].flat)


def test_one_file_with_windows_line_ends(model, found, tmp_path):
    path = bundles.write_chains(tmp_path, found)[1]
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert_allclose(
        record_of(model.read_draws(path)).posterior.draws["intercept"], found["intercept"][1]
    )


def test_draws_of_the_prior_are_known_as_such(model, tmp_path):
    bundles.write_chains(tmp_path, sampled(model, tmp_path, prior_only=True))
    assert "from the prior alone" in repr(model.read_draws(tmp_path))


def test_hints_may_differ_between_machines(model, tmp_path):
    def other_hints(data):
        data |= {k: (3 * np.array(v)).tolist() for k, v in data.items() if k.endswith("_hint")}

    bundles.write_chains(tmp_path, sampled(model, tmp_path, other_hints))
    assert "from the prior alone" not in repr(model.read_draws(tmp_path))
    (tmp_path / "data.json").unlink()
    with pytest.raises(InputError, match="keep the bundle's data.json beside the draws"):
        model.read_draws(tmp_path)


def with_one_other_grade():
    data = models.table()
    data.loc[data.index[data["grade"] == "fair"][0], "grade"] = "good"
    return data


@pytest.mark.parametrize(
    "other",
    [
        {"link": "probit"},
        {"priors": {"intercept": "normal(0, 2)"}},
        {"data": with_one_other_grade()},
        {"data": models.table()[1:]},
        {"formula": FORMULA.replace("~ x", "~ u")},
    ],
)
def test_another_model_refuses_the_draws(found, tmp_path, other):
    with pytest.raises(InputError, match=REFUSED):
        build(**other).read_draws(bundles.write_chains(tmp_path, found, digits=6))


@pytest.mark.parametrize("formula", [FORMULA + " + u", FORMULA.replace("k=6", "k=5"), "grade ~ x"])
def test_a_model_with_other_parameters_refuses_the_draws(found, tmp_path, formula):
    with pytest.raises(InputError, match="another program"):
        build(formula=formula).read_draws(bundles.write_chains(tmp_path, found))


def test_an_edited_data_file_is_refused_and_the_chain_is_named(model, found, tmp_path):
    def nudge(data):
        data["linear_X"][7][0] += 0.1

    paths = bundles.write_chains(tmp_path, sampled(model, tmp_path, nudge, seed=2), digits=6)
    with pytest.raises(InputError, match=REFUSED):
        model.read_draws(tmp_path)
    (tmp_path / "good").mkdir()
    with pytest.raises(InputError, match="chain_2.csv is from another"):
        model.read_draws([bundles.write_chains(tmp_path / "good", found)[0], paths[1]])


def test_a_file_cut_anywhere_is_refused(model, found, tmp_path):
    path = bundles.write_chains(tmp_path, found)[1]
    whole = path.read_bytes()
    end = whole.rindex(b"\n#")
    line_ends = [match.end() for match in re.finditer(b"\n", whole[:end])]
    for size in [0, end, end - 3, *line_ends, *np.random.default_rng(1).integers(end, size=30)]:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="chain_2.csv is cut short"):
            model.read_draws(tmp_path)


@pytest.mark.parametrize(
    "pattern, replacement, message",
    [
        ("method = sample", "method = optimize", "NUTS"),
        ("thin = 1", "thin = 0", "damaged"),
        ("num_samples = 30", "num_samples = 20", "damaged"),
        ("seed = 11", "", "damaged"),
        (r"terminated\n[^,]*", "terminated\nword", "damaged"),
        (r"terminated\n[^,]*", "terminated\nnan", "not a number"),
        (r"terminated\n[^,]*,", "terminated\n", "line 15"),
        ("(?m)^#.*\n", "", "not CmdStan's output"),
    ],
)
def test_damaged_files(model, found, tmp_path, pattern, replacement, message):
    paths = bundles.write_chains(tmp_path, found)
    paths[0].write_text(re.sub(pattern, replacement, paths[0].read_text()))
    with pytest.raises(InputError, match=message):
        model.read_draws(paths)


def test_chains_that_are_not_one_run(model, found, tmp_path):
    first = bundles.write_chains(tmp_path, found)[0].rename(tmp_path / "first.csv")
    with pytest.raises(InputError, match="the same draws"):
        model.read_draws([first, bundles.write_chains(tmp_path, found, digits=6)[0]])
    with pytest.raises(InputError, match="has 15 draws"):
        model.read_draws([first, bundles.write_chains(tmp_path, found, thin=2)[1]])
    with pytest.raises(InputError, match="too few digits"):
        model.read_draws(bundles.write_chains(tmp_path, found, digits=4))


def test_paths_that_hold_no_draws(model, tmp_path):
    model.export(tmp_path)
    for paths, message in [
        (tmp_path, "none of CmdStan's"),
        (tmp_path / "absent.csv", "Cannot read"),
        ([], "No files"),
        (None, "Expected a path"),
    ]:
        with pytest.raises(InputError, match=message):
            model.read_draws(paths)
