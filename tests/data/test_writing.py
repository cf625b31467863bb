import csv
import io
import os

import pandas as pd
import pytest

from stanbdctm.data.reading import read_table
from stanbdctm.data.writing import atomic_path, write_csv
from stanbdctm.errors import InputError


def written(frame):
    stream = io.StringIO()
    write_csv(frame, stream)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("label", ["=1+1", "+a", "-2+3", "@a", "\ta"])
def test_labels_are_guarded_wherever_they_stand(label, dtype):
    frame = pd.DataFrame({label: [label]}, pd.Index([label], name=label), dtype=dtype)
    before = frame.copy()
    assert written(frame) == [["'" + label] * 2] * 2
    pd.testing.assert_frame_equal(frame, before)


def test_numbers_stay_and_every_index_level_is_guarded():
    index = pd.MultiIndex.from_tuples([(-3, "=a")], names=["k", "@n"])
    frame = pd.DataFrame({-1: [-0.25], "-2": ["-3"]}, index)
    assert written(frame) == [["k", "'@n", "-1", "-2"], ["-3", "'=a", "-0.25", "-3"]]


def test_a_carriage_return_starts_no_row():
    assert written(pd.DataFrame({"x": ["\r=a", "b\r=c"]}))[1:] == [["0", "'\n=a"], ["1", "b\n=c"]]


def test_a_written_file_reads_back(tmp_path):
    table = {"é": ["a,b", "ü"], "x": [0.1 + 0.2, -1e-300]}
    write_csv(pd.DataFrame(table), tmp_path / "out.csv", index=False)
    assert read_table(tmp_path / "out.csv").to_dict("list") == table


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_only_the_earlier_file(tmp_path, failure):
    (tmp_path / "out").write_text("earlier")
    with pytest.raises(failure), atomic_path(tmp_path / "out") as temporary:
        temporary.write_text("half")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and links")
def test_permissions_and_links_behave_as_in_a_plain_write(tmp_path):
    plain, new, link = tmp_path / "plain", tmp_path / "new", tmp_path / "link"
    plain.touch()
    write_csv(pd.DataFrame({"x": [1]}), new)
    assert new.stat().st_mode == plain.stat().st_mode
    new.chmod(0o600)
    link.symlink_to(new)
    write_csv(pd.DataFrame({"x": [2]}), link, index=False)
    assert (new.read_text(), new.stat().st_mode & 0o777) == ("x\n2\n", 0o600)


@pytest.mark.parametrize("name", [".", "absent/out.csv"])
def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / name)
