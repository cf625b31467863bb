"""Finds arguments that a formula states twice, of which only the last would be read."""

import re
from collections.abc import Iterator

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_BRACKET_OR_KEYWORD = re.compile(r"[()]|(\w+)\s*=(?!=)")


def repeated_arguments(formula: str) -> Iterator[str]:
    """A message for each argument that one call has twice."""
    open_calls: list[set[str]] = [set()]
    for match in _BRACKET_OR_KEYWORD.finditer(_QUOTED.sub('""', formula)):
        if match[0] == "(":
            open_calls.append(set())
        elif match[0] == ")":
            open_calls.pop()
        elif match[1] in open_calls[-1]:
            yield f"A call in {formula!r} has {match[1]}= twice. Keep one."
        else:
            open_calls[-1].add(match[1])
