"""Every template keeps the contract of its folder, and one that does not is an error."""

import jinja2
import pytest

from stanbdctm.program.templates import Macros, environment, macros

SHARED = ("contract", "regression", "shared")
PATHS = [name.removesuffix(".stan.jinja").split("/") for name in environment().list_templates()]
TEMPLATES = [
    (*path[-2:], "plain" if len(path) > 2 else "fast")
    for path in PATHS
    if path[1:] and path[-2] != "plain" and not path[-1].startswith(SHARED)
]
CONTRACT = '{% set required = {"value(t)": ""} %}{% set optional = {"prior(t)": ""} %}'
VALUE = "{% macro value(t) %}x{% endmacro %}"


def held(text):
    return Macros("new", *(environment().from_string(own).module for own in (text, CONTRACT)))


@pytest.mark.parametrize(("folder", "name", "style"), TEMPLATES)
def test_a_template_keeps_its_contract(folder, name, style):
    assert vars(macros(folder, name, style))


def test_a_missing_macro_is_an_error():
    with pytest.raises(jinja2.TemplateError, match="new lacks value"):
        held("{% macro prior(t) %}{% endmacro %}")


def test_a_misspelt_macro_is_an_error_where_it_is_written_and_where_it_is_called():
    with pytest.raises(jinja2.TemplateError, match="new has priro"):
        held(VALUE + "{% macro priro(t) %}{% endmacro %}")
    with pytest.raises(jinja2.UndefinedError, match="priro"):
        environment().from_string("{{ own.priro(1) }}").render(own=held(VALUE))


def test_an_optional_macro_writes_nothing():
    assert (held(VALUE).value(1), held(VALUE).prior(1)) == ("x", "")
