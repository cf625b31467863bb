"""`s(x, cyclic=(0, 24))`: a smooth whose two ends meet."""

import ast
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from stanbdctm.errors import FormulaError
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import Call, Special
from stanbdctm.terms.bases.cyclic import CyclicBasis
from stanbdctm.terms.context import Training
from stanbdctm.terms.kinds.smooth import Smooth, read_smooth


@dataclass(frozen=True)
class Cyclic(Smooth):
    """A `Smooth` on the cyclic basis, in which only the constant is unpenalized."""

    words: ClassVar[tuple[str, ...]] = ("s",)

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        if (source := call.arguments()[1].get("cyclic")) is None:
            return []
        try:
            start, end = map(float, ast.literal_eval(syntax.tree(source)))
        except (ValueError, TypeError, OverflowError):
            start = end = math.nan
        if not -math.inf < start < end < math.inf:
            raise FormulaError(
                f"In {call.text}, cyclic= takes the two numbers at which the cycle starts and "
                "starts again, as cyclic=(0, 24)."
            )
        return [replace(read_smooth(cls, call, "by", "cyclic"), option=(start, end))]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        return cls.on(CyclicBasis.learn(spec, training), spec.label, "s", training)
