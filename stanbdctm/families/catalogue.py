"""The base distributions. `FAMILIES` lists them by the name that `family=` takes."""

from stanbdctm.families.binomial import BetaBinomial, Binomial
from stanbdctm.families.count import Count
from stanbdctm.families.count_mean import CountMean
from stanbdctm.families.family import Family
from stanbdctm.families.ordinal import Ordinal, Sequential
from stanbdctm.families.parametric import NegativeBinomial, Poisson

FAMILIES: dict[str, dict[str, type[Family]]] = {
    "count": {"link": Count, "mean": CountMean},
    "ordinal": {"link": Ordinal},
    "sequential": {"link": Sequential},
    "poisson": {"mean": Poisson},
    "negbinomial": {"mean": NegativeBinomial},
    "binomial": {"link": Binomial},
    "betabinomial": {"link": BetaBinomial},
}
"""For each, the class for each value that `effects=` can have. The first is the default."""
