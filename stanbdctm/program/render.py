"""Renders a program, and breaks its long lines."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from stanbdctm.program.outline import Outline
from stanbdctm.program.templates import WIDTH, environment

_BREAK = re.compile(r"(?<=,) | (?=[-+*=~?:] |\.[*/] )|(?<=\]) (?=\w+;)")


def render(outline: Outline, template: str = "program.stan.jinja", **context: Any) -> str:
    """The Stan program. It holds no data values, so that a refit can reuse a compilation."""
    text = environment(outline.style).get_template(template).render(p=outline, **context)
    text = re.sub(r"\n{3,}", "\n\n", text).strip().replace("{\n\n", "{\n").replace("\n\n}", "\n}")
    return "".join(f"{piece}\n" for line in text.splitlines() for piece in _wrapped(line))


def document(outline: Outline, name: str, **context: Any) -> str:
    """A file of a bundle that is not Stan, with its lines as the template has them."""
    template = environment(outline.style).get_template(f"{name}.jinja")
    return template.render(p=outline, **context).strip() + "\n"


def _wrapped(line: str) -> Iterator[str]:
    """A line that long names have stretched, broken at a comma or operator in few brackets."""
    margin = " " * (len(line) - len(line.lstrip()))
    code, _, remark = line.partition("//")
    if len(line) > WIDTH and code.strip() and remark:
        yield f"{margin}//{remark}"
        line = code.rstrip()
    while len(line) > WIDTH and code.strip():
        breaks = [found.start() for found in _BREAK.finditer(line, len(margin) + 20)]
        breaks = [place for place in breaks if line.count('"', 0, place) % 2 == 0]
        if not breaks:
            break
        fitting = [place for place in breaks if place <= WIDTH] or breaks[:1]
        late = [place for place in fitting if len(line) - place < WIDTH - 20] or fitting[-1:]
        at = min(reversed(late), key=partial(_depth, line))
        yield line[:at]
        line = f"{margin}   {line[at:]}"
    yield line


def _depth(line: str, place: int) -> int:
    return sum((c in "([<") - (c in ")]>") for c in re.sub(" [<>]=? ", "", line[:place]))
