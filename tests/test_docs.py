"""The docs' code runs and prints what they show, and their links lead somewhere."""

import pkgutil
import re
from pathlib import Path
from urllib.parse import unquote

import pytest

import stanbdctm
from tests.pages import BLOCK, ROOT, SHOWING, differences, run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def links(page):
    found = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [unquote(link) for link in found if not re.match(r"[a-z]+:", link)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


@pytest.mark.slow
@pytest.mark.parametrize("page", ["docs/further-models.md", "docs/surveys.md"])
def test_the_code_runs(page, tmp_path):
    assert any(run(page, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("page", SHOWING)
def test_the_code_prints_and_draws_what_the_page_shows(page, tmp_path):
    blocks = BLOCK.findall((ROOT / page).read_text("utf-8"))
    for (_, shown), printed in zip(blocks, run(page, tmp_path), strict=True):
        assert differences(shown, printed) == []
    shown = {Path(link).name for link in links(ROOT / page) if link.endswith(".png")}
    assert shown == {picture.name for picture in tmp_path.glob("*.png")}


def test_stale_output_is_found():
    row = "x  {}  0.10  0.30  0.70  {}  3000  1.001"
    assert differences(row.format("0.50", 4000), row.format("0.51", 2500)) == []
    assert differences(row.format("0.50", 4000), row.format("0.60", 4000))
    table = "  mean  sd  lower  upper\nchange  -0.73  0.24  -1.24  {}"
    assert differences(table.format("-0.29"), table.format("-0.33")) == []
    assert differences(table.format("-0.29"), table.format("-0.36"))
    assert differences("ratio 2.32", "ratio 3.00") and differences("Try a", "Try b")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_reference_lists_every_public_name_and_each_has_a_docstring():
    listed = re.findall(r"^::: (.+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert {f"stanbdctm.{name}" for name in stanbdctm.__all__ if name[0] != "_"} <= set(listed)
    for path in listed:
        public = pkgutil.resolve_name(path)
        members = [own for name, own in vars(public).items() if name[0] != "_"]
        described = [own for own in members if callable(own) or isinstance(own, property)]
        assert all(own.__doc__ for own in [public, *described]), path


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `s()` term\n[a](#the-s-term) [b](page.md#gone) ![c](c.png) `d[0](1)`")
    assert list(broken_links(page)) == ["page.md#gone", "c.png"]
