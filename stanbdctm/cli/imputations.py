"""Fits and pools imputed tables: several files, or one with a column that numbers them."""

import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from stanbdctm.arguments import seed_of
from stanbdctm.cli.inputs import model_arguments
from stanbdctm.errors import InputError, SamplerWarning
from stanbdctm.fit import Fit
from stanbdctm.imputed import NUMBERING
from stanbdctm.model import Model
from stanbdctm.pooling import pool
from stanbdctm.tables import table


def imputed_fit(options: Namespace, sampler: dict[str, Any]) -> Fit:
    """Every table is checked before any is sampled. Their seeds count up from the user's."""
    paths = [options.table, *options.more]
    each = [model_arguments(Namespace(**vars(options) | {"table": path})) for path in paths]
    if "imputations" in options:
        each = [
            own | {"data": rows.drop(columns=list(NUMBERING), errors="ignore")}
            for own in each
            for rows in _tables(own["data"], options.imputations)
        ]
    if len(each) < 2:
        raise InputError(f"--imputations {options.imputations} numbers only one table.")
    models, seed = [Model(**own) for own in each], seed_of(sampler.get("seed"))
    others = {name: value for name, value in sampler.items() if name != "seed"}
    with warnings.catch_warnings():
        # The pooled fit says these once, for all tables.
        warnings.simplefilter("ignore", SamplerWarning)
        warnings.filterwarnings("ignore", "The model misses")
        fits = [own.fit((seed + k) % 2**32, **others) for k, own in enumerate(models)]
    return pool(fits)


def _tables(data: pd.DataFrame, name: str) -> list[pd.DataFrame]:
    """The completed tables. mice, Stata and SPSS write the incomplete one as number 0."""
    column = table.select_columns(data, [name])[name]
    if (blank := table.absent(column)).any():
        raise InputError(f"--imputations {name} is missing in {table.rows(data.index, blank)}.")
    # SPSS labels the number 0.
    words = column.astype(str).replace("Original data", "0")
    numbers = pd.to_numeric(words, errors="coerce").astype(object).fillna(words)
    tables = dict(list(data.groupby(numbers)))
    original = tables.get(0)
    if original is not None and (name in NUMBERING or _incomplete(original, data)):
        del tables[0]
        if "_mi_id" in data:  # Stata's mlong style repeats only the rows that lacked a value.
            both = (pd.concat([original, rows]) for rows in tables.values())
            whole = (rows.drop_duplicates("_mi_id", keep="last") for rows in both)
            return [rows.sort_values("_mi_id") for rows in whole]
    if len(sizes := sorted(set(numbers.value_counts()))) > 1:
        raise InputError(
            f"The tables that {name} numbers have {sizes[0]:,} to {sizes[-1]:,} rows, and each "
            "must have them all. From Stata, keep the column _mi_id, or use mi convert flong."
        )
    return list(tables.values())


def _incomplete(rows: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Whether these rows lack values that all the others have. Python users also count from 0."""
    return bool((rows.isna().any() & data.drop(rows.index).notna().all()).any())
