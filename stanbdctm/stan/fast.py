"""The fast program, which `fit` samples: its outline, its data and its text.

The outline holds the facts that the templates and the data both follow. Templates read its
attributes by name, as `p.censored`. The data have each distinct row once, sorted by kind of range.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, cached_property, distinct_rows
from stanbdctm.design.design import Design, Inputs, take
from stanbdctm.families.family import Setting
from stanbdctm.families.parts import Part
from stanbdctm.priors.parameters import Parameter
from stanbdctm.stan.templates import WIDTH, Rows, environment, macros, macros_of
from stanbdctm.terms.context import Reading
from stanbdctm.terms.term import Term

DENSE_SIZE = 400
"""Up to this dimension the sampler's metric is dense."""

FEW_OTHERS = 30
"""With no more parameters beside its group effects, a model is mostly groups."""

MANY_GROUPS = 50
"""The pilot treats a vector of more effects than this as a block of its own."""

FREE_CELLS = 20_000
"""A coupling with so few entries costs next to nothing."""


def is_dense(parameters: list[Parameter]) -> bool:
    """Whether to use a dense metric.

    From half the largest size it costs as much as a gradient. That is wasted where nearly all
    the parameters are group effects, which coupling moves as well. With several groupings it does
    better: as one's scale shrinks, the other's effects must take over, which no metric can tell.
    """
    size = sum(parameter.size for parameter in parameters)
    others = sum(p.size for p in parameters if not p.by_group or p.apart is not None)
    groups = {p.size for p in parameters if p.by_group}
    if others <= FEW_OTHERS and len(groups) > 1 and max(groups) > MANY_GROUPS:
        return False
    return size <= (DENSE_SIZE / 2 if others <= FEW_OTHERS else DENSE_SIZE)


def with_couplings(parameters: list[Parameter], rows: int) -> list[Parameter]:
    """The parameters, with some coupled to earlier ones.

    The rows fix probabilities, so the baseline and the effects must move when a learned link does.
    That ridge is curved, which no metric can follow. So the program does it: their offsets are
    quadratic in the link's parameters, to which they are coupled.

    Groups with many rows fix their effect plus the intercept, so all the effects must move when the
    intercept does, and likewise with a covariate or a coarser grouping. A dense metric moves them
    together. A large model has a diagonal one, so there each group's offset is linear in earlier
    parameters, as it is beside a series. So are a baseline's bends in its rise: a gap that no row
    informs moves them together.
    """
    paths = [i for i, parameter in enumerate(parameters) if parameter.path]
    if paths or not is_dense(parameters):
        parameters = _around_series(parameters, paths[-1]) if paths else parameters
        parameters = [
            replace(p, coupled_to=p.coupled_to or _coupled_to(p, parameters[:i], rows))
            for i, p in enumerate(parameters)
        ]
    coupled = list[Parameter]()
    for p in parameters:
        if p.adds or p.centre or (p.kind == "shrunk" and not p.two_penalties):
            link = [other for other in coupled if other.of_link and other not in p.coupled_to]
            p = replace(p, coupled_to=(*link, *p.coupled_to))
        coupled.append(p)
    return coupled


def _around_series(parameters: list[Parameter], place: int) -> list[Parameter]:
    """The parameters around the series at `place`, whose sd and memory move to the front.

    A series has a value for nearly every row, so it can stand in for any other term. How well the
    rows fix that term's coefficients then depends on the series' sd and memory, which blur them. In
    the same way a dispersion blurs the series. The rows fix the size of the series' steps far
    better than its sd, so the memory and a baseline's rise are coupled to that sd.
    """
    *before, sd, memory, series = parameters[: place + 1]
    precisions = series.path.precisions if series.path else None
    rises = [other.trades_with for other in before if other.gaps]
    for i, other in enumerate(before):
        shrunk = other.kind == "shrunk" and not (other.gaps or other.path)
        single = shrunk and not (other.two_penalties or other.joint_evidence)
        if other.adds or single:
            before[i] = other = replace(other, blurred_by=precisions)
        elif other.name in rises:
            before[i] = replace(other, coupled_to=(sd, memory, *before[:i]))
        elif other.name == "dispersion":
            series = replace(series, blurred_by=lambda draws: draws["dispersion"][:, None] ** -2)
        if single and other.grouping and other.grouping == series.grouping:
            series = replace(series, nested_in=series.nested_in or other)
    memory = replace(memory, coupled_to=(sd,) if memory.kind == "real" else ())
    return [sd, memory, *before, series, *parameters[place + 1 :]]


