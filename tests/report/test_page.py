import base64
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from stanbdctm import BdctmWarning, InputError, describe
from stanbdctm.plots import grids
from stanbdctm.records import record_of
from tests.fitting import absent, quick
from tests.plots import fits
from tests.posterior.brute_force import small_fit

pytestmark = pytest.mark.slow


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)
        self.text = "".join(self.texts)
        self.ids = {attributes.get("id") for _, attributes in self.tags}
        self.pictures = {a["alt"]: a["src"] for tag, a in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def report(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return Page((folder / "report.html").read_text("utf-8"))


def test_the_page_has_every_part_and_needs_no_other_file(tmp_path):
    fit = fits.ordinal()
    page = report(fit, tmp_path)
    assert fit.problems
    for text in [fit.model.formula, fit.model.stan_code, *fit.problems, *fit.model.priors.values()]:
        assert text in page.text
    wording = describe.Wording(record_of(fit).design)
    for label, row in describe.formatted(fit.summary()).iterrows():
        assert wording.coefficient(label) + "".join(row) in page.text
    assert "te(z, u)" + "".join(f"{p:.2f}" for p in fit.omega()["te(z, u)"]) in page.text
    assert f"te(z, u){fit.inclusion().iloc[0, 0]:.2f}\n" in page.text
    titles = [
        "Hanging rootogram",
        "Quantile residuals",
        "baseline",
        "cs(s(x))",
        "cs(f)",
        "te(z, u)",
    ]
    titles += ["Odds ratio", *"xfzu", *(f"If every row had the same {name}" for name in "xfzu")]
    assert set(page.pictures) == {f"Plot: {title}" for title in [*titles, "grade by f"]}
    assert next(iter(page.pictures)) == "Plot: grade by f"
    order = [attributes["id"] for tag, attributes in page.tags if tag == "h2"]
    assert order[:2] == ["findings", "checks"] and order[-1] == "program"
    for _, attributes in page.tags:
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#model")[1:] in page.ids


def test_counts_open_with_ratios_of_means_in_the_users_words(tmp_path):
    fit = fits.fitted("y ~ f")
    page = report(fit, tmp_path, labels={"f": "<b>Arm", "b": "drug", "y": "visits"})
    ratio = fit.contrast({"f": "a"}, {"f": "b"}, "mean_ratio").loc["ratio", "median"]
    opening = page.text.partition("Checks\n")[0]
    assert all(words in opening for words in ("Ratio of means", "mean of visits", "a → drug"))
    assert f"{ratio:.2f}" in opening and "<b>Arm: drug" in page.text
    assert 'fit.contrast({"f": "a"}, {"f": "b"}, "mean_ratio")' in " ".join(repr(fit).split())


def test_a_corrected_answer_is_the_same_in_the_table_the_figure_and_the_page(tmp_path):
    random, arm = np.random.default_rng(3), np.repeat(["a", "b"], 300)
    counts = np.where(arm == "a", random.poisson(4, 600), 12 * random.binomial(1, 0.4, 600))
    fit = fits.fitted(
        "y ~ arm", pd.DataFrame({"arm": arm, "y": counts}), family="count", link="logit"
    )
    with pytest.warns(BdctmWarning, match="corrected"):
        contrast = fit.contrast({"arm": "a"}, {"arm": "b"}, "mean_ratio")
    with pytest.warns(BdctmWarning, match="corrected"):
        drawn = fit.plot.estimate("arm", fits.axes()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, contrast["mean"][:2])
    modelled = fit.plot.estimate_table("arm", correct=False)["mean"]
    np.testing.assert_allclose(modelled, fit.predict({"arm": ["a", "b"]}).mean())
    text = report(fit, tmp_path).text
    assert f"{contrast.loc['ratio', 'median']:.2f}" in text and "a → b ‡" in text
    assert text.count("corrected from their residuals") == 1 and "†" not in text


def test_markup_stays_text(tmp_path):
    page = report(fits.marked_up(), tmp_path)
    assert not {"script", "u"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in [fits.PRICE, *fits.LEVELS])
    assert f"Plot: {fits.PRICE}" in page.pictures
    for source in page.pictures.values():
        svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert not svg.findall(".//{*}script")
    assert not {"omega", "inclusion"} & page.ids


def test_the_page_says_what_it_thins_and_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "MOST_ROWS", 100)
    monkeypatch.setattr("stanbdctm.report.page.MOST_EFFECTS", 1)
    monkeypatch.setattr("stanbdctm.report.page.MOST_COVARIATES", 0)
    page = report(fits.plain(), tmp_path)
    assert page.text.count("a random 100 of 240 observations") == 2
    assert "Not shown: x, f." in page.text and "Not shown: baseline." in page.text


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": "laplace"}, "Laplace approximation"),
        ({"prior_only": True}, "describes the prior"),
        ({"chains": 4, "draws": 1000}, "found nothing wrong"),
    ],
)
def test_the_kind_of_fit_is_stated(options, words, tmp_path):
    model = fits.fitted("grade ~ 1", family="ordinal").model
    page = report(quick(model, **options), tmp_path)
    assert words in page.text
    assert options.get("method") != "laplace" or "nothing wrong" not in page.text


