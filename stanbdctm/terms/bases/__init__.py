"""The bases of smooths. `BASES` lists them, by their tags in a saved fit."""

from stanbdctm.terms.bases.base import Basis
from stanbdctm.terms.bases.cyclic import CyclicBasis
from stanbdctm.terms.bases.regions import RegionBasis
from stanbdctm.terms.bases.spline import SplineBasis

BASES: dict[str, type[Basis]] = {
    "spline basis": SplineBasis,
    "cyclic basis": CyclicBasis,
    "region basis": RegionBasis,
}
