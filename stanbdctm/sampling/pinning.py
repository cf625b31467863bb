"""Keeps a parameter at its prior's centre in the pilot, where the joint mode misplaces it.

With about one effect for each row, as in a time series, the mode can fit every row exactly. That
rewards a link with no tails at all, which the posterior does not, since it averages over the
effects. Hints read there would be thousands of times too precise.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from stanbdctm.arrays import Array
from stanbdctm.engines.embedded import Density
from stanbdctm.priors.book import Prior
from stanbdctm.sampling.space import Space

_FAR = 3
"""A distance in prior standard deviations."""


@dataclass(frozen=True)
class Pin:
    """A coordinate, with the centre and the sd of its normal prior."""

    place: int
    centre: float
    sd: float


def runaway(space: Space, mode: Array, priors: Mapping[str, Prior]) -> Pin | None:
    """The pin for a parameter that `sharpens`, if this mode has it far below its prior."""
    for parameter in (parameter for parameter in space.parameters if parameter.sharpens):
        prior = priors[parameter.labels[0]]
        if prior.family == "normal":
            pin = Pin(space.slices[parameter.name].start, *prior.arguments)
            if mode[pin.place] < pin.centre - _FAR * pin.sd:
                return pin
    return None


def pinned(density: Density, pin: Pin | None) -> Density:
    """The density with this pin, if there is one."""
    return _Pinned(density, pin) if pin else density


class _Pinned(Density):
    """The likelihood sees the pin's centre, and the coordinate itself follows its prior."""

    def __init__(self, density: Density, pin: Pin) -> None:
        self.model, self._pin = density.model, pin

    def __call__(self, point: Array) -> tuple[float, Array]:
        pin, held = self._pin, point.copy()
        held[pin.place], z = pin.centre, (point[pin.place] - pin.centre) / pin.sd
        value, gradient = super().__call__(held)
        gradient[pin.place] = -z / pin.sd
        return value - z**2 / 2, gradient

    def climb(self, start: Array) -> Array:
        """By SciPy's L-BFGS, since Stan's would not see the pin."""

        def loss(point: Array) -> tuple[float, Array]:
            value, gradient = self(point)
            return min(-value, 1e300), -gradient

        found = optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 1000}
        )
        return np.asarray(found.x)
