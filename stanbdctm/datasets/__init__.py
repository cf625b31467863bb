"""Two public-domain tables to try the package on. README.md beside this file describes them."""

from importlib.resources import files

import pandas as pd

from stanbdctm.errors import InputError, suggest

_IDEOLOGY = [
    "Extremely liberal",
    "Liberal",
    "Slightly liberal",
    "Moderate",
    "Slightly conservative",
    "Conservative",
    "Extremely conservative",
]
DATASETS = {
    "randhie": {"health": ["poor", "fair", "good", "excellent"]},
    "anes96": {
        "party": [
            "Strong Democrat",
            "Weak Democrat",
            "Independent-Democrat",
            "Independent",
            "Independent-Republican",
            "Weak Republican",
            "Strong Republican",
        ],
        "education": [
            "Grades 1-8",
            "Some high school",
            "High school graduate",
            "Some college",
            "College degree",
            "Master's degree",
            "PhD",
        ],
        "ideology": _IDEOLOGY,
        "clinton_ideology": _IDEOLOGY,
        "dole_ideology": _IDEOLOGY,
    },
}
"""Each table's ordered categoricals, with their levels."""


def load_dataset(name: str) -> pd.DataFrame:
    """Load "randhie" (a count, `visits`) or "anes96" (ordered categories, `party`).

    Examples:
        >>> load_dataset("randhie").shape
        (20190, 8)
        >>> load_dataset("anes96")["party"].min()
        'Strong Democrat'
    """
    if not isinstance(name, str) or name not in DATASETS:
        raise InputError(f"There is no dataset named {name!r}.{suggest(name, DATASETS)}")
    ordered = {
        column: pd.CategoricalDtype(levels, ordered=True)
        for column, levels in DATASETS[name].items()
    }
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype=ordered)
