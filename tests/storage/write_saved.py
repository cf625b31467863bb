"""Writes the saved fits that every later release must open, with the results that they give.

    python -m tests.storage.write_saved

Run it when the format version rises. The folders of released versions never change.
"""

import json
import warnings
from pathlib import Path

import pandas as pd

from stanbdctm.storage.migrations import FORMAT_VERSION
from tests.fitting import quick
from tests.storage import models

SAVED = Path(__file__).with_name("saved")


def results(fit):
    """Tables that between them depend on everything in a saved fit."""
    data = fit.model.data
    rows = (data[data["n"] > 0] if "n" in data else data)[:4]
    summary = fit.summary()[["mean", "sd"]]
    return {
        # Omega's row is a random draw, which NumPy's later releases need not repeat.
        "summary": summary[~summary.index.str.contains("omega(", regex=False)],
        "pmf": fit.predict(rows).pmf().iloc[:, :8],
        "score": pd.DataFrame({"score": fit.score(rows)}),
    }


def main():
    warnings.filterwarnings("ignore", "The model misses|.*a floor holds it open")
    folder = SAVED / f"version_{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in models.ARGUMENTS:
        fit = quick(models.build(name), draws=10, warmup=30)
        fit.save(folder / f"{name}.bdctm")
        tables = {key: table.to_dict("split") for key, table in results(fit).items()}
        (folder / f"{name}.json").write_text(json.dumps(tables) + "\n")


if __name__ == "__main__":
    main()
