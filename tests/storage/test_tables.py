"""The training rows keep their dtypes, categories and labels."""

import datetime
import decimal
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stanbdctm import BdctmWarning
from stanbdctm.data.table import clean
from stanbdctm.storage.encoding import Decoder, Encoder

DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = {
    "range": pd.RangeIndex(10, 4, -2, name="line"),
    "repeated": pd.Index([3, 1, 3], dtype="uint8"),
    "floats": pd.Index([0.1, np.nan, np.inf], name=7),
    "text": pd.Index(["é", "NA", ""], name=("a", 1)),
    "text with a gap": pd.Index(["a", None, "b"]),
    "object text": pd.Index(["a", "a\0b", "a"], dtype=object),
    "string": pd.Index(["a", pd.NA, "b"], dtype="string[python]"),
    "mixed": pd.Index([1, True, "1"]),
    "tuples": pd.Index([(1, "a"), (2, None), ()], tupleize_cols=False),
    "objects": pd.Index([decimal.Decimal("1.10"), uuid.UUID(int=5), b"\xff"]),
    "dates": pd.Index([datetime.date(2024, 1, 1), datetime.time(3), pd.NaT], dtype=object),
    "nullable": pd.Index([2**60 + 1, pd.NA, 3], dtype="Int64"),
    "arrow": pd.Index([1, None, 3], dtype="int32[pyarrow]"),
    "arrow text": pd.Index(["a", None, "b"], dtype=pd.ArrowDtype(pa.string())),
    "arrow dates": pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    "days": DAYS,
    "seconds": pd.DatetimeIndex(["2024-01-01", None, "1500-01-01"], dtype="datetime64[s]"),
    "zone": pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"),
    "offset": pd.to_datetime(["2024-01-01T00:00+05:30"] * 3),
    "durations": pd.timedelta_range("1h", periods=3),
    "periods": pd.period_range("2024Q1", periods=3, freq="Q"),
    "months": pd.period_range("2024-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9], 4)),
    "levels": pd.MultiIndex.from_arrays([["b", None, "a"], DAYS, [1, 1, 2]], names=["a", None, 2]),
}


def round_trip(frame):
    encoder = Encoder()
    text = json.dumps(encoder.encode(frame), allow_nan=False)
    assert all(array.dtype.kind != "O" for array in encoder.arrays.values())
    return Decoder(encoder.arrays.pop).decode(json.loads(text))


@pytest.mark.parametrize("name", INDEXES)
def test_row_labels(name):
    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0]}, INDEXES[name])
    found = round_trip(frame)
    pd.testing.assert_frame_equal(found, frame, check_index_type=True, check_exact=True)
    assert list(map(type, found.index)) == list(map(type, frame.index))


def test_columns():
    columns = {
        "whole": [2**62 + 1, -1, 0],
        "real": [0.1 + 0.2, 1e-320, np.inf],
        "flag": [True, False, True],
        "tuple": ["007", "None", "größe"],
        "ordered": pd.Categorical(["b", "a", "b"], ["c", "b", "a"], ordered=True),
        "numbers": pd.Categorical([3, 1, 3], [3, 2, 1]),
        "flags": pd.Categorical([True, False, True]),
    }
    frame = clean(pd.DataFrame(columns))
    pd.testing.assert_frame_equal(round_trip(frame), frame, check_exact=True)


def test_labels_of_an_unknown_type_become_text_with_a_warning():
    with pytest.warns(BdctmWarning, match="frozenset"):
        found = round_trip(pd.DataFrame({"x": [1]}, pd.Index([frozenset()], dtype=object)))
    assert list(found.index) == ["frozenset()"]
