"""Read Stata's .dta, SPSS's .sav, .zsav and .por, and SAS's .sas7bdat and .xpt."""

import io
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from stanbdctm import limits
from stanbdctm.files.labelled import Variable, dates, to_frame
from stanbdctm.files.options import Options

_ADVICE = "If its text is in another code page, give encoding=, such as 'cp1252' or 'latin1'."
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
    with options.reading("Stata file", _ADVICE):
        stored = _variables(pyreadstat.read_dta, data, options)
        variables = [_stata_dates(variable, form) for variable, form in stored]
    return to_frame(variables, options)


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    _try_apart("read_sav", "SPSS file", data, options)
    with options.reading("SPSS file", _ADVICE):
        # The declared codes are asked for, because their labels must go with them.
        stored = _variables(pyreadstat.read_sav, data, options, user_missing=True)
        variables = [_spss_dates(variable, form) for variable, form in stored]
    return to_frame(variables, options)


def read_portable(data: bytes, options: Options) -> pd.DataFrame:
    _try_apart("read_por", "SPSS portable file", data, options)
    with options.reading("SPSS portable file"):
        stored = _variables(pyreadstat.read_por, data, replace(options, encoding=None))
        variables = [_spss_dates(variable, form) for variable, form in stored]
    return to_frame(variables, options)


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    transport = data.startswith(b"HEADER")
    # pyreadstat would take a cut file for a shorter one, and a second table for more rows.
    if transport and len(data) % 80:
        raise options.error("this is not a readable SAS file: its end is missing.")
    if transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", data)) > 1:
        raise options.error("it holds several tables. In SAS, export each to a file of its own.")
    reader = "read_xport" if transport else "read_sas7bdat"
    _try_apart(reader, "SAS file", data, options)
    with options.reading("SAS file", _ADVICE):
        stored = _variables(getattr(pyreadstat, reader), data, options)
        variables = [_sas_dates(variable, form) for variable, form in stored]
    return to_frame(variables, options)


def _try_apart(reader: str, kind: str, data: bytes, options: Options) -> None:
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
    limits.UNPACKED_BYTES.check(row_bytes * (about.number_rows or 0), options.where)
    frame, about = read(
        io.BytesIO(data),
        # pyreadstat knows only some of the formats that mark a date.
        disable_datetime_conversion=True,
        # An SPSS file need not state its number of rows.
        row_limit=min(limits.UNPACKED_BYTES.most // row_bytes + 1, 2**31 - 1),
        **extra,
    )
    limits.UNPACKED_BYTES.check(row_bytes * len(frame), options.where)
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
    return Variable(variable.name, dates(variable.values, "1582-10-14", 1))


def _sas_dates(variable: Variable, form: str) -> Variable:
    """SAS counts seconds or days from 1960."""
    if not (_SAS_TIME.fullmatch(form) or _SAS_DATE.fullmatch(form)):
        return variable
    seconds = 1 if _SAS_TIME.fullmatch(form) else 86400
    return Variable(variable.name, dates(variable.values, "1960-01-01", seconds))


def _stata_dates(variable: Variable, form: str) -> Variable:
    """Stata counts milliseconds, days, weeks, months, quarters or half-years from 1960."""
    marked = re.match(r"%-?(?:t([cCdwmqh])|d)", form)
    if not marked:
        return variable
    unit, counts = marked[1] or "d", variable.values
    if unit in "cCd":
        return Variable(variable.name, dates(counts, "1960-01-01", 86400 if unit == "d" else 1e-3))
    # Every year has 52 weeks, of which the first starts on 1 January.
    months, weeks = (counts // 52 * 12, counts % 52) if unit == "w" else (counts * _MONTHS[unit], 0)
    start = np.datetime64("1960-01") + months.to_numpy().astype("timedelta64[M]")
    days = pd.Series((start - np.datetime64("1960-01-01")) / np.timedelta64(1, "D"))
    return Variable(variable.name, dates(days + 7 * weeks, "1960-01-01", 86400))
