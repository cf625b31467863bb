"""What a program must contain: the facts that its template and its data both follow."""

from dataclasses import dataclass
from typing import Any

from stanbdctm.caching import cached_property
from stanbdctm.design.design import Design
from stanbdctm.priors.parameters import Parameter
from stanbdctm.program.coupling import with_coupled_groups
from stanbdctm.program.templates import macros
from stanbdctm.terms.kinds.base import Term

KIND_NAMES = ("below", "between", "above")


@dataclass(frozen=True)
class Outline:
    """A design, its distinct rows' kinds of range and number, and whether threads share them.

    The rest are the optional quantities for each row. `new_groups` is set if there are new rows.
    """

    design: Design
    kinds: tuple[str, ...]
    rows: int
    threaded: bool = False
    log_likelihood: bool = False
    replicates: bool = False
    new_groups: str = ""

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The design's parameters, with any coupling."""
        return with_coupled_groups(self.design.parameters(), self.rows)

    @property
    def coupled_to(self) -> dict[str, tuple[Parameter, ...]]:
        """What each parameter is coupled to, by its name."""
        return {parameter.name: parameter.coupled_to for parameter in self.parameters}

    @property
    def family(self) -> Any:
        """The family's template."""
        return macros("families", self.design.baseline.template)

    @property
    def likelihood(self) -> Any:
        """The template of the likelihood."""
        return macros("likelihoods", self.design.baseline.likelihood)

    @property
    def link(self) -> Any:
        """The link's template."""
        return macros("links", self.design.spec.link)

    @property
    def between(self) -> bool:
        """Whether some rows have closed ranges."""
        return "between" in self.kinds

    @property
    def intervals(self) -> bool:
        """Whether a closed range can hold several outcomes."""
        return self.design.response.kind == "interval"

    @property
    def censored(self) -> bool:
        """Whether a row can stand for its outcome or more."""
        return self.design.response.kind != "exact" or self.design.response.smallest > 0

    @property
    def patterns(self) -> bool:
        """Whether the baseline at a row depends on more than one outcome."""
        return bool(self.design.shape or self.intervals)

    @property
    def has_gaps(self) -> bool:
        """Whether the baseline has more than one threshold."""
        return len(self.design.baseline.spacing) > 0

    @property
    def has_lambda(self) -> bool:
        """Whether the link has a parameter."""
        return self.design.spec.link == "aranda-ordaz"

    @property
    def shared_steps(self) -> bool:
        """Whether h(y) - h(y - 1) is the same at all covariates."""
        return not (self.design.has_hurdle or self.patterns or self.design.scale)

    def acting(self, how: str) -> list[Term]:
        """The terms that act on the gaps in one way."""
        return [term for term in self.design.shape if term.acts == how]

    @property
    def has_floor(self) -> bool:
        """Whether some gap passes through the smooth floor."""
        return bool(self.design.hurdle or self.acting("narrows"))

    @property
    def two_penalties(self) -> bool:
        """Whether some term has the omega prior."""
        return any(parameter.two_penalties for parameter in self.parameters)

    @property
    def correlated(self) -> bool:
        """Whether some groups have correlated effects."""
        return any(parameter.joint_evidence for parameter in self.parameters)

    @property
    def coupled(self) -> bool:
        """Whether group effects follow other parameters."""
        return any(parameter.coupled_to for parameter in self.parameters)

    @property
    def one_penalty(self) -> bool:
        """Whether some term has a single penalty, and independent coefficients."""
        return any(
            p.kind == "shrunk" and not (p.two_penalties or p.joint_evidence)
            for p in self.parameters
        )
