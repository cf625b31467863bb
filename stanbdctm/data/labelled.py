"""Reads the files of Stata, SPSS, SAS and R, whose columns have value labels.

A coded column becomes ordered categories if most of its values have a label, and otherwise stays
numbers. Its `Codebook` keeps the codes, and those that may mean no answer.

pyreadstat reads .dta, .sav, .zsav, .por, .sas7bdat and .xpt. rdata parses what R's `saveRDS` wrote.
Its conversion is not used, because it drops the labels, dates and declared missing codes that R
keeps in a column's attributes.
"""

import io
import re
import subprocess
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from stanbdctm import arguments
from stanbdctm.data.options import ENCODING_ADVICE, Options
from stanbdctm.data.table import Codebook, attach_codes, text
from stanbdctm.errors import some, warn

_NO_ANSWER = re.compile(
    r"\b(refus(ed|al)|(don.?t|do not|does not|doesn.t) (know|apply)|no (answer|response)|unknown"
    r"|not (applicable|asked|answered|ascertained|stated|known|in universe)|inapplicable|missing"
    r"|prefer not to|can.?t choose|skipped|iap|niu|dk|n/a)\b|^na$",
    re.IGNORECASE,
)
_OPEN_END = re.compile(r"\d ?\+|\b(or|and) (more|older|over|above)\b", re.IGNORECASE)
_RESERVED = re.compile(r"[89]|9+[5-9]|66+|77+|88+")


@dataclass(frozen=True)
class Variable:
    """A column as it is stored, with its declared missing values already masked."""

    name: str
    values: pd.Series
    labels: dict[Any, str] = field(default_factory=dict)

    def without(self, ranges: Iterable[tuple[Any, Any]]) -> "Variable":
        """The variable less the codes in these closed ranges, and less their labels."""
        values, labels = self.values, self.labels
        for low, high in ranges:
            values = values.mask(values == low if low == high else values.between(low, high))
            labels = {code: label for code, label in labels.items() if not low <= code <= high}
        return Variable(self.name, values, labels)


def _labelled_frame(variables: list[Variable], options: Options) -> pd.DataFrame:
    if not variables or variables[0].values.empty:
        raise options.error("there are no rows.")
    names = options.distinct([variable.name for variable in variables])
    columns, books = {}, {}
    for name, variable in zip(names, variables, strict=True):
        columns[name], books[name] = _read_column(name, variable, options)
    frame = pd.DataFrame(columns)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="line")
    attach_codes(frame, books)
    return frame


def _read_column(name: str, variable: Variable, options: Options) -> tuple[pd.Series, Codebook]:
    values = options.without_na(variable.values)
    if values.dtype.kind == "O":
        values = values.mask(values == "")
    labels = {code: unicodedata.normalize("NFC", s.strip()) for code, s in variable.labels.items()}
    absent = [
        code
        for code, label in labels.items()
        if label in options.na or code in options.na or code in options.na_numbers
    ]
    if absent:
        values = values.mask(values.isin(absent))
    labels = {code: label for code, label in labels.items() if label and code not in absent}
    book = Codebook()
    if labels and values.dtype.kind in "iuf":
        values, book = _decode(values, labels, name in options.code_columns)
    elif labels and values.dtype.kind == "O" and name not in options.code_columns:
        # Text codes have no order but the alphabet's.
        values = _categories(values, sorted(values.dropna().unique()), labels, ordered=False)
    if values.dtype.kind == "f" and ((values == values.round()) & (values.abs() < 2**53)).all():
        values = values.astype(np.int64)
    if name in options.text_columns:
        values = values.astype(object).map(text, na_action="ignore")
    return values, book


