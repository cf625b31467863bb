"""How much each row counts."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, some
from stanbdctm.tables import intake, table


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
    """How many of the population each row stands for: its units times their sampling weight."""
    units = frequencies(spec, frame)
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
