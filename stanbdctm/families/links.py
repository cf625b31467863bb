"""The links F (section 2.7 of the paper), accurate far into both tails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from stanbdctm.arrays import Array, Draws
from stanbdctm.priors.parameters import Parameter


class Link(ABC):
    """A distribution function F. Arguments have the posterior draw on their last axis.

    Each of its `parameters` has a prior whose role is its name. `sd` is roughly F's standard
    deviation, and a `light` upper tail falls faster than any exponential. Under a link that
    `bends`, the shift passes through `bent`.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    sd: ClassVar[float] = 1.81
    light: ClassVar[bool] = False
    bends: ClassVar[bool] = False

    @classmethod
    def of(cls, draws: Draws, divided: bool = False) -> "Link":
        """The link at these draws. With `divided`, its upper tail will be divided by."""
        return cls(*(draws[parameter.name] for parameter in cls.parameters))

    def only(self, draws: Array) -> "Link":
        """The link at some of its draws."""
        return type(self)(*(values[draws] for values in vars(self).values()))

    @staticmethod
    def rough_quantile(above: Array) -> Array:
        """The z at which 1 - F(z) is `above`, or near it."""
        return np.log((1 - above) / above)

    @abstractmethod
    def log_below(self, z: Array) -> Array:
        """log F(z)."""

    @abstractmethod
    def log_above(self, z: Array) -> Array:
        """log(1 - F(z))."""

    @abstractmethod
    def log_between(self, z: Array, half: Array) -> Array:
        """log(F(z + half) - F(z - half))."""

    def below(self, z: Array) -> Array:
        """F(z)."""
        return np.exp(self.log_below(z))

    def above(self, z: Array) -> Array:
        """1 - F(z)."""
        return np.exp(self.log_above(z))

    def above_from(self, level: Array) -> Callable[[Array], Array]:
        """1 - F(level + rise) as a function of the rise, for one level and many rises."""
        return lambda rise: self.above(level + rise)


class Logit(Link):
    """F(z) = 1 / (1 + exp(-z))."""

    def log_below(self, z: Array) -> Array:
        return -softplus(-z)

    def log_above(self, z: Array) -> Array:
        return -softplus(z)

    def log_between(self, z: Array, half: Array) -> Array:
        return self.log_below(z + half) + self.log_above(z - half) + np.log(-np.expm1(-2 * half))

    def below(self, z: Array) -> Array:
        return 1 / (1 + np.exp(-z))

    def above(self, z: Array) -> Array:
        return 1 / (1 + np.exp(z))

    def above_from(self, level: Array) -> Callable[[Array], Array]:
        odds = _exp_from(level)

        def above(rise: Array) -> Array:
            inverse = odds(rise)
            inverse += 1
            return np.reciprocal(inverse, out=inverse)

        return above


class Probit(Link):
    """F is the standard normal distribution function."""

    sd, light = 1.0, True

    @staticmethod
    def rough_quantile(above: Array) -> Array:
        return np.asarray(-special.ndtri(above))

    def log_below(self, z: Array) -> Array:
        return np.asarray(special.log_ndtr(z))

    def log_above(self, z: Array) -> Array:
        return self.log_below(-z)

    def log_between(self, z: Array, half: Array) -> Array:
        near = self.log_below(half - abs(z))
        exact = near + np.log(-np.expm1(np.minimum(self.log_below(-half - abs(z)) - near, 0)))
        narrow = np.log(2 * half) - z**2 / 2 - np.log(2 * np.pi) / 2
        return np.where(half * (1 + abs(z)) < 1e-5, narrow, exact)

    def below(self, z: Array) -> Array:
        return np.asarray(special.ndtr(z))

    def above(self, z: Array) -> Array:
        return self.below(-z)


class Cloglog(Link):
    """F(z) = 1 - exp(-exp(z))."""

    sd, light = 1.28, True

    @classmethod
    def of(cls, draws: Draws, divided: bool = False) -> Link:
        return ClippedCloglog() if divided else cls()

    @staticmethod
    def rough_quantile(above: Array) -> Array:
        return np.log(-np.log(above))

    def log_below(self, z: Array) -> Array:
        return np.where(z < -40, z, np.log(-np.expm1(-np.exp(z))))

    def log_above(self, z: Array) -> Array:
        return -np.exp(z)

    def log_between(self, z: Array, half: Array) -> Array:
        log_added_hazard = z + half + np.log(-np.expm1(-2 * half))
        return self.log_above(z - half) + self.log_below(log_added_hazard)

    def below(self, z: Array) -> Array:
        return -np.expm1(-np.exp(z))

    def above_from(self, level: Array) -> Callable[[Array], Array]:
        hazard = _exp_from(level)

        def above(rise: Array) -> Array:
            log = -hazard(rise)
            # An exponential that underflows takes five times as long as any other.
            return np.exp(log, out=np.zeros(log.shape), where=~(log < -700))

        return above


class ClippedCloglog(Cloglog):
    """With a hazard that is straight from z = 15 on, as in the Stan program's `tame_exp`."""

    def log_above(self, z: Array) -> Array:
        return -np.exp(np.minimum(z, 15)) * (1 + np.maximum(z - 15, 0))

    above_from = Link.above_from


