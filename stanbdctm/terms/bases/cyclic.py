"""B-splines that wrap around a period, with a second-order difference penalty that does too."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stanbdctm.arrays import Array
from stanbdctm.formula.parse import Special
from stanbdctm.terms import splines
from stanbdctm.terms.bases.base import Spectrum
from stanbdctm.terms.bases.spline import SplineBasis
from stanbdctm.terms.context import Reading, Training

_CALENDAR = (7, 12, 24, 52, 60, 365)
"""The lengths of cycles whose steps are also numbered from 0, as the hours 0 to 23 are."""


@dataclass(frozen=True)
class CyclicBasis(SplineBasis):
    """The margin's range is the period. A value outside it counts as its place within."""

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        plain, (start, end) = super().learn(spec, training), spec.option
        (margin,) = plain.margins
        values = margin.expression.numbers(training.frame)
        steps = end - start + 1
        numbered = (start == 1 or steps in _CALENDAR) and (values == np.round(values)).all()
        if numbered and (margin.low[0], margin.high[0]) == (start, end):
            training.refuse(
                f"In {spec.label}, the two ends of cyclic= are one point, so {start:g} and {end:g} "
                f"would get the same effect. For {steps:g} different steps, write "
                f"cyclic=(0, {steps:g}). If the two are one point, write "
                f"cyclic=({start - 1:g}, {end - 1:g}), which is the same cycle."
            )
        period = replace(margin, low=np.array([start]), high=np.array([end]))
        knots = splines.even_knots(0, 1, spec.sizes[0] + splines.DEGREE)
        return replace(plain, margins=(period,), knots=(knots,), warps=(None,))

    @property
    def lines(self) -> list[str]:
        return []

    def inputs(self, reading: Reading) -> Array:
        values = self.margins[0].expression.numbers(reading.frame, reading.notes)
        return np.hstack([values, *([self.by.inputs(reading)] if self.by else [])])

    def marginal(self, number: int, x: Array) -> Array:
        start, end = self.margins[0].low[0], self.margins[0].high[0]
        open_ = splines.basis(self.knots[0], (x - start) / (end - start) % 1)
        open_[:, : splines.DEGREE] += open_[:, -splines.DEGREE :]
        return open_[:, : -splines.DEGREE]

    def spectrum(self) -> Spectrum:
        same = np.eye(len(self.knots[0]) - 2 * splines.DEGREE - 1)
        differences = np.roll(same, 1, axis=1) - 2 * same + np.roll(same, -1, axis=1)
        values, vectors = np.linalg.eigh(differences.T @ differences)
        return Spectrum(splines.fixed_signs(vectors), np.append(0, values[1:]))
