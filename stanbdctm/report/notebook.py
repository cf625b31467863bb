"""A model and a fit as pieces of HTML, for a notebook."""

from stanbdctm import describe
from stanbdctm.records import Fitted, Prepared
from stanbdctm.report.templates import render


def model_html(prepared: Prepared) -> str:
    """The model's facts and its priors."""
    return render(
        "notebook", facts=describe.model_facts(prepared), priors=describe.priors(prepared)
    )


def fit_html(fitted: Fitted) -> str:
    """What a printed fit shows."""
    summary, reading = describe.shown_summary(fitted)
    return render(
        "notebook",
        facts=describe.fit_facts(fitted),
        summary=summary,
        reading=reading,
        verdict=describe.verdict(fitted),
        notes=fitted.notes,
        search=fitted.run.search_account[:-1],
    )
