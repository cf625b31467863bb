"""The coefficients of one part of the model, as ratios where they are such."""

from typing import Any

import numpy as np
import pandas as pd

from stanbdctm import describe
from stanbdctm.arrays import Array
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.estimates.coefficients import coefficients_by_prefix, exponentiated
from stanbdctm.plots import answer
from stanbdctm.posterior import summary
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.records import Fitted

MOST_ROWS = 40
MAIN = "main"


def by_part(fit: Fitted) -> dict[str, dict[str, Array]]:
    """The coefficients' draws by their label, for each part of the model that has any."""
    parts = coefficients_by_prefix(fit).items()
    return {prefix.removesuffix(": ") or MAIN: rows for prefix, rows in parts}


def numbers(fit: Fitted, part: str | None, only: Any, ratios: bool, level: float) -> pd.DataFrame:
    """A row for each coefficient of one part of the model."""
    parts = by_part(fit)
    if not parts:
        raise InputError("The model has no coefficients. plot.effect() draws its other terms.")
    wanted = None if only is None else [str(one) for one in (only if np.ndim(only) else [only])]
    if part is None:
        named = wanted[0].partition(": ")[0] if wanted else None
        part = named if named in parts else next(iter(parts))
    if not isinstance(part, str) or part not in parts:
        raise InputError(f"The parts with coefficients are {some(parts)}, not {part!r}.")
    rows = parts[part] if wanted is None else _chosen(parts[part], wanted)
    ratio = fit.design.ratio_name("" if part == MAIN else f"{part}: ") if ratios else None
    draws = by_rubins_rules(np.array(list(rows.values())), members(fit.posterior), level)
    draws = exponentiated(draws, ratio[1]) if ratio else draws
    table = pd.DataFrame(summary.describe(draws, level), list(rows))
    table.insert(0, "median", np.median(draws, axis=1))
    table.attrs = {
        "scale": ratio[0] if ratio else "coefficient",
        "reversed": bool(ratio and ratio[1] < 0),
        "level": level,
        "other parts": [name for name in parts if name != part and wanted is None],
    }
    return table


def _chosen(rows: dict[str, Array], wanted: list[str]) -> dict[str, Array]:
    """The rows with these labels. A factor's name stands for all its levels."""
    chosen: dict[str, Array] = {}
    if not wanted:
        raise InputError("only= names no coefficient.")
    for name in wanted:
        labels = [name] if name in rows else [row for row in rows if row.partition("[")[0] == name]
        if not labels:
            raise InputError(f"This part has no coefficient {name!r}.{suggest(name, rows)}")
        chosen |= {label: rows[label] for label in labels}
    return chosen


def panel(table: pd.DataFrame, wording: describe.Wording) -> answer.Panel:
    """A dot at each median."""
    about, shown = table.attrs, table[:MOST_ROWS]
    notes = [
        "above 1 means smaller outcomes" * about["reversed"],
        f"the first {MOST_ROWS} of {len(table):,}; only= picks others" * (len(table) > MOST_ROWS),
        f"see also part={some(about['other parts'])}" * bool(about["other parts"]),
    ]
    return answer.Panel(
        answer.interval_name(about["scale"], about["level"]),
        shown.assign(mean=shown["median"]),
        pd.Series(shown.index.map(wording.coefficient), name=""),
        no_change=int(about["scale"] != "coefficient"),
        forest=True,
        notes=notes,
    )
