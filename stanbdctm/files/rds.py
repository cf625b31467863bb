"""Read a data frame that R's `saveRDS` wrote.

rdata parses the file. Its own conversion is not used, because it drops the labels, dates and
declared missing codes that R keeps in a column's attributes.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from stanbdctm import limits
from stanbdctm.errors import some, warn
from stanbdctm.files.labelled import Variable, dates, to_frame
from stanbdctm.files.options import ENCODING_ADVICE, Options

_PLAIN = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def read_rds(data: bytes, options: Options) -> pd.DataFrame:
    advice = "If R reads it, save the columns alone, with saveRDS(data.frame(x), file)."
    with options.reading(".rds file", advice):
        expanders = {**DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
        for kind in (b"compact_intseq", b"compact_realseq"):
            expanders[kind] = partial(_sequence, kind, [], options)
        parsed = parse_data(data, extension=".rds", altrep_constructor_dict=expanders)
        # R in the C locale calls its text ASCII, and passes UTF-8 through.
        native = re.sub(".*(ASCII|ANSI_X3).*", "", parsed.extra.encoding or "")
        reader = _Reader(options.encoding or native or "utf-8", options)
        variables = reader.variables(parsed.object)
    return to_frame(variables, options)


def _sequence(kind: bytes, lengths: list[float], options: Options, state: RObject) -> Any:
    """R stores 1:n as its length, start and step, however long it is."""
    lengths.append(state.value[0])
    limits.UNPACKED_BYTES.check(8 * sum(lengths), options.where)
    length, start, step = state.value
    # rdata's own expansion loses the end of a descending sequence, so it only names the type.
    info, one = DEFAULT_ALTREP_MAP[kind](replace(state, value=np.array([1.0, 0.0, 1.0])))
    return info, (start + step * np.arange(int(length))).astype(one.dtype)


def _numbers_as_text(state: RObject) -> Any:
    """R stores `as.character(x)` as the numbers, which rdata does not always spell as R does."""
    stored = state.value[0]
    numbers = stored.value = np.array([float(f"{x:.15g}") for x in _floats(stored.value)])
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for cell, number in zip(cells, numbers, strict=True):
        if np.isnan(number):
            cell.value = None
        elif np.isinf(number):
            cell.value = b"Inf" if number > 0 else b"-Inf"
        elif stored.info.type is RObjectType.INT:
            cell.value = b"%d" % number
    return info, cells


def _floats(values: np.ndarray) -> np.ndarray:
    # R's NA is a signalling NaN, about which NumPy's arithmetic would warn.
    numbers = np.ma.filled(values.astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _attributes(item: RObject) -> dict[str, RObject]:
    found, pair = {}, item.attributes
    while pair is not None and pair.tag is not None:
        symbol = pair.tag.referenced_object or pair.tag
        found[symbol.value.value.decode("latin-1")], pair = pair.value
    return found


class _Reader:
    """R's vectors as columns. `encoding` is that of the text which does not state its own."""

    def __init__(self, encoding: str, options: Options) -> None:
        self.encoding, self.options = encoding, options

    def variables(self, table: RObject) -> list[Variable]:
        about = _attributes(table)
        classes = self.plain(about.get("class"))
        if "data.frame" not in classes:
            held = f"an object of class {some(classes)}" if classes else "no data frame"
            raise self.options.error(
                f"it holds {held}. In R, save one table with saveRDS(as.data.frame(x), file)."
            )
        row_names = self.plain(about["row.names"])
        # Automatic row names are stored as NA and the number of rows.
        automatic = len(row_names) == 2 and pd.isna(row_names[0])
        rows = int(abs(row_names[1])) if automatic else len(row_names)
        named = about["row.names"].info.type is RObjectType.STR
        variables, compound = [Variable("Unnamed: 0", pd.Series(row_names))] * named, []
        for name, item in zip(self.plain(about["names"]), table.value, strict=True):
            name = name or f"Unnamed: {len(variables)}"
            if item.info.type in _PLAIN and len(item.value) == rows:
                variables.append(self.variable(name, item))
            elif self.options.uses(name):
                compound.append(name)
        if compound:
            warn(
                f"{self.options.where}: the column(s) {some(compound)} are left out, because a "
                "cell holds more than a number or a text. Make plain columns of them in R."
            )
        return variables

    def variable(self, name: str, item: RObject) -> Variable:
        about = _attributes(item)
        classes = self.plain(about.get("class"))
        if "integer64" in classes:
            whole = pd.Series(item.value.view(np.int64))
            absent = whole == np.iinfo(np.int64).min
            return Variable(name, whole.astype("Int64").mask(absent) if absent.any() else whole)
        is_text = item.info.type is RObjectType.STR
        values = pd.Series(self.plain(item) if is_text else _floats(item.value))
        if item.info.type is RObjectType.LGL:
            return Variable(name, values.astype("boolean" if values.hasnans else bool))
        if "factor" in classes:
            # A level can itself be NA, or empty, and both mean a missing value.
            codes, levels = pd.Series([s or None for s in self.plain(about["levels"])]).factorize()
            codes = np.append(-1, codes)[values.fillna(0).to_numpy(int)]
            factor = pd.Categorical.from_codes(codes, levels, "ordered" in classes)
            return Variable(name, pd.Series(factor))
        if "Date" in classes:
            return Variable(name, dates(values, "1970-01-01", 86400))
        if "POSIXct" in classes:
            times = dates(values, "1970-01-01", 1)
            zone = next(iter(self.plain(about.get("tzone"))), None) or "UTC"
            with suppress(KeyError, ValueError):  # A zone that this system lacks leaves UTC.
                times = times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
            return Variable(name, times)
        ranges = [(code, code) for code in self.plain(about.get("na_values"))]
        if "na_range" in about:
            low, high = self.plain(about["na_range"])
            ranges.append((low, high))
        return Variable(name, values, self.labels(about, is_text)).without(ranges)

    def labels(self, about: dict[str, RObject], is_text: bool) -> dict[Any, str]:
        """Value labels, as the packages haven and foreign store them."""
        codes = about.get("labels", about.get("value.labels"))
        if codes is None or codes.info.type not in _PLAIN:
            return {}
        pairs = zip(self.plain(codes), self.plain(_attributes(codes).get("names")), strict=False)
        return {c if is_text else float(c): label for c, label in pairs if label and pd.notna(c)}

    def plain(self, item: RObject | None) -> list[Any]:
        if item is None:
            return []
        if item.info.type is RObjectType.STR:
            return [self.text(cell) for cell in item.value]
        return _floats(item.value).tolist()

    def text(self, cell: RObject) -> str | None:
        if cell.value is None:
            return None
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        encoding = next((name for flag, name in marks.items() if cell.info.gp & flag), None)
        try:
            return cell.value.decode(encoding or self.encoding)
        except (UnicodeDecodeError, LookupError):
            raise self.options.error(
                f"cannot read {cell.value[:60]!r}. {ENCODING_ADVICE}"
            ) from None
