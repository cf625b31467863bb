import io
from xml.etree import ElementTree

import matplotlib as mpl
import pandas as pd
import pytest
from matplotlib import pyplot

from stanbdctm import InputError
from stanbdctm.plots import canvas
from tests.plots import fits


def shown(ax):
    file = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return {node.text for node in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")}


@pytest.mark.parametrize("parse_math", [True, False])
def test_labels_are_shown_as_typed(parse_math):
    plot = fits.marked_up().plot
    with mpl.rc_context({"text.parse_math": parse_math}):
        assert {"<u>$y$", *fits.LEVELS[:3]} <= shown(plot.rootogram(fits.axes()))
        assert {fits.PRICE, *fits.LEVELS[:3]} <= shown(
            plot.effect(f"Q('{fits.PRICE}')", fits.axes())
        )
        assert {"<u>$y$", r"$\nosuch$", "_low"} <= shown(plot.probabilities("mean", fits.axes()))


def test_only_a_call_without_axes_opens_a_figure_and_no_setting_changes():
    plot, figures = fits.plain().plot, pyplot.get_fignums()
    pyplot.get_backend()
    settings = dict(mpl.rcParams)
    plot.qq(fits.axes())
    with pytest.raises(InputError):
        plot.effect("nothing")
    assert pyplot.get_fignums() == figures
    figure = plot.qq().figure
    assert pyplot.get_fignums() == [*figures, figure.number]
    pyplot.close(figure)
    assert dict(mpl.rcParams) == settings


def test_anything_but_axes_is_refused():
    with pytest.raises(InputError, match="not a float"):
        fits.plain().plot.effect("x", 0.9)


def test_long_labels_keep_what_tells_them_apart():
    start, end = "Marital status at the time of the interview[", ", says the head of the household]"
    ax = fits.axes()
    canvas.categories(ax, [start + word + end for word in ("Married", "Widowed")], "y")
    married, widowed = (label.get_text() for label in ax.get_yticklabels())
    assert "Married" in married and "Widowed" in widowed


@pytest.mark.parametrize("width, lines", [(0, 3), (22, 2), (34, 1), (8, 1)])
def test_no_word_is_cut_and_the_one_that_differs_stays(width, lines):
    question = "How satisfied_are the respondents with 1,234.5 kilograms of their accommodation"
    words = question.split()
    for place in range(len(words)):
        label, rival = (
            " ".join([*words[:place], w, *words[place:]]) for w in ("Married", "Widowed")
        )
        shown = canvas.literal(label, width, lines, [rival])
        kept = set(shown.replace("…", " ").replace("_", " ").split())
        assert "Married" in kept and kept <= set(label.replace("_", " ").split())
        assert "…" in shown and len(shown) <= 42


@pytest.mark.parametrize("zone", [None, pytest.param("Europe/Berlin", marks=pytest.mark.slow)])
def test_dates_are_drawn_as_dates(zone):
    days = pd.date_range("2019-01-01", periods=240, freq="7D", tz=zone)
    plot = fits.fitted("y ~ day", fits.table().assign(day=days)).plot
    for draw in (plot.effect, plot.estimate, plot.probabilities):
        ax = draw("day", fits.axes())
        ends = [day.date() for day in mpl.dates.num2date(ax.lines[0].get_xdata()[[0, -1]])]
        assert ends == [days[0].date(), days[-1].date()] and {"2020", "2022"} <= shown(ax)
