"""A few programs as users read them. Run this module to rewrite them after a change."""

import re
from pathlib import Path

import pytest

from stanbdctm import Model, load_dataset

FOLDER = Path(__file__).parent / "golden"
PAGE = Path(__file__).parents[2] / "docs" / "program.md"
MODELS = {
    "count": ("randhie", "visits ~ deductible + health", {"link": "logit"}),
    "default": ("randhie", "visits ~ deductible + health", {}),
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
    "rate": (
        "anes96",
        "tv_news ~ income_bracket",
        {"family": "count", "exposure": "age", "link": "cloglog"},
    ),
    "two_part": (
        "randhie",
        "visits ~ deductible + health",
        {"zero": "~ deductible", "heaps": [5, 10], "link": "logit"},
    ),
}


def model(name, rows=slice(None)):
    data, formula, options = MODELS[name]
    return Model(formula, load_dataset(data)[rows], **options)


FILES = [*MODELS, *(f"{name}_plain" for name in MODELS)]


def program(file, rows=slice(None)):
    name = file.removesuffix("_plain")
    code = model(name, rows).program("fast" if name == file else "plain").code
    return re.sub(r"stanbdctm \S+", "stanbdctm", code)


@pytest.mark.parametrize("name", FILES)
def test_the_program_is_the_reviewed_one_whatever_the_rows(name):
    assert program(name) == (FOLDER / f"{name}.stan").read_text()
    assert program(name, slice(None, None, 2)) == program(name)


def with_excerpts(page):
    """The page, with each fence after `<!-- program: block -->` filled from its golden file."""

    def excerpt(found):
        code = (FOLDER / f"{found[1]}.stan").read_text()
        block = re.search(rf"^{found[2]} {{\n.*?^}}\n", code, re.MULTILINE | re.DOTALL)[0]
        return f"<!-- {found[1]}: {found[2]} -->\n```stan\n{block}```"

    return re.sub(r"<!-- (\w+): ([a-z ]+) -->\n```stan\n.*?```", excerpt, page, flags=re.DOTALL)


def test_the_docs_show_the_golden_programs():
    page = PAGE.read_text("utf-8")
    assert page == with_excerpts(page)
    assert page.count("```stan") == page.count(" -->\n```stan") > 10


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in FILES:
        (FOLDER / f"{name}.stan").write_text(program(name))
    PAGE.write_text(with_excerpts(PAGE.read_text("utf-8")), "utf-8")
