"""An argument of a term has an effect or draws a warning."""

import pytest

from stanbdctm import BdctmWarning, Model
from tests.program.cases import table

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.BdctmWarning")


@pytest.mark.parametrize(
    "terms, words",
    [
        ("s(x, k=5, k=6)", "k= twice"),
        ("C(f, levels=['a', 'b', 'c'], levels=['c', 'b', 'a'])", "levels= twice"),
        ("f + s(x, by=C(f, Sum), k=5)", "the contrast has no effect"),
        ("(1 | C(g, Sum))", "a contrast and levels= have no effect"),
        ("(1 | C(g, levels=['p', 'q']))", "a contrast and levels= have no effect"),
        ("C(f, Treatment('b')):x", "the reference level has no effect"),
        ("(0 + C(f, Treatment('b')) | g)", "the reference level has no effect"),
        ("(f || g)", "still correlated"),
        ("mo(f, levels=None)", "states no order"),
    ],
)
def test_an_argument_without_effect_warns(terms, words):
    with pytest.warns(BdctmWarning, match=words):
        Model(f"y ~ {terms}", table())


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, k=5) + s(z, k=5) + I(w == 1) + I(w == 2) + Q('k=1, k=2)')",
        "f + s(x, by=C(f, levels=['c', 'b', 'a']), k=5)",
        "C(f, Treatment('b')) * x + (1 | C(g))",
        "(1 + C(f, Treatment('b')) | g)",
        "(x + z || g) + (1 | g:f)",
    ],
)
def test_arguments_with_an_effect_are_quiet(terms):
    Model(f"y ~ {terms}", table().rename(columns={"u": "k=1, k=2)"}))
