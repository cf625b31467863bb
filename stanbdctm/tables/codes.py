"""The codes behind a file's value labels, which travel with its table in `DataFrame.attrs`."""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from stanbdctm.tables import table

_KEY = "stanbdctm codes"


def attach(frame: pd.DataFrame, codes: Mapping[str, Mapping[str, float]]) -> None:
    """Record each labelled column's code for each label."""
    if codes:
        # As one text, because pandas copies `attrs` deeply at every step.
        frame.attrs[_KEY] = json.dumps(codes)


def rising(
    frame: pd.DataFrame, column: str, levels: Sequence[table.Label]
) -> tuple[float, ...] | None:
    """The levels' codes, if the table has one for each and they rise in this order."""
    known = json.loads(frame.attrs.get(_KEY, "{}")).get(column, {})
    found = [known.get(table.text(level)) for level in levels]
    if None in found or any(low >= high for low, high in pairwise(found)):
        return None
    return tuple(map(float, found))