def _coupled_to(vector: Parameter, earlier: list[Parameter], rows: int) -> tuple[Parameter, ...]:
    """For groups, as many as cost a fraction of a gradient. Small groups have little need."""
    if not (vector.by_group or vector.blurred_by):
        return tuple(parameter for parameter in earlier if parameter.name == vector.trades_with)
    groups = vector.size
    room, coupled = min(DENSE_SIZE, max(20 + 10 * rows / groups, FREE_CELLS / groups)), []
    otherwise = []  # What its nesting and its blur follow
    if vector.path:
        room, otherwise = DENSE_SIZE, ["dispersion", vector.nested_in and vector.nested_in.name]
    for parameter in (p for p in earlier if p.name not in otherwise):
        plain = not (parameter.hyper or parameter.joint_evidence)
        if (plain or parameter.name == vector.trades_with) and parameter.size <= room:
            room -= parameter.size
            coupled.append(parameter)
    # The program lists the scalars first.
    return tuple(sorted(coupled, key=lambda parameter: len(parameter.shape)))


@dataclass(frozen=True)
class RowRange:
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
            outer = self._outer.row_locals(self.parts[-1], rows, self._inner)
            return f"{self._inner.locals()}\n{outer}"
        of_terms = [macros_of(t, outline.style).row_locals(t, rows) for t in outline.design.terms]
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
        return with_couplings(self.design.parameters(), self.rows)

    @property
    def named(self) -> dict[str, Parameter]:
        """Those, by their names."""
        return {parameter.name: parameter for parameter in self.parameters}

    @cached_property
    def series(self) -> Term | None:
        """The series that blurs the other terms."""
        with_paths = [t for t in self.design.declared if any(p.path for p in t.parameters())]
        return with_paths[-1] if with_paths else None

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

    def spans(self, rows: Rows) -> list[RowRange]:
        """Each kind of row that occurs. N0, N1 and N2 end the kinds, or in a slice n0, n1, n2."""
        ends = [f"{rows.size}0", f"{rows.size}1", f"{rows.size}2", rows.size]
        ranges = map(RowRange, self.design.family.row_kinds, ends, ends[1:])
        return [span for span in ranges if span.kind in self.kinds]

    def read_span(self, rows: Rows) -> RowRange:
        """All the rows that the family reads."""
        return RowRange("read", f"{rows.size}0", rows.size)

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
        """Whether some vector follows other parameters."""
        return any(parameter.coupled_to for parameter in self.parameters)

    @property
    def followed_link(self) -> list[str]:
        """The names of the link's parameters, if anything is coupled to them."""
        return [p.name for p in max((p.link for p in self.parameters), key=len)]

    @property
    def one_penalty(self) -> list[Parameter]:
        """The vectors with a single penalty, and independent coefficients."""
        shrunk = [p for p in self.parameters if p.kind == "shrunk" and p.apart is None]
        return [p for p in shrunk if not (p.two_penalties or p.joint_evidence or p.blurred_by)]


@dataclass(frozen=True)
class Collapsed:
    """The distinct rows of the likelihood, sorted by kind so that it has no branches.

    Where a part divides by P(Y >= t), each row brings a second with that range and the opposite
    weight. `frequencies` are the weights without those.
    """

    inputs: Inputs
    low: Array
    high: Array
    weights: Array
    frequencies: Array
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, weights: Array) -> "Collapsed":
        """Collapse the rows of positive weight."""
        frame, weights = frame[weights > 0], weights[weights > 0]
        inputs, source = design.inputs(Reading(frame)), np.arange(len(frame))
        (low, high), given = design.response.ranges(frame), design.setting.given
        if given:
            divided = source[(low > 0) & (high >= given)]
            low = np.append(low, np.full(len(divided), given))
            high = np.append(high, np.full(len(divided), np.inf))
            weights, source = np.append(weights, -weights[divided]), np.append(source, divided)
        covariates = distinct_rows(np.zeros(len(frame)), *inputs.values())[1]
        first, number = distinct_rows(covariates[source], low, high)
        low, high = low[first], high[first]
        kind = design.family.kind_of(design.setting, low, high)
        order = np.lexsort((high, low, kind))
        order = order[((low > 0) | np.isfinite(high))[order]]  # A row that allows anything goes.
        return cls(
            take(inputs, source[first[order]]),
            low[order],
            high[order],
            np.bincount(number, weights)[order],
            np.bincount(number, np.maximum(weights, 0))[order],
            tuple(name for k, name in enumerate(design.family.row_kinds, 1) if k in kind[order]),
        )

    def patterns(self, design: Design) -> tuple[Array, Array]:
        """The first row with each response and set of cs() covariates, and each row's number."""
        return distinct_rows(self.low, self.high, *(self.inputs[t.name] for t in design.shape))

    @property
    def largest(self) -> int:
        """The largest outcome that a row names."""
        return int(max(self.low.max(), self.high[np.isfinite(self.high)].max(initial=0)))


