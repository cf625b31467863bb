import subprocess
import sys

import pytest

from stanbdctm import describe
from stanbdctm.records import record_of
from stanbdctm.report.notebook import fit_html, model_html
from tests.plots import fits
from tests.report.test_page import Page


def test_a_fit_shows_its_summary_and_problems_with_labels_as_text():
    fit = fits.marked_up()
    page = Page(fit_html(record_of(fit)))
    assert not {"script", "u", "i", "style"} & {tag for tag, _ in page.tags}
    for label, row in describe.formatted(fit.summary()).iterrows():
        assert label + "".join(row) in page.text
    assert fit.problems and all(problem in page.text for problem in fit.problems)


def test_a_model_shows_its_formula_and_priors_as_text():
    model = fits.marked_up().model
    page = Page(model_html(record_of(model)))
    assert not {"script", "u", "i"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in [model.formula, *model.priors.values()])


@pytest.mark.slow
def test_matplotlib_is_not_imported():
    code = "import sys, stanbdctm.report.notebook; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
