"""The tables of a study's report."""

from collections.abc import Iterable
from typing import Any

import pandas as pd


def table(frame: pd.DataFrame, digits: int = 3) -> str:
    """The columns of `frame`, without its index."""

    def cell(value: Any) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value).replace("|", r"\|")

    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def verdicts(criteria: Iterable[tuple[str, str, bool]]) -> str:
    """Each criterion, what was measured, and whether that meets it."""
    rows = [(what, found, "met" if met else "NOT MET") for what, found, met in criteria]
    return table(pd.DataFrame(rows, columns=["criterion", "measured", "verdict"]))
