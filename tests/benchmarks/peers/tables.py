"""The tables, prepared once so that every contender reads the same numbers."""

from pathlib import Path

import numpy as np
import pandas as pd

FILES = ("patent.csv", "forest.csv", "wine.csv")
PATENT_CONTINUOUS = ["ncountry", "year", "nclaims"]
PATENT_DUMMIES = ["opp", "biopharm", "ustwin", "patus", "patgsgr"]
SIMULATED_COVARIATES = [f"x{number}" for number in range(1, 9)]
SIMULATED_ROWS = 5000


def patent(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "patent.csv")
    continuous = table[PATENT_CONTINUOUS]
    return table.assign(**((continuous - continuous.mean()) / continuous.std()))


def wine(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "wine.csv")
    # Each library names a factor's columns its own way; indicators keep the names comparable.
    return table[["rating", "judge"]].assign(
        warm=(table["temp"] == "warm").astype(int),
        contact=(table["contact"] == "yes").astype(int),
    )


def forest(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "forest.csv")
    grade = 1 + (table["defol"] > 0).astype(int) + (table["defol"] >= 50).astype(int)
    return table[["id", "x", "y", "canopyd"]].assign(grade=grade)


def simulated(_folder: Path) -> pd.DataFrame:
    """Five proportional-odds grades, with continuous covariates so that no rows collapse."""
    rng = np.random.default_rng(1)
    covariates = rng.normal(size=(SIMULATED_ROWS, len(SIMULATED_COVARIATES)))
    effects = np.linspace(-0.7, 0.7, len(SIMULATED_COVARIATES))
    latent = covariates @ effects + rng.logistic(size=SIMULATED_ROWS)
    grade = 1 + np.searchsorted([-2.0, -0.6, 0.6, 2.0], latent)
    return pd.DataFrame(covariates, columns=SIMULATED_COVARIATES).assign(grade=grade)
