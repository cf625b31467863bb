"""The Jinja templates, and the filters that they use."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2

from stanbdctm.families.parts import Part
from stanbdctm.terms.term import Term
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


class Macros:
    """A template's macros, held to the contract in its folder, `contract.stan.jinja`.

    The template must give all that is `required`, itself or through the one that it `extends`. An
    `optional` macro that it leaves out writes nothing. It may give nothing else, but for macros
    that start with an underscore and those that it lists as `helpers` for other templates.
    """

    def __init__(self, name: str, template: Any, contract: Any) -> None:
        given = _exported(template)
        required, optional = (
            {entry.partition("(")[0]: "(" in entry for entry in entries}
            for entries in (contract.required, contract.optional)
        )
        if missing := sorted(required.keys() - given.keys()):
            raise jinja2.TemplateError(f"{name} lacks {', '.join(missing)}")
        defined = {key for key in vars(template) if key in given}
        if extra := sorted(defined - {*required, *optional, *given.get("helpers", ()), *_KEYWORDS}):
            raise jinja2.TemplateError(f"{name} has {', '.join(extra)}, which its contract lacks")
        vars(self).update({key: _nothing if called else "" for key, called in optional.items()})
        vars(self).update({key: given[key] for key in given.keys() & {*required, *optional}})


_KEYWORDS = ("extends", "helpers")


def _exported(template: Any) -> dict[str, Any]:
    public = {key: value for key, value in vars(template).items() if not key.startswith("_")}
    return (_exported(public["extends"]) if "extends" in public else {}) | public


def _nothing(*arguments: Any) -> str:
    return ""


@cache
def macros(folder: str, name: str, style: str = "fast") -> Any:
    """The macros of one family, baseline, mass, link, part or kind of term."""
    template, contract = (
        environment(style).get_template(f"{folder}/{stem}.stan.jinja").module
        for stem in (name, "contract")
    )
    return Macros(f"{folder}/{name}", template, contract)


def macros_of(owner: Term | Part, style: str = "fast") -> Any:
    """The macros of a term or a part."""
    if isinstance(owner, Part):
        return macros("parts", owner.argument, style)
    return macros("terms", owner.template, style)


@cache
def environment(style: str = "fast") -> jinja2.Environment:
    """Jinja, set up for Stan. A plain template takes the place of the fast one of its name."""
    package = Path(__file__).parents[1]
    # A wheel has the templates inside the package, and a checkout has them beside it.
    inside = package / "stan_templates"
    folder = inside if inside.is_dir() else package.parent / inside.name
    fast = jinja2.FileSystemLoader(folder)
    plain = [jinja2.FileSystemLoader(folder / "plain"), fast, jinja2.PrefixLoader({"fast": fast})]
    jinja = jinja2.Environment(
        loader=jinja2.ChoiceLoader(plain) if style == "plain" else fast,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.globals.update(version=__version__, Rows=Rows)
    jinja.filters.update(
        macros=partial(macros_of, style=style),
        called_by=_called_by,
        lines=_lines,
        block=_block,
        comment=_comment,
        listed=_listed,
        last_word=lambda declaration: declaration.split()[-1],
    )
    jinja.tests["contains"] = lambda items, item: any(other is item for other in items)
    return jinja


def _called_by(functions: str, code: str) -> str:
    """Those of some functions that the code calls, itself or through the later ones."""
    kept: list[str] = []
    for text in reversed(re.findall(r"(?s).*?\n\}\n", functions + "\n")):
        name = re.findall(r"(?m)^\w.* (\w+)\(", text)[0]
        if re.search(rf"\b{name}\(", re.sub("//.*", "", "\n".join([code, *kept]))):
            kept.insert(0, text)
    return "".join(kept)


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
