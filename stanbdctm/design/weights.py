"""How much each row counts."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, factorize
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, some
from stanbdctm.tables import intake, table

_TRUE, _FALSE = ("true", "t", "yes", "1"), ("false", "f", "no", "0")


def in_subset(spec: Specification, frame: pd.DataFrame) -> Array:
    """Which rows `subset=` does not rule out. A missing value is left for `missing=` to judge."""
    if spec.subset is None:
        return np.full(len(frame), True)
    column = table.select_columns(frame, [spec.subset])
    known = intake.complete_rows(column, spec.missing_values)[0]
    codes, values = factorize(column[spec.subset].array, use_na_sentinel=False)
    words = np.array([table.text(table.label(value)).strip().lower() for value in values])
    if (bad := known & ~np.isin(words, _TRUE + _FALSE)[codes]).any():
        raise InputError(
            f"subset={spec.subset!r} must hold true and false, or 1 and 0, but has "
            f"{some(column[spec.subset][bad].unique())} ({table.rows(frame.index, bad)})."
        )
    return ~(known & np.isin(words, _FALSE)[codes])


def frequencies(spec: Specification, frame: pd.DataFrame) -> Array:
    """How many units each row stands for: one, in a table without the column of `weights=`."""
    weights = _column(frame, spec.weights)
    bad = ~((weights >= 0) & (weights < 1e15) & (weights == np.floor(weights)))
    if bad.any():
        raise InputError(
            f"weights={spec.weights!r} must hold frequencies, 0, 1, 2, ..., but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    return weights.astype(np.int64)


def checked_weights(frame: pd.DataFrame, argument: str, name: str) -> Array:
    """A column of weights on any scale."""
    weights = _column(frame, name)
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        raise InputError(
            f"{argument}={name!r} must be positive, but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    return weights


def stated_weights(spec: Specification, frame: pd.DataFrame) -> Array:
    """How many of the population each row stands for: its units times their sampling weight.

    Rows outside `subset=` stand for none, unless the table has no others.
    """
    units = frequencies(spec, frame)
    if spec.subset in [*map(str, frame.columns)] and (inside := in_subset(spec, frame)).any():
        units = units * inside
    if spec.survey_weights is None:
        return units
    return np.asarray(units * checked_weights(frame, "survey_weights", spec.survey_weights))


def row_weights(spec: Specification, frame: pd.DataFrame) -> Array:
    """Each row's weight in the likelihood and in scores. It need not be whole."""
    weights = stated_weights(spec, frame)
    if spec.survey_weights is None or not weights.any():
        return weights
    units = frequencies(spec, frame)[weights > 0].sum()
    # They average one a unit. Rounding makes their scale matter not even to the draws of a seed.
    fraction, exponent = np.frexp(weights / (weights[weights > 0].sum() / units))
    return np.asarray(np.ldexp(np.round(fraction * 2**30) / 2**30, exponent))


def _column(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None or name not in map(str, frame.columns) or not len(frame):
        return np.ones(len(frame))
    column = intake.new_rows(frame, [name], None)[name]
    return table.as_numbers(column.to_numpy(), name, frame.index)
