"""The CmdStan engine: finds an installation, checks it, and runs programs on it."""

import os
import platform
import re
import shutil
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from stanbdctm.engines import cmdstan_chains, cmdstan_compiler
from stanbdctm.engines.base import Progress, Samples, Settings
from stanbdctm.errors import EngineError

_HOW_TO_INSTALL = (
    "Install it with `python -m cmdstanpy.install_cmdstan` or `conda install -c conda-forge "
    'cmdstan`, set CMDSTAN to its folder, or use engine="embedded", which needs nothing.'
)
_PARTS = ("stan/src/stan", "stan/lib/stan_math/make", "bin/stanc*")


class Unusable(EngineError):
    """CmdStan cannot run. `reason` says why, without the advice."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} {_HOW_TO_INSTALL}"


def located() -> Path | None:
    """Where cmdstanpy would look: CMDSTAN, or the latest release in ~/.cmdstan.

    To import cmdstanpy and ask it would take a good part of a small fit's time.
    """
    if named := os.environ.get("CMDSTAN"):
        return Path(os.path.abspath(named))
    try:
        home = Path(os.path.expanduser("~/.cmdstan"))
        return max((p for p in home.glob("cmdstan-*") if p.is_dir()), key=_age, default=None)
    except OSError:
        return None


def _age(folder: Path) -> tuple[list[int], bool, str]:
    release, _, candidate = folder.name.partition("-rc")
    return [int(number) for number in re.findall(r"\d+", release)], not candidate, candidate


@dataclass(frozen=True)
class CmdStan:
    """An installation that is recent enough."""

    folder: Path
    release: tuple[int, ...]
    name = "cmdstan"
    least_threads = 3  # stanc does not optimize the inside of reduce_sum, which doubles its cost.

    @classmethod
    def find(cls) -> "CmdStan":
        """The installation that cmdstanpy would use, checked before anything compiles."""
        if (folder := located()) is None:
            raise Unusable("CmdStan is not installed.")
        try:
            makefile = (folder / "makefile").read_text(errors="replace")
        except OSError:
            raise Unusable(f"CmdStan's folder {folder} has no makefile to read.") from None
        if not (found := re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)\.(\d+)", makefile)):
            raise Unusable(f"Cannot tell the version of CmdStan in {folder}.")
        engine = cls(folder, tuple(map(int, found.groups())))
        interface = metadata.version("cmdstanpy")
        needed = (2, 35) if interface.startswith("1.") else (2, 37)
        if engine.release < needed:
            other = ' `pip install "cmdstanpy<2"` would run it.' * (engine.release >= (2, 35))
            raise Unusable(
                f"{engine.version} is too old: with cmdstanpy {interface} it must be "
                f"{needed[0]}.{needed[1]} or later.{other}"
            )
        return engine

    @property
    def version(self) -> str:
        """The software and its version."""
        return f"CmdStan {'.'.join(map(str, self.release))}"

    def flaw(self) -> str | None:
        """What a whole installation has and this one lacks.

        It does not bar a try: make may build the part, or find it through `make/local`.
        """
        if lacking := [part.rstrip("*") for part in _PARTS if not any(self.folder.glob(part))]:
            return f"CmdStan in {self.folder} is half installed: it lacks {', '.join(lacking)}."
        make = shutil.which(os.environ.get("MAKE", "make"))
        compiler = os.environ.get("CXX") or shutil.which("g++") or shutil.which("clang++")
        if not (make and compiler) and platform.system() != "Windows":  # cmdstanpy finds RTools.
            return "CmdStan needs make and a C++ compiler on the path."
        return None

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Compile if need be, and run the chains."""
        executable = self.compile(code, settings.threads > 1, announce=progress is not None)
        variables = cmdstan_chains.environment(self.folder, settings.threads)
        samples = cmdstan_chains.run(executable, variables, data, settings.unthinned(), progress)
        return samples.thinned(settings.thin)

    def compile(self, code: str, threaded: bool, announce: bool = False) -> Path:
        """The program's executable, from the cache if it is there."""
        try:
            return cmdstan_compiler.executable(self.folder, self.version, code, threaded, announce)
        except EngineError as error:
            if flaw := self.flaw():
                raise Unusable(f"{error}\n{flaw}") from None
            raise
