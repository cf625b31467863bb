"""From flags to the library's tables, models and arguments.

The words of flags such as `--set arm=a,b` and `--at 2` become values of the types that the model
saw. Imputed tables come as several files, or as one with a column that numbers them.
"""

import csv
import inspect
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from stanbdctm.arguments import seed_of
from stanbdctm.cli.console import flag
from stanbdctm.data import table
from stanbdctm.data.options import Options
from stanbdctm.data.reading import read_file, read_map, read_table
from stanbdctm.datasets import DATASETS, load_dataset
from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.errors import InputError, SamplerWarning, suggest
from stanbdctm.fit import Fit
from stanbdctm.formula import parse
from stanbdctm.imputed import NUMBERING
from stanbdctm.model import Model, pool
from stanbdctm.records import Prepared, record_of

_LISTS = ("text_columns", "code_columns")


def given(options: Namespace, function: Callable[..., Any]) -> dict[str, Any]:
    """The flags that were given and that `function` has an argument for."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in vars(options).items() if name in names}


def read_model(options: Namespace) -> Model:
    """The model that the flags describe."""
    return Model(**model_arguments(options))


def model_arguments(options: Namespace) -> dict[str, Any]:
    """The table, and those arguments of `Model` that the flags state."""
    arguments, text_columns = given(options, Model), []
    if "select" in arguments:
        arguments["select"] = options.select or True
    if "prior" in options:
        arguments["priors"] = _priors(options.prior, arguments.get("priors", "default"))
    if "levels" in arguments:
        arguments["levels"] = levels = _levels(options.levels)
        if isinstance(levels[0], str):
            text_columns = parse.parse_outcome(options.formula).columns()[:1]
    if "scores" in arguments:
        arguments["scores"] = _scores(options.scores)
    # The formulas are read first, so that columns which they do not use raise and warn nothing.
    spec = Specification(**given(options, Specification))
    columns = spec.columns()
    if "missing_values" in arguments:
        arguments["missing_values"] = _missing_values(options.missing_values, columns)
    data = _read(options.table, options, columns, text_columns, identifiers=spec.identifiers())
    if "neighbours" in arguments:
        encoding = getattr(options, "encoding", None)
        arguments["neighbours"] = {
            column: read_map(path, encoding, data.get(column, ()))
            for column, path in options.neighbours.items()
        }
    return arguments | {"data": data}


def read_new_rows(path: str, options: Namespace, model: Model) -> pd.DataFrame:
    """Rows to predict, read as the training rows were.

    Labels stay text even if this file has only the likes of 007 among them, and numbers stay
    numbers even if most of this file's have value labels.
    """
    columns = record_of(model).design.spec.covariate_columns()
    training = {name: record_of(model).frame[name].array for name in columns}
    text_columns = [name for name, values in training.items() if _holds_words(values)]
    numeric = [name for name, values in training.items() if values.dtype.kind in "iuf"]
    # The flags may also be those of the training table, which has further columns.
    others = set(record_of(model).frame) - set(columns)
    listed = {name: set(vars(options)[name]) - others for name in _LISTS if name in options}
    return _read(path, Namespace(**vars(options) | listed), columns, text_columns, numeric)


def _holds_words(values: Any) -> bool:
    if isinstance(values, pd.Categorical):
        return any(isinstance(level, str) for level in values.categories)
    return table.is_text(values) and not table.looks_numeric(values.to_numpy())


def _read(
    path: str,
    options: Namespace,
    columns: list[str],
    text: list[str],
    codes: Sequence[str] = (),
    identifiers: Sequence[str] = (),
) -> pd.DataFrame:
    """A built-in table or a file. The model adds `text` and `codes` to what the flags list."""
    if path in DATASETS and not os.path.isfile(path):
        if reading := given(options, read_table):
            raise InputError(f"{flag(next(iter(reading)))} is for files, and {path} is built in.")
        return load_dataset(path)
    stated = Options.of(path, columns=columns, **given(options, read_table))
    text_columns = stated.text_columns | set(text)
    code_columns = stated.code_columns | (set(codes) - text_columns)
    needed = replace(stated, text_columns=text_columns, code_columns=code_columns)
    return read_file(path, replace(needed, identifiers=frozenset(identifiers)), stated)


def _levels(words: list[str]) -> Sequence[table.Label]:
    """One word is a list with commas. Plain numbers become numbers, which a mean then uses."""
    if len(words) == 1:
        words = _cells(words[0])
    if len(words) < 2 or not all(words):
        raise InputError("--levels takes two or more categories, as in --levels low mid high.")
    numbers = list(map(_plain_label, words))
    return words if any(isinstance(number, str) for number in numbers) else numbers


def _scores(words: list[str]) -> list[float]:
    try:
        return [float(cell) for word in words for cell in _cells(word)]
    except ValueError:
        raise InputError(
            "--scores takes a number for each category, as in --scores 0 1 3."
        ) from None


def _cells(text: str) -> list[str]:
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _plain_label(word: str) -> table.Label:
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?", word):
        return float(word) if "." in word else int(word)
    return word


def _missing_values(words: list[str], columns: list[str]) -> Any:
    """`y=98,99` is for one column, `98,99` or `98 99` for all, and `y=` says that y has none."""
    shared: list[table.Label] = []
    by_column: dict[str, list[table.Label]] = {}
    for word in words:
        named = [name for name in columns if word.startswith(f"{name}=")]
        name = max(named, key=len) if named else word.partition("=")[0] if "=" in word else ""
        codes = _cells(word.removeprefix(f"{name}="))
        if not (codes or name) or not all(codes):
            raise InputError(f"--missing-values takes codes, as in 99 or y=98,99, not {word!r}.")
        (by_column.setdefault(name.strip(), []) if name else shared).extend(
            map(_plain_label, codes)
        )
    if not by_column:
        return shared
    stated = {name: codes + shared if codes else [] for name, codes in by_column.items()}
    return dict.fromkeys(columns if shared else (), shared) | stated


def _priors(entries: list[str], base: str) -> dict[str, str]:
    priors = {}
    for entry in entries:
        # A label may hold an equals sign, as s(x, by=g) does, and a prior never does.
        label, _, prior = (piece.strip() for piece in entry.rpartition("="))
        if not label or not prior:
            raise InputError(f"--prior takes LABEL=PRIOR, as in 'x=normal(0, 1)', not {entry!r}.")
        if label in priors:
            raise InputError(f"--prior names {label!r} twice. Keep one.")
        priors[label] = prior
    return {"default": base} | priors


def read_settings(words: list[str], flag: str, model: Prepared) -> dict[str, list[Any]]:
    """Each column's values, from words such as `arm=a,b`."""
    columns, settings = model.design.spec.covariate_columns(), {}
    for word in words:
        named = [name for name in columns if word.startswith(f"{name}=")]
        name = max(named, key=len) if named else word.partition("=")[0].strip()
        if not (text := word[len(name) :].partition("=")[2]):
            raise InputError(f"{flag} takes COLUMN=VALUE, as in {flag} age=50, not {word!r}.")
        if name not in columns:
            raise InputError(f"The model does not use {name!r}.{suggest(name, columns)}")
        if name in settings:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
        settings[name] = _values(text, model.frame[name])
    return settings


