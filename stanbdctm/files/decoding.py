"""Turn bytes into text without guessing a code page."""

import codecs

from stanbdctm.files.options import Options

UNREADABLE = "\ufffd"
ADVICE = "Give encoding= (--encoding), such as 'cp1252' for Western Windows, or save as UTF-8."

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}


def decode(data: bytes, options: Options) -> tuple[str, bool]:
    """The text, and whether UNREADABLE stands in it for bytes that could not be decoded."""
    marked = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    encoding = marked or options.encoding or _unmarked(data[:4096])
    try:
        try:
            text, lossy = data.decode(encoding), False
            text.encode()  # Codecs such as UTF-7 let lone surrogates through.
        except UnicodeDecodeError:
            # The bytes may lie in a column that nobody uses, so the refusal waits.
            text, lossy = data.decode(encoding, "replace"), True
            text.encode()
    except (LookupError, ValueError) as error:
        raise options.error(f"cannot be read in the encoding {encoding!r}. {ADVICE}") from error
    if "\0" in text:
        raise options.error(
            "this is not a text table, nor a JSON, xlsx, Parquet, Feather, Stata, SPSS, SAS or "
            ".rds file. Unpack it if it is compressed other than by gzip, bzip2 or xz, or give "
            "encoding= (--encoding) if it is text."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), lossy


def _unmarked(start: bytes) -> str:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
