"""The families. `FAMILIES` lists them, by the name that `family=` takes."""

from stanbdctm.design.families.base import Family
from stanbdctm.design.families.count import Count
from stanbdctm.design.families.ordinal import Ordinal

FAMILIES: dict[str, type[Family]] = {"count": Count, "ordinal": Ordinal}
