"""Runs the docs' code, and keeps the output and the pictures that they show true.

A `text` block straight after a `python` block is what that block prints, warnings included.
`python -m tests.pages [PAGE ...]` runs the pages, and rewrites those blocks and their pictures.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
SHOWING = [
    "README.md",
    *(
        f"docs/{name}.md"
        for name in (
            "idea",
            "tutorial-counts",
            "tutorial-ordinal",
            "tutorial-rates",
            "tutorial-trial",
        )
    ),
]
"""The pages that show their output and draw their own pictures."""

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
_BETWEEN = "\f"
_START = """
import textwrap, warnings, stanbdctm
warnings.simplefilter("error", stanbdctm.SamplerWarning)
warnings.showwarning = lambda text, kind, *_: print(
    *(textwrap.fill(line, 96) for line in f"{kind.__name__}: {text}".splitlines()), sep="\\n"
)
"""


def run(page, folder):
    """Run a page's Python blocks as one script, and return what each printed."""
    blocks = [code for code, _ in BLOCK.findall((ROOT / page).read_text("utf-8"))]
    assert blocks, f"{page} has no Python code"
    script = Path(folder, "page.py")
    script.write_text(_START + f"\nprint(end={_BETWEEN!r})\n".join(blocks), "utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.split(_BETWEEN)


def differences(shown, printed):
    """The words and numbers that differ by more than another machine's draws would."""
    masked = [_NUMBER.sub("0", text).split() for text in (shown, printed)]
    if masked[0] != masked[1]:
        return [(shown, printed)]
    found, now, columns = [], iter(_NUMBER.findall(printed)), []
    for line in shown.splitlines():
        pairs = [(text, next(now)) for text in _NUMBER.findall(line)]
        slack, versions = 0, line.startswith("Engine")
        if re.search(r"( +-?[\d.]+){4}( +\d+){2} +\d\.\d{3}$", line):
            # A summary's row: an interval's ends err by a tenth of its sd, and ESS by far more.
            slack, pairs = float(pairs[-6][0]) / 2, pairs[:-3]
        elif columns and re.search(rf"( +-?[\d.]+| +NaN){{{len(columns)}}}$", line):
            # With 3,000 effective draws, two runs' ends differ by 0.07 sd, so this is 3.5 errors.
            slack = float(line.split()[1 - len(columns)]) / 4
        elif pairs or "lower" in line:  # The line of the index's names has neither.
            columns = line.split() if line.split()[:2] == ["mean", "sd"] else []
        if line.endswith("of warm-up"):  # Its length follows from the draws.
            pairs = pairs[:-1]
        for old, new in [] if versions or "ESS" in line else pairs:
            first, second = (float(text.replace(",", "")) for text in (old, new))
            digit = 10.0 ** -len(old.partition(".")[2])
            if abs(first - second) > max(slack, 3 * digit, 0.05 * abs(first)):
                found.append((line, new))
    return found


def refresh(page):
    """Rewrite a page's output and pictures."""
    with tempfile.TemporaryDirectory() as scratch:
        outputs = iter(run(page, scratch))

        def with_output(block):
            printed = re.sub(" +$", "", next(outputs), flags=re.MULTILINE)
            shown = f"\n```text\n{printed}```\n" if printed else ""
            return f"```python\n{block[1]}```\n{shown}"

        (ROOT / page).write_text(BLOCK.sub(with_output, (ROOT / page).read_text("utf-8")), "utf-8")
        for drawn in Path(scratch).glob("*.png"):
            with Image.open(drawn) as image:
                small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(ROOT / "docs" / "images" / drawn.name, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or SHOWING:
        refresh(name)
