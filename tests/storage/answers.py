"""Answers beyond the summary that the fits of format 2 gave, which they must go on giving.

With that release on the path, `python tests/storage/answers.py` wrote saved/answers_2.json.
"""

import json
from pathlib import Path

import stanbdctm

SAVED = Path(__file__).with_name("saved")
RECORDED = SAVED / "answers_2.json"


def answers(fit):
    """Draws of averages, and of the upper tail at ten times any exposure."""
    rows = fit.model.data
    rows = (rows[rows["n"] > 0] if "n" in rows else rows)[:4]
    if "exposure" in rows:
        rows = rows.assign(exposure=10 * rows["exposure"])
    tables = [fit.average(summary=False), fit.predict(rows).estimate("sd", summary=False)]
    return [table.to_numpy()[:5].ravel().tolist() for table in tables]


if __name__ == "__main__":
    files = sorted((SAVED / "version_2").glob("*.bdctm"))
    RECORDED.write_text(json.dumps({f.stem: answers(stanbdctm.load(f)) for f in files}) + "\n")