def stan_data(outline: Outline, rows: Collapsed) -> dict[str, Any]:
    """All the program's data but the hints, `prior_only` and `slice_size`."""
    design = outline.design
    data = {"N": len(rows.low), **response_data(outline, rows.low, rows.high)}
    data["weight"] = rows.weights
    kind = design.family.kind_of(design.setting, rows.low, rows.high)
    data |= {f"N{k}": int(np.sum(kind <= k)) for k in range(3)}
    data |= design.family.stan_data(design.setting, rows.low, rows.high)
    for part in design.parts:
        data |= part.stan_data(rows.low, rows.high, rows.frequencies)
    first, pattern = rows.patterns(design)
    if outline.patterns:
        data |= {"M": len(first), "pattern": pattern + 1}
    for term in design.terms:
        inputs = rows.inputs[term.name]
        data |= term.stan_data() | term.row_data(inputs if term.acts == "adds" else inputs[first])
    return data


def response_data(outline: Outline, low: Array, high: Array) -> dict[str, Any]:
    """Some ranges of outcomes, as `response.stan.jinja` declares them."""
    data = {"y": low.astype(int) + outline.first_number}
    if outline.censored:
        data["or_more"] = np.isinf(high).astype(int)
    if outline.setting.intervals:
        data["y_high"] = np.where(np.isinf(high), low, high).astype(int) + outline.first_number
    return data


def plain(data: dict[str, Any]) -> dict[str, Any]:
    """The data as lists and Python numbers, ready for JSON."""
    return {name: np.asarray(value).tolist() for name, value in data.items()}


_BREAK = re.compile(r"(?<=,) | (?=[-+*=~?:] |\.[*/] )|(?<=\]) (?=\w+;)")


def render(outline: Outline, template: str = "program.stan.jinja", **context: Any) -> str:
    """The Stan program. It holds no data values, so that a refit can reuse a compilation."""
    text = environment(outline.style).get_template(template).render(p=outline, **context)
    text = re.sub(r"\n{3,}", "\n\n", text).strip().replace("{\n\n", "{\n").replace("\n\n}", "\n}")
    return "".join(f"{piece}\n" for line in text.splitlines() for piece in _wrapped(line))


def document(outline: Outline, name: str, **context: Any) -> str:
    """A file of a bundle that is not Stan, with its lines as the template has them."""
    template = environment(outline.style).get_template(f"{name}.jinja")
    return template.render(p=outline, **context).strip() + "\n"


def _wrapped(line: str) -> Iterator[str]:
    """A line that long names have stretched, broken at a comma or operator in few brackets."""
    margin = " " * (len(line) - len(line.lstrip()))
    code, _, remark = line.partition("//")
    if len(line) > WIDTH and code.strip() and remark:
        yield f"{margin}//{remark}"
        line = code.rstrip()
    while len(line) > WIDTH and code.strip():
        breaks = [match.start() for match in _BREAK.finditer(line, len(margin) + 20)]
        breaks = [place for place in breaks if line.count('"', 0, place) % 2 == 0]
        if not breaks:
            break
        fitting = [place for place in breaks if place <= WIDTH] or breaks[:1]
        late = [place for place in fitting if len(line) - place < WIDTH - 20] or fitting[-1:]
        at = min(reversed(late), key=partial(_depth, line))
        yield line[:at]
        line = f"{margin}   {line[at:]}"
    yield line


def _depth(line: str, place: int) -> int:
    """How many brackets are open at a place. A comparison's < or > is none."""
    return sum((c in "([<") - (c in ")]>") for c in re.sub(" [<>]=? ", "", line[:place]))
