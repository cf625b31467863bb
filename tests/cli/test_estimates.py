"""Intervals, averages, slopes and contrasts from a saved fit are the library's."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model
from tests.fitting import quick

SHORT = {"chains": 1, "draws": 20, "warmup": 40}
LEVELS = ["None", "some", "=all"]


@pytest.fixture(scope="module")
def rows(survey):
    return survey.assign(late=survey["n"] > 2, town=["Hove, East", "Rye", "Rye"] * 30)


@pytest.fixture(scope="module")
def fits(rows):
    return {
        "counts": quick(Model("y ~ x * late + (1 | site)", rows, weights="n"), **SHORT),
        "words": quick(Model("answer ~ x + town", rows, "ordinal", levels=LEVELS), **SHORT),
    }


@pytest.fixture
def saved(fits, rows, folder):
    rows.to_csv("rows.csv", index=False)
    for name, fit in fits.items():
        fit.save(name)
    return fits


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("predict counts rows.csv --of mean", lambda fit, rows: fit.predict(rows).estimate()),
        (
            "predict counts --of exceedance --at 0 2.5 --level 0.5 --draws 9",
            lambda fit, _: fit.predict(draws=9).estimate("exceedance", [0, 2.5], level=0.5),
        ),
        ("predict words --of probability", lambda fit, _: fit.predict().estimate("probability")),
        ("average counts", lambda fit, _: fit.average()),
        (
            "average counts --set site=007,7 --set late=true,FALSE --of quantile --at 0.9",
            lambda fit, _: fit.average(
                {"site": ["007", "7"], "late": [True, False]}, "quantile", 0.9
            ),
        ),
        (
            "average counts rows.csv --set x=-1,0.5 --by town grade",
            lambda fit, rows: fit.average({"x": [-1, 0.5]}, by=["town", "grade"], new=rows),
        ),
        (
            "slope words --column x --of probability --at None,=all --by town",
            lambda fit, _: fit.slope("x", "probability", ["None", "=all"], by="town"),
        ),
        (
            "contrast words --before 'town=Hove, East' --after town=Rye --of odds_ratio",
            lambda fit, _: fit.contrast({"town": "Hove, East"}, {"town": "Rye"}, "odds_ratio"),
        ),
        (
            "contrast counts --after x=1 --after late=0 --of mean_ratio --by site",
            lambda fit, _: fit.contrast({}, {"x": 1, "late": False}, "mean_ratio", by="site"),
        ),
        (
            "pairs words --column town --of exceedance",
            lambda fit, _: fit.pairs("town", "exceedance"),
        ),
        (
            "pairs counts --column x=1,0,-1 --of mean_ratio --by late",
            lambda fit, _: fit.pairs({"x": [1, 0, -1]}, "mean_ratio", by="late"),
        ),
    ],
)
def test_the_command_gives_the_librarys_numbers(run, saved, rows, line, expected):
    wanted = expected(saved[line.split()[1]], rows)
    found = pd.read_csv(io.StringIO(run(line).out))
    assert list(found.columns[wanted.index.nlevels :]) == list(wanted.columns)
    np.testing.assert_allclose(found[wanted.columns], wanted, rtol=1e-10, atol=1e-14)


def test_the_command_gives_the_ratios(run, saved):
    found = pd.read_csv(io.StringIO(run("ratios words --level 0.8").out), index_col="term")
    pd.testing.assert_frame_equal(found, saved["words"].ratios(0.8), check_names=False)


def test_labels_lead_each_line_and_stay_text(run, saved):
    lines = run("contrast words --before x=0 --after x=1 --of probability").out.splitlines()
    assert lines[0] == "contrast,answer,mean,sd,lower,upper,median,p_greater"
    assert lines[-1].startswith("difference,'=all,")
    lines = run("predict words rows.csv --of sd").out.splitlines()
    assert lines[0] == "line,mean,sd,lower,upper,median" and lines[1].startswith("2,")


def test_draws_have_one_header_line(run, saved):
    found = pd.read_csv(io.StringIO(run("average words --set x=0,1 --by town --no-summary").out))
    assert list(found.columns[:3]) == ["draw", "x=0, town=Hove, East", "x=0, town=Rye"]
    wanted = saved["words"].average({"x": [0, 1]}, by="town", summary=False)
    np.testing.assert_allclose(found.iloc[:, 1:], wanted, rtol=1e-10)


@pytest.mark.parametrize("line", ["predict counts new.csv --of mean", "average counts new.csv"])
def test_the_population_needs_no_group_column(run, saved, folder, line):
    (folder / "new.csv").write_text("x,late\n0.5,True\n")
    found = pd.read_csv(io.StringIO(run(f"{line} --new-groups average").out), index_col=0)
    dist = saved["counts"].predict({"x": [0.5], "late": [True]}, new_groups="average")
    np.testing.assert_allclose(found, dist.estimate(), rtol=1e-10)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict counts --mean --level 0.9", "go with --of"),
        ("predict counts --of mean --mean", "not allowed with"),
        ("predict counts --of exceedance --at many", "many"),
        ("average counts --set x", "COLUMN=VALUE"),
        ("average counts --set xx=1", "Did you mean 'x'"),
        ("average counts --set x=1 --set x=2", "twice"),
        ("average counts --set x=high", "'high'"),
        ("average counts --by town", "TABLE"),
        ("average words --set town=rye", "Did you mean 'Rye'"),
        ("slope words --column town", "no slope"),
        ("contrast counts", "--before"),
        ("pairs counts --column x=1", "x has 1"),
        ("contrast counts --after x=0,5", "one value"),
    ],
)
def test_a_mistake_gets_one_line(run, saved, line, message):
    found = run(line, status=2)
    assert re.fullmatch(f"error: .*{message}.*\n", found.err) and not found.out
