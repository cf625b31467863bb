"""`mrf(region)`: a Markov random field, in which neighbouring regions have similar effects."""

from dataclasses import dataclass
from typing import ClassVar, Self

from stanbdctm.errors import FormulaError
from stanbdctm.formula.parse import Call, Special
from stanbdctm.terms.bases.regions import RegionBasis
from stanbdctm.terms.context import Training
from stanbdctm.terms.kinds.smooth import Smooth


@dataclass(frozen=True)
class Field(Smooth):
    """A `Smooth` on the regions of a map."""

    words: ClassVar[tuple[str, ...]] = ("mrf",)
    known_as: ClassVar[str] = "mrf()"

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if len(arguments) != 1 or options:
            raise FormulaError(
                f"Cannot read {call.text}. Write mrf(region), and give its map in neighbours=."
            )
        return [Special(cls, f"mrf({arguments[0]})", (arguments[0],))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        return cls.on(RegionBasis.learn(spec.expressions[0], training), spec.label, "mrf", training)
