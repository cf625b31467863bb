"""Two public-domain tables to try the package on. README.md beside this file describes them."""

from __future__ import annotations

from importlib.resources import files
from typing import TYPE_CHECKING

from stanbdctm.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load_dataset"]

_IDEOLOGY = [
    "Extremely liberal",
    "Liberal",
    "Slightly liberal",
    "Moderate",
    "Slightly conservative",
    "Conservative",
    "Extremely conservative",
]
_ORDERED = {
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


def load_dataset(name: str) -> pd.DataFrame:
    """Load "randhie" (a count, `visits`) or "anes96" (ordered categories, `party`).

    Examples:
        >>> load_dataset("randhie").shape
        (20190, 8)
        >>> load_dataset("anes96")["party"].min()
        'Strong Democrat'
    """
    if not isinstance(name, str) or name not in _ORDERED:
        raise InputError(f"There is no dataset named {name!r}.{suggest(name, _ORDERED)}")
    import pandas as pd

    ordered = {
        column: pd.CategoricalDtype(levels, ordered=True)
        for column, levels in _ORDERED[name].items()
    }
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype=ordered)
