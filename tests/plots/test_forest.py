import numpy as np
import pytest

from stanbdctm import InputError
from tests.plots import fits


@pytest.mark.parametrize("link, of", [("logit", "odds_ratio"), ("cloglog", "hazard_ratio")])
def test_ratios_are_those_of_a_contrast(link, of):
    fit = fits.fitted("grade ~ z + f", family="ordinal", link=link)
    found = fit.plot.coefficients_table(level=0.8)
    expected = fit.contrast({"f": "a"}, {"f": "b"}, of, level=0.8).iloc[0]
    np.testing.assert_allclose(found.loc["f[T.b]"], expected[found.columns])
    assert set(found.index) == {"z", "f[T.b]"} and found.attrs["scale"] == of.replace("_", " ")

    ax = fit.plot.coefficients(fits.axes(), level=0.8)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), found["median"])
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, found[["lower", "upper"]])
    assert ax.get_xscale() == "log" and ax.lines[1].get_xdata()[0] == 1


def test_what_is_no_ratio_keeps_the_summarys_scale():
    probit = fits.fitted("grade ~ z", family="ordinal", link="probit")
    for fit, options in [(probit, {}), (fits.plain(), {"ratios": False})]:
        found = fit.plot.coefficients_table(**options).drop(columns="median")
        np.testing.assert_allclose(found, fit.summary().loc[found.index, found.columns])
        assert fit.plot.coefficients(fits.axes(), **options).get_xscale() == "linear"


def test_parts_are_drawn_apart():
    plot = fits.counts().plot
    assert "part='scale'" in plot.coefficients(fits.axes()).get_title("left")
    assert list(plot.coefficients_table(part="scale").index) == ["scale: f[T.b]"]
    assert list(plot.coefficients_table(only="scale: f").index) == ["scale: f[T.b]"]
    assert list(plot.coefficients_table(only=["z", "f"]).index) == ["z", "f[T.b]"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"part": "scale"}, "are 'main'"),
        ({"only": "xx"}, "Did you mean"),
        ({"only": []}, "no coef"),
    ],
)
def test_a_bad_choice_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fits.plain().plot.coefficients(**options)


def test_a_model_with_no_coefficients_says_so():
    with pytest.raises(InputError, match="no coefficients"):
        fits.fitted("y ~ 1").plot.coefficients()
