"""The docs' code runs and their links lead somewhere.

`python -m tests.test_docs` redraws the pictures of the README and the tutorials.
"""

import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote

import pytest
from PIL import Image

import stanbdctm

ROOT = Path(__file__).parents[1]
TUTORIALS = ["docs/tutorial-counts.md", "docs/tutorial-ordinal.md"]
PICTURED = ["README.md", *TUTORIALS]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
STRICT = "import warnings, stanbdctm; warnings.simplefilter('error', stanbdctm.SamplerWarning)\n"


def run(page, folder):
    """Run a page's Python blocks as one script, in which a sampler warning is an error."""
    fences = FENCE.findall((ROOT / page).read_text("utf-8"))
    blocks = [code for language, code in fences if language == "python"]
    assert blocks, f"{page} has no Python code"
    script = Path(folder, "page.py")
    script.write_text(STRICT + "\n".join(blocks), "utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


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
@pytest.mark.parametrize(
    "page", ["README.md", "docs/further-models.md", "docs/surveys.md", *TUTORIALS]
)
def test_the_code_runs(page, tmp_path):
    assert run(page, tmp_path)
    if page in PICTURED:
        shown = {Path(link).name for link in links(ROOT / page) if link.endswith(".png")}
        assert shown == {picture.name for picture in tmp_path.glob("*.png")}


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


if __name__ == "__main__":
    for tutorial in sys.argv[1:] or PICTURED:
        with tempfile.TemporaryDirectory() as scratch:
            print(run(tutorial, scratch))
            for drawn in Path(scratch).glob("*.png"):
                with Image.open(drawn) as image:
                    small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(ROOT / "docs" / "images" / drawn.name, optimize=True)
