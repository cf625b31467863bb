"""The HTML templates, which escape whatever they are given."""

from typing import Any

import jinja2

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("stanbdctm.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(name: str, **values: Any) -> str:
    """The template `name`.html.jinja, filled."""
    return _ENVIRONMENT.get_template(f"{name}.html.jinja").render(values)
