"""Sizes past which input is refused at once, by name."""

from dataclasses import dataclass

from stanbdctm.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The most that is accepted of something."""

    what: str
    most: int

    def check(self, size: float, where: str, advice: str = "") -> None:
        """Refuse `size` if it is past the limit."""
        if size > self.most:
            shown = f"{size:,.0f}" if size < 10**18 else "a number of over 18 digits"
            raise InputError(
                f"{where}: {shown} is past the limit of {self.most:,} {self.what}. {advice}".strip()
            )


CATEGORIES = Limit("response categories", 2_500)
FACTOR_LEVELS = Limit("levels in a factor", 1_000)
BASIS_SIZE = Limit("basis functions for one covariate", 100)
DESIGN_COLUMNS = Limit("design columns", 3_000)
REGIONS = Limit("regions in a map", 3_000)
GROUP_COLUMNS = Limit("correlated effects in a group term", 10)
FORMULA_LENGTH = Limit("characters in a formula", 20_000)
FORMULA_NESTING = Limit("levels of nesting in a formula", 20)
OPERATORS = Limit("operations in a row inside one term", 200)
LARGEST_COUNT = Limit("for a count", 10**9)
SUMMED_COUNTS = Limit("counts to sum for a Poisson or negative binomial", 1_000_000)
TABLE_CELLS = Limit("cells in a table of predictions", 250_000_000)
UNPACKED_BYTES = Limit("bytes in an unpacked file", 8 * 2**30)
INFLATED_BYTES = Limit("bytes in a file that unpacks to over 100 times its size", 2**27)
