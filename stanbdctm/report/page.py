"""Fills the page's template and writes it."""

from os import PathLike
from typing import TYPE_CHECKING

import jinja2
import pandas as pd

from stanbdctm import describe
from stanbdctm.files import atomic_path
from stanbdctm.posterior import effects, summary
from stanbdctm.report.figures import gallery
from stanbdctm.version import __version__

if TYPE_CHECKING:
    from stanbdctm.fit import Fit


def write_report(fit: "Fit", path: str | PathLike[str]) -> None:
    """Write the page. A failure leaves an earlier file whole.

    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from stanbdctm import Model, load_dataset
    >>> model = Model("party ~ age", load_dataset("anes96"), family="ordinal")
    >>> fit = model.fit(seed=1, engine="embedded", progress=False)
    >>> with TemporaryDirectory() as folder:
    ...     write_report(fit, Path(folder, "report.html"))
    ...     "<h1>party ~ age</h1>" in Path(folder, "report.html").read_text("utf-8")
    True
    """
    with atomic_path(path) as temporary:
        temporary.write_bytes(_page(fit).encode("utf-8", "xmlcharrefreplace"))


def _page(fit: "Fit") -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("stanbdctm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    estimates, design = fit.summary(), fit.model._design
    return environment.get_template("page.html.jinja").render(
        version=__version__,
        formula=fit.model.formula,
        facts=fit._facts(),
        priors=fit.model.priors,
        sampled=fit.method == "nuts",
        prior_only=fit._run.prior_only,
        has_scale=bool(design.scale),
        has_hurdle=design.has_hurdle,
        troubled=bool(fit.problems),
        verdict=describe.verdict(fit._run, estimates, fit.problems),
        notes=fit._notes,
        summary=describe.formatted(estimates),
        omega=_probabilities(effects.omega(fit._posterior).T),
        inclusion=_probabilities(summary.inclusion(fit._posterior)),
        gallery=gallery(fit),
        stan_code=fit.model.stan_code,
    )


def _probabilities(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda value: "" if pd.isna(value) else f"{value:.2f}")
