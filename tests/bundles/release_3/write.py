"""Wrote the folders beside this file. Run it from a checkout of stanbdctm 0.3.0.

Each has what reading needs of a bundle, draws from the embedded engine, and that release's answers.
"""

import json
import shutil
import tempfile
from pathlib import Path

import pandas as pd

if __name__ == "__main__":
    from stanbdctm import Model, __version__
    from tests.bundles import bundles, test_plain
    from tests.stan.cases import table

    assert __version__ == "0.3.0"
    here = Path(__file__).parent
    table()[["y", "grade", "x", "f", "g", "t"]].to_csv(here / "table.csv", index=False)
    rows = pd.read_csv(here / "table.csv")
    for name, stated in json.loads((here / "models.json").read_text()).items():
        model, folder = Model(stated["formula"], rows, **stated.get("then", {})), here / name
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            bundle = model.export(scratch, style=stated["style"], seed=1, chains=2, draws=5)
            shutil.copy(bundle / "settings.json", folder)
            if stated["style"] == "fast":
                shutil.copy(bundle / "data.json", folder)
                columns = bundles.columns(bundles.sample(bundle))
            else:
                columns = test_plain.sampled(test_plain.stan(bundle), 5, 60)
        fit = model.read_draws(bundles.write_chains(folder, columns))
        answers = {
            "means": fit.summary()["mean"].to_dict(),
            "cdf": fit.predict(rows[:3]).cdf().iloc[:, :4].to_numpy().tolist(),
        }
        (folder / "answers.json").write_text(json.dumps(answers) + "\n")
