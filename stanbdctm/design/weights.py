"""How much each row counts."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design import intake
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, some
from stanbdctm.formula import table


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


def row_weights(spec: Specification, frame: pd.DataFrame) -> Array:
    """Each row's weight in the likelihood, in scores and in averages. It need not be whole."""
    units = frequencies(spec, frame)
    if spec.survey_weights is None:
        return units
    weights = _column(frame, spec.survey_weights)
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        raise InputError(
            f"survey_weights={spec.survey_weights!r} must be positive, but has "
            f"{some(weights[bad])} ({table.rows(frame.index, bad)}). Correct those rows."
        )
    weights = weights * units
    if not weights.any():
        return weights
    # They average one. Rounding makes their scale matter not even to the draws of a seed.
    fraction, exponent = np.frexp(weights / np.average(weights[weights > 0]))
    return np.asarray(np.ldexp(np.round(fraction * 2**30) / 2**30, exponent))


def _column(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None or name not in map(str, frame.columns) or not len(frame):
        return np.ones(len(frame))
    column = intake.new_rows(frame, [name], None)[name]
    return table.as_numbers(column.to_numpy(), name, frame.index)
