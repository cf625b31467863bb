"""The command names its flags where the library names its arguments."""

import pytest

from stanbdctm.cli.console import with_flags
from stanbdctm.cli.inputs import read_model
from stanbdctm.cli.parser import build_parser
from stanbdctm.records import record_of

FLAGS = ["--family", "--missing-values", "--levels", "--by", "--zero", "--force", "--no-summary"]
FLAGS += ["--heaps", "--text-column", "--priors", "--truncate"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Use family="ordinal", or truncate=1.', "Use --family ordinal, or --truncate 1."),
        ("Pass missing_values={'y': [-9, 99]}.", "Pass --missing-values y=-9,99."),
        ('Pass missing_values={"y": ["No idea"]}', "Pass --missing-values 'y=No idea'"),
        ("Pass missing_values={'y': []}.", "Pass --missing-values y=."),
        ('Try zero="~ s(x, by=g)" or heaps=True', "Try --zero '~ s(x, by=g)' or --heaps"),
        ("Give levels=[...], or levels=['a', 'b c']", "Give --levels, or --levels a 'b c'"),
        ("overwrite=True; summary=False", "--force; --no-summary"),
        ("List it in read_table's text_columns=.", "List it in --text-column."),
        ('priors={"x": "normal(0, 1)"}', "--prior 'x=normal(0, 1)'"),
        ("Write mo(f, levels=[...]) or by=C(k).", None),
        ("The column 'family=2' isn't known, nor is executor=.", None),
    ],
)
def test_arguments_become_flags(message, expected):
    assert with_flags(message, FLAGS) == (expected or message)


def test_errors_and_warnings_are_both_reworded(run):
    assert "--sheet is ignored" in run("code survey.csv --formula y~x --sheet 2").err
    error = run("code survey.csv --formula y~x --family poisson --link logit", status=2).err
    assert "--link logit does not go with --family poisson" in error


def test_a_column_can_be_said_to_have_no_codes(folder):
    words = ["code", "survey.csv", "--formula", "y~x", "--missing-values", "-9", "y="]
    spec = record_of(read_model(build_parser().parse_args(words))).design.spec
    assert spec.missing_values == {"y": (), "x": (-9,)}
