"""Splits a formula into its response, its linear terms and its special terms."""

import ast
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from stanbdctm import limits
from stanbdctm.errors import FormulaError
from stanbdctm.formula import syntax
from stanbdctm.formula.algebra import LinearTerm, linear_terms, signed_sum

_TOKEN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\|\||.""", re.DOTALL)


@dataclass(frozen=True)
class Special:
    """A term that is not linear: its kind, its label and its arguments."""

    kind: str
    label: str
    expressions: tuple[str, ...] = ()
    by: str | None = None
    sizes: tuple[int, ...] = ()
    linear: tuple[LinearTerm, ...] = ()
    intercept: bool = False

    def fewest_columns(self) -> int:
        """A lower bound on its size that needs no table."""
        return max(1, math.prod(self.sizes) - 4, len(self.linear))

    def sources(self) -> list[str]:
        """Every expression in the term."""
        factors = [factor for term in self.linear for factor in term]
        return [*self.expressions, *([self.by] if self.by else []), *factors]


@dataclass
class Predictor:
    """The right-hand side of a formula."""

    linear: list[LinearTerm] = field(default_factory=list)
    special: list[Special] = field(default_factory=list)

    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        sources = [factor for term in self.linear for factor in term]
        sources += [source for term in self.special for source in term.sources()]
        return list(dict.fromkeys(c for source in sources for c in syntax.columns_in(source)))


@dataclass(frozen=True)
class Outcome:
    """The left-hand side: `y`, `censored(y, ...)` or `interval(low, high)`."""

    kind: str
    expressions: tuple[str, ...]

    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        return list(dict.fromkeys(c for s in self.expressions for c in syntax.columns_in(s)))


def parse(formula: str) -> tuple[Outcome, Predictor]:
    """Read `response ~ terms`."""
    sides = _sides(formula)
    if len(sides) != 2 or not sides[0]:
        raise FormulaError(f'A formula has the form "y ~ x", with one ~. Got {formula!r}.')
    outcome = Outcome("exact", (sides[0],))
    node = syntax.tree(sides[0])
    if isinstance(node, ast.Call) and syntax.call_parts(node)[0] in ("censored", "interval"):
        arguments, options = _arguments(sides[0])
        if len(arguments) != 2 or options:
            raise FormulaError(
                f"Write censored(y, 10), censored(y, flag) or interval(low, high), not {sides[0]}."
            )
        outcome = Outcome(syntax.call_parts(node)[0], tuple(arguments))
    outcome.columns()
    return outcome, _predictor(sides[1])


def parse_part(formula: str, part: str) -> Predictor:
    """Read the one-sided formula of the hurdle or the scale."""
    sides = _sides(formula)
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise FormulaError(f'{part}= takes a formula with no response, such as "~ x".')
    predictor = _predictor(sides[-1])
    if any(term.kind.startswith("cs") for term in predictor.special):
        raise FormulaError(f"cs() belongs in the main formula, not in {part}=.")
    return predictor


def label_key(label: str) -> str:
    """A term's label without what users vary freely: spaces, kinds of quote and `k=`."""
    pieces = [f'"{m[0][1:-1]}"' if m[1] else m[0].strip() for m in _TOKEN.finditer(label)]
    return re.sub(r",k=(\d+|[(\[][\d,]+[)\]])", "", "".join(pieces))


def _sides(formula: str) -> list[str]:
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text, not {type(formula).__name__}.")
    limits.FORMULA_LENGTH.check(len(formula), "The formula")
    one_line = "".join(" " if m[0].isspace() else m[0] for m in _TOKEN.finditer(formula))
    return [piece for _, piece in _split(one_line, ("~",))]


