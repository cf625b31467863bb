"""What particular programs leave in their files, and options that a format does not read."""

import io
import zipfile
from datetime import date
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from stanbdctm import BdctmWarning, InputError, Model, read_table
from stanbdctm.cli import main
from stanbdctm.records import record_of

pytestmark = pytest.mark.filterwarnings("error::stanbdctm.errors.BdctmWarning")

SAVED = Path(__file__).parent / "saved"


def test_what_r_stores_compactly_has_rs_values():
    table = read_table(SAVED / "compact.rds")
    assert table["year"].tolist() == [2020, 2019, 2018, 2017, 2016, 2015]
    assert table["size"].tolist() == ["100000", "12000000"] * 3
    assert table["text"].dropna().tolist() == ["1e+05", "0.3", "0.333333333333333", "Inf", "-2"]


def test_havens_codes_are_the_scores():
    model = Model("often ~ 1", read_table(SAVED / "compact.rds"), "ordinal")
    assert record_of(model).design.spec.scores == (0, 1, 3, 10, 20)


def test_an_spss_portable_file(tmp_path):
    frame = pd.DataFrame({"Y": [1, 2.5, None], "CODE": ["01", "b", "c"], "DAY": date(2024, 2, 29)})
    pyreadstat.write_por(frame, tmp_path / "table")
    table = read_table(tmp_path / "table")
    assert table["Y"].fillna(-1).tolist() == [1, 2.5, -1]
    assert table["CODE"].tolist() == ["01", "b", "c"]
    assert (table["DAY"] == pd.Timestamp("2024-02-29")).all()


def test_a_transport_file_that_is_cut_or_holds_two_tables(tmp_path):
    whole = (SAVED / "survey.xpt").read_bytes()
    for content, message in ((whole[:-100], "end is missing"), (whole + whole[240:], "several")):
        (tmp_path / "table").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "table")


def test_only_sass_own_formats_mark_dates(tmp_path):
    formats = {"A": "DTHCAUS.", "B": "DATEGRP8.", "C": "YYMMDD10.", "D": "DTDATE9."}
    frame = pd.DataFrame(dict.fromkeys(formats, [2.0]))
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format=formats)
    days = [pd.Timestamp("1960-01-03"), pd.Timestamp("1960-01-01 00:00:02")]
    assert read_table(tmp_path / "a.xpt").iloc[0].tolist() == [2, 2, *days]


def workbook(path, stored, kind=""):
    """Two rows whose column `double` holds formulas, with this stored value."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["y", "double"], [1, "=2*A2"], [2, "=2*A3"]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace("><f>", f"{kind}><f>")
            for empty in ("<v />", "<v/>", "<v></v>"):
                text = text.replace(empty, f"<v>{stored}</v>")
            target.writestr(name, text)
    return path


@pytest.mark.parametrize("stored", ["", "0"])
def test_formulas_that_were_never_computed_are_named(tmp_path, stored):
    path = workbook(tmp_path / "a.xlsx", stored)
    with pytest.warns(BdctmWarning, match="'B2', 'B3' hold formulas that were never computed"):
        assert read_table(path)["double"].isna().all()
    assert read_table(path, columns=["y"])["y"].tolist() == [1, 2]


def test_computed_formulas_are_their_values(tmp_path):
    assert read_table(workbook(tmp_path / "a.xlsx", "4"))["double"].tolist() == [4, 4]
    assert read_table(workbook(tmp_path / "b.xlsx", "", ' t="str"'))["double"].isna().all()


@pytest.mark.parametrize(
    ("writer", "option"),
    [
        ("to_csv", {"sheet": 1}),
        ("to_csv", {"code_columns": ["y"]}),
        ("to_excel", {"sep": ";"}),
        ("to_excel", {"encoding": "cp1252"}),
        ("to_parquet", {"header_row": 2}),
        ("to_stata", {"decimal": ","}),
    ],
)
def test_an_option_that_the_format_does_not_read_warns(tmp_path, writer, option):
    getattr(pd.DataFrame({"y": [1, 2]}), writer)(tmp_path / "a.xlsx")
    with pytest.warns(BdctmWarning, match=f"{next(iter(option))}= is ignored, since"):
        assert read_table(tmp_path / "a.xlsx", **option)["y"].tolist() == [1, 2]


def test_a_misspelt_text_column_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("y,site\n1,01\n2,02\n")
    with pytest.raises(InputError, match="names 'sites', which is not a column. Did you mean"):
        read_table(tmp_path / "a.csv", text_columns=["sites"])


def test_a_file_flag_without_a_table_is_refused(tmp_path, capsys):
    main(["predict", str(tmp_path / "absent"), "--sep", ";"])
    assert "error: --sep is for a TABLE" in capsys.readouterr().err