def test_a_covariate_that_cannot_be_drawn_does_not_lose_the_page(tmp_path):
    frame = fits.table().assign(x=lambda d: d["x"].where(d["x"] > 2, -1 - d["x"]))
    page = report(fits.fitted("y ~ np.log(x**2 - 0.9)", frame, link="logit"), tmp_path)
    assert "x. Not drawn: np.log" in page.text


def test_the_callers_style_is_neither_used_nor_changed(tmp_path):
    fit = fits.fitted("y ~ 1", link="logit")
    plain = report(fit, tmp_path).pictures
    with mpl.rc_context({"axes.facecolor": "black", "svg.fonttype": "path"}):
        assert report(fit, tmp_path).pictures == plain
        assert (mpl.rcParams["axes.facecolor"], mpl.rcParams["svg.fonttype"]) == ("black", "path")


def test_a_failure_leaves_the_earlier_page(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    fits.plain().report(path)
    earlier = path.read_bytes()
    monkeypatch.setattr("stanbdctm.plots.diagnostics.qq_table", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fits.plain().report(path)
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]
    path.write_text("y,x\n1,2\n")
    with pytest.raises(InputError, match="exists and is not a fit's report"):
        fits.plain().report(path)
    with pytest.raises(InputError, match="Cannot write"):
        fits.plain().report(tmp_path / "absent" / "report.html")


def test_no_pyplot_or_display_is_needed(tmp_path):
    (tmp_path / "fit").write_bytes(pickle.dumps(fits.counts()))
    code = (
        "import pickle, sys; pickle.load(open('fit', 'rb')).report('report.html');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    environment = os.environ | {"MPLBACKEND": "TkAgg", "DISPLAY": ""}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert (
        "Plot: Scale: ratio of scales"
        in Page((tmp_path / "report.html").read_text("utf-8")).pictures
    )


def test_a_browser_shows_the_markup_as_text(tmp_path):
    browser = shutil.which("chromium") or absent("chromium", "chromium is not on the path")
    written = report(fits.marked_up(), tmp_path)
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = (tmp_path / "report.html").as_uri()
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", address]
    page = Page(
        subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    )
    assert page.pictures == written.pictures
    assert not {"script", "u"} & {tag for tag, _ in page.tags}
    assert fits.LEVELS[1] in page.text


@pytest.mark.parametrize(
    "formula, options, pictures",
    [
        (
            "y ~ f + s(x, cyclic=(0, 4))",
            {"family": "count", "link": "cloglog", "exposure": "u"},
            {"Rate ratio", "s(x)", "baseline"},
        ),
        ("y ~ f", {"zero": "~ z", "heaps": [5]}, {"Coefficient", "Zero: odds ratio", "baseline"}),
        ("y ~ f", {"family": "poisson", "survey_weights": "u"}, {"Ratio of means"}),
    ],
)
def test_other_kinds_of_model_have_their_own_pictures(formula, options, pictures, tmp_path):
    shown = set(report(fits.fitted(formula, **options), tmp_path).pictures)
    assert {f"Plot: {title}" for title in pictures} <= shown and "Plot: u" not in shown
    assert ("Plot: baseline" in shown) == ("baseline" in pictures)


@pytest.mark.slow
def test_reports_from_two_threads_are_the_same(tmp_path):
    fit, paths = small_fit("offset and weights"), [tmp_path / f"{k}.html" for k in range(4)]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fit.report, paths))
    assert len({path.read_bytes() for path in paths}) == 1
