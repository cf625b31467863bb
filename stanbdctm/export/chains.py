"""Finds and reads the files of a CmdStan run that was made elsewhere."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stanbdctm.arguments import as_path
from stanbdctm.engines.cmdstan_chains import Chain, read_chain
from stanbdctm.errors import InputError
from stanbdctm.export.bundle import SOMETIMES


def read_chains(paths: Any) -> list[Chain]:
    """The chains that an argument names. A folder stands for CmdStan's CSV files in it."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes | os.PathLike)
    chains: list[Chain] = []
    try:
        for path in map(as_path, paths if several else [paths]):
            files = list(filter(_is_output, path.glob("*.csv"))) if path.is_dir() else [path]
            if not files:
                raise InputError(f"{path} holds none of CmdStan's CSV files. Sample first.")
            chains += map(read_chain, sorted(files, key=_natural_order))
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    if not chains:
        raise InputError("No files were given. Name CmdStan's CSV files, or their folder.")
    return chains


def _is_output(path: Path) -> bool:
    """An empty file counts: it may be a chain that died, which must not go unnoticed."""
    if not path.is_file() or SOMETIMES.fullmatch(path.name):
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(1) in ("#", "")


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]


def check_one_run(chains: Sequence[Chain], parameters: Sequence[str]) -> None:
    """Chains must be finite and equally long. A repeated one would pass for more evidence."""
    first = chains[0]
    for number, chain in enumerate(chains):
        for name, values in ({p: chain.draws[p] for p in parameters} | chain.statistics).items():
            if not np.isfinite(values).all():
                raise InputError(f"{chain.path} is damaged: a value of {name} is not a number.")
        if len(chain) != len(first):
            raise InputError(
                f"{chain.path} has {len(chain):,} draws and {first.path} has {len(first):,}. "
                "Give the files of one run."
            )
        for other in chains[:number]:
            if np.allclose(chain.draws[parameters[0]], other.draws[parameters[0]], 1e-5, 0):
                raise InputError(
                    f"{other.path} and {chain.path} hold the same draws. Give each chain once, "
                    "and sample each with an id of its own."
                )
