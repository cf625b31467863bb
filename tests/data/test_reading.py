import bz2
import gzip
import io
import lzma
import random
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from stanbdctm import arguments
from stanbdctm.data.reading import read_table
from stanbdctm.errors import BdctmWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "y,dose,city\n3,0.5,Zürich\n0,-1250.25,None\n12,2.0,New York\n"
TABLE = {"y": [3, 0, 12], "dose": [0.5, -1250.25, 2.0], "city": ["Zürich", "None", "New York"]}
JSON_LINES = pd.DataFrame(TABLE).to_json(orient="records", lines=True, force_ascii=False)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [list(TABLE), *zip(*TABLE.values(), strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def feather(frame):
    frame.to_feather(buffer := io.BytesIO(), compression="zstd")
    return buffer.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def listed(column):
    return [None if pd.isna(value) else value for value in column]


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("-1250", "\u22121.250"),
    "sep line": "sep=;\r\n" + GERMAN,
    "titles": "Trial, first wave\nExported,2024\n\n" + CLEAN,
    "padded title": "Trial;;\n;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "padding": CLEAN.replace("None", '"None" ').replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "aligned": 'A one dose trial\n y  dose city\n 3 .5\tZürich\n0 -1250.25 None\n12 2 "New York"',
    "excel": workbook(data=ROWS),
    "excel offset": workbook(data=[["Trial"], [], *([None, *row] for row in ROWS)]),
    "parquet": pd.DataFrame(TABLE).to_parquet(),
    "parquet with an index": pd.DataFrame(TABLE, index=[7, 7, 1]).to_parquet(),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "gzip in two parts": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "feather": feather(pd.DataFrame(TABLE)),
    "json": pd.DataFrame(TABLE).to_json(orient="records", indent=2).encode("utf-8-sig"),
    "json lines": JSON_LINES,
    "gzipped json lines": gzip.compress(JSON_LINES.encode()),
    "wrapped json": pd.DataFrame(TABLE).to_json(orient="table", index=False),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_gives_the_clean_result(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]).reset_index(drop=True), pd.DataFrame(TABLE))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("x\né\n".encode("cp1252"), "line 2.*encoding=", {"encoding": "cp1252"}, ["é"]),
        ('x,y\n5,1\n"1,234",2\n', "line 3: '1,234'.*decimal=", {"decimal": "."}, [5, 1234]),
        ("x;y\n1.234;2\n", "line 2: '1.234'.*decimal=", {"decimal": ","}, [1234]),
        ("x\ty\n1.234\t2,5\n", "'1.234'.*decimal=", {"decimal": "."}, [1.234]),
        ('x,y\n1.234,1\n"1,5",2\n', "'1.234'.*decimal=", {"decimal": "."}, ["1.234", "1,5"]),
        (workbook(a=[["x", "y"], ["1.234", "2,5"]]), "'1.234'.*decimal=", {"decimal": ","}, [1234]),
        ("Trial\n\nx\n1\n", "line 1: 'Trial'.*header_row=", {"header_row": 3}, [1]),
        (workbook(a=[["z"], [1]], b=[["x"], [2]]), "'a', 'b'.*sheet=", {"sheet": "b"}, [2]),
        ('[{"x": "表x"}]'.encode("cp932"), "line 1.*encoding=", {"encoding": "cp932"}, ["表x"]),
    ],
    ids=range(9),
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("x,y\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "only numbers"),
        ("x,y\n1,2\n3\n4,5\n", {}, "line 3: '3' has 1 cell"),
        ("x,y\n1,2,5\n3,4,5\n", {}, "line 2.*3 cell"),
        ('x,y\n1,"a\n2,"b"\n', {}, "line 2.*quotation"),
        ("first name,b\nA B,c,d\nC D,e\n", {}, "line 2.*3 cell"),
        ("x,x\n1,2\n", {}, "columns 1 and 2 are both named 'x'"),
        ("é,y\n1,2\n".encode("cp1252"), {"columns": ["é"]}, "line 1.*encoding="),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, "old .xls"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "not a readable compressed file"),
        (CLEAN, {"encoding": "klingon"}, "klingon"),
        (CLEAN, {"sep": "::"}, "one character"),
        (CLEAN, {"decimal": ";"}, "decimal="),
        (CLEAN, {"header_row": 0}, "from 1"),
        (SAVED["excel"], {"sheet": "dta"}, "Did you mean 'data'"),
        ('{"x": 1}\n{"x": 2,}\n', {}, "line 2.*not valid JSON"),
        ('[{"x": 1}, 2]', {}, "record 2 is 2"),
        ('[{"x": 1, "x": 2}]', {}, "both named 'x'"),
        (pd.DataFrame(TABLE).to_json(), {}, 'orient="records"'),
        (pd.DataFrame(TABLE).to_json(orient="split"), {}, 'orient="records"'),
        (pd.DataFrame(TABLE).to_json(orient="values"), {}, 'orient="records"'),
        ("[]", {}, "no records"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), {}, "saveRDS"),
    ],
    ids=range(24),
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        (
            "x\nagree\nstrongly agree\nstrongly disagree\n",
            ["agree", "strongly agree", "strongly disagree"],
        ),
        ("my count\n1\n2\n", [1, 2]),
        ('x\n1\n""\n2\n', [1, None, 2]),
        ('"x"\n"1" 5\n"2" 6\n', [5, 6]),
        ('"y" "x"\n"a" 1 "say \\"no\\""\n"b" 2 "c d"\n', ['say "no"', "c d"]),
        (",x\n0,5\n1,6\n", [5, 6]),
        ("y,x\na,\nb,\nc,4\n", [None, None, 4]),
        ("y;x\n0,5;1,234\n", [1.234]),
        ("y,x\n1,NA\n2,None\n3,.\n4,#N/A\n5,7\n", [None, None, None, None, 7]),
        ("y;x\n1;0,5\n2;NA\n3;oops\n4;2\n", ["0.5", None, "oops", "2"]),
        ("y,x\n1,TRUE\n2,false\n3,NA\n", [True, False, None]),
        ("y,x\n1,9007199254740993\n2,01\n", [9007199254740993, 1]),
        ("[mg],[ml]\n1,2\n", [2]),
        ("X\n3\n2\n", [3, 2]),
        ("A\n3\n2\n", [3, 2]),
        ('[{"y": 1, "x": 1.234}, {"x": null}, {"y": 2}, {"x": "7"}]', [1.234, None, None, 7]),
        ('[{"x": true}, {"x": false}, {"x": NaN}]', [True, False, None]),
        ('[{"x": "2024-03-01T00:30:00+01:00"}]', [pd.Timestamp("2024-02-29 23:30")]),
        ('[{"x": "2024-13-01"}]', ["2024-13-01"]),
        ("x\n2024-03-01\n", ["2024-03-01"]),
        ('"y","x"\n1,"f"\n2,NA\n3,"None"\n', ["f", None, "None"]),
        ('"NA","x"\n1,"NA"\n2,"ZA"\n', ["NA", "ZA"]),
        ('"y","x"\n"1","NA"\n"2","5"\n', [None, 5]),
        ('[{"x": "NA"}, {"x": "ZA"}, {"x": null}]', ["NA", "ZA", None]),
        ("y,x\n1,-\n2,+\n3,++\n", ["-", "+", "++"]),
        ("x\nNone\n1\n2\nNA\n3+\n", ["None", "1", "2", None, "3+"]),
        ("firm,x\nBP,30\nShell,45\nTotal,50\n", [30, 45, 50]),
        ("y,x\nsome,1\nvery much,2\n\nvery much,\n", [1, 2, None]),
        ("y,x\nSource: web,a\nSource: post,b\n", ["a", "b"]),
        ("y,x\na,1\nb,1\nc,1\nd,3\n", [1, 1, 1, 3]),
    ],
)
def test_the_last_column_reads_as(read, content, expected):
    assert listed(read(content).iloc[:, -1]) == expected


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("y,x\n1,EU\n2,NA\n3,\n", "'NA', first on line 3.*text_columns=", ["EU", None, None]),
        ("y,x\n1,a\n2,null\n3,?\n4,b\n", r"'null', '\?'.*missing", ["a", None, None, "b"]),
        ('"y","x"\n"1","f"\n"2","NA"\n', "'NA'.*missing", ["f", None]),
        ("x\n007\n7\n", "'007', '7'", ["007", "7"]),
        (f"x\n{10**20}\n{10**20 + 1}\n", "one number", [str(10**20), str(10**20 + 1)]),
        ("x\n1\n\n2\n", "line 3: empty lines", [1, 2]),
    ],
)
def test_a_reading_that_was_not_the_only_one_is_told(read, content, message, expected):
    with pytest.warns(BdctmWarning, match=message):
        assert listed(read(content)["x"]) == expected


