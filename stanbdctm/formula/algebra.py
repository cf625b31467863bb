"""Expands + - * : / and ** into terms, by patsy's rules and without evaluating anything."""

import ast
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from stanbdctm import limits
from stanbdctm.errors import FormulaError, InputError
from stanbdctm.formula import syntax

LinearTerm = tuple[str, ...]
"""The expressions whose product is one of patsy's terms."""


def signed_sum(pieces: Iterable[tuple[str, str]]) -> tuple[list[LinearTerm], bool]:
    """The terms of pieces that are added or subtracted in turn, and whether the intercept stays.

    patsy recurses once for each +, so it is given a piece at a time.
    """
    with _reading():
        trees = [(sign, piece, parse_formula(piece)) for sign, piece in pieces]
        limits.DESIGN_COLUMNS.check(sum(_most_terms(tree) for *_, tree in trees), "The formula")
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
    with _reading():
        tree = parse_formula(text)
        limits.DESIGN_COLUMNS.check(_most_terms(tree), "The formula")
    return _expand(tree)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # patsy's tokenizer has errors of several unrelated types.
        raise FormulaError(
            f"Cannot read the formula: {error}\n"
            'Write a name with spaces or symbols as Q("the name").'
        ) from None


def _expand(tree: Any) -> tuple[list[LinearTerm], bool]:
    with _reading():
        description = patsy.ModelDesc.from_formula(tree)
    if description.lhs_termlist:
        raise FormulaError('A formula has the form "y ~ x", with one ~.')
    terms = description.rhs_termlist
    factors = [tuple(factor.code for factor in term.factors) for term in terms if term.factors]
    return factors, patsy.INTERCEPT in terms


def _most_terms(node: Any, depth: int = 0) -> int:
    """A bound on the terms that a parse tree expands to. Its expressions are checked on the way."""
    limits.OPERATORS.check(depth, "The formula", "Split it into several terms.")
    if node.type == "PYTHON_EXPR":
        _check_factor(node.token.extra)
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


def _check_factor(source: str) -> None:
    if isinstance(syntax.tree(source), ast.BinOp):
        raise FormulaError(
            f"Cannot read {source!r}. A group term stands alone in brackets, as (1 | g); "
            "arithmetic goes inside I(), as I(x**2)."
        )
    syntax.columns_in(source)
