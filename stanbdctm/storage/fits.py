"""A fit or a model in one file: a zip of one JSON document and its NumPy arrays.

Loading runs no code from the file. Sizes are checked before memory is taken, and the content before
any of it is used.
"""

import json
import math
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from stanbdctm import arguments
from stanbdctm.arguments import as_path, seed_of
from stanbdctm.arrays import Array
from stanbdctm.data.writing import atomic_path, replace_only
from stanbdctm.design.design import Design
from stanbdctm.design.rows import row_weights
from stanbdctm.design.specification import Specification
from stanbdctm.engines.engine import STATISTICS
from stanbdctm.errors import InputError
from stanbdctm.formula import syntax
from stanbdctm.formula.expression import Expression
from stanbdctm.imputed import Pooled
from stanbdctm.posterior import summary
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.health import METHODS, Run
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Penalty
from stanbdctm.records import Fitted, Prepared
from stanbdctm.storage import encoding
from stanbdctm.storage.migrations import FORMAT_VERSION, migrated
from stanbdctm.terms.context import Reading
from stanbdctm.terms.term import Term
from stanbdctm.version import __version__

DOCUMENT = "fit.json"
START = rb"PK\x03\x04.{26}fit\.json"
"""A zip file's first header ends with the name of its first member."""
NOT_A_FIT = "it is not a saved fit. Fit.save and `stanbdctm fit --out` write those."

_PLAIN_KINDS = "biufcmM"
_BEST_DEFLATION = 1040
"""No deflated stream unpacks to more than this many times its size."""


