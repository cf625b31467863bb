"""The base distributions. `FAMILIES` lists them by the name that `family=` takes."""

from stanbdctm.distributions.families.base import Family
from stanbdctm.distributions.families.count import Count
from stanbdctm.distributions.families.count_mean import CountMean
from stanbdctm.distributions.families.ordinal import Ordinal
from stanbdctm.distributions.families.parametric import NegativeBinomial, Poisson
from stanbdctm.distributions.families.sequential import Sequential

FAMILIES: dict[str, dict[str, type[Family]]] = {
    "count": {"link": Count, "mean": CountMean},
    "ordinal": {"link": Ordinal},
    "sequential": {"link": Sequential},
    "poisson": {"mean": Poisson},
    "negbinomial": {"mean": NegativeBinomial},
}
"""For each, the class for each value that `effects=` can have. The first is the default."""