def test_text_columns_keep_a_label_that_looks_missing(read):
    table = read("a,b,c\nNA,null,NA\nEU,present,007\n", text_columns=["a", "b", "c"])
    assert [listed(table[c]) for c in table] == [["NA", "EU"], ["null", "present"], [None, "007"]]


COUNTIES = [["a", 2020, 110, 3], ["b", 2021, 250, 0], ["c", 2022, 70, 8], ["d", 2023, 40, 5]]
NAMES = ["county", "year", "people", "y"]


def as_csv(rows):
    return "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in rows)


@pytest.mark.parametrize("save", [as_csv, lambda rows: workbook(data=rows)], ids=["csv", "xlsx"])
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({4: [["Total", None, 470, 16]]}, "totals on line 6 are"),
        ({4: [[None, "Grand total:", 471, None]]}, "totals on line 6 are"),
        ({4: [["Yhteensä", None, 470, 16]]}, "totals on line 6 are"),
        ({0: [["All counties", None, 900, 31]]}, "totals on line 2 are"),
        (
            {2: [["North total", None, 360, 3]], 4: [["South total", None, 110, 13]]},
            "lines 4, 7 .*text_columns=",
        ),
        ({4: [["Source: Ministry", 2024]]}, "notes from line 6"),
        ({4: [[], ["Provisional"], ["* rounded", "see the annex"]]}, "notes from line 7"),
        ({4: [["Figures are provisional.", None, None, None]]}, "notes from line 6"),
        ({4: [["Total", None, 470, 16], [], ["Note: rounded"]]}, "totals on line 6|from line 8"),
    ],
)
def test_totals_and_notes_are_left_out(read, save, extra, message):
    rows = [NAMES]
    for position in range(5):
        rows += extra.get(position, []) + COUNTIES[position : position + 1]
    with pytest.warns(BdctmWarning, match=message):
        table = read(save(rows))
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), pd.DataFrame(COUNTIES, columns=NAMES), check_dtype=False
    )


