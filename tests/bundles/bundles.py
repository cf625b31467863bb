"""Runs a bundle from its files alone, as someone without the package would."""

import json
import re
import runpy
import warnings

import numpy as np
import pandas as pd
import stanli
from numpy.testing import assert_allclose

from stanbdctm.posterior.summary import ess_bulk, ess_tail
from tests.storage.models import table

STATISTICS = ["lp", "accept_stat", "stepsize", "treedepth", "n_leapfrog", "divergent", "energy"]


def new_rows():
    """Training covariates in a new order, with two unseen sites and an unseen batch."""
    rows = table().query("n > 0").iloc[[9, 3, 20, 14]]
    return rows.assign(site=["site 1", "north", "south", "north"], batch=[1, 9, 9, 2])


def read_json(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def assert_same_data(folder, name, other="data"):
    found, expected = read_json(folder, name), read_json(folder, other)
    assert found.keys() == expected.keys()
    for item, values in expected.items():
        assert np.shape(found[item]) == np.shape(values), item
        assert_allclose(found[item], values, 1e-13, err_msg=item)


def with_rows(*arguments, **options):
    """The function of the bundle that is the working directory."""
    return runpy.run_path("with_rows.py")["with_rows"](*arguments, **options)


def sample(folder, edit=lambda code: code, **changes):
    """stanli's fit of the bundle, with the bundle's settings."""
    settings = read_json(folder, "settings")
    with warnings.catch_warnings():
        # stanli warns, and drops generated quantities, when it cannot compile them.
        warnings.simplefilter("error", RuntimeWarning)
        model = stanli.Model(
            stan_code=edit((folder / "model.stan").read_text()),
            data=(folder / "data.json").read_text(),
            threads_per_chain=settings["num_threads"],
        )
    chains = range(1, settings["num_chains"] + 1)
    options = {
        "chains": len(chains),
        "seed": settings["seed"],
        "warmup": settings["num_warmup"],
        "samples": settings["num_samples"],
        "thin": settings.get("thin", 1),
        "delta": settings["delta"],
        "metric": settings["metric"],
        "step_size": settings["stepsize"],
        "adapt_engaged": settings["engaged"],
        "threads_per_chain": settings["num_threads"],
        "inv_metric": np.array(read_json(folder, "metric")["inv_metric"]),
        "inits": np.array([model.unconstrain(read_json(folder, f"init_{c}")) for c in chains]),
    }
    return model.sample(**options | changes, refresh=0)


def columns(run):
    """Every column of stanli's fit under CmdStan's name, as chains by draws."""
    found = {f"{name}__": run[f"{name}__"] for name in STATISTICS}
    chains = len(run.draws("intercept"))
    for name, shape in run.variables.items():
        for place in np.ndindex(shape[::-1]):
            place = place[::-1]
            found[".".join([name, *(str(i + 1) for i in place)])] = run.draws(name)[:, :, *place]
    return {name: values.reshape(chains, -1) for name, values in found.items()}


def labelled(folder, found, kind="summary"):
    """The columns of one kind, under the labels in the bundle's map."""
    labels = pd.read_csv(folder / "labels.csv").query("kind == @kind")
    names = [re.sub(r"[\[,]", ".", name).rstrip("]") for name in labels["stan"]]
    return {label: found[name] for label, name in zip(labels["label"], names, strict=True)}


def write_chains(folder, found, digits=12, thin=1, saved_warmup=0, flag="true", data="data.json"):
    """The columns in the layout of CmdStan's files. The first draws pass for saved warm-up."""
    paths = []
    for chain in range(len(found["lp__"])):
        frame = pd.DataFrame({name: values[chain] for name, values in found.items()})
        settings = {
            "stan_version_major": 2,
            "stan_version_minor": 35,
            "stan_version_patch": 0,
            "method": "sample (Default)",
            "  num_samples": len(frame) - saved_warmup,
            "  num_warmup": saved_warmup or 100,
            "  save_warmup": flag if saved_warmup else "false (Default)",
            "  thin": thin,
            "    delta": 0.9,
            "    engine": "nuts (Default)",
            "  file": data,
            "  seed": 11,
        }
        options = {"index": False, "float_format": f"%.{digits}g", "lineterminator": "\n"}
        text = "".join(f"# {name} = {value}\n" for name, value in settings.items())
        text += frame[:saved_warmup:thin].to_csv(**options) + "# Adaptation terminated\n"
        text += frame[saved_warmup::thin].to_csv(header=False, **options) + "#  Elapsed Time\n"
        paths.append(folder / f"chain_{chain + 1}.csv")
        paths[-1].write_text(text)
    return paths


def assert_same_posterior(found, summary):
    """Means agree within 4.5 Monte Carlo errors, and so do the shares inside the interval."""
    assert set(found) == set(summary.index)
    for label, values in found.items():
        own, ess = summary.loc[label], ess_bulk(values)
        error = own["sd"] * np.sqrt(1 / ess + 1 / own["ess_bulk"])
        assert abs(values.mean() - own["mean"]) < 4.5 * error, label
        inside = np.mean((own["lower"] <= values) & (values <= own["upper"]))
        tail_error = np.sqrt(0.95 * 0.05 * (1 / ess_tail(values) + 1 / own["ess_tail"]))
        assert label.startswith("omega") or abs(inside - 0.95) < 4.5 * tail_error, label