def _decode(
    values: pd.Series, labels: dict[float, str], as_codes: bool
) -> tuple[pd.Series, Codebook]:
    """Ordered categories if most values have a label, and otherwise the numbers."""
    seen = set(values.dropna().unique().tolist())
    non_answers = _non_answers(labels, seen)
    answers = _informative({code: labels[code] for code in labels.keys() - non_answers})
    unlabelled = seen - answers - non_answers
    mostly = len(answers) > 1 and (not unlabelled or len(answers & seen) > len(unlabelled))
    if mostly and not as_codes:
        scale, non_answers = (
            _scale_codes(seen, answers),
            (non_answers | _outlying(unlabelled, answers)) & seen,
        )
        values = _categories(values, scale, labels, ordered=True)
        codes = dict(zip(values.cat.categories, map(float, scale), strict=True))
        return values, Codebook(codes, (), [(s, s) for s in codes if codes[s] in non_answers])
    if not mostly:
        non_answers |= _outlying(
            {c for c in answers if not _OPEN_END.search(labels[c])}, unlabelled
        )
    top = max(seen - non_answers, default=np.nan)
    return values, Codebook(
        span=(min(seen), max(seen)) if seen else (),
        non_answers=[(code, labels[code]) for code in sorted(non_answers & seen)],
        top_code=(top, labels[top]) if _OPEN_END.search(labels.get(top, "")) else None,
    )


def _informative(labels: dict[float, str]) -> set[float]:
    """The labelled codes, or only the ends of a scale such as Left, 1, 2, ..., 9, Right."""
    worded = {code for code, label in labels.items() if label != text(code)}
    ends = {min(labels), max(labels)} if labels else set()
    anchored = worded <= ends and not any(labels[code].isdigit() for code in worded)
    return worded if anchored else set(labels)


def _non_answers(labels: dict[float, str], seen: set[float]) -> set[float]:
    """The codes that their wording, or the customs of survey coding, mark as no answer."""
    known = seen | labels.keys()
    marked = {code for code, label in labels.items() if _NO_ANSWER.search(label)}
    # A scale from -2 to 2 mirrors its negative codes.
    centred = 0 in known or len(labels) == 2
    if not any(code < 0 for code in seen - labels.keys()):
        marked |= {code for code in labels if code < 0 and not (centred and -code in labels)}
    reserved = {
        code
        for code, label in labels.items()
        if _RESERVED.fullmatch(text(code)) and not _OPEN_END.search(label)
    }
    top = max(known - reserved - marked, default=np.inf)
    # 8 after 7 continues a scale. So does 99 after 98, unless 98 is a plain number such as an age.
    while top + 1 in reserved and (top < 9 or top in labels):
        top += 1
    return marked | {code for code in reserved if code > top}


def _outlying(codes: set[float], others: set[float]) -> set[float]:
    """The codes that lie well outside the others, as 0 does among adults' ages."""
    if len(others) < 2:
        return set()
    low, high = min(others), max(others)
    margin = max(3, (high - low) / 5)
    return {code for code in codes if not low - margin <= code <= high + margin}


def _scale_codes(seen: set[float], answers: set[float]) -> list[float]:
    """The codes that occur, and the unused ones that lie among them or continue their run."""
    used = (seen & answers) or answers
    low, high = min(used), max(used)
    while low - 1 in answers:
        low -= 1
    while high + 1 in answers:
        high += 1
    return sorted(seen | {code for code in answers if low <= code <= high})


def _categories(values: pd.Series, codes: list, labels: dict[Any, str], ordered: bool) -> pd.Series:
    names = [labels.get(code, text(code)) for code in codes]
    uses = Counter(names)
    names = [f"{s} ({text(c)})" if uses[s] > 1 else s for c, s in zip(codes, names, strict=True)]
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), names, ordered))


def _times_since(counts: pd.Series, origin: str, seconds: float) -> pd.Series:
    """The times that lie `counts` steps of so many seconds after the origin."""
    steps = counts.to_numpy(float) * seconds * 1000
    # Milliseconds reach back to SPSS's origin in 1582, which nanoseconds do not.
    since = np.where(np.abs(steps) < 2**62, steps, np.nan).round().astype("timedelta64[ms]")
    return pd.Series(np.datetime64(origin, "ms") + since)


