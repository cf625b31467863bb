"""The Jinja templates, and the filters that they use."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from stanbdctm.version import __version__

WIDTH = 96


@dataclass(frozen=True)
class Rows:
    """A set of rows in Stan: the name of its size, a prefix for its data, and a slice of them.

    `new_groups` is set for rows that may have groups which training lacked.
    """

    size: str
    prefix: str = ""
    slice: str = ""
    new_groups: str = ""


class _Macros:
    """A template's macros. One that it leaves out is that of the template which it `extends`, or
    else writes nothing."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "jinja")):
            raise AttributeError(name)
        inherited = getattr(getattr(self._module, "extends", None), name, lambda *arguments: "")
        return getattr(self._module, name, inherited)


def macros(folder: str, name: str) -> Any:
    """The macros of one family, link or kind of term."""
    return _Macros(environment().get_template(f"{folder}/{name}.stan.jinja").module)


@cache
def environment() -> jinja2.Environment:
    """Jinja, set up for Stan."""
    package = Path(__file__).parents[1]
    # A wheel has the templates inside the package, and a checkout has them beside it.
    inside = package / "stan_templates"
    found = jinja2.Environment(
        loader=jinja2.FileSystemLoader(inside if inside.is_dir() else package.parent / inside.name),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.globals.update(version=__version__, Rows=Rows, kind=lambda t: macros("terms", t.template))
    found.filters.update(
        lines=_lines,
        block=_block,
        comment=_comment,
        listed=_listed,
        last_word=lambda declaration: declaration.split()[-1],
    )
    return found


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in str(text).splitlines() if line.strip()]


def _block(text: str, indent: int = 2) -> str:
    return textwrap.indent("\n".join(_lines(text)), " " * indent)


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
