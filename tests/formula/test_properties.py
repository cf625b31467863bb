"""Whatever is typed ends in a model or in one of our own errors."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmError, BdctmWarning, Model
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import parse
from stanbdctm.records import record_of
from stanbdctm.terms.context import Reading
from stanbdctm.terms.kinds import GRAMMAR

COLUMNS = ["x", "z", "n", "g", "o", "b", "t", 'Q("a b")']
CONSTANTS = ["0", "1", "2", "5", "-1", "0.5", "1e308", "9" * 400, "'a'", "'lo'", "''", "None"]
CONSTANTS += [
    "True",
    "np.pi",
    "np.inf",
    "[]",
    "[1, 2]",
    "['a', 'b', 'c']",
    "[[1], [2], [4]]",
    "Sum",
]
KEYWORDS = ["df", "k", "by", "levels", "knots", "degree", "ddof", "lower_bound", "constraints"]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "==", "!=", "<", ">="]
TOKENS = [
    *"~+-*/:|()[]{},=.'\"\\#`^ \n\t\0é²\ud800",
    "**",
    "||",
    "s(",
    "te(",
    "cs(",
    "C(",
    "lambda",
]
TOKENS += COLUMNS + CONSTANTS


@pytest.fixture(scope="module")
def data():
    draw, rows = np.random.default_rng(4), 60
    return pd.DataFrame(
        {
            "y": draw.poisson(2, rows),
            "x": draw.normal(size=rows),
            "z": draw.uniform(1, 3, rows),
            "n": draw.integers(0, 5, rows),
            "g": draw.choice(list("abc"), rows),
            "o": pd.Categorical(draw.choice(["lo", "hi"], rows), ["lo", "hi"], ordered=True),
            "b": draw.random(rows) < 0.5,
            "t": draw.integers(1, 9, rows).astype(str),
            "a b": draw.normal(size=rows),
        }
    )


class Writer:
    """Formulas that are mostly grammatical, so that they reach past the parser."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def value(self, depth):
        return self.pick(CONSTANTS) if self.random.random() < 0.6 else self.factor(depth)

    def factor(self, depth=2):
        kind = self.random.random()
        if not depth or kind < 0.45:
            return self.pick(COLUMNS)
        first = self.factor(depth - 1) if self.random.random() < 0.9 else self.pick(CONSTANTS)
        if kind < 0.6:
            return f"I({first} {self.pick(OPERATORS)} {self.value(depth - 1)})"
        arguments = [first] + [self.value(depth - 1) for _ in range(self.pick([0, 0, 0, 1, 1, 2]))]
        if self.random.random() < 0.25:
            arguments.append(f"{self.pick(KEYWORDS)}={self.value(depth - 1)}")
        name = self.pick(self.pick([syntax.FUNCTIONS, ("C", "C", "where", *syntax.TRANSFORMS)]))
        return f"{name}({', '.join(arguments)})"

    def term(self):
        shapes = ["{}"] * 6 + [
            "{}:{}",
            "{}*{}",
            "{}/{}",
            "({} + {})**2",
            "s({}, k=5)",
            "offset({})",
        ]
        shapes += [
            "s({}, by={})",
            "te({}, {}, k=4)",
            "cs({})",
            "cs(s({}))",
            "(1 | {})",
            "({} | {})",
        ]
        return self.pick(shapes).format(self.factor(), self.factor())

    def formula(self):
        left = self.pick(["y"] * 9 + ["{}", "censored(y, {})", "interval(y, {})"])
        right = " + ".join(self.term() for _ in range(self.pick([1, 1, 2])))
        return f"{left.format(self.value(1))} ~ {right}"

    def mistyped(self):
        text = self.formula()
        for _ in range(self.pick([1, 1, 2, 6])):
            at = self.random.randrange(len(text) + 1)
            text = text[:at] + self.pick(["", *TOKENS]) + text[at + self.pick([0, 1]) :]
        return text

    def options(self):
        if self.random.random() < 0.3:
            return {"family": "ordinal"}
        return self.pick([{}] * 6 + [{"hurdle": self.term()}, {"scale": self.term()}])


def accepted(attempt, *arguments):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("default", BdctmWarning)  # Ours are shown, and are no failure.
            attempt(*arguments)
    except BdctmError:
        return False
    except Exception as error:
        error.add_note(f"On {arguments[:2]!r}")
        raise
    return True


def build(formula, options, data):
    model = Model(formula, data, **options)
    repr(model)
    whole = record_of(model).design.inputs(Reading(model.data))
    for name, values in record_of(model).design.inputs(Reading(model.data[7:8])).items():
        assert np.isfinite(whole[name]).all()
        np.testing.assert_allclose(values, whole[name][7:8], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_parser_ends_in_a_result_or_our_error(seed):
    writer = Writer(seed)
    results = [accepted(lambda text: parse(text, GRAMMAR), writer.mistyped()) for _ in range(1000)]
    assert 50 < sum(results) < 950


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_a_model_is_refused_or_reads_one_row_as_it_reads_all(seed, data):
    writer = Writer(seed)
    formulas = [writer.pick([writer.formula] * 4 + [writer.mistyped])() for _ in range(600)]
    results = [accepted(build, formula, writer.options(), data) for formula in formulas]
    assert 30 < sum(results) < 570
