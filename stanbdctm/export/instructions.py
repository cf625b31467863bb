"""The bundle's README, with the lines that run it."""

import textwrap
from typing import Any

from stanbdctm.engines.base import Settings
from stanbdctm.engines.cmdstan_chains import arguments
from stanbdctm.program.outline import Outline
from stanbdctm.program.render import document


def instructions(outline: Outline, settings: Settings, record: dict[str, Any]) -> str:
    """The README. It holds none of the user's text."""
    # The shell and Julia both put the chain's number in place of $chain.
    command = " ".join(arguments(settings, 1, "chain_$chain.csv"))
    command = command.replace(" id=1 ", " id=$chain ").replace("init_1.", "init_$chain.")
    lines = textwrap.wrap(f"./model {command}", 84, break_on_hyphens=False)
    return document(outline, "bundle.md", command=lines, s=record)
