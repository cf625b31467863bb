"""Who runs a work, by which command and on which model."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from .works import Work

PEERS = ("plain", "brms", "bambi")


@dataclass(frozen=True)
class Contender:
    name: str
    command: list[str]
    model: dict


def engines() -> list[str]:
    return ["embedded", "cmdstan"] if os.environ.get("CMDSTAN") else ["embedded"]


def linear_name(engine: str) -> str:
    return f"{engine}, linear"


def lineup(work: Work, peers: list[str], bambi_python: str) -> list[Contender]:
    product = _module(sys.executable, "product")
    commands = {
        "plain": _module(sys.executable, "plain"),
        "brms": ["Rscript", str(Path(__file__).parent / "contenders" / "brms.R")],
        "bambi": _module(bambi_python, "bambi_nutpie"),
    }
    contenders = []
    for engine in engines():
        contenders.append(Contender(engine, product, {**work.product, "engine": engine}))
        if work.linear:
            model = {**work.linear, "engine": engine}
            contenders.append(Contender(linear_name(engine), product, model))
    return contenders + [
        Contender(name, commands[name], model)
        for name, model in work.peers.items()
        if name in peers
    ]


def _module(python, name):
    return [python, "-m", f"peers.contenders.{name}"]
