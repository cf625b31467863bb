"""Read a map: a table whose two columns name regions that touch."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.errors import InputError, some, warn
from stanbdctm.files.options import Options
from stanbdctm.files.reading import read_file
from stanbdctm.formula import table


def read_map(path: str, encoding: str | None, regions: Iterable[Any]) -> pd.DataFrame:
    """The pairs. `encoding` is that of the main table, and `regions` is its column of them."""
    unstated = Options.of(path)
    try:
        pairs = read_file(path, unstated, unstated)
    except InputError:
        if encoding is None or not os.path.isfile(path):
            raise
        pairs = read_file(path, Options.of(path, encoding=encoding), unstated)
    if pairs.shape[1] == 3:
        pairs = pairs.drop(columns="Unnamed: 0", errors="ignore")  # R's and pandas's row names.
    if pairs.shape[1] != 2:
        raise unstated.error(
            f"a map has two columns of regions, but this has {some(pairs.columns)}."
        )
    if (empty := pairs.iloc[:, 0].isna().to_numpy()).any():
        raise unstated.error(f"the first region is missing in {table.rows(pairs.index, empty)}.")
    named = pd.Series([*regions, *pairs.iloc[:, 0], *pairs.iloc[:, 1]], dtype=object).dropna()
    header = np.array(pairs.columns, dtype=object)
    if (table.codes_of(header, [table.label(label) for label in named.unique()]) < 0).all():
        return pairs
    warn(f"{path}: the first line, {some(header)}, names regions, so it is read as a pair.")
    return pd.DataFrame([header, *pairs.itertuples(index=False)], dtype=object)
