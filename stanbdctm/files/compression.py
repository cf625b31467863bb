"""Unpack gzip, bzip2 and xz, within the limit on size."""

import importlib
import io
import re

from stanbdctm import limits
from stanbdctm.files.options import Options

# Imported on demand, because Python can be built without bz2 or lzma.
_MODULES = {rb"\x1f\x8b\x08": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}


def unpack(data: bytes, options: Options) -> bytes:
    """The content of a compressed file, and any other file as it is."""
    module = next((name for start, name in _MODULES.items() if re.match(start, data)), None)
    if module is None:
        return data
    with (
        options.reading("compressed file"),
        importlib.import_module(module).open(io.BytesIO(data)) as stream,
    ):
        most = min(max(limits.INFLATED_BYTES.most, 100 * len(data)), limits.UNPACKED_BYTES.most)
        # Seeking measures the content without holding it in memory.
        if (size := stream.seek(most + 1)) > most:
            limits.UNPACKED_BYTES.check(size, options.where, "Unpacking stopped there.")
            limits.INFLATED_BYTES.check(size, options.where, "To read it, unpack it first.")
        stream.seek(0)
        return stream.read()
