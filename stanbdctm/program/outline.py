"""What a program must contain: the facts that its template and its data both follow."""

from dataclasses import dataclass

from stanbdctm.design.design import Design
from stanbdctm.design.terms.base import Term
from stanbdctm.design.terms.specific_linear import SpecificLinear

KIND_NAMES = ("below", "between", "above")


@dataclass(frozen=True)
class Outline:
    """A design, the kinds of range among its rows, and whether threads share the rows."""

    design: Design
    kinds: tuple[str, ...]
    threaded: bool = False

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
        return any(parameter.guided for parameter in self.design.parameters())

    @property
    def correlated(self) -> bool:
        """Whether some group has correlated effects."""
        return any(parameter.predicted for parameter in self.design.parameters())

    @property
    def one_penalty(self) -> bool:
        """Whether some term has a single penalty."""
        return any(p.kind == "shrunk" and not p.guided for p in self.design.parameters())