# Stata, SPSS and SAS


_CODE_PAGE_ADVICE = (
    "If its text is in another code page, give encoding=, such as 'cp1252' or 'latin1'."
)
_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS")
# SAS's own formats, each with any width. A user's format may begin with the same letters.
_SAS_TIME = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|([BE]|IS)8601D[TZNX]|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
    r"|NLDATM[A-Z]{0,4})[\d.]*"
)
_SAS_DATE = re.compile(
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|NLDATE[A-Z]{0,3}|([BE]|IS)8601DA)[\d.]*"
)
_TRIAL = (
    "import io, sys, pyreadstat; "
    "read = getattr(pyreadstat, sys.argv[1]); "
    "read(io.BytesIO(sys.stdin.buffer.read()), metadataonly=True, output_format='dict')"
)
_MONTHS = {"m": 1, "q": 3, "h": 6}


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    # The value labels come last, and pyreadstat does not notice when they are cut off.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-4096:]:
        raise options.error("this is not a readable Stata file: its end is missing.")
    return _read_stat("read_dta", "Stata file", _stata_dates, data, options)


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    # The declared codes are asked for, because their labels must go with them.
    return _read_stat("read_sav", "SPSS file", _spss_dates, data, options, user_missing=True)


def read_portable(data: bytes, options: Options) -> pd.DataFrame:
    options = replace(options, encoding=None)
    return _read_stat("read_por", "SPSS portable file", _spss_dates, data, options)


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    transport = data.startswith(b"HEADER")
    # pyreadstat would take a cut file for a shorter one, and a second table for more rows.
    if transport and len(data) % 80:
        raise options.error("this is not a readable SAS file: its end is missing.")
    if transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", data)) > 1:
        raise options.error("it holds several tables. In SAS, export each to a file of its own.")
    reader = "read_xport" if transport else "read_sas7bdat"
    return _read_stat(reader, "SAS file", _sas_dates, data, options)


def _read_stat(
    reader: str,
    kind: str,
    dated: Callable[..., Variable],
    data: bytes,
    options: Options,
    **extra: bool,
) -> pd.DataFrame:
    """Read with this function of pyreadstat. `dated` converts a variable by its display format."""
    if reader != "read_dta":
        _try_in_subprocess(reader, kind, data, options)
    with options.reading(kind, "" if reader == "read_por" else _CODE_PAGE_ADVICE):
        stored = _variables(getattr(pyreadstat, reader), data, options, **extra)
        variables = [dated(variable, form) for variable, form in stored]
    return _labelled_frame(variables, options)


def _try_in_subprocess(reader: str, kind: str, data: bytes, options: Options) -> None:
    """Some damage to the list of variables kills pyreadstat's process, so another tries first."""
    # Inside another program, such as a web server, the executable may not be Python.
    if Path(sys.executable or "").name.lower().startswith("python"):
        with suppress(OSError):
            command = [sys.executable, "-P", "-c", _TRIAL, reader]
            if subprocess.run(command, input=data, capture_output=True).returncode not in (0, 1):
                raise options.error(f"this is not a readable {kind}: it is damaged. Save it again.")


