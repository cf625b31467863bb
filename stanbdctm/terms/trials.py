"""Each row's number of trials, from the column that `trials=` names.

It is the one term of a predictor of its own, so it reaches Stan and new rows as any term does.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stanbdctm import arguments
from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.errors import InputError, some
from stanbdctm.formula.parse import Special
from stanbdctm.terms.context import Numeric, Reading, Training
from stanbdctm.terms.offset import Offset


def trials_in(frame: pd.DataFrame, name: str) -> Array:
    """A column's numbers of trials, checked."""
    trials = table.as_numbers(frame[name].array, name, frame.index)
    if (bad := ~np.isfinite(trials) | (trials < 0) | (trials != np.floor(trials))).any():
        raise InputError(
            f"trials={name!r} must hold whole numbers, 0, 1, 2, ..., but has {some(trials[bad])} "
            f"({table.rows(frame.index, bad)}). Nothing is rounded: correct those rows."
        )
    advice = "For rare events in a large population, use exposure= in its place."
    arguments.TRIALS.check(trials.max(initial=0), f"trials={name!r}", advice)
    return trials.astype(np.int64)


@dataclass(frozen=True)
class Trials(Offset):
    """A row needs `fewest` trials, because a part of the model gives it a count that large."""

    template: ClassVar[str] = "trials"
    words: ClassVar[tuple[str, ...]] = ()
    known_as: ClassVar[str] = ""
    fewest: int = 0

    @classmethod
    def of(cls, source: str, fewest: int) -> Special:
        """The term that the argument stands for."""
        return Special(cls, source, (source,), sizes=(fewest,))

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        covariate = Numeric.learn(training.expression(spec.expressions[0]), training, single=True)
        term = cls(spec.label, "trials", covariate, 0.0, *spec.sizes)
        term.inputs(Reading(training.frame))  # This refuses a row with too few.
        return term

    def inputs(self, reading: Reading) -> Array:
        name = self.covariate.expression.name
        trials = trials_in(reading.frame, name)
        if (few := trials < self.fewest).any():
            raise InputError(
                f"trials={name!r} is below {self.fewest} in {table.rows(reading.frame.index, few)}"
                f", and with zero= or truncate= this model needs room for a count of {self.fewest}."
                " Remove those rows."
            )
        return trials[:, None]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {self.name: inputs[:, 0]}

    def stan_data(self) -> dict[str, Any]:
        return {}

    def effect_labels(self) -> list[str]:
        return []
