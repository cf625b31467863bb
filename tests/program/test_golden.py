"""A few programs as users read them. Run this module to rewrite them after a change."""

import re
from pathlib import Path

import pytest

from stanbdctm import Model, load_dataset

FOLDER = Path(__file__).parent / "golden"
MODELS = {
    "count": ("randhie", "visits ~ deductible + health", {}),
    "hurdle": (
        "randhie",
        "visits ~ health + s(chronic_diseases)",
        {"hurdle": "~ deductible", "link": "cloglog"},
    ),
    "ordinal": ("anes96", "party ~ age + education", {"family": "ordinal", "link": "probit"}),
    "partial_odds": (
        "anes96",
        "party ~ cs(s(income_bracket)) + (1 | education) + te(age, tv_news)",
        {"family": "ordinal"},
    ),
    "rate": ("anes96", "tv_news ~ income_bracket", {"exposure": "age"}),
    "two_part": (
        "randhie",
        "visits ~ deductible + health",
        {"zero": "~ deductible", "heaps": [5, 10]},
    ),
}


def model(name, rows=slice(None)):
    data, formula, options = MODELS[name]
    return Model(formula, load_dataset(data)[rows], **options)


def program(name, rows=slice(None)):
    return re.sub(r"stanbdctm \S+", "stanbdctm", model(name, rows).stan_code)


@pytest.mark.parametrize("name", MODELS)
def test_the_program_is_the_reviewed_one_whatever_the_rows(name):
    assert program(name) == (FOLDER / f"{name}.stan").read_text()
    assert program(name, slice(None, None, 2)) == program(name)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in MODELS:
        (FOLDER / f"{name}.stan").write_text(program(name))
