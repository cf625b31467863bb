"""The flags reach the library, and a mistake gets one message."""

import inspect
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import stanbdctm
from stanbdctm import Fit, Model, Predictive, read_table
from stanbdctm.cli.console import flag
from stanbdctm.cli.parser import EXAMPLES, build_parser

REACHED = {
    "fit": [Model, Model.fit, read_table],
    "code": [Model, read_table],
    "export": [Model, Model.export, read_table],
    "predict": [Fit.predict, Predictive.pmf, Predictive.estimate, read_table],
    "average": [Fit.average, read_table],
    "slope": [Fit.slope, read_table],
    "contrast": [Fit.contrast, read_table],
    "pairs": [Fit.pairs, read_table],
    "occupancy": [Fit.occupancy, read_table],
    "ratios": [Fit.ratios],
}
NOT_FLAGS = {"self", "data", "path", "columns", "folder", "overwrite", "new"}
SPELT = {"settings": "--set", "summary": "--no-summary"}


@pytest.mark.parametrize("command", REACHED)
def test_every_argument_of_the_library_has_a_flag(run, command):
    shown = run(f"{command} --help").out
    names = {name for f in REACHED[command] for name in inspect.signature(f).parameters}
    wanted = {SPELT.get(name, flag(name)) for name in names - NOT_FLAGS}
    assert wanted <= set(re.findall(r"^  (--[a-z-]+)", shown, re.M))
    assert f"examples:\n  stanbdctm {command} " in shown


def test_the_library_spells_out_no_flag():
    package = Path(stanbdctm.__file__).parent
    library = [path for path in package.rglob("*.py") if path.parent.name != "cli"]
    flags = [re.findall(r"[( ]--[a-z][a-z-]+", path.read_text("utf-8")) for path in library]
    assert {flag.strip() for found in flags for flag in found} == {"--help", "--out"}


@pytest.mark.parametrize("line", [line for lines in EXAMPLES.values() for line in lines])
def test_the_examples_are_valid(run, line):
    options = build_parser().parse_args(shlex.split(line))
    if "formula" in options and options.table in ("anes96", "randhie"):
        data = stanbdctm.load_dataset(options.table)
        Model(options.formula, data, getattr(options, "family", "count"))


def test_version(run):
    assert run("--version").out == f"stanbdctm {stanbdctm.__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "flags", "options"),
    [
        (
            "y ~ x",
            "--link probit --hurdle '~ x' --scale '~ x' --weights n --baseline-k 5",
            {"link": "probit", "hurdle": "~ x", "scale": "~ x", "weights": "n", "baseline_k": 5},
        ),
        (
            "I(y + 1) ~ x + n",
            "--truncate 1 --baseline-scale identity --select",
            {"truncate": 1, "baseline_scale": "identity", "select": True},
        ),
        ("y ~ x", "--trials 100", {"trials": 100}),
        ("y ~ x + n", "--select n --priors paper", {"select": ["n"], "priors": "paper"}),
        (
            "y ~ n + s(x, by=I(n))",
            "--prior 'n=normal(0, 3)' --prior 's(x, by=I(n)) = exponential(2)'",
            {"priors": {"n": "normal(0, 3)", "s(x, by=I(n))": "exponential(2)"}},
        ),
        ("answer ~ x", "--levels None some =all", {"levels": ["None", "some", "=all"]}),
        ("answer ~ x", "--levels 'None, some, =all'", {"levels": ["None", "some", "=all"]}),
        ("grade ~ x", "--levels 5 0 -5", {"levels": [5, 0, -5]}),
        ("site ~ x", "--levels 7 007 C3 B2 A1", {"levels": ["7", "007", "C3", "B2", "A1"]}),
    ],
)
def test_code_is_the_librarys(run, survey, formula, flags, options):
    family = "ordinal" if "levels" in options else "count"
    model = Model(formula, survey, family, **options)
    line = f"code survey.csv --formula '{formula}' --family {family} {flags}"
    assert run(line).out == model.stan_code
    assert json.loads(run(f"{line} --show data").out) == model.stan_data
    assert run(f"{line} --show model").out == f"{model}\n"


