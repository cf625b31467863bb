"""Read a map: a table whose two columns name regions that touch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.errors import some, warn
from stanbdctm.files.options import Options
from stanbdctm.files.reading import read_file
from stanbdctm.tables import table


def read_map(path: str, encoding: str | None, regions: Iterable[Any]) -> pd.DataFrame:
    """The pairs. `encoding` is that of the main table, and `regions` is its column of them."""
    unstated = Options.of(path)
    pairs = read_file(path, Options.of(path, encoding=encoding), unstated)
    pairs = _two_columns(pairs, regions, unstated)
    if (empty := pairs.iloc[:, 0].isna().to_numpy()).any():
        raise unstated.error(f"the first region is missing in {table.rows(pairs.index, empty)}.")
    if not _any_among(pairs.columns, [*regions, *pairs.iloc[:, 0], *pairs.iloc[:, 1]]):
        return pairs
    warn(f"{path}: the first line, {some(pairs.columns)}, names regions, so it is read as a pair.")
    return pd.DataFrame([tuple(pairs.columns), *pairs.itertuples(index=False)], dtype=object)


def _two_columns(pairs: pd.DataFrame, regions: Iterable[Any], options: Options) -> pd.DataFrame:
    """Of more columns, the two that name any of the regions."""
    if pairs.shape[1] > 2:
        pairs = pairs.drop(columns="Unnamed: 0", errors="ignore")  # R's and pandas's row names.
    if pairs.shape[1] == 2:
        return pairs
    naming = [name for name in pairs if _any_among(pairs[name], regions)]
    if len(naming) != 2:
        raise options.error(f"a map has two columns of regions, but this has {some(pairs)}.")
    warn(f"{options.where}: the map's pairs are read from {some(naming)}, and no other column.")
    return pairs[naming]


def _any_among(values: Iterable[Any], regions: Iterable[Any]) -> bool:
    found, known = (
        [table.label(value) for value in set(own) if pd.notna(value)] for own in (values, regions)
    )
    return bool((table.codes_of(np.array(found, dtype=object), known) >= 0).any())
