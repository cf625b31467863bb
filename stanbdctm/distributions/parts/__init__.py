"""The parts that wrap a family. `PARTS` lists them from the innermost outwards."""

from stanbdctm.distributions.parts.base import Part
from stanbdctm.distributions.parts.heaps import Heaps
from stanbdctm.distributions.parts.inflation import Inflation
from stanbdctm.distributions.parts.truncation import Truncation
from stanbdctm.distributions.parts.zero import Zero

PARTS: tuple[type[Part], ...] = (Heaps, Zero, Inflation, Truncation)
