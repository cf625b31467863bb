"""Splits a formula into its response, its linear terms and its special terms.

patsy's rules expand + - * : / and ** into linear terms, without evaluating anything. What a special
term such as s(x) may contain is its kind's business: each kind has a `Reader`.
"""

import ast
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from stanbdctm import arguments
from stanbdctm.errors import FormulaError, InputError, suggest
from stanbdctm.formula import syntax

LinearTerm = tuple[str, ...]
"""The expressions whose product is one of patsy's terms."""

Reader = Callable[["Call"], list["Special"]]
Grammar = Mapping[str, Sequence[Reader]]
"""For each name that may stand before a special term's brackets, the readers to ask in turn."""

_BRACKET_OR_KEYWORD = re.compile(r"[()]|(\w+)\s*=(?!=)")
_TOKEN = re.compile(rf"({syntax.QUOTED.pattern})|\|\||.", re.DOTALL)


def _signed_sum(pieces: Iterable[tuple[str, str]]) -> tuple[list[LinearTerm], bool]:
    """The terms of pieces that are added or subtracted in turn, and whether the intercept stays.

    patsy recurses once for each +, so it is given a piece at a time.
    """
    with _patsy_errors():
        trees = [(sign, piece, parse_formula(piece)) for sign, piece in pieces]
        arguments.DESIGN_COLUMNS.check(sum(_most_terms(tree) for *_, tree in trees), "The formula")
    kept: dict[frozenset[str], LinearTerm] = {}
    intercept = True
    for sign, piece, tree in trees:
        expanded, keeps_intercept = _expand(tree)
        if piece == "1" or not keeps_intercept:
            intercept = keeps_intercept != (sign == "-")
        terms = {frozenset(term): term for term in expanded}
        if sign != "-":
            kept |= {key: term for key, term in terms.items() if key not in kept}
        elif terms and not terms.keys() & kept.keys():
            raise FormulaError(
                f"{piece} is subtracted, but is not among the terms before it. "
                "Arithmetic goes inside I(), as I(x - z)."
            )
        else:
            kept = {key: term for key, term in kept.items() if key not in terms}
    return list(kept.values()), intercept


def linear_terms(text: str) -> tuple[list[LinearTerm], bool]:
    """The terms of `text`, and whether it keeps the intercept."""
    with _patsy_errors():
        tree = parse_formula(text)
        arguments.DESIGN_COLUMNS.check(_most_terms(tree), "The formula")
    return _expand(tree)


@contextmanager
def _patsy_errors() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # patsy's tokenizer has errors of several unrelated types.
        raise FormulaError(f"Cannot read the formula: {error}\n{syntax.QUOTING_ADVICE}") from None


def _expand(tree: Any) -> tuple[list[LinearTerm], bool]:
    with _patsy_errors():
        description = patsy.ModelDesc.from_formula(tree)
    if description.lhs_termlist:
        raise FormulaError('A formula has the form "y ~ x", with one ~.')
    terms = description.rhs_termlist
    factors = [tuple(factor.code for factor in term.factors) for term in terms if term.factors]
    return factors, patsy.INTERCEPT in terms


def _most_terms(node: Any, depth: int = 0) -> int:
    """A bound on the terms that a parse tree expands to. Its expressions are checked on the way."""
    arguments.OPERATORS.check(depth, "The formula", "Split it into several terms.")
    if node.type == "PYTHON_EXPR":
        if isinstance(syntax.tree(source := node.token.extra), ast.BinOp):
            raise FormulaError(
                f"Cannot read {source!r}. A group term stands alone in brackets, as (1 | g); "
                "arithmetic goes inside I(), as I(x**2)."
            )
        syntax.columns_in(source)
    sizes = [_most_terms(child, depth + 1) for child in node.args]
    if len(sizes) < 2:
        return sizes[0] if sizes else 1
    left, right = sizes
    if node.type == "**":
        if node.args[0].type == "PYTHON_EXPR":
            base = node.args[0].token.extra
            raise FormulaError(
                f"Outside I(), a power of {base} is just {base}. Write I({base}**2)."
            )
        text = str(getattr(node.args[1].token, "extra", ""))
        power = min(int(text), left, 60) if text.isdecimal() else 1
        return min(sum(math.comb(left, order + 1) for order in range(power)), 10**18)
    products = {":": left * right, "*": left * right + left + right}
    return min(products.get(node.type, left + right), 10**18)


