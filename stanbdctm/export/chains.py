"""Reads the CSV files of a CmdStan run that was made elsewhere."""

import io
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.arguments import as_path
from stanbdctm.arrays import Array
from stanbdctm.engines.base import STATISTICS
from stanbdctm.errors import InputError, some
from stanbdctm.export.bundle import SOMETIMES
from stanbdctm.priors.parameters import Parameter

_SETTING = re.compile(r"#\s*(\w+) ?= ?(\S*)")
_RESULT = re.compile(r"(threshold|\w*beta|\w+_beta_sd)\.\d+|log_rate|zero_log_odds")
_START = re.compile(rb"(\xef\xbb\xbf)?#")


@dataclass(frozen=True)
class Chain:
    """One file's draws after warm-up, and the settings in its comments."""

    path: Path
    settings: dict[str, str]
    draws: dict[str, Array]
    statistics: dict[str, Array]
    results: dict[str, Array]

    def __len__(self) -> int:
        return len(self.statistics["lp"])


def chain_files(paths: Any) -> list[Path]:
    """The files that an argument names. A folder stands for CmdStan's CSV files in it."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes | os.PathLike)
    found = []
    for path in map(as_path, paths if several else [paths]):
        if not path.is_dir():
            found.append(path)
        elif inside := sorted(filter(_is_output, path.glob("*.csv")), key=_natural_order):
            found += inside
        else:
            raise InputError(f"{path} holds none of CmdStan's CSV files. Sample first.")
    if not found:
        raise InputError("No files were given. Name CmdStan's CSV files, or their folder.")
    return found


def _is_output(path: Path) -> bool:
    """An empty file counts: it may be a chain that died, which must not go unnoticed."""
    if not path.is_file() or SOMETIMES.fullmatch(path.name):
        return False
    with _opened(path) as file:
        start = file.read(4)
    return not start or bool(_START.match(start))


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]


def _opened(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_chain(path: Path, parameters: list[Parameter]) -> Chain:
    """Read the sampler's statistics, the parameters, and the summary's generated quantities."""
    settings, header, lines = _scan(path)
    if settings.get("method") != "sample" or settings.get("engine") != "nuts":
        raise InputError(f"{path} does not hold the draws of CmdStan's `sample` method with NUTS.")
    columns = {parameter.name: _column_names(parameter) for parameter in parameters}
    wanted = [f"{name}__" for name in STATISTICS] + [c for own in columns.values() for c in own]
    own = [name for name in header if name.partition(".")[0] in columns]
    if different := sorted(set(wanted) - set(header)) or sorted(set(own) - set(wanted)):
        raise InputError(
            f"{path} is from another program or other data: its columns differ from this "
            f"model's at {some(different, 3)}."
        )
    try:
        thin, kept = int(settings["thin"]), int(settings["num_samples"])
        saved = int(settings["num_warmup"]) * (settings["save_warmup"] in ("1", "true"))
        skipped, expected = -(-saved // thin), -(-kept // thin)
    except (KeyError, ValueError, ZeroDivisionError):
        raise InputError(f"{path} is damaged: its comments do not give the settings.") from None
    if lines != skipped + expected:
        raise InputError(
            f"{path} is {'cut short' if lines < skipped + expected else 'damaged'}: it has "
            f"{lines:,} whole draws, and its settings promise {skipped + expected:,}. "
            "Run that chain again, or leave the file out."
        )
    if not expected:
        raise InputError(f"{path} has no draws after warm-up.")
    results = [name for name in header if _RESULT.fullmatch(name)]
    try:
        table = pd.read_csv(
            path, comment="#", usecols=wanted + results, dtype=float, encoding_errors="replace"
        ).iloc[skipped:]
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    if bad := list(table[wanted].columns[~np.isfinite(table[wanted]).all()]):
        raise InputError(f"{path} is damaged: {some(bad, 3)} has a value that is not a number.")
    draws = {p.name: table[columns[p.name]].to_numpy().reshape(-1, *p.shape) for p in parameters}
    statistics = {name: table[f"{name}__"].to_numpy() for name in STATISTICS}
    return Chain(path, settings, draws, statistics, {n: table[n].to_numpy() for n in results})


def _column_names(parameter: Parameter) -> list[str]:
    places = np.ndindex(parameter.shape)
    return [".".join([parameter.name, *(str(i + 1) for i in place)]) for place in places]


def _scan(path: Path) -> tuple[dict[str, str], list[str], int]:
    """The settings, the column names, and how many lines of draws are whole."""
    settings: dict[str, str] = {}
    header: list[str] = []
    lines = 0
    with _opened(path) as file:
        for number, line in enumerate(file, 1):
            if _START.match(line) or not line.strip():
                if not header and (found := _SETTING.search(line.decode(errors="replace"))):
                    settings.setdefault(found[1], found[2])
            elif not settings:
                raise InputError(f"{path} is not CmdStan's output, which starts with # comments.")
            elif not line.endswith(b"\n"):
                break
            elif not header:
                header = line.decode(errors="replace").strip().split(",")
            elif line.count(b",") == len(header) - 1:
                lines += 1
            else:
                raise InputError(f"{path} is cut short or damaged at line {number}.")
    if not header:
        raise InputError(f"{path} is cut short: it has no draws. Run that chain again.")
    return settings, header, lines
