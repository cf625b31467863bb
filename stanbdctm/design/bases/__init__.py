"""The bases of smooths. `BASES` lists them, by their tags in a saved fit."""

from stanbdctm.design.bases.base import Basis
from stanbdctm.design.bases.cyclic import CyclicBasis
from stanbdctm.design.bases.regions import RegionBasis
from stanbdctm.design.bases.spline import SplineBasis

BASES: dict[str, type[Basis]] = {
    "spline basis": SplineBasis,
    "cyclic basis": CyclicBasis,
    "region basis": RegionBasis,
}
