"""What a program must contain: the facts that its template and its data both follow."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from stanbdctm.caching import cached_property
from stanbdctm.design.design import Design
from stanbdctm.distributions.base import Setting
from stanbdctm.distributions.parts import Part
from stanbdctm.priors.parameters import Parameter
from stanbdctm.program.coupling import with_coupled_groups
from stanbdctm.program.templates import Rows, macros, macros_of
from stanbdctm.terms.kinds.base import Term


@dataclass(frozen=True)
class Span:
    """The sorted rows of one kind. In Stan they come after the row `before`, up to `last`."""

    kind: str
    before: str
    last: str

    @property
    def size(self) -> str:
        """How many they are."""
        return f"{self.last} - {self.before}"

    @property
    def slice(self) -> str:
        """Their index."""
        return f"[{self.before} + 1:{self.last}]"


@dataclass(frozen=True)
class RowForm:
    """Stan's expressions for the row `i` of some `rows`, under the family inside these `parts`."""

    outline: "Outline"
    rows: Rows
    parts: tuple[Part, ...]

    @property
    def _inner(self) -> "RowForm":
        return replace(self, parts=self.parts[:-1])

    @property
    def _outer(self) -> Any:
        return macros_of(self.parts[-1], self.outline.style)

    def locals(self) -> str:
        """The declarations that the expressions need."""
        outline, rows = self.outline, self.rows
        if self.parts:
            own = self._outer.row_locals(self.parts[-1], rows, self._inner)
            return f"{self._inner.locals()}\n{own}"
        of_terms = [
            macros_of(term, outline.style).row_locals(term, rows) for term in outline.design.terms
        ]
        return "\n".join([*of_terms, outline.family.row_locals(outline, rows)])

    def log_above(self, y: str) -> str:
        """log P(Y > y)."""
        return self._expression("log_above", y)

    def log_between(self, low: str, high: str) -> str:
        """log P(low <= Y <= high)."""
        return self._expression("log_between", low, high)

    def _expression(self, macro: str, *outcomes: str) -> str:
        if self.parts:
            text = getattr(self._outer, macro)(self.parts[-1], self._inner, *outcomes)
        else:
            text = getattr(self.outline.family, macro)(self.outline, self.rows, *outcomes)
        return " ".join(text.split())


@dataclass(frozen=True)
class Outline:
    """A design, its distinct rows' kinds of range and number, and whether threads share them.

    The rest are the optional quantities for each row. `new_groups` is set if there are new rows.
    """

    style: ClassVar[str] = "fast"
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
    def setting(self) -> Setting:
        """What the family and the parts are told of the model."""
        return self.design.setting

    @property
    def family(self) -> Any:
        """The family's macros."""
        return macros("families", self.design.family.template, self.style)

    @property
    def baseline(self) -> Any:
        """Those of a transformation's baseline."""
        return macros("baselines", self.design.family.name, self.style)

    @property
    def mass(self) -> Any:
        """Those of a parametric family's formulas."""
        return macros("masses", self.design.family.name, self.style)

    @property
    def link(self) -> Any:
        """Those of the link."""
        return macros("links", self.setting.link, self.style)

    @property
    def first_number(self) -> int:
        """Stan's number for the lowest outcome. It counts categories from 1."""
        return int(self.design.outcomes.ordinal)

    @property
    def censored(self) -> bool:
        """Whether a row can stand for its outcome or more."""
        return self.design.response.kind != "exact" or self.setting.given > 0

    @property
    def patterns(self) -> bool:
        """Whether the family works once for each pattern of rows."""
        return self.design.family.has_patterns(self.setting)

    def acting(self, how: str) -> list[Term]:
        """The terms that act on the gaps in one way."""
        return [term for term in self.design.shape if term.acts == how]

    def spans(self, rows: Rows) -> list[Span]:
        """Each kind of row that occurs. N0, N1 and N2 end the kinds, or in a slice n0, n1, n2."""
        ends = [f"{rows.size}0", f"{rows.size}1", f"{rows.size}2", rows.size]
        found = map(Span, self.design.family.kinds, ends, ends[1:])
        return [span for span in found if span.kind in self.kinds]

    def read_span(self, rows: Rows) -> Span:
        """All the rows that the family reads."""
        return Span("read", f"{rows.size}0", rows.size)

    @property
    def has_row_form(self) -> bool:
        """Whether any quantity is generated for each row."""
        return self.log_likelihood or self.replicates or bool(self.new_groups)

    def row_form(self, rows: Rows) -> RowForm:
        """The whole distribution, row by row."""
        return RowForm(self, rows, self.design.parts)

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