def test_each_groups_total_is_left_out_unless_its_labels_are_text(read):
    content = "sex,y\nTotal,7\nf,3\nm,4\nTotal,11\nf,5\nm,6\n"
    with pytest.warns(BdctmWarning, match="lines 2, 5"):
        assert read(content)["y"].tolist() == [3, 4, 5, 6]
    assert len(read(content, text_columns=["sex"])) == 6


def test_a_long_table_keeps_every_row_above_its_notes(read):
    with pytest.warns(BdctmWarning, match="notes from line 6003"):
        table = read("y,x\n" + "".join(f"{i},a\n" for i in range(5999)) + "\n\nFirst\nSecond\n")
    assert table["y"].tolist() == list(range(5999)) and table.index[-1] == 6000


@pytest.mark.parametrize(
    "notes",
    [{"Read me": [["y", "Visits"], ["waves", 2]]}, {"Hinweise": [["Erste Welle"], ["Mai"]]}],
)
def test_a_sheet_of_notes_is_passed_over(read, notes):
    with pytest.warns(BdctmWarning, match="the sheet 'data' is read"):
        assert read(workbook(**notes, data=ROWS)).to_dict("list") == TABLE


def test_a_formatted_cell_far_to_the_right_is_no_column(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(ROWS, 1):
        book.active.append(row)
        book.active.cell(line, 16_384).number_format = "0.0"
    book.save(file)
    assert read(file.getvalue()).to_dict("list") == TABLE


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc"])
def test_a_polars_categorical_has_the_levels_that_its_frame_gives(read, write):
    frame, file = (
        pl.DataFrame({"g": pl.Series(["z", "a", "m"], dtype=pl.Categorical)}),
        io.BytesIO(),
    )
    getattr(frame, write)(file)
    assert read(file.getvalue())["g"].cat.categories.tolist() == ["a", "m", "z"]
    declared = pd.DataFrame({"g": pd.Categorical(["a", "z"], ["z", "a"])})
    assert read(declared.to_parquet())["g"].cat.categories.tolist() == ["z", "a"]


def test_a_small_file_may_not_unpack_to_a_huge_one(read, monkeypatch):
    monkeypatch.setattr(arguments, "INFLATED_BYTES", arguments.Limit("inflated bytes", 50))
    assert read(gzip.compress(CLEAN.encode())).to_dict("list") == TABLE
    with pytest.raises(InputError, match="limit of 50 inflated bytes. To read it, unpack it"):
        read(gzip.compress(b"y,x\n" + b"1,2\n" * 10_000))


@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_na_and_text_columns(read, form):
    frame = pd.DataFrame({"a": ["NA", "EU"], "b": [-99.0, 2.5], "c": [1, 2]})
    table = read(getattr(frame, form)(index=False), na=["NA", -99], text_columns=["c"])
    assert [listed(table[name]) for name in table] == [[None, "EU"], [None, 2.5], ["1", "2"]]


def test_unused_columns_neither_raise_nor_warn(read):
    content = "y;a;a;é;c;d\n1;1,234;NA;é;007;5%\n2;5;EU;e;7;6%\n"
    table = read(content, columns={"y", "absent"})
    assert table.shape == (2, 6)
    assert table["y"].tolist() == [1, 2]


def test_the_index_is_the_line(read):
    index = read('sep=,\nTitle\nx,y\n1,"a\nb"\n\n2,c\n').index
    assert (index.name, index.tolist()) == ("line", [4, 7])
    assert read(SAVED["excel offset"]).index.tolist() == [4, 5, 6]


def test_json_lines_keep_their_lines_and_nested_names(read):
    table = read('{"y": 1, "who": {"age": 30}}\n\n{"who": {"age": 41}, "y": 2}\n')
    assert table.to_dict("index") == {1: {"y": 1, "who.age": 30}, 3: {"y": 2, "who.age": 41}}


def test_feather_keeps_order_and_dates(read):
    rating = pl.Series(["high", "low"], dtype=pl.Enum(["low", "mid", "high"]))
    frame = pl.DataFrame({"rating": rating, "day": pl.Series([0, 31]).cast(pl.Date)})
    table = read(frame.write_ipc(None).getvalue())
    assert table["rating"].dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert table["day"].dt.month.tolist() == [1, 2]


def test_floats_round_trip(read):
    rng = np.random.default_rng(1)
    x = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    assert read(pd.DataFrame({"x": x}).to_csv())["x"].tolist() == x.tolist()


def test_a_decimal_comma_leaves_a_sheets_own_numbers_alone(read):
    assert read(workbook(a=[["x"], [1.234], ["2,5"]]), decimal=",")["x"].tolist() == [1.234, 2.5]


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read_table("-").to_dict("list") == TABLE


def test_an_absent_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read .*absent.csv"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("form", ["excel", "parquet", "gzip", "bzip2", "xz", "feather"])
def test_the_unpacked_size_is_limited(read, monkeypatch, form):
    monkeypatch.setattr(arguments, "UNPACKED_BYTES", arguments.Limit("unpacked bytes", 50))
    with pytest.raises(InputError, match="limit of 50 unpacked"):
        read(SAVED[form])


@pytest.mark.parametrize("seed", range(3))
def test_any_bytes_end_in_a_table_or_an_input_error(read, seed):
    rng = random.Random(seed)
    samples = [form.encode() if isinstance(form, str) else form for form in SAVED.values()]
    pieces = [bytes([byte]) for byte in b',;\t \n\r".-e019#\\\0\xff'] + [b"NA", b"1,234", b""]
    warnings.filterwarnings(
        "ignore", ".*(the notes from line .* are left out|header_row= is ignored)"
    )
    tables = 0
    for _ in range(150):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 9])] = rng.choice(pieces)
        soup = b"".join(rng.choices(pieces[:-5] + pieces[-3:], k=rng.randrange(20)))
        content = rng.choice([data, data, soup, rng.randbytes(rng.randrange(40))])
        options = rng.choice([{}, {}, {"columns": ["y"]}, {"header_row": 2}, {"decimal": ","}])
        with suppress(InputError):
            assert read(content, **options).index.name == "line"
            tables += 1
    assert tables > 10
