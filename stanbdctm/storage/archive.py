"""The zip file: one JSON document and its arrays. Sizes are checked before memory is taken."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from stanbdctm import limits
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError

DOCUMENT = "fit.json"
START = rb"PK\x03\x04.{26}fit\.json"
"""A zip file's first header ends with the name of its first member."""
NOT_A_FIT = "it is not a saved fit. Fit.save and `stanbdctm fit --out` write those."

_PLAIN_KINDS = "biufcmM"
_BEST_DEFLATION = 1040
"""No deflated stream unpacks to more than this many times its size."""


def write(path: Path, document: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the archive. Its bytes depend on its content alone."""
    text = json.dumps(document, allow_nan=False).encode()
    size = len(text) + sum(array.nbytes + 128 for array in arrays.values())
    limits.UNPACKED_BYTES.check(size, "The fit", "It could not be loaded. Keep fewer draws.")
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr(zipfile.ZipInfo(DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(name)
            # Floats are mostly draws, which deflate slowly and by a few percent.
            if array.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with zipped.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


class Reader:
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
        limits.UNPACKED_BYTES.check(unpacked, "its content")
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
