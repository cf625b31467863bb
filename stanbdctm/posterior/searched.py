"""The search that chose a fit's model, as text. It is kept with the run, and so is saved."""

import textwrap

import pandas as pd

from stanbdctm.posterior.run import Run


def shown_candidates(table: pd.DataFrame) -> pd.DataFrame:
    """The scored candidates, as text."""
    scored = table[table["elpd"].notna()].rename_axis(None)
    return scored[["elpd", "elpd_diff", "se_diff"]].map(_number).join(scored["method"])


def _number(value: float) -> str:
    return format(value, ".1f" if abs(value) < 1e8 else ".1e")


def dropped_out(table: pd.DataFrame) -> list[str]:
    """Each reason for which candidates failed, with their names."""
    notes = table["note"].iloc[1:]
    groups = notes[notes != ""].groupby(notes, sort=False)
    return [f"{', '.join(names.index)}: {note}" for note, names in groups]


def search_text(run: Run, with_table: bool = False) -> str:
    """What was chosen and why, and the call that repeats it."""
    *paragraphs, call = run.search_account
    parts = [textwrap.fill(paragraph, 96) for paragraph in paragraphs]
    parts.append(f"To repeat the fit without the search:\n  {call}")
    if with_table and run.search_table is not None:
        parts.append(shown_candidates(run.search_table).to_string())
        parts += [textwrap.fill(line, 96) for line in dropped_out(run.search_table)]
    return "\n\n".join(parts)