def test_file_flags_settle_an_awkward_file(run, folder, survey):
    line = "code {} --formula 'y ~ x + Q(\"é\")' --show data {}"
    clean = survey[["y", "x", "n"]].rename(columns={"n": "é"})
    clean.to_csv("clean.csv", index=False)
    text = "a!b!c\n" + clean.to_csv(index=False, sep="!", decimal=",") + "1!-99!2\n"
    (folder / "awkward.txt").write_bytes(text.encode("cp1252"))
    flags = "--sep ! --decimal , --encoding cp1252 --header-row 2 --na -99 --missing drop"
    found, expected = run(line.format("awkward.txt", flags)), run(line.format("clean.csv", ""))
    assert found.out == expected.out
    assert found.err == "warning: Dropped 1 of 91 rows for missing values: 1 in 'x' (line 93).\n"
    with pd.ExcelWriter("book.xlsx") as book:
        clean[:20].to_excel(book, sheet_name="pilot", index=False)
        clean.to_excel(book, sheet_name="main", index=False)
    assert run(line.format("book.xlsx", "--sheet main")).out == expected.out


def test_a_file_wins_over_a_shipped_table(run, folder):
    line = "code anes96 --formula 'age ~ 1' --show model"
    assert "944 rows" in run(line).out
    (folder / "anes96").write_text("age,other\n1,1\n2,1\n5,1\n")
    assert " 3 rows" in run(line).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--seed", "COMMAND"),
        ("fit survey.csv --formula y~x --family binomial", "--family ordinal"),
        ("fit survey.csv --formula y~x --family poison", "Did you mean 'poisson'"),
        ("fit survey.csv --formula grade~x --family ordinal --scores 1 b 3", "--scores takes"),
        ("fit survey.csv", "--formula"),
        ("fit survey.csv --formula y~x --chain 2", "--chain"),
        ("fit survey.csv --formula y~x --chains two", "--chains"),
        ("fit survey.csv --formula y~x --chains 0", "chains must be"),
        ("fit absent.csv --formula y~x", "Cannot read absent.csv"),
        ("fit survey.csv --formula y~xx", "Did you mean 'x'"),
        ("fit survey.csv --formula answer~x --family ordinal", "Give --levels"),
        ("fit survey.csv --formula answer~x --family ordinal --levels some", "two or more"),
        ("fit survey.csv --formula y~x --prior 'normal(0, 1)'", "LABEL=PRIOR"),
        ("fit survey.csv --formula y~x --prior x=flat --prior x=flat", "twice"),
        ("fit survey.csv --formula y~x --out survey.csv/results", "not a folder"),
        ("fit survey.csv --formula y~x --out ''", "--out is empty"),
        ("fit survey.csv --formula y~x --from-csv a.csv --seed 1", "--seed has no effect"),
        ("fit survey.csv --formula y~x --from-csv survey.csv", "survey.csv"),
        ("code randhie --formula visits~1 --na 0", "--na is for files"),
        ("code survey.csv --formula y~x --out survey.csv", "--force"),
        ("code survey.csv --formula y~x --out absent/model.stan", "no folder absent"),
        ("predict survey.csv", "survey.csv"),
        ("predict absent", "absent"),
        ("predict absent --mean --cdf", "not allowed with"),
        ("predict absent --mean --max-count 3", "--max-count is for"),
        ("export survey.csv --formula y~x", "--out"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, folder, line, message):
    found = run(line, status=2)
    assert re.fullmatch(f"error: .*{message}.*\n", found.err) and not found.out
    assert [path.name for path in folder.iterdir()] == ["survey.csv"]


def test_no_arguments_print_the_help(run):
    assert run("").out == run("--help").out != ""