def _variables(
    read: Callable[..., Any], data: bytes, options: Options, **extra: bool
) -> Iterator[tuple[Variable, str]]:
    """Each variable and its display format."""
    if options.encoding:
        read = partial(read, encoding=options.encoding)
    _, about = read(io.BytesIO(data), metadataonly=True)
    row_bytes = max(sum(max(8, width) for width in about.variable_storage_width.values()), 1)
    arguments.UNPACKED_BYTES.check(row_bytes * (about.number_rows or 0), options.where)
    frame, about = read(
        io.BytesIO(data),
        # pyreadstat knows only some of the formats that mark a date.
        disable_datetime_conversion=True,
        # An SPSS file need not state its number of rows.
        row_limit=min(arguments.UNPACKED_BYTES.most // row_bytes + 1, 2**31 - 1),
        **extra,
    )
    arguments.UNPACKED_BYTES.check(row_bytes * len(frame), options.where)
    for name, values in frame.items():
        is_text = about.readstat_variable_types[name] == "string"
        # Stata's labels for its missing values .a to .z come with letters for codes.
        labels = about.variable_value_labels.get(name, {}).items()
        variable = Variable(
            name,
            values if is_text else values.astype(float),
            {code: label for code, label in labels if isinstance(code, str) == is_text},
        )
        ranges = [(r["lo"], r["hi"]) for r in about.missing_ranges.get(name, ())]
        yield variable.without(ranges), about.original_variable_types.get(name) or ""


def _spss_dates(variable: Variable, form: str) -> Variable:
    if not _SPSS_DATE.match(form):
        return variable
    return Variable(variable.name, _times_since(variable.values, "1582-10-14", 1))


def _sas_dates(variable: Variable, form: str) -> Variable:
    """SAS counts seconds or days from 1960."""
    if not (_SAS_TIME.fullmatch(form) or _SAS_DATE.fullmatch(form)):
        return variable
    seconds = 1 if _SAS_TIME.fullmatch(form) else 86400
    return Variable(variable.name, _times_since(variable.values, "1960-01-01", seconds))


def _stata_dates(variable: Variable, form: str) -> Variable:
    """Stata counts milliseconds, days, weeks, months, quarters or half-years from 1960."""
    marked = re.match(r"%-?(?:t([cCdwmqh])|d)", form)
    if not marked:
        return variable
    unit, counts = marked[1] or "d", variable.values
    if unit in "cCd":
        seconds = 86400 if unit == "d" else 1e-3
        return Variable(variable.name, _times_since(counts, "1960-01-01", seconds))
    # Every year has 52 weeks, of which the first starts on 1 January.
    months, weeks = (counts // 52 * 12, counts % 52) if unit == "w" else (counts * _MONTHS[unit], 0)
    start = np.datetime64("1960-01") + months.to_numpy().astype("timedelta64[M]")
    days = pd.Series((start - np.datetime64("1960-01-01")) / np.timedelta64(1, "D"))
    return Variable(variable.name, _times_since(days + 7 * weeks, "1960-01-01", 86400))


# R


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
        reader = _RdsReader(options.encoding or native or "utf-8", options)
        variables = reader.variables(parsed.object)
    return _labelled_frame(variables, options)


def _sequence(kind: bytes, lengths: list[float], options: Options, state: RObject) -> Any:
    """R stores 1:n as its length, start and step, however long it is."""
    lengths.append(state.value[0])
    arguments.UNPACKED_BYTES.check(8 * sum(lengths), options.where)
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
    attributes, pair = {}, item.attributes
    while pair is not None and pair.tag is not None:
        symbol = pair.tag.referenced_object or pair.tag
        attributes[symbol.value.value.decode("latin-1")], pair = pair.value
    return attributes


class _RdsReader:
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
            return Variable(name, _times_since(values, "1970-01-01", 86400))
        if "POSIXct" in classes:
            times = _times_since(values, "1970-01-01", 1)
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
            return [self.decoded(cell) for cell in item.value]
        return _floats(item.value).tolist()

    def decoded(self, cell: RObject) -> str | None:
        if cell.value is None:
            return None
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        encoding = next((name for flag, name in marks.items() if cell.info.gp & flag), None)
        try:
            return cell.value.decode(encoding or self.encoding)
        except (UnicodeDecodeError, LookupError):
            problem = f"cannot read {cell.value[:60]!r}. {ENCODING_ADVICE}"
            raise self.options.error(problem) from None


READERS = {
    "a Stata file": read_stata,
    "an SPSS file": read_spss,
    "an SPSS portable file": read_portable,
    "a SAS file": read_sas,
    "an .rds file": read_rds,
}
