"""A formula that is in doubt is refused, with the spelling of each thing that it may mean."""

from dataclasses import replace

import numpy as np
import pytest

from stanbdctm import InputError, Model
from stanbdctm.comparison import without
from stanbdctm.design.learn import learn_design
from stanbdctm.records import record_of
from tests.stan.cases import table

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")

IN_DOUBT = [
    ("y ~ s(x, k=5, k=6)", "k= twice", ["y ~ s(x, k=5)"]),
    ("y ~ (f || g)", r"\(1 \| g:f\).*\(f \| g\)", ["y ~ (1 | g) + (1 | g:f)", "y ~ (f | g)"]),
    ("y ~ mo(f, levels=None)", "not stated", ["y ~ mo(f, levels=['c', 'a', 'b'])"]),
    ("y + grade ~ x", r"write I\(y \+ grade\)", ["I(y + grade) ~ x"]),
    (
        "y ~ s(month, cyclic=(1, 12))",
        r"cyclic=\(0, 12\).*cyclic=\(0, 11\)",
        ["y ~ s(month, cyclic=(0, 12))", "y ~ s(month, cyclic=(0, 11))"],
    ),
    (
        "y ~ s(hour, cyclic=(0, 23))",
        r"cyclic=\(0, 24\).*cyclic=\(-1, 22\)",
        ["y ~ s(hour, cyclic=(0, 24))", "y ~ s(hour, cyclic=(-1, 22))"],
    ),
]


def rows():
    return table().assign(month=np.arange(52) % 12 + 1, hour=np.arange(52) % 24)


@pytest.mark.parametrize("formula, words, ways_out", IN_DOUBT)
def test_a_formula_in_doubt_is_refused_and_its_ways_out_build(formula, words, ways_out):
    with pytest.raises(InputError, match=words):
        Model(formula, rows())
    assert [Model(way, rows()).formula for way in ways_out] == ways_out


@pytest.mark.parametrize("formula, words, ways_out", IN_DOUBT)
def test_a_saved_model_with_such_a_formula_keeps_its_folds(formula, words, ways_out):
    model = record_of(Model(ways_out[0], rows()))
    spec = replace(model.design.spec, formula=formula)
    saved = replace(model, design=learn_design(spec, model.frame, model.weights, quiet=True))
    assert without(saved, np.arange(5), 1).design.spec.formula == formula


@pytest.mark.parametrize(
    "formula, words",
    [
        ("y ~ factor(f)", r"write C\(x\)"),
        ("y ~ as.factor(f)", r"write C\(x\)"),
        ("y ~ relevel(f, ref='b')", r'C\(x, Treatment\("b"\)\)'),
        ("Surv(y, flag) ~ x", r"censored\(time \+ 1 - event, event == 0\)"),
        ("y | cens(flag) ~ x", r"censored\(y, flag\)"),
    ],
)
def test_a_function_of_r_is_answered_with_ours(formula, words):
    with pytest.raises(InputError, match=words):
        Model(formula, table())


def test_a_time_that_r_calls_censored_was_outlasted():
    rows = {"time": [1, 2, 2, 3], "event": [1, 1, 0, 1]}
    model = record_of(Model("censored(time + 1 - event, event == 0) ~ 1", rows, "poisson"))
    low, high = model.design.response.ranges(model.frame)
    assert (low.tolist(), high.tolist()) == ([1, 2, 3, 3], [1, 2, np.inf, 3])


def test_a_family_without_an_order_names_what_there_is():
    with pytest.raises(InputError, match=r'family="ordinal" with levels=.*I\(y == "a"\)'):
        Model("f ~ x", table(), "multinomial")
    Model('I(f == "a") ~ x', table(), "ordinal")


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, k=5) + s(z, k=5) + I(w == 1) + I(w == 2) + Q('k=1, k=2)')",
        "f + s(x, by=C(f, levels=['c', 'b', 'a']), k=5)",
        "C(f, Treatment('b')) * x + (1 | C(g))",
        "(1 + C(f, Treatment('b')) | g)",
        "(x + z || g) + (1 | g:f)",
        "C(f, Treatment('b')):x + (1 | C(g, Sum))",
    ],
)
def test_formulas_with_one_meaning_are_quiet(terms):
    Model(f"y ~ {terms}", table().rename(columns={"u": "k=1, k=2)"}))