def read_setting(
    words: list[str], flag: str, model: Prepared, new: pd.DataFrame | None
) -> dict[str, Any]:
    """One value for each column. For a column of numbers, `x=x` keeps each row's own."""
    settings, rows = read_settings(words, flag, model), model.frame if new is None else new
    for name, values in settings.items():
        if len(values) > 1:
            raise InputError(
                f"{flag} takes one value for {name}, with a point as its decimal mark. "
                "For several, use stanbdctm average."
            )
        if values == [name] and name in rows and pd.api.types.is_numeric_dtype(rows[name]):
            settings[name] = [rows[name]]
    return {name: values[0] for name, values in settings.items()}


def read_times(words: list[str], model: Prepared) -> dict[str, Any]:
    """Each column's values, from words such as `week=1,2,4`, or `day=1:28` with both ends."""
    times: dict[str, Any] = {}
    for name, _, text in (word.partition("=") for word in words):
        if ends := re.fullmatch(r"(-?\d{1,5}):(-?\d{1,5})", text):
            times[name] = range(int(ends[1]), int(ends[2]) + 1)
        else:
            times[name] = _values(text, model.frame.get(name, pd.Series(dtype=float)))
    return times


def read_at(words: list[str], of: str, design: Design) -> Any:
    """One outcome or level, or a list. A category's label wins over the number that it spells."""
    levels = () if of == "quantile" else design.response.levels or ()
    labels = {table.text(level): level for level in levels}
    cells = [cell for word in words for cell in ([word] if word in labels else _cells(word))]
    values = [labels.get(cell, _number(cell)) for cell in cells]
    return values[0] if len(values) == 1 else values