@dataclass(frozen=True)
class Special:
    """A term that is not linear: the class that learns it, its label and its arguments.

    `includes` are the linear terms that come with it. `independent` marks a group's slope that
    was written with `||`.
    """

    kind: Any
    label: str
    expressions: tuple[str, ...] = ()
    by: str | None = None
    sizes: tuple[int, ...] = ()
    linear: tuple[LinearTerm, ...] = ()
    intercept: bool = False
    includes: tuple[LinearTerm, ...] = ()
    option: Any = None
    independent: bool = False

    def fewest_columns(self) -> int:
        """A lower bound on its size that needs no table."""
        return max(1, math.prod(self.sizes) - 4, len(self.linear))

    def sources(self) -> list[str]:
        """Every expression in the term."""
        factors = [factor for term in self.linear for factor in term]
        return [*self.expressions, *([self.by] if self.by else []), *factors]


@dataclass
class RightSide:
    """The right-hand side of a formula."""

    linear: list[LinearTerm] = field(default_factory=list)
    special: list[Special] = field(default_factory=list)
    intercept: bool = True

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


@dataclass(frozen=True)
class Call:
    """A piece of a formula that has the form `name(inside)`."""

    text: str
    name: str
    inside: str
    grammar: Grammar

    def arguments(self) -> tuple[list[str], dict[str, str]]:
        """The text of its arguments: by position, and by name."""
        return _arguments(self.text)

    def terms(self) -> RightSide:
        """Its inside, read as the right-hand side of a formula."""
        return _right_side(self.inside, self.grammar)

    def split(self, *separators: str) -> list[tuple[str, str]]:
        """The pieces of its inside, each with the separator before it."""
        return list(_split(self.inside, separators))


def parse(formula: str, grammar: Grammar) -> tuple[Outcome, RightSide]:
    """Read `response ~ terms`."""
    return parse_outcome(formula), _right_side_with_advice(_sides(formula)[1], grammar)


def parse_outcome(formula: str) -> Outcome:
    """Read the left-hand side."""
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
    outcome.columns()  # This refuses any expression that is not allowed.
    return outcome


def parse_part(formula: str, part: str, grammar: Grammar) -> RightSide:
    """Read the one-sided formula of a further part of the model."""
    sides = _sides(formula)
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise FormulaError(f'{part}= takes a formula with no response, such as "~ x".')
    return _right_side_with_advice(sides[-1], grammar)


def label_key(label: str) -> str:
    """A term's label without what users vary freely: spaces, kinds of quote and options."""
    pieces = [f'"{m[0][1:-1]}"' if m[1] else m[0].strip() for m in _TOKEN.finditer(label)]
    options = r',(k|cyclic|monotone)=(\d+|"\w+"|[(\[][-\d.,]+[)\]])|,at=.*(?=\)$)'
    return re.sub(options, "", "".join(pieces))


def repeated_arguments(formula: str) -> Iterator[str]:
    """A message for each argument that one call has twice."""
    open_calls: list[set[str]] = [set()]
    for match in _BRACKET_OR_KEYWORD.finditer(syntax.QUOTED.sub('""', formula)):
        if match[0] == "(":
            open_calls.append(set())
        elif match[0] == ")":
            open_calls.pop()
        elif match[1] in open_calls[-1]:
            yield f"A call in {formula!r} has {match[1]}= twice. Keep one."
        else:
            open_calls[-1].add(match[1])


