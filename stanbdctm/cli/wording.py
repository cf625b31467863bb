"""Rewrites the library's messages for the command: `family="ordinal"` as `--family ordinal`."""

import ast
import re
import shlex
from collections.abc import Collection

_IRREGULAR = {
    "progress": "--no-progress",
    "summary": "--no-summary",
    "overwrite": "--force",
    "text_columns": "--text-column",
    "code_columns": "--code-column",
}
# A formula's call and a user's quoted text are matched first, so that they stay as they are.
_ARGUMENT = re.compile(
    r"""\w\((?:[^()]|\([^()]*\))*\) | (?<!\w)'[^']*'(?!\w)
    | (?:read_table's\ )? \b(?P<name>[a-z_]+)=
      (?P<value> "(?:[^"\\]|\\.)*" | '[^']*' | \[[^]]*\] | \{[^}]*\} | -?\d+(?:\.\d+)?
      | True | False | (?![\w(]) )""",
    re.VERBOSE,
)


def flag(name: str) -> str:
    """The flag for an argument of the library."""
    return _IRREGULAR.get(name, "--" + name.replace("_", "-"))


def with_flags(message: str, flags: Collection[str]) -> str:
    """The message, with each argument that has one of these flags as a shell would take it."""

    def reword(match: re.Match[str]) -> str:
        if not match["name"] or (word := flag(match["name"])) not in flags:
            return match[0]
        try:
            value = ast.literal_eval(match["value"])
        except (SyntaxError, ValueError):
            return word
        if value is False and (negated := f"--no-{word[2:]}") in flags:
            return negated
        if isinstance(value, bool) or value == [...]:
            return match[0] if value is False and not word.startswith("--no-") else word
        if isinstance(value, dict):
            cells = (",".join(map(str, v)) if isinstance(v, list) else v for v in value.values())
            value = list(map("{}={}".format, value, cells))
            word = "--prior" if word == "--priors" else word
        return shlex.join([word, *map(str, value if isinstance(value, list) else [value])])

    return _ARGUMENT.sub(reword, message)
