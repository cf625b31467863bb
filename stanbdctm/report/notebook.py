"""The HTML templates, and a model and a fit as a notebook shows them."""

from typing import Any

import jinja2

from stanbdctm import describe
from stanbdctm.records import Fitted, Prepared

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("stanbdctm.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(name: str, **values: Any) -> str:
    """The template `name`.html.jinja, filled. It escapes whatever it is given."""
    return _ENVIRONMENT.get_template(f"{name}.html.jinja").render(values)


def model_html(prepared: Prepared) -> str:
    """The model's facts and its priors."""
    facts, priors = describe.model_facts(prepared), describe.priors(prepared)
    return render("notebook", facts=facts, priors=priors)


def fit_html(fitted: Fitted) -> str:
    """What a printed fit shows."""
    summary, reading = describe.shown_summary(fitted)
    return render(
        "notebook",
        facts=describe.model_facts(fitted.model) | describe.run_facts(fitted),
        summary=summary,
        reading=reading,
        verdict=describe.verdict(fitted),
        notes=fitted.notes,
        search=fitted.run.search_account[:-1],
    )
