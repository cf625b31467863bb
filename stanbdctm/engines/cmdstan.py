"""The CmdStan engine: finds an installation and compiles through cmdstanpy, with a cache."""

import hashlib
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from stanbdctm.engines import cmdstan_chains
from stanbdctm.engines.base import Progress, Samples, Settings
from stanbdctm.errors import EngineError

_HOW_TO_INSTALL = (
    "Install it with `python -m cmdstanpy.install_cmdstan` or `conda install -c conda-forge "
    'cmdstan`, set CMDSTAN to its folder, or use engine="embedded", which needs nothing.'
)


@dataclass(frozen=True)
class CmdStan:
    """A usable installation."""

    folder: Path
    release: tuple[int, ...]
    name = "cmdstan"
    least_threads = 3  # stanc does not optimize the inside of reduce_sum, which doubles its cost.

    @classmethod
    def find(cls) -> "CmdStan":
        """The installation that cmdstanpy would use, checked before anything compiles."""
        # Importing cmdstanpy costs time that a machine with no CmdStan need not spend.
        if "CMDSTAN" not in os.environ and not (Path.home() / ".cmdstan").is_dir():
            raise EngineError(f"CmdStan is not installed. {_HOW_TO_INSTALL}")
        import cmdstanpy

        try:
            folder = Path(cmdstanpy.cmdstan_path())
            found = re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)\.(\d+)", _read(folder / "makefile"))
        except (ValueError, OSError) as error:
            raise EngineError(f"CmdStan is not usable: {error} {_HOW_TO_INSTALL}") from None
        if found is None:
            raise EngineError(f"Cannot tell the version of CmdStan in {folder}. {_HOW_TO_INSTALL}")
        engine = cls(folder, tuple(map(int, found.groups())))
        interface = metadata.version("cmdstanpy")
        needed = (2, 35) if interface.startswith("1.") else (2, 37)
        if engine.release < needed:
            other = ' Or run `pip install "cmdstanpy<2"`.' if engine.release >= (2, 35) else ""
            raise EngineError(
                f"{engine.version} is too old: with cmdstanpy {interface} it must be "
                f"{needed[0]}.{needed[1]} or later. {_HOW_TO_INSTALL}{other}"
            )
        if not shutil.which(os.environ.get("MAKE", "make")) and not shutil.which("mingw32-make"):
            raise EngineError(f"CmdStan needs make and a C++ compiler. {_HOW_TO_INSTALL}")
        return engine

    @property
    def version(self) -> str:
        """The software and its version."""
        return f"CmdStan {'.'.join(map(str, self.release))}"

    def sample(
        self, code: str, data: dict[str, Any], settings: Settings, progress: Progress | None
    ) -> Samples:
        """Compile if need be, and run the chains."""
        executable = self.compile(code, settings.threads > 1, announce=progress is not None)
        samples = cmdstan_chains.run(executable, data, settings.unthinned(), progress)
        return samples.thinned(settings.thin)

    def compile(self, code: str, threaded: bool, announce: bool = False) -> Path:
        """The program's executable. It enters the cache whole or not at all."""
        import cmdstanpy
        from filelock import FileLock
        from tqdm import tqdm

        local_file = self.folder / "make" / "local"
        local = _read(local_file) if local_file.exists() else ""
        options: dict[str, Any] = {"STAN_THREADS": True} if threaded else {}
        # Comments stay out of the key, since they carry the user's own labels.
        key = (re.sub("//.*", "", code), options, self, local)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        cache = cache_folder()
        executable = cache / f"model-{digest}{'.exe' if os.name == 'nt' else ''}"
        if executable.exists():
            return executable
        try:
            cache.mkdir(parents=True, exist_ok=True)
            # One lock for all programs: two builds at once would race on CmdStan's own objects.
            with FileLock(cache / "compile.lock"), tempfile.TemporaryDirectory(dir=cache) as work:
                if not executable.exists():
                    if announce:
                        tqdm.write(f"\nCompiling with {self.version}, once.", file=sys.stderr)
                    source = Path(work) / "model.stan"
                    source.write_text(code, encoding="ascii")
                    with quiet_cmdstanpy():
                        built = cmdstanpy.compile_stan_file(
                            source, stanc_options={"O1": True}, cpp_options=options
                        )
                    os.replace(built, executable)
        except (ValueError, RuntimeError, OSError) as error:
            raise EngineError(f"CmdStan could not compile the model: {_gist(error)}") from None
        return executable


def cache_folder() -> Path:
    """Where compiled programs are kept: STANBDCTM_CACHE, or the user's cache folder."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("STANBDCTM_CACHE") or user_cache_path("stanbdctm")).absolute()


@contextmanager
def quiet_cmdstanpy() -> Iterator[None]:
    """Silence cmdstanpy's log. Its errors reach the user as exceptions."""
    logger = logging.getLogger("cmdstanpy")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _gist(error: Exception) -> str:
    """The lines that name an error. A C++ compiler buries them in pages of templates."""
    lines = [line[:300] for line in str(error).splitlines() if line.strip()]
    named = [line for line in lines if re.search(r"\berror\b|\*\*\*", line, re.IGNORECASE)]
    return "\n".join(named[:8] if named and len(lines) > 20 else lines[-20:])


def _read(path: Path) -> str:
    return path.read_text(errors="replace")