def _values(text: str, column: pd.Series) -> list[Any]:
    """A label that the column has is taken whole, even with a comma or a leading zero."""
    labels: dict[str, table.Label] = {}
    if column.dtype == bool:
        truths = {"True": True, "False": False, "1": True, "0": False}
        labels = {spell(w): v for w, v in truths.items() for spell in (str, str.lower, str.upper)}
    elif table.is_text(column.array):
        labels = {table.text(level): level for level in table.levels_of(column.values)}
    words = any(isinstance(label, str) for label in labels.values())
    cells = [text] if text in labels else _cells(text)
    return [labels.get(cell, cell if words else _number(cell)) for cell in cells]


def _number(word: str) -> Any:
    for kind in (int, float):
        try:
            return word if "_" in word else kind(word)
        except ValueError:
            continue
    return word


def imputed_fit(options: Namespace, sampler: dict[str, Any]) -> Fit:
    """Every table is checked before any is sampled. Their seeds count up from the user's."""
    paths = [options.table, *options.more]
    each = [model_arguments(Namespace(**vars(options) | {"table": path})) for path in paths]
    if "imputations" in options:
        each = [
            arguments | {"data": rows.drop(columns=list(NUMBERING), errors="ignore")}
            for arguments in each
            for rows in _completed_tables(arguments["data"], options.imputations)
        ]
    if len(each) < 2:
        raise InputError(f"--imputations {options.imputations} numbers only one table.")
    models, seed = [Model(**arguments) for arguments in each], seed_of(sampler.get("seed"))
    others = {name: value for name, value in sampler.items() if name != "seed"}
    with warnings.catch_warnings():
        # The pooled fit says these once, for all tables.
        warnings.simplefilter("ignore", SamplerWarning)
        warnings.filterwarnings("ignore", "The model misses")
        fits = [model.fit((seed + k) % 2**32, **others) for k, model in enumerate(models)]
    return pool(fits)


def _completed_tables(data: pd.DataFrame, name: str) -> list[pd.DataFrame]:
    """The completed tables. mice, Stata and SPSS write the incomplete one as number 0."""
    column = table.select_columns(data, [name])[name]
    if (blank := table.is_missing(column)).any():
        raise InputError(f"--imputations {name} is missing in {table.rows(data.index, blank)}.")
    # SPSS labels the number 0.
    words = column.astype(str).replace("Original data", "0")
    numbers = pd.to_numeric(words, errors="coerce").astype(object).fillna(words)
    tables = dict(list(data.groupby(numbers)))
    original = tables.get(0)
    if original is not None and (name in NUMBERING or _incomplete(original, data)):
        del tables[0]
        if "_mi_id" in data:  # Stata's mlong style repeats only the rows that lacked a value.
            both = (pd.concat([original, rows]) for rows in tables.values())
            whole = (rows.drop_duplicates("_mi_id", keep="last") for rows in both)
            return [rows.sort_values("_mi_id") for rows in whole]
    if len(sizes := sorted(set(numbers.value_counts()))) > 1:
        raise InputError(
            f"The tables that {name} numbers have {sizes[0]:,} to {sizes[-1]:,} rows, and each "
            "must have them all. From Stata, keep the column _mi_id, or use mi convert flong."
        )
    return list(tables.values())


def _incomplete(rows: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Whether these rows lack values that all the others have. Python users also count from 0."""
    return bool((rows.isna().any() & data.drop(rows.index).notna().all()).any())