def write_archive(path: Path, document: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the archive. Its bytes depend on its content alone."""
    text = json.dumps(document, allow_nan=False).encode()
    size = len(text) + sum(array.nbytes + 128 for array in arrays.values())
    arguments.UNPACKED_BYTES.check(size, "The fit", "It could not be loaded. Keep fewer draws.")
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr(zipfile.ZipInfo(DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(name)
            # Floats are mostly draws, which deflate slowly and by a few percent.
            if array.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with zipped.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


class ArchiveReader:
    """Reads members straight from an open file."""

    def __init__(self, file: BinaryIO) -> None:
        start, size = file.read(4), file.seek(0, os.SEEK_END)
        if not b"PK\x03\x04".startswith(start):
            raise InputError(NOT_A_FIT)
        try:
            self._zipped = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            raise InputError(
                "it is cut short or damaged. Copy it again, or save the fit again."
            ) from None
        entries = self._zipped.infolist()
        if DOCUMENT not in self._zipped.namelist():
            raise InputError(NOT_A_FIT)
        unpacked = sum(entry.file_size for entry in entries)
        arguments.UNPACKED_BYTES.check(unpacked, "its content")
        if unpacked > _BEST_DEFLATION * size:
            raise ValueError("it claims more content than it can hold")
        if {e.compress_type for e in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("unknown compression")
        self._read: set[str] = set()

    def document(self) -> Any:
        """The JSON."""
        with self._zipped.open(DOCUMENT) as member:
            return json.loads(member.read(self._zipped.getinfo(DOCUMENT).file_size))

    def array(self, name: str) -> Array:
        """One array. Each is read once, so the limit on the content bounds the memory."""
        if name in self._read:
            raise ValueError(f"{name} is used twice")
        self._read.add(name)
        with self._zipped.open(name) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError(f"{name} has an unknown layout")
            shape, _, dtype = npy.read_array_header_1_0(member)
            if dtype.kind not in _PLAIN_KINDS:
                raise ValueError(f"{name} holds something other than numbers")
            stored = self._zipped.getinfo(name).file_size - member.tell()
            if math.prod(shape) * dtype.itemsize != stored:
                raise ValueError(f"{name} is not of the size that its header gives")
            member.seek(0)
            return np.asarray(npy.read_array(member, allow_pickle=False))


# Checks on what a file held


_STAN_NAME = re.compile(r"[a-z][A-Za-z0-9_]{0,99}")


def _check_fit(model: Prepared, draws: Any, run: Any) -> None:
    """Raise an error unless the draws and the run are of this model."""
    _require(isinstance(draws, dict) and isinstance(run, Run), "its parts are out of place")
    _check_run(run)
    _check_draws(model.design, draws, run.chains * run.draws)
    _evaluate_once(Posterior(model.design, draws).thinned(1), model.frame)


def _checked_model(design: Any, frame: Any, dropped: Any) -> Prepared:
    """The model that these make, or an error."""
    kinds = map(isinstance, (design, frame, dropped), (Design, pd.DataFrame, int))
    _require(all(kinds), "its parts are out of place")
    columns = Specification.checked(**asdict(design.spec)).columns()
    for record in _records(design):
        _check_record(record)
    _require(set(columns) <= set(frame.columns), "the table lacks a column of the formula")
    _check_outcomes(design)
    return Prepared(design, frame, dropped)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _records(value: Any) -> Iterator[Any]:
    """Every record and array in a value, at any depth."""
    if isinstance(value, np.ndarray):
        yield value
    elif is_dataclass(value):
        yield value
        yield from _records([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item)


def _check_record(record: Any) -> None:
    """Expressions are evaluated, and these names are written into Stan programs."""
    match record:
        case Expression(source=source, learned=learned):
            arguments.FORMULA_LENGTH.check(len(source), "a stored expression")
            syntax.columns_in(source)
            for state in learned.values():
                if isinstance(state, dict):
                    size = max(state.get("degree", 0), state.get("df", 0))
                    arguments.BASIS_SIZE.check(size, source)
        case Term(name=name) | Penalty(name=name) | Prior(family=name):
            _require(_STAN_NAME.fullmatch(name), f"{name!r} is not a name in Stan")
        case np.ndarray():
            _require(np.isfinite(record).all(), "the design holds a number that is not finite")
    if isinstance(record, Prior):
        _require(np.isfinite(record.arguments).all(), "a prior's argument is not finite")


def _check_outcomes(design: Design) -> None:
    outcomes, baseline = design.outcomes, design.family
    family = design.spec.family_class
    matches = type(baseline) is family and isinstance(outcomes, family.outcomes)
    _require(matches, "the baseline is of another family")
    _require(design.response.smallest == design.spec.truncate, "the truncation is in doubt")
    _require(design.response.trials == design.spec.trials, "the trials are in doubt")
    if outcomes.ordinal:
        arguments.CATEGORIES.check(outcomes.highest + 1, "the response")
        matches = baseline.last == outcomes.highest - 1
        _require(matches, "the thresholds do not match the categories")
    arguments.LARGEST_COUNT.check(baseline.last - 1, "the baseline")


def _check_run(run: Run) -> None:
    seed_of(run.seed)
    _require(run.chains > 0 and run.draws > 0, "it has no draws")
    _require(run.method in METHODS, f"unknown method {run.method!r}")
    if run.method != "nuts":
        _require(run.pareto_k is not None, "the approximation has no Pareto k")
    else:
        _require(set(STATISTICS) <= set(run.statistics), "a sampler statistic is missing")
    for name, values in run.statistics.items():
        _require(values.shape == (run.chains, run.draws), f"{name!r} does not match the draws")


def _check_draws(design: Design, draws: dict[str, Array], count: int) -> None:
    parameters = design.parameters()
    names = sorted(parameter.name for parameter in parameters)
    _require(names == sorted(draws), "the draws are of other parameters than the model's")
    for parameter in parameters:
        values = draws[parameter.name]
        _require(
            values.shape == (count, *parameter.shape) and values.dtype.kind == "f",
            f"the draws of {parameter.name} do not match the model",
        )
        possible = np.isfinite(values) & (values >= 0 if parameter.kind == "positive" else True)
        _require(possible.all(), f"{parameter.name} has an impossible draw")


def _evaluate_once(posterior: Posterior, frame: pd.DataFrame) -> None:
    """Parts that do not fit each other fail here, on one draw and two rows, and not in use."""
    design = posterior.design
    rows = frame.iloc[np.flatnonzero(row_weights(design.spec, frame))[:2]]
    _require(len(rows), "the table has no rows")
    with np.errstate(all="ignore"):
        summary.reported(posterior)
        for _, block in posterior.blocks(design.inputs(Reading(rows, "zero")), len(rows)):
            block.log_probability(*design.response.ranges(rows))


# Saving and opening


_HEADER = {"format": "stanbdctm fit", "version": FORMAT_VERSION, "written_by": __version__}
_MODEL = ("design", "frame", "dropped")


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the fit, replacing an earlier one at `path` only once the new one is whole."""
    replace_only(as_path(path), "a saved fit", START)
    encoder = encoding.Encoder()
    first, *others = (
        _encoded(member.model, encoder, draws=dict(member.posterior.draws), run=member.run)
        for member in fit.members
    )
    document = _HEADER | first | ({"pooled_with": others} if others else {})
    with atomic_path(as_path(path)) as temporary:
        write_archive(temporary, document, encoder.arrays)


def save_model(model: Prepared, path: Path) -> None:
    """Write a fit's format without its draws and its run, as a bundle holds it."""
    encoder = encoding.Encoder()
    write_archive(path, _HEADER | _encoded(model, encoder), encoder.arrays)


def _encoded(model: Prepared, encoder: encoding.Encoder, **more: Any) -> dict[str, Any]:
    parts = {name: getattr(model, name) for name in _MODEL} | more
    return {name: encoder.encode(value) for name, value in parts.items()}


def read(path: str | os.PathLike[str]) -> Fitted:
    """Open a saved fit."""
    with _opened(as_path(path)) as (document, decoder):
        if "run" not in document:
            raise InputError("it is a bundle's design. Give its folder to stanbdctm.read_bundle.")
        fits = []
        for member in (document, *document.get("pooled_with", ())):
            model = _checked_model(*(decoder.decode(member[name]) for name in _MODEL))
            draws, run = decoder.decode(member["draws"]), decoder.decode(member["run"])
            _check_fit(model, draws, run)
            fits.append(Fitted.of(model, draws, run))
        return Pooled.joining(fits) if len(fits) > 1 else fits[0]


def read_model(path: Path) -> Prepared:
    """Open what `save_model` wrote."""
    with _opened(path) as (document, decoder):
        model = _checked_model(*(decoder.decode(document[name]) for name in _MODEL))
        model.problem.unhinted_data()  # Parts that do not fit each other fail here, and not in use.
        return model


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], encoding.Decoder]]:
    """Yield the document in today's format. Any failure within the block names the file."""
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        with file:
            reader = ArchiveReader(file)
            document = reader.document()
            if not isinstance(document, dict) or document.get("format") != _HEADER["format"]:
                raise InputError(NOT_A_FIT)
            if (version := document["version"]) > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {version}, from stanbdctm "
                    f"{str(document.get('written_by'))[:40]!r}, and stanbdctm {__version__} reads "
                    f"up to version {FORMAT_VERSION}. Upgrade stanbdctm."
                )
            yield migrated(document), encoding.Decoder(reader.array)
    except InputError as error:
        raise type(error)(f"Cannot load {path}: {error}") from None
    except MemoryError:
        raise InputError(f"Cannot load {path}: it needs more memory than there is.") from None
    except Exception as error:  # Damage surfaces in zipfile, zlib, json, NumPy or pandas.
        raise InputError(
            f"Cannot load {path}: it is damaged ({type(error).__name__}: {str(error)[:200]}). "
            "Copy it again, or save the fit again."
        ) from error
