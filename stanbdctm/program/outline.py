"""What a program must contain: the facts that its template and its data both follow."""

from dataclasses import dataclass
from functools import cached_property

from stanbdctm.design.design import Design
from stanbdctm.design.parameters import Parameter
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.specific_linear import SpecificLinear
from stanbdctm.program.leaders import with_leaders

KIND_NAMES = ("below", "between", "above")


@dataclass(frozen=True)
class Outline:
    """A design, its distinct rows' kinds of range and number, and whether threads share them."""

    design: Design
    kinds: tuple[str, ...]
    rows: int
    threaded: bool = False

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The design's parameters, with their leaders."""
        return with_leaders(self.design.parameters(), self.rows)

    @property
    def leaders(self) -> dict[str, tuple[Parameter, ...]]:
        """Each parameter's leaders, by its name."""
        return {parameter.name: parameter.leaders for parameter in self.parameters}

    @property
    def ordinal(self) -> bool:
        """Whether the response is ordered categories."""
        return self.design.spec.family == "ordinal"

    @property
    def between(self) -> bool:
        """Whether some rows have closed ranges."""
        return "between" in self.kinds

    @property
    def has_gaps(self) -> bool:
        """Whether the baseline has more than one threshold."""
        return len(self.design.baseline.spacing) > 0

    @property
    def has_lambda(self) -> bool:
        """Whether the link has a parameter."""
        return self.design.spec.link == "aranda-ordaz"

    @property
    def shared_widths(self) -> bool:
        """Whether a range's width on h is the same at all covariates."""
        return not (self.design.has_hurdle or self.design.shape or self.design.scale)

    @property
    def narrowing(self) -> list[Term]:
        """The terms that subtract from the gaps."""
        return [term for term in self.design.shape if isinstance(term, SpecificLinear)]

    @property
    def multiplying(self) -> list[Term]:
        """The terms that multiply the gaps."""
        return [term for term in self.design.shape if not isinstance(term, SpecificLinear)]

    @property
    def has_floor(self) -> bool:
        """Whether some gap passes through the smooth floor."""
        return bool(self.design.hurdle or self.narrowing)

    @property
    def two_penalties(self) -> bool:
        """Whether some term has the omega prior."""
        return any(parameter.guided for parameter in self.parameters)

    @property
    def correlated(self) -> list[Term]:
        """The groups that have correlated effects."""
        return [term for term in self.design.terms if any(p.pooled for p in term.parameters())]

    @property
    def led(self) -> bool:
        """Whether group effects follow other parameters."""
        return any(parameter.leaders for parameter in self.parameters)

    @property
    def one_penalty(self) -> bool:
        """Whether some term has a single penalty, and independent coefficients."""
        return any(p.kind == "shrunk" and not (p.guided or p.pooled) for p in self.parameters)
