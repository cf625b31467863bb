"""The `stanbdctm` command."""

import re
import sys
from collections.abc import Sequence

from stanbdctm.cli import console


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Examples:
        >>> main(["code", "randhie", "--formula", "visits ~ health", "--show", "model"])
        Model:   count transformation model, learned link
        ...
        0
    """
    flags: set[str] = set()

    def work() -> None:
        # These take seconds to load, so they load where Ctrl-C is handled.
        with console.interrupts_deferred():
            from stanbdctm.cli.commands import run_command
            from stanbdctm.cli.parser import build_parser

        words = sys.argv[1:] if argv is None else argv
        options = build_parser().parse_args(words or ["--help"])
        flags.update(re.findall(r"--[a-z-]+", "".join(text() for text in options.helps)))
        run_command(options)

    return console.run(work, lambda message: console.with_flags(message, flags))