def _split(text: str, separators: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """The pieces between separators outside brackets and quotes, each with the one before it."""
    depth, start, before = 0, 0, ""
    for match in _TOKEN.finditer(text):
        token = match[0]
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        limits.FORMULA_NESTING.check(depth, "The formula")
        if depth < 0 or token in ('"', "'", "#", "`"):
            raise FormulaError(
                f"Unexpected {token} at position {match.start() + 1} of {text!r}. "
                'Write a name with spaces or symbols as Q("the name").'
            )
        if depth == 0 and token in separators:
            yield before, text[start : match.start()].strip()
            start, before = match.end(), token
    if depth:
        raise FormulaError(f"A bracket is never closed in {text!r}.")
    yield before, text[start:].strip()


def _predictor(text: str) -> Predictor:
    special: dict[str, Special] = {}
    linear, written = [], 0
    for position, (sign, piece) in enumerate(_split(text, ("+", "-"))):
        if not piece:
            if position or not text:
                raise FormulaError(f"A term is missing in {text!r}. For no covariates, write 1.")
            continue
        found = _special(piece)
        if found and sign == "-":
            raise FormulaError(f"{piece} cannot be subtracted. Leave it out instead.")
        written += sum(map(Special.fewest_columns, found))
        limits.DESIGN_COLUMNS.check(written, "The formula", "Use fewer terms or a smaller k.")
        for term in found:
            if special.setdefault(label_key(term.label), term).sizes != term.sizes:
                raise FormulaError(f"{term.label} appears twice, with different k.")
        if not found:
            linear.append((sign, piece))
    terms = list(special.values())
    specific = [term for found in terms if found.kind == "cs" for term in found.linear]
    unique = {frozenset(term): term for term in [*signed_sum(linear), *specific]}
    predictor = Predictor(list(unique.values()), terms)
    predictor.columns()
    return predictor


def _special(piece: str) -> list[Special]:
    head = re.match(r"(\w*)\s*\((.*)\)$", piece, re.DOTALL)
    if head is None or not _balanced(head[2]):
        return []
    if head[1] == "":
        sides = list(_split(head[2], ("|", "||")))
        if len(sides) > 2:
            raise FormulaError(f"{piece} has more than one bar.")
        return _groups(sides[0][1], *sides[1]) if len(sides) == 2 else []
    reader = _READERS.get(head[1])
    return reader(piece, head[2].strip()) if reader else []


def _balanced(text: str) -> bool:
    try:
        list(_split(text, ()))
    except FormulaError:
        return False
    return True


def _arguments(call: str) -> tuple[list[str], dict[str, str]]:
    node = syntax.tree(call)
    if not isinstance(node, ast.Call):
        raise FormulaError(f"Cannot read {call!r} in the formula.")
    return (
        [str(ast.get_source_segment(call, argument)) for argument in node.args],
        {str(k.arg): str(ast.get_source_segment(call, k.value)) for k in node.keywords},
    )


def _smooth(piece: str, _inside: str) -> list[Special]:
    name, margins = ("te", 2) if piece.startswith("te") else ("s", 1)
    arguments, options = _arguments(piece)
    if len(arguments) != margins or set(options) - {"k", "by"}:
        raise FormulaError(
            f"Cannot read {piece}. Write s(x), s(x, k=10), s(x, by=g) or te(x, y, k=10)."
        )
    by = options.get("by")
    label = f"{name}({', '.join(arguments)}{f', by={by}' if by else ''})"
    sizes = _sizes(options.get("k", "10"), margins, piece)
    return [Special("s", label, tuple(arguments), by, sizes)]


def _sizes(source: str, margins: int, piece: str) -> tuple[int, ...]:
    node = syntax.tree(source)
    items = node.elts if isinstance(node, ast.Tuple | ast.List) else [node] * margins
    sizes: list[Any] = [getattr(item, "value", None) for item in items]
    if len(sizes) != margins or any(type(size) is not int or size < 4 for size in sizes):
        raise FormulaError(f"In {piece}, k must be a whole number of at least 4.")
    limits.BASIS_SIZE.check(max(sizes), piece, "Choose a smaller k.")
    return tuple(sizes)


def _offset(piece: str, _inside: str) -> list[Special]:
    arguments, options = _arguments(piece)
    if len(arguments) != 1 or options:
        raise FormulaError(f"Cannot read {piece}. Write offset(x).")
    return [Special("offset", f"offset({arguments[0]})", (arguments[0],))]


def _specific(piece: str, inside: str) -> list[Special]:
    """`cs(term)` is the term's own shift, and a change in the shape of h on top of it."""
    inner = _predictor(inside)
    found = [Special("cs", f"cs({':'.join(term)})", linear=(term,)) for term in inner.linear]
    for term in inner.special:
        if term.kind != "s" or len(term.expressions) != 1 or term.by:
            raise FormulaError(f"cs() takes linear terms or s(x), not {term.label}.")
        found += [term, Special("cs_s", f"cs({term.label})", term.expressions, sizes=term.sizes)]
    if not found:
        raise FormulaError(f"{piece} holds no term.")
    return found


_READERS = {"s": _smooth, "te": _smooth, "offset": _offset, "cs": _specific}


def _groups(effects: str, bar: str, grouping: str) -> list[Special]:
    slopes, intercept = linear_terms(effects)
    if not slopes and not intercept:
        raise FormulaError(f"({effects} {bar} {grouping}) holds no effect.")
    sets = [(slopes, intercept)]
    if bar == "||":
        sets = [([], True)] * intercept + [([slope], False) for slope in slopes]
    groupings = linear_terms(grouping)[0]
    if not groupings:
        raise FormulaError(f"({effects} {bar} {grouping}) names no grouping column.")
    limits.DESIGN_COLUMNS.check(len(groupings) * len(sets), "The group terms")
    found = []
    for factors in groupings:
        for terms, constant in sets:
            left = " + ".join([str(int(constant)), *(":".join(term) for term in terms)])
            label = f"({left} | {':'.join(factors)})"
            found.append(Special("group", label, factors, linear=tuple(terms), intercept=constant))
    return found
