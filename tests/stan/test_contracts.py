"""Every template keeps the contract of its folder, and one that does not is an error."""

import re

import jinja2
import pytest

from stanbdctm.records import record_of
from stanbdctm.stan.templates import Macros, environment, macros
from tests.stan.cases import CASES, case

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


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("learned")])
def test_stan_declares_the_parameters_in_the_order_that_the_pilot_reads(name):
    model = case(name)
    block = re.search(r"^parameters {$(.*?)^}", model.stan_code, re.DOTALL | re.MULTILINE)[1]
    expected = [parameter.name for parameter in record_of(model).design.parameters()]
    assert re.findall(r"(\w+);", re.sub("//.*", "", block)) == expected
