"""A bundle of each family on a real CmdStan, by the lines in its own README."""

import json
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stanbdctm import InputError, Model
from stanbdctm.records import record_of
from tests.bundles import bundles
from tests.fitting import quick
from tests.storage import models

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::stanbdctm.SamplerWarning",
        "ignore:The model misses",
        "ignore:.*a floor holds it open",
    ),
]

FORMULAS = {
    "count": "count ~ kind + cs(x) + (1 | site) + offset(np.log(exposure))",
    "ordinal": "grade ~ cs(kind) + x + s(z, k=5) + (1 + x | site)",
}
SAMPLER = {"chains": 2, "draws": 400, "adapt_delta": 0.9}
EVERYTHING = {"log_likelihood": True, "replicates": True, "new_groups": "fresh"}


def readme_lines(folder, language):
    return re.search(f"(?s)```{language}\n(.*?)```", (folder / "README.md").read_text())[1]


def run(command, folder, cmdstan):
    environment = os.environ | {"CMDSTAN": str(cmdstan.folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


@pytest.fixture(scope="module", params=FORMULAS)
def sampled(request, cmdstan, tmp_path_factory):
    model = Model(FORMULAS[request.param], models.table(), request.param, weights="n")
    folder = tmp_path_factory.mktemp(request.param)
    model.export(folder, seed=3, new=bundles.new_rows(), **SAMPLER, **EVERYTHING)
    run(["sh", "-ec", readme_lines(folder, "sh")], folder, cmdstan)
    tables = [pd.read_csv(folder / f"chain_{chain}.csv", comment="#") for chain in (1, 2)]
    found = {name: np.stack([table[name] for table in tables]) for name in tables[0]}
    return SimpleNamespace(model=model, folder=folder, found=found)


def without_draws(sampled, tmp_path):
    return shutil.copytree(
        sampled.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("chain_*")
    )


def test_the_command_line_gives_the_packages_posterior(sampled):
    own = quick(sampled.model, **SAMPLER).summary()
    bundles.assert_same_posterior(bundles.labelled(sampled.folder, sampled.found), own)


def test_the_files_load_back_and_agree_with_the_generated_quantities(sampled):
    fit = sampled.model.read_draws(sampled.folder)
    assert (fit.engine, fit.seed) == ("cmdstan", 3)
    assert fit.divergences == sampled.found["divergent__"].sum()
    for label, values in bundles.labelled(sampled.folder, sampled.found).items():
        if not label.startswith("omega("):
            assert_allclose(values.ravel(), record_of(fit).reported[label], rtol=1e-6, atol=1e-8)

    def generated(name):
        own = [values for key, values in sampled.found.items() if key.startswith(name)]
        return np.reshape(own, (len(own), -1))

    rows = record_of(fit).observed()
    log = np.vstack([block for _, block in rows.log_likelihood(record_of(fit).posterior)])
    assert_allclose(generated("log_lik."), log, rtol=1e-6, atol=1e-8)
    known = fit.predict(bundles.new_rows()[:1]).pmf()
    assert_allclose(generated("new_prob.1.").mean(axis=1), known.iloc[0], atol=1e-9)

    cdf = fit.predict(fit.model.data.loc[rows.index]).cdf().to_numpy()[:, :3]
    replicates = generated("y_rep.") - (record_of(fit.model).design.spec.family == "ordinal")
    for outcome in range(3):
        # Given the parameters, replicates are independent, with a variance of at most 1/4.
        share = np.mean(replicates <= outcome)
        assert abs(share - cdf[:, outcome].mean()) < 4 * 0.5 / np.sqrt(replicates.size)


def test_the_metric_is_kept_through_a_short_warm_up(sampled, cmdstan, tmp_path):
    folder = without_draws(sampled, tmp_path)
    options = {"seed": 3, "chains": 1, "draws": 5, "warmup": 100, "new": bundles.new_rows()}
    sampled.model.export(folder, overwrite=True, **options, **EVERYTHING)
    run(["sh", "-ec", readme_lines(folder, "sh").partition("\n")[2]], folder, cmdstan)
    text = (folder / "chain_1.csv").read_text()
    first_row = re.search("inverse mass matrix:\n# (.*)", text)[1].split(",")
    given = np.atleast_2d(bundles.read_json(folder, "metric")["inv_metric"])
    assert_allclose(np.array(first_row, dtype=float), given[0], rtol=1e-5, atol=1e-12)


def test_cmdstanpy_repeats_the_command_line(sampled, cmdstan, tmp_path):
    folder = without_draws(sampled, tmp_path)
    script = "import sys; sys.modules['stanbdctm'] = None\n" + readme_lines(folder, "python")
    run([sys.executable, "-c", script], folder, cmdstan)
    pd.testing.assert_frame_equal(
        sampled.model.read_draws(folder).summary(),
        sampled.model.read_draws(sampled.folder).summary(),
    )


def test_default_digits_saved_warm_up_and_thinning(sampled, cmdstan, tmp_path):
    settings = ["num_warmup=100", "num_samples=50", "save_warmup=true", "thin=3", "num_chains=2"]
    output = ["output", f"file={tmp_path / 'run.csv'}", "random", "seed=4"]
    run(
        ["./model", "sample", *settings, "data", "file=data.json", *output], sampled.folder, cmdstan
    )
    fit = sampled.model.read_draws(tmp_path)
    last = pd.read_csv(tmp_path / "run_2.csv", comment="#")["intercept"][-17:]
    assert_allclose(record_of(fit).posterior.draws["intercept"][17:], last)


def test_one_edited_value_in_the_data_is_refused(sampled, cmdstan, tmp_path):
    folder = without_draws(sampled, tmp_path)
    data = bundles.read_json(folder, "data")
    data["linear_X"][5][0] += 0.5
    (folder / "data.json").write_text(json.dumps(data))
    settings = ["num_warmup=50", "num_samples=20", "random", "seed=4"]
    run(["./model", "sample", *settings, "data", "file=data.json"], folder, cmdstan)
    with pytest.raises(InputError, match="other data"):
        sampled.model.read_draws(folder)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", models.ARGUMENTS)
def test_cmdstans_compiler_accepts_every_kind_of_bundle(name, threads, cmdstan, tmp_path):
    models.build(name).export(tmp_path, threads=threads, new=bundles.new_rows(), **EVERYTHING)
    run([cmdstan.folder / "bin" / "stanc", "model.stan"], tmp_path, cmdstan)
    assert "write_array" in (tmp_path / "model.hpp").read_text()
