"""Renders the Jinja templates."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from stanbdctm.program.outline import Outline
from stanbdctm.version import __version__

WIDTH = 96
_BREAK = re.compile(r"(?<=,) | (?=[-+*=] |\.[*/] )|(?<=\]) (?=\w+;)")


@dataclass(frozen=True)
class Rows:
    """A set of rows in Stan: the name of its size, a prefix for its data, and a slice of them."""

    size: str
    prefix: str = ""
    slice: str = ""


def render(outline: Outline, template: str = "program.stan.jinja", **context: Any) -> str:
    """The Stan program. It holds no data values, so refits reuse one compilation."""
    text = _environment().get_template(template).render(p=outline, **context)
    text = re.sub(r"\n{3,}", "\n\n", text).strip()
    return "".join(f"{piece}\n" for line in text.splitlines() for piece in _wrapped(line))


def _wrapped(line: str) -> Iterator[str]:
    """A line that long names have stretched, broken at commas and operators."""
    margin = " " * (len(line) - len(line.lstrip()))
    code, _, remark = line.partition("//")
    if len(line) > WIDTH and code.strip() and remark:
        yield f"{margin}//{remark}"
        line = code.rstrip()
    while len(line) > WIDTH and code.strip():
        breaks = [found.start() for found in _BREAK.finditer(line, len(margin) + 20)]
        if not breaks:
            break
        at = max([place for place in breaks if place <= WIDTH], default=breaks[0])
        yield line[:at]
        line = f"{margin}   {line[at:]}"
    yield line


@cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).parents[1]
    # A wheel has the templates inside the package, and a checkout has them beside it.
    inside = package / "stan_templates"
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(inside if inside.is_dir() else package.parent / inside.name),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )

    def module(folder: str, name: str) -> Any:
        return environment.get_template(f"{folder}/{name}.stan.jinja").module

    environment.globals.update(
        version=__version__,
        Rows=Rows,
        kind=lambda term: module("terms", term.template),
        baseline=lambda design: module("baselines", design.baseline.template),
        link=lambda design: module("links", design.spec.link),
    )
    environment.filters.update(
        lines=_lines,
        block=lambda text, indent=2: textwrap.indent("\n".join(_lines(text)), " " * indent),
        comment=_comment,
        listed=_listed,
        last_word=lambda declaration: declaration.split()[-1],
    )
    return environment


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in str(text).splitlines() if line.strip()]


def _comment(text: str, indent: int = 0, margin: str = "") -> str:
    """Any text as `//` lines of printable ASCII, from which nothing can escape into code."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    plain = re.sub(r"[^ -~]|#", "?", " ".join(plain.split()))
    start = f"// {margin}"
    return textwrap.fill(
        plain, WIDTH - indent, initial_indent=start, subsequent_indent=start + "  "
    )


def _listed(items: Iterable[str], indent: int) -> str:
    """Items with commas between them, wrapped between items only."""
    text = ", ".join(item.replace(" ", "\0") for item in items)
    lines = textwrap.wrap(text, WIDTH - indent - 4, break_long_words=False)
    return ("\n" + " " * indent).join(lines).replace("\0", " ")
