"""Fills the page's template and writes it."""

import os
import threading
from collections.abc import Mapping
from typing import Any

import pandas as pd

from stanbdctm import describe
from stanbdctm.design.plain.design import Plain
from stanbdctm.files import atomic_path, replace_only
from stanbdctm.posterior import effects, searched, summary
from stanbdctm.program.plain import PlainOutline
from stanbdctm.records import Fitted, Prepared
from stanbdctm.report.templates import render
from stanbdctm.version import __version__

_START = rb"""\s*<!DOCTYPE html>.{0,300}"Content-Security-Policy" content="default-src 'none';"""
"""How every release's page begins."""

_turns = [threading.Lock()]
"""Threads take turns, as matplotlib's settings and the warning filters are shared by all."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _turns.insert(0, threading.Lock()))


def write_report(
    fit: Fitted, path: str | os.PathLike[str], labels: Mapping[Any, str] | None = None
) -> None:
    """Write the page. A failure leaves an earlier file whole."""
    wording = describe.Wording(fit.design, labels)
    replace_only(path, "a fit's report", _START)
    with atomic_path(path) as temporary, _turns[0]:
        temporary.write_bytes(_page(fit, wording).encode("utf-8", "xmlcharrefreplace"))


def _page(fit: Fitted, wording: describe.Wording) -> str:
    # Imported here, so that a notebook's HTML does not wait for matplotlib.
    from stanbdctm.report.figures import gallery
    from stanbdctm.report.findings import findings

    design, found = fit.design, findings(fit, wording)
    tried = fit.run.search_table
    return render(
        "page",
        version=__version__,
        formula=design.spec.formula,
        facts=describe.model_facts(fit.model),
        run=describe.draws_facts(fit),
        priors=describe.priors(fit.model),
        method=fit.run.method,
        prior_only=fit.run.prior_only,
        scale="the link's scale" if design.spec.effects == "link" else "the log of the mean",
        has_scale=bool(design.scale),
        zeros=design.zeros and f"the {design.zeros} formula",
        verdict=describe.verdict(fit),
        notes=fit.notes,
        misfits=fit.misfits,
        summary=describe.formatted(fit.summary()).rename(index=wording.coefficient),
        named=wording.name,
        has_ratios=design.ratio_name() is not None,
        omega=_probabilities(effects.omega(fit.posterior).T),
        inclusion=_probabilities(summary.inclusion(fit.posterior)),
        search=fit.run.search_account,
        candidates=None if tried is None else searched.shown_candidates(tried),
        dropped_out=[] if tried is None else searched.dropped_out(tried),
        findings=found,
        gallery=gallery(fit, found.of, found.at, wording),
        plain_code=_plain_code(fit.model),
        stan_code=fit.model.problem.code(),
    )


def _plain_code(model: Prepared) -> str:
    """The program does not depend on the rows, so one of them will do."""
    row = model.frame.iloc[[(model.weights > 0).argmax()]]
    return PlainOutline.of(Plain.of(model.design, row)).code()


def _probabilities(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda value: "" if pd.isna(value) else f"{value:.2f}")