class Loglog(Link):
    """F(z) = exp(-exp(-z)), the mirror image of cloglog."""

    sd, mirror = 1.28, Cloglog()

    @staticmethod
    def rough_quantile(above: Array) -> Array:
        return -np.log(-np.log1p(-above))

    def log_below(self, z: Array) -> Array:
        return self.mirror.log_above(-z)

    def log_above(self, z: Array) -> Array:
        return self.mirror.log_below(-z)

    def log_between(self, z: Array, half: Array) -> Array:
        return self.mirror.log_between(-z, half)

    def above(self, z: Array) -> Array:
        return self.mirror.below(-z)


@dataclass(frozen=True)
class ArandaOrdaz(Link):
    """F(z) = 1 - (1 + lambda exp(z))^(-1 / lambda)."""

    parameters = (Parameter.positive("lambda", "lambda"),)
    shape: Array

    def log_below(self, z: Array) -> Array:
        return np.where(z < -60, z, np.log(-np.expm1(self.log_above(z))))

    def log_above(self, z: Array) -> Array:
        return -softplus(z + np.log(self.shape)) / self.shape

    def log_between(self, z: Array, half: Array) -> Array:
        lower = self.log_above(z - half)
        # Given Y above the lower end, the rest is the same distribution at a shifted point.
        shifted = z + half + np.log(-np.expm1(-2 * half)) + self.shape * lower
        return lower + self.log_below(shifted)


@dataclass(frozen=True)
class Learned(Link):
    """F(z) = logistic(g(z)), where g is a sinh-arcsinh transform:

        g(z) = 2 (sinh(d asinh(z / 2) + skew) - sinh(skew)) / (d cosh(skew)),  d = exp(-tails).

    It has g(0) = 0 and g'(0) = 1, and at a skew and tails of zero it gives the logit link. Far out
    it grows as |z| to the power d, so every moment of F is finite.
    """

    parameters = (
        Parameter("skew", labels=("link: skew",), of_link=True),
        Parameter("tails", labels=("link: tails",), of_link=True),
    )
    bends = True
    skew: Array
    tails: Array

    def log_below(self, z: Array) -> Array:
        return -softplus(-self._log_odds(z))

    def log_above(self, z: Array) -> Array:
        return -softplus(self._log_odds(z))

    def below(self, z: Array) -> Array:
        return 1 / (1 + np.exp(-self._log_odds(z)))

    def above(self, z: Array) -> Array:
        return 1 / (1 + np.exp(self._log_odds(z)))

    def log_between(self, z: Array, half: Array) -> Array:
        lower, upper = self._log_odds(z - half), self._log_odds(z + half)
        slope = np.cosh(self._angle(z)) / np.cosh(self.skew) / np.hypot(1, z / 2)
        rise = np.where(half < 1e-5, 2 * half * slope, upper - lower)
        return np.log(-np.expm1(-rise)) - softplus(-upper) - softplus(lower)

    def quantile(self, log_odds: float) -> Array:
        """The z at which g(z) has this value."""
        stretched = log_odds * np.cosh(self.skew) / (2 * np.exp(self.tails)) + np.sinh(self.skew)
        return 2 * np.sinh(np.exp(self.tails) * (np.arcsinh(stretched) - self.skew))

    def _angle(self, z: Array) -> Array:
        return np.exp(-self.tails) * np.arcsinh(z / 2) + self.skew

    def _log_odds(self, z: Array) -> Array:
        """g(z)."""
        stretch = 2 * np.exp(self.tails) / np.cosh(self.skew)
        return stretch * (np.sinh(self._angle(z)) - np.sinh(self.skew))


LINKS: dict[str, type[Link]] = {
    "logit": Logit,
    "probit": Probit,
    "cloglog": Cloglog,
    "loglog": Loglog,
    "aranda-ordaz": ArandaOrdaz,
    "learned": Learned,
}
"""By the name that `link=` takes, which is also that of its template."""


BEND = Parameter("bend", labels=("link: bend",), of_link=True)
"""The parameter of `bent`."""


def bent(shift: Array, bend: Array) -> Array:
    """shift + tanh(bend) (sqrt(9 + shift^2) - 3), a hyperbola through zero.

    Its slope runs from 1 - tanh(bend) to 1 + tanh(bend). Where it is steeper, the outcomes spread
    less for each unit of the shift. It always rises, which a scale that follows the shift need not.
    """
    return shift + np.tanh(bend) * (np.hypot(3, shift) - 3)


def _exp_from(level: Array) -> Callable[[Array], Array]:
    """exp(level + rise) as a product, so that only the rise needs a new exponential."""
    if not np.all(abs(level) < 300):  # An infinite factor could then meet a zero.
        return lambda rise: np.exp(level + rise)
    factor = np.exp(level)
    return lambda rise: factor * np.exp(rise)


def softplus(z: Array) -> Array:
    """log(1 + exp(z))."""
    return np.maximum(z, 0) + np.log1p(np.exp(-abs(z)))


def smooth_floor(ratio: Array) -> Array:
    """softplus(10 x) / 10: positive everywhere, and within 0.2% of x where x is over one half."""
    return np.maximum(softplus(10 * ratio) / 10, 1e-300)
