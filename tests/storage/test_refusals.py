"""A file that is cut, corrupt, edited or newer ends in a clear error, and runs nothing."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest

from stanbdctm import BdctmError, FormulaError, InputError, arguments, load
from stanbdctm.storage import fits
from tests.storage.write_saved import SAVED

SOURCE = SAVED / f"version_{fits.FORMAT_VERSION}" / "hurdle.bdctm"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bdctm"


@pytest.fixture
def members():
    with zipfile.ZipFile(SOURCE) as zipped:
        found = {name: zipped.read(name) for name in zipped.namelist()}
    return found | {"fit.json": json.loads(found["fit.json"])}


def written(path, members):
    with zipfile.ZipFile(path, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(name, content if isinstance(content, bytes) else json.dumps(content))
    return path


def places(node):
    """Every container in the JSON, with each of its keys."""
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def records(members, tag):
    found = [node[key] for node, key in places(members["fit.json"]) if key == tag]
    # A field can have the name of a record's tag, and then holds that record.
    return [record for record in found if isinstance(record, dict) and tag not in record]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def draws_member(members, name):
    return members["fit.json"]["draws"]["dict"][name]["array"]


def test_a_file_cut_anywhere(path):
    whole = SOURCE.read_bytes()
    for size in [0, 1, 4, len(whole) - 1, *np.random.default_rng(1).integers(len(whole), size=60)]:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="fit.bdctm: it is cut short"):
            load(path)


@pytest.mark.slow
def test_a_changed_byte_is_refused_or_changes_nothing(path):
    whole, random, refused = SOURCE.read_bytes(), np.random.default_rng(2), 0
    load(SOURCE).save(path)
    expected = path.read_bytes()
    for position in random.integers(len(whole), size=150):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        try:
            fit = load(path)
        except InputError:
            refused += 1
        else:
            fit.save(path)
            assert path.read_bytes() == expected
    assert refused


def test_other_files(path):
    for content in (b"y,x\n1,2\n", npy(np.ones(3))):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a saved fit"):
            load(path)
    for others in ({"sheet.xml": b""}, {"fit.json": {"format": "other"}}, {"fit.json": []}):
        with pytest.raises(InputError, match="not a saved fit"):
            load(written(path, others))


def test_a_newer_file(path, members):
    members["fit.json"] |= {"version": fits.FORMAT_VERSION + 1, "written_by": "9.1", "design": 0}
    with pytest.raises(InputError, match="'9.1'.*Upgrade"):
        load(written(path, members))


@pytest.mark.parametrize(
    "call", ["open({!r}, 'w')", "np.save({!r}, x)", "x.tofile({!r})", "I((lambda: {!r})())"]
)
def test_a_call_outside_the_allowed_list_is_refused_wherever_it_is(path, members, call):
    call = call.format(str(path.with_name("made")))
    (spec,) = records(members, "specification")
    edits = [(spec, "formula", f"count ~ {call}"), (spec, "formula", f"{call} ~ x")]
    edits += [(spec, "hurdle", f"~ s({call})"), (spec, "scale", f"~ (1 | {call})")]
    edits += [(expression, "source", call) for expression in records(members, "expression")]
    assert len(edits) > 10
    for record, key, text in edits:
        before, record[key] = record[key], text
        with pytest.raises(FormulaError, match="not allowed"):
            load(written(path, members))
        record[key] = before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "tag, key, value",
    [
        ("linear", "name", "x; } //"),
        ("penalty", "name", "baseline\n"),
        ("prior", "family", 'normal(0, 1); print("x"); x ~ normal'),
        ("prior", "arguments", {"tuple": ["0); print(1"]}),
        ("prior", "arguments", {"tuple": [{"float": "nan"}]}),
        ("specification", "link", "../program"),
        ("specification", "family", "ordinal"),
        ("group", "intercept", "yes"),
        ("group", "template", "linear"),
        ("smooth", "basis", {"os.system": {"command": "true"}}),
        ("run", "chains", 3),
        ("run", "statistics", {"dict": {}}),
    ],
)
def test_an_edited_field(path, members, tag, key, value):
    records(members, tag)[0][key] = value
    with pytest.raises(InputError, match="Cannot load"):
        load(written(path, members))


def test_a_name_is_refused_even_when_the_draws_go_by_it(path, members):
    text = json.dumps(members["fit.json"]).replace('"b_x', '"b; real x')
    with pytest.raises(InputError, match="not a name in Stan"):
        load(written(path, members | {"fit.json": text.encode()}))


@pytest.mark.slow
def test_any_edit_of_the_json_gives_a_fit_or_our_own_error(path, members):
    random, everywhere = np.random.default_rng(3), list(places(members["fit.json"]))
    options = [None, -1, 0, 10**12, 0.5, "x", True, [], {}, {"tuple": []}, {"dict": {}}]
    for number in random.choice(len(everywhere), 150, replace=False):
        node, key = everywhere[number]
        before, node[key] = node[key], options[random.integers(len(options))]
        try:
            fit = load(written(path, members))
            assert len(fit.predict(fit.model.data[:1], draws=1).pmf()) == 1
        except BdctmError:
            pass
        node[key] = before


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda draws: draws[:-1], "do not match"),
        (lambda draws: draws[:, None], "do not match"),
        (lambda draws: -draws, "impossible"),
        (lambda draws: draws * np.nan, "impossible"),
        (lambda draws: draws.astype(object), "other than numbers"),
    ],
)
def test_draws_that_are_not_the_designs(path, members, change, message):
    name = draws_member(members, "hurdle_gap")
    members[name] = npy(change(np.load(io.BytesIO(members[name]))))
    with pytest.raises(InputError, match=message):
        load(written(path, members))


def test_a_header_that_promises_a_gigabyte_takes_no_memory(path, members):
    header = io.BytesIO()
    promise = {"descr": "<f8", "fortran_order": False, "shape": (2**27,)}
    np.lib.format.write_array_header_1_0(header, promise)
    written(path, members | {draws_member(members, "intercept"): header.getvalue()})
    tracemalloc.start()
    with pytest.raises(InputError, match="size that its header gives"):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


@pytest.mark.parametrize(
    "size, message",
    [(arguments.UNPACKED_BYTES.most + 1, "limit of .* unpacked"), (2**30, "more content than")],
)
def test_the_unpacked_size_is_checked_first(path, size, message):
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr("fit.json", "{}")
        zipped.getinfo("fit.json").file_size = size
    with pytest.raises(InputError, match=message):
        load(path)