def _sides(formula: str) -> list[str]:
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text, not {type(formula).__name__}.")
    arguments.FORMULA_LENGTH.check(len(formula), "The formula")
    one_line = "".join(" " if m[0].isspace() else m[0] for m in _TOKEN.finditer(formula))
    return [piece for _, piece in _split(one_line, ("~",))]


def _split(text: str, separators: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """The pieces between separators outside brackets and quotes, each with the one before it."""
    depth, start, before = 0, 0, ""
    for match in _TOKEN.finditer(text):
        token = match[0]
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        arguments.FORMULA_NESTING.check(depth, "The formula")
        if depth < 0 or token in ('"', "'", "#", "`"):
            raise FormulaError(
                f"Unexpected {token} at position {match.start() + 1} of {text!r}. "
                + syntax.QUOTING_ADVICE
            )
        if depth == 0 and token in separators:
            yield before, text[start : match.start()].strip()
            start, before = match.end(), token
    if depth:
        raise FormulaError(f"A bracket is never closed in {text!r}.")
    yield before, text[start:].strip()


def _right_side_with_advice(text: str, grammar: Grammar) -> RightSide:
    """The right-hand side. An unknown function's error gains the nearest known name."""
    try:
        return _right_side(text, grammar)
    except syntax.UnknownFunction as error:
        name = error.name.removeprefix("np.")
        if name and name in grammar:
            raise FormulaError(
                f"{name}() must be a term of its own, joined to the others by +. "
                "For a smooth that differs by a factor, write s(x, by=g)."
            ) from None
        known = (*filter(None, grammar), *syntax.FUNCTIONS)
        raise FormulaError(f"{error}{suggest(name, known)}") from None


def _right_side(text: str, grammar: Grammar) -> RightSide:
    special: dict[str, Special] = {}
    linear, written = [], 0
    for position, (sign, piece) in enumerate(_split(text, ("+", "-"))):
        if not piece:
            if position or not text:
                raise FormulaError(f"A term is missing in {text!r}. For no covariates, write 1.")
            continue
        specs = _special(piece, grammar)
        if specs and sign == "-":
            raise FormulaError(f"{piece} cannot be subtracted. Leave it out instead.")
        written += sum(map(Special.fewest_columns, specs))
        arguments.DESIGN_COLUMNS.check(written, "The formula", "Use fewer terms or a smaller k.")
        for term in specs:
            first = special.setdefault(label_key(term.label), term)
            if (first.sizes, first.option) != (term.sizes, term.option):
                raise FormulaError(f"{term.label} appears twice, with different k or options.")
        if not specs:
            linear.append((sign, piece))
    terms = list(special.values())
    included = [term for spec in terms for term in spec.includes]
    summed, intercept = _signed_sum(linear)
    unique = {frozenset(term): term for term in [*summed, *included]}
    predictor = RightSide(list(unique.values()), terms, intercept)
    predictor.columns()  # This refuses any expression that is not allowed.
    return predictor


def _special(piece: str, grammar: Grammar) -> list[Special]:
    """The special terms that a piece asks for, or none if it is linear."""
    if not (head := re.match(r"(\w*)\s*\((.*)\)$", piece, re.DOTALL)):
        return []
    try:
        list(_split(head[2], ()))
    except FormulaError:  # The outer brackets are no pair, as in f(x):g(z).
        return []
    call = Call(piece, head[1], head[2].strip(), grammar)
    return next(filter(None, (read(call) for read in grammar.get(call.name, ()))), [])


def _arguments(call: str) -> tuple[list[str], dict[str, str]]:
    node = syntax.tree(call)
    if not isinstance(node, ast.Call):
        raise FormulaError(f"Cannot read {call!r} in the formula.")
    return (
        [str(ast.get_source_segment(call, argument)) for argument in node.args],
        {str(k.arg): str(ast.get_source_segment(call, k.value)) for k in node.keywords},
    )
