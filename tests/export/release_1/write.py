"""Writes these files. Run it with release 1 (c008e5d) installed, and CMDSTAN set."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from stanbdctm import Model

FOLDER = Path(__file__).parent
MODELS = {
    "count": {"formula": "y ~ arm * year + s(x, k=5)", "hurdle": "~ z"},
    "ordinal": {"formula": "grade ~ arm + te(x, z, k=4)", "family": "ordinal"},
}


def table(rows=60):
    random = np.random.default_rng(1)
    x, z = random.uniform(0, 10, (2, rows)).round(1)
    latent = 0.3 * x + random.logistic(size=rows)
    return pd.DataFrame({"x": x, "z": z, "arm": np.resize(["a", "b"], rows)}).assign(
        year=random.integers(2000, 2020, rows),
        y=random.negative_binomial(2, 2 / (2 + np.exp(0.2 * x))),
        grade=pd.qcut(latent, 9, labels=False) + 1,
    )


def write(name, bundle):
    model = Model(data=pd.read_csv(FOLDER / "table.csv"), **MODELS[name])
    model.export(bundle, seed=1, chains=2, draws=10)
    lines = (bundle / "README.md").read_text().split("```sh\n")[1].split("```")[0]
    subprocess.run(["sh", "-ec", lines], cwd=bundle, env=os.environ, check=True)
    (FOLDER / name).mkdir(exist_ok=True)
    for file in ("chain_1.csv", "chain_2.csv", "data.json"):
        shutil.copy(bundle / file, FOLDER / name)
    fit = model.read_draws(bundle)
    expected = {
        "model": MODELS[name],
        "summary": fit.summary()[["mean", "sd", "lower", "upper"]].to_dict("index"),
        "cdf": fit.predict(model.data[:3]).cdf().iloc[:, :5].to_numpy().tolist(),
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    table().to_csv(FOLDER / "table.csv", index=False)
    for name in MODELS:
        with tempfile.TemporaryDirectory() as bundle:
            write(name, Path(bundle))
