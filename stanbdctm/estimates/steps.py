"""Small steps to either side of each row's value of a covariate, for a slope."""

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.errors import InputError
from stanbdctm.records import Prepared
from stanbdctm.tables import dates, table
from stanbdctm.terms.covariates import Numeric

STEP = 1e-3
"""A step's length, as a part of the spacing of the training values around the row."""


def either_side(
    model: Prepared, frame: pd.DataFrame, name: str
) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Clean rows with the column a little lower and a little higher, and the distance between.

    No step crosses an end of the training range, beyond which a term such as sqrt(x) may have no
    value. Dates count in days.
    """
    design = model.design
    covariates = [c for t in design.terms for c in t.covariates if name in c.expression.columns]
    numeric = [covariate for covariate in covariates if isinstance(covariate, Numeric)]
    labels = name in design.group_columns or model.frame[name].dtype == bool
    if labels or len(numeric) < len(covariates):
        raise InputError(
            f"The model reads {name} as labels or cuts it into classes, so it has no slope. "
            "Compare its values with contrast() or average()."
        )
    for term in design.terms:
        if term.rough and any(name in c.expression.columns for c in term.covariates):
            raise InputError(
                f"{term.label} changes at random from one time to the next, so {name} has no "
                "slope. Compare two times with contrast(), or read a trend from the summary."
            )
    zone = dates.zone_of(model.frame[name].dtype)
    x, seen = (
        table.as_numbers(rows[name].array, name, rows.index, zone) for rows in (frame, model.frame)
    )
    seen = np.unique(seen[model.weights > 0])
    step = STEP * _spacing(seen, x)
    floor = np.select([x > seen[-1], x >= seen[0]], [seen[-1], seen[0]], -np.inf)
    ceiling = np.select([x < seen[0], x <= seen[-1]], [seen[0], seen[-1]], np.inf)
    if len(seen) == 1:
        floor, ceiling = x - np.inf, x + np.inf

    def moved(steps: float) -> pd.DataFrame:
        rows = frame.copy(deep=False)
        rows[name] = np.clip(x + steps * step, floor, ceiling)
        return rows

    lower, higher = moved(-1), moved(1)
    for covariate in numeric:
        _refuse_jumps(covariate, name, [moved(-8), lower, moved(0), higher, moved(8)])
    return lower, higher, higher[name].to_numpy() - lower[name].to_numpy()


def _spacing(seen: Array, x: Array) -> Array:
    """How far apart the training values lie near each x, looking less far towards the ends.

    One length would not do for all rows: log(income) bends within a unit of zero, and hardly at
    all in a million.
    """
    if len(seen) == 1:
        return np.full(len(x), abs(seen[0]) or 1.0)
    last = len(seen) - 1
    rank = np.searchsorted(seen, x).clip(0, last)
    reach = np.minimum(rank, last - rank).clip(2, max(2, last // 50))
    low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, last)
    before, after = seen[rank] - seen[low], seen[high] - seen[rank]
    nearer = np.minimum(np.where(rank > 0, before, after), np.where(rank < last, after, before))
    return np.asarray(np.maximum(nearer / 2, 1e-9 * (seen[-1] - seen[0] + np.abs(x))))


def _refuse_jumps(covariate: Numeric, name: str, frames: list[pd.DataFrame]) -> None:
    """Over an eighth of the way a smooth function moves about an eighth as much, and a jump all."""
    values = (covariate.expression.numbers(frame) for frame in frames)
    here, moves = next(values), []
    for there in values:
        moves.append(np.abs(there - here).sum(axis=1))
        here = there
    near = moves[1] + moves[2]
    rounding = 1e-10 * np.abs([covariate.low, covariate.high]).max()
    if (jumps := near > 0.3 * np.sum(moves, axis=0) + rounding).any():
        raise InputError(
            f"{covariate.expression.source} jumps or is infinitely steep in "
            f"{table.rows(frames[0].index, jumps)}, so {name} has no slope there. Use contrast() "
            "for a change of a given size, or leave those rows out of new=."
        )
