"""What a formula may say, and how it is refused."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

from stanbdctm import FormulaError, Model
from stanbdctm.formula.parse import parse
from stanbdctm.formula.syntax import FUNCTIONS
from stanbdctm.records import record_of
from stanbdctm.terms.kinds import GRAMMAR

DATA = pd.DataFrame({"y": [0, 1, 2, 4, 1, 0], "x": [1.0, 2, 3, 5, 8, 9], "g": list("aabbcc")})

NOT_ALLOWED = [
    "print(x)",
    "open(x)",
    "eval('x')",
    "__import__('math')",
    "getattr(x, 'T')",
    "np.load(x)",
    "np.random.normal(x)",
    "np.log.reduce(x)",
    "np.log(x, out=x)",
    "pd.cut(x, 3)",
    "patsy.dmatrix('x')",
    "x.sum()",
    "x.tofile('written')",
    "x.__class__",
    "I(x.T)",
    "I(x[0])",
    "I(lambda: x)",
    "I((lambda: x)())",
    "I([v for v in x])",
    "I(x if x else x)",
    "I(x @ x)",
    "I(x << 1)",
    "I(x in x)",
    "I((z := x))",
    "I(f'{x}')",
    "I({1: x})",
    "I(*x)",
    "I(**x)",
    "I(x + 1j)",
    "Q(x)",
    "Q('x' + '')",
    "C(g, print(x))",
    "C(g, Treatment(print(x)))",
    "C(g, levels=print(x))",
    "bs(x, df=print(x))",
]
PLACES = [
    "y ~ {}",
    "{} ~ g",
    "y ~ g:{}",
    "y ~ g - {}",
    "y ~ s({})",
    "y ~ s(x, k={})",
    "y ~ s(x, by={})",
    "y ~ te(x, {})",
    "y ~ cs({})",
    "y ~ offset({})",
    "y ~ (1 | {})",
    "y ~ ({} | g)",
    "censored(y, {}) ~ g",
    "interval(y, {}) ~ g",
]


@pytest.mark.parametrize("expression", NOT_ALLOWED)
def test_anything_outside_the_list_is_refused_unrun(expression, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for place in PLACES:
        with pytest.raises(FormulaError):
            Model(place.format(expression), DATA)
    for part in ("hurdle", "scale"):
        with pytest.raises(FormulaError):
            Model("y ~ 1", DATA, **{part: f"~ {expression}"})
    assert not list(tmp_path.iterdir()) and not capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y", "with one ~"),
        ("y ~ x ~ g", "with one ~"),
        ("y ~ (x ~ g)", "with one ~"),
        ("y ~", "write 1"),
        ("y ~ x +", "term is missing"),
        ("y ~ (x", "never closed"),
        ("y ~ my x", r'Q\("the name"\)'),
        ("y ~ `my x`", r'Q\("the name"\)'),
        ("y ~ a.b", r'Q\("a.b"\)'),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ x**2", r"I\(x\*\*2\)"),
        ("y ~ x - z", r"I\(x - z\)"),
        ("y ~ x + 1 | g", r"\(1 \| g\)"),
        ("y ~ s(x):g", r"s\(x, by=g\)"),
        ("y ~ x - s(x)", "Leave it out"),
        ("y ~ s(x, bs='cr')", r"Write s\(x\)"),
        ("y ~ s(x, k=3)", "at least 4"),
        ("y ~ s(x) + s(x, k=5)", "different k"),
        ("y ~ cs((1 | g))", r"linear terms or s\(x\)"),
    ],
)
def test_a_slip_says_what_to_write(formula, advice):
    with pytest.raises(FormulaError, match=advice):
        parse(formula, GRAMMAR)


@pytest.mark.parametrize(
    "terms",
    [
        "a * b - a",
        "a + b - a + a",
        "(a + b + c)**2 - a:c",
        "a / (b + c) + b:a",
        "a * b * c - (a:b:c + b:c) - 1",
        "a + I(b - c) + np.log(c + 1e-3) + Q('d + e')",
    ],
)
def test_terms_expand_as_in_patsy(terms):
    theirs = patsy.ModelDesc.from_formula(terms).rhs_termlist
    expected = [tuple(factor.code for factor in term.factors) for term in theirs if term.factors]
    assert parse(f"y ~ {terms}", GRAMMAR)[1].linear == expected


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("(x | g)", ["(1 + x | g)"]),
        ("(x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("(1 | a/b)", ["(1 | a)", "(1 | a:b)"]),
        ("cs(s(x, k=5))", ["s(x)", "cs(s(x))"]),
        ("te(x,z,k=(4,5))\n\t+ offset( t )", ["te(x, z)", "offset(t)"]),
    ],
)
def test_special_terms_have_settled_labels(terms, labels):
    assert [term.label for term in parse(f"y ~ {terms}", GRAMMAR)[1].special] == labels


@pytest.mark.slow
def test_hundreds_of_plain_terms_work():
    random, names = np.random.default_rng(1), [f"x{i}" for i in range(700)]
    data = pd.DataFrame(random.normal(size=(800, 700)), columns=names)
    model = Model("y ~ " + " + ".join(names), data.assign(y=random.poisson(2, 800)))
    assert record_of(model).design.shift[0].design.columns.names == names


def test_the_docs_list_every_allowed_function():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text("utf-8")
    assert set(FUNCTIONS) <= set(re.findall(r"`(\w+)(?:\(\))?`", page))
