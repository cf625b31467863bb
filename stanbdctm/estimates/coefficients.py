"""Each predictor's coefficients, and as ratios those that are the logs of ratios."""

import json
import re

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.data import table
from stanbdctm.design.design import Design, reported
from stanbdctm.errors import InputError
from stanbdctm.estimates.population import seen_levels
from stanbdctm.posterior import predictive
from stanbdctm.posterior.pooled import by_rubins_rules, members
from stanbdctm.records import Fitted
from stanbdctm.terms.context import Factor


def coefficients_by_prefix(fit: Fitted) -> dict[str, dict[str, Array]]:
    """The coefficients' draws by their label, for each predictor that has any."""
    by_prefix: dict[str, dict[str, Array]] = {}
    for row in reported(fit.design, fit.members[0].posterior.thinned(1).draws):
        if row.coefficient and row.label in fit.reported:
            prefix = max(filter(row.label.startswith, fit.design.terms_by_prefix), key=len)
            by_prefix.setdefault(prefix, {})[row.label] = fit.reported[row.label]
    return by_prefix


def exponentiated(draws: Array, sign: int) -> Array:
    """exp(sign * draws), within bounds, since a separated level's draws can overflow a variance."""
    return np.asarray(np.exp(np.clip(sign * draws, -300, 300)))


def ratios(fit: Fitted, level: float = 0.95) -> pd.DataFrame:
    """A row for each coefficient that is a log ratio."""
    design, kinds, draws = fit.design, dict[str, str](), []
    for prefix, rows in coefficients_by_prefix(fit).items():
        if ratio := design.ratio_name(prefix):
            kinds |= {label: ratio[0] + _where_it_holds(design, label) for label in rows}
            draws += [exponentiated(values, ratio[1]) for values in rows.values()]
    if not kinds:
        raise InputError(
            f"No coefficient of this model ({design.facts()['Model']}) is the log of an odds, "
            f"hazard or rate ratio. {ratio_advice(fit)}".strip()
        )
    spread = by_rubins_rules(np.array(draws), members(fit.posterior), level, log=True)
    described = predictive.tabulated(spread, pd.Index(list(kinds)), level, no_change=1)
    described = described.rename(columns={"median": "ratio", "p_greater": "p_above_one"})
    described = described.assign(kind=list(kinds.values()))
    described.attrs = {"level": level}
    return described[["kind", "ratio", "lower", "upper", "p_above_one"]]


def _where_it_holds(design: Design, label: str) -> str:
    """For counts, the coefficient of a term in `cs()` is its effect at one threshold alone."""
    varies = re.sub(r"\[.*?\]", "", label) in {term.plain_label for term in design.shape}
    if not varies or design.outcomes.ordinal or design.transformation is None:
        return ""
    return f" at {design.response.cut_label(design.transformation.anchor)}"


def ratio_advice(fit: Fitted) -> str:
    """The call that gives a ratio under any link, for the first factor or else the first number."""
    design, columns = fit.design, fit.design.estimated_columns
    if not columns:
        return ""
    of, name = "mean_ratio", "a ratio of means"
    if design.outcomes.ordinal:
        of, name = "marginal_odds_ratio", "an odds ratio at each threshold"
    factors = [c for term in design.terms for c in term.covariates if isinstance(c, Factor)]
    labelled = {column for factor in factors for column in factor.expression.columns}
    column = min(columns, key=lambda column: column not in labelled)
    seen = seen_levels(fit.model, column)
    places = [0, -1] if column in labelled else [len(seen) // 4, 3 * len(seen) // 4]
    if column not in labelled and seen.dtype.kind == "f" and len(seen) > 4:
        seen = seen.round(2 - int(np.log10(np.ptp(seen.iloc[places]))))
    values = [table.label(value) for value in seen.iloc[places]]
    sides = (f"{{{_as_typed(column)}: {_as_typed(value)}}}" for value in values)
    return f'For {name}, use a call such as fit.contrast({", ".join(sides)}, "{of}").'


def _as_typed(value: table.Label) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
