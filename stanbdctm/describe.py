"""Models and fits as text for people, and the `Wording` of columns and levels in figures."""

import re
import textwrap
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from stanbdctm.checks.residuals import brief
from stanbdctm.data import table
from stanbdctm.design.design import Design
from stanbdctm.design.rows import frequencies
from stanbdctm.errors import InputError
from stanbdctm.estimates.coefficients import ratio_advice
from stanbdctm.families.response import Outcomes
from stanbdctm.posterior.health import search_text
from stanbdctm.records import Fitted, Prepared
from stanbdctm.terms.context import Factor

_LONGEST_WHOLE, _SHORTENED = 36, 24
"""A summary of more rows than the first is printed in no more than the second."""

_STYLES = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "missing_share": ".2f"}

READING = "lower and upper bound a 95% interval. A positive effect means larger outcomes."


def model_facts(model: Prepared) -> dict[str, str]:
    """What the model is, line by line."""
    design, frame, dropped = model.design, model.frame, model.dropped
    spec = design.spec
    rows = f"{len(frame):,} rows"
    if spec.weights is not None:
        rows += f", standing for {frequencies(spec, frame).sum():,} units by {spec.weights}"
    stated = design.facts()
    aliased = ", ".join(name for aliased in design.aliased for name in aliased.names)
    facts = {
        "Model": stated.pop("Model"),
        "Formula": spec.formula,
        **stated,
        "Levels": _levels(design.outcomes),
        "Left out": aliased and f"{aliased}, which the rows cannot tell from other terms",
        "Data": rows + (f"; {dropped:,} dropped for missing values" if dropped else ""),
    }
    return {name: text for name, text in facts.items() if text}


def _levels(outcomes: Outcomes) -> str | None:
    if not outcomes.ordinal:
        return None
    names = list(map(table.text, outcomes.labels(range(int(outcomes.highest) + 1))))
    listed = " < ".join(names)
    if len(names) > 12:
        listed = f"{' < '.join([*names[:3], '...', *names[-2:]])} ({len(names):,} in all)"
    return f"{listed}; {outcomes.scoring}" if outcomes.scoring else listed


def run_facts(fit: Fitted) -> dict[str, str]:
    """How the draws were made, and of how many tables, line by line."""
    run, tables, facts = fit.members[0].run, len(fit.members), {}
    if tables > 1:
        facts["Pooled"] = f"{tables} imputed tables; the lines below are of the first"
    if run.method == "laplace":
        draws = (
            f"{run.chains * run.draws:,} from a Laplace approximation, so results are "
            f"approximate (Pareto k {run.pareto_k:.2f})"
        )
    else:
        chains = "1 chain" if run.chains == 1 else f"{run.chains} chains"
        draws = f"{chains} of {run.draws:,}, after {run.warmup:,} of warm-up"
        if run.method == "metropolis":
            draws += f", by Metropolis (Pareto k {run.pareto_k:.2f})"
    facts["Draws"] = draws + (", from the prior alone" if run.prior_only else "")
    facts["Engine"] = f"{run.engine} ({run.engine_version}), seed {run.seed}"
    if run.edited:
        facts["Program"] = "edited by hand, so its priors may differ from the model's"
    return facts


def priors(model: Prepared) -> dict[str, str]:
    """Each prior as the user would write it, and what it is on."""
    return {
        label: f"{prior} on {prior.on}" if prior.on else str(prior)
        for label, prior in model.design.priors.items()
    }


def model_text(model: Prepared) -> str:
    """The model's facts and its priors."""
    heading = "Priors (defaults apply to standardized terms):"
    listed = textwrap.indent(_aligned(priors(model), ""), "  ")
    return f"{_aligned(model_facts(model))}\n\n{heading}\n{listed}"


def verdict(fit: Fitted) -> tuple[str, list[str]]:
    """How good the draws are, as "good", "rough" or "bad", and a headline with its reasons."""
    if any(trouble.serious for trouble in fit.troubles):
        return "bad", ["Do not rely on these results yet.", *fit.problems]
    if fit.troubles:
        return "rough", ["The draws are usable, with small flaws.", *fit.problems]
    if fit.run.method == "laplace":
        return "rough", [
            "The results are approximate.",
            'The Laplace approximation passed its check. For final figures, use method="nuts".',
        ]
    sound = "No divergences" if fit.run.method == "nuts" else "The proposals cover the posterior"
    return "good", [
        "The checks found nothing wrong with the draws.",
        f"{sound}; R-hat is at most {fit.mixing['r_hat'].max():.3f} and bulk ESS at least "
        f"{fit.mixing['ess_bulk'].min():,.0f}.",
    ]


def number_style(value: float, spread: float, least: int = 2) -> str:
    """The format that shows two digits of an estimate's spread, in `least` decimals or more."""
    digits = 1 - int(np.floor(np.log10(spread))) if 0 < spread < np.inf else 2
    return f".{max(digits, least)}f" if digits <= 6 and abs(value) < 1e7 else ".2e"


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary as text, each row with the decimals that its sd supports."""
    estimates = ["mean", "sd", "lower", "upper"]
    rows = []
    for _, row in summary.iterrows():
        style = number_style(row["mean"], row["sd"])
        others = {name: format(row[name], fixed) for name, fixed in _STYLES.items() if name in row}
        rows.append({name: format(row[name], style) for name in estimates} | others)
    return pd.DataFrame(rows, summary.index).loc[:, summary.notna().any()]


def shortened(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary as text that fits a screen.

    The longest runs of like rows, such as thresholds or a factor's levels, lose their middles.
    """
    if len(summary) <= _LONGEST_WHOLE:
        return formatted(summary)
    stems = [label.partition("[")[0] for label in summary.index]
    runs = [list(run) for _, run in groupby(range(len(stems)), stems.__getitem__)]
    most = _SHORTENED // 2
    while most > 3 and sum(min(len(run), most) for run in runs) > _SHORTENED:
        most -= 1
    lines = _ends([line for run in runs for line in _ends(run, most)], _SHORTENED)
    kept = [line for line in lines if line >= 0]
    text = formatted(summary.iloc[kept]).set_axis(kept).reindex(lines, fill_value="")
    return text.set_axis([summary.index[line] if line >= 0 else "..." for line in lines])


def _ends(lines: list[int], most: int) -> list[int]:
    """At most so many lines, with -1 in place of the middle ones."""
    return lines if len(lines) <= most else [*lines[: most // 2], -1, *lines[-((most - 1) // 2) :]]


def shown_summary(fit: Fitted) -> tuple[pd.DataFrame, list[str]]:
    """The summary for a screen, and how to read it."""
    summary = fit.summary()
    shown = shortened(summary)
    more = [f"summary() has all {len(summary):,} rows."] if len(shown) < len(summary) else []
    if "missing_share" in summary:
        more.append("missing_share is the share of a row's variance that is due to missing values.")
    if fit.design.ratio_name() is None and not fit.design.outcomes.ordinal:
        return shown, [*more, READING, *filter(None, [ratio_advice(fit)])]
    return shown, [*more, READING]


def fit_text(fit: Fitted) -> str:
    """What a printed fit shows."""
    (shown, reading), (grade, remarks) = shown_summary(fit), verdict(fit)
    lines = [*reading, *(remarks[1:] if grade == "good" else remarks), *fit.notes]
    wrapped = "\n".join(textwrap.fill(line, 96) for line in lines)
    searched = [search_text(fit.run)] if fit.run.search_account else []
    facts = _aligned(model_facts(fit.model) | run_facts(fit))
    return "\n\n".join([facts, shown.to_string(), wrapped, *searched])


def _aligned(facts: dict[str, str], colon: str = ":") -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name + colon:<{width}}{text}" for name, text in facts.items())


def setting_text(column: Any, value: Any) -> str:
    """A column with one of its values: "arm: drug", or "time 3"."""
    joint = ": " if isinstance(value, str | bool | np.bool_) else " "
    return f"{column}{joint}{brief(value)}" if column else brief(value)


class Wording:
    """Names for a reader, and in their place any that the user's `labels=` gives.

    A key of `labels` is a column, a level, a row of the summary, or a pair (column, level).
    """

    def __init__(self, design: Design, labels: Mapping[Any, str] | None = None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            isinstance(key, str) or (isinstance(key, tuple) and len(key) == 2) for key in labels
        ):
            raise InputError(
                'labels= is a dict from names to the words to show, such as {"trt": "Treatment"}. '
                'A level that is not text goes with its column, as in {("trt", 1): "Drug"}.'
            )
        self.design = design
        self._given = {
            key if isinstance(key, str) else (key[0], table.text(table.label(key[1]))): str(words)
            for key, words in labels.items()
        }
        self._pieces: dict[str, str] = {}
        for covariate in (covariate for term in design.terms for covariate in term.covariates):
            source, column = covariate.expression.source, covariate.expression.name
            for name in covariate.expression.columns[:1]:
                coded = rf"C\((Q\(.)?{re.escape(name)}(.\))? *[,)]"
                column = name if re.match(coded, source) else column
            self._pieces[source] = self.name(column)
            for level in covariate.levels if isinstance(covariate, Factor) else ():
                words = setting_text(self.name(column), self._replaced(column, level))
                self._pieces |= {f"{source}[T.{level}]": words, f"{source}[{level}]": words}
        longest_first = "|".join(map(re.escape, sorted(self._pieces, key=len, reverse=True)))
        self._piece = re.compile(rf"({longest_first or '(?!)'})(?::(?! )|(?=\[|$))")

    def name(self, name: str) -> str:
        """A column's name."""
        return self._given.get(name, name)

    def _replaced(self, column: Any, value: Any) -> Any:
        level = table.text(table.label(value))
        return self._given.get((column, level), self._given.get(value, value))

    def level(self, column: Any, value: Any) -> str:
        """One of a column's values."""
        return brief(self._replaced(column, value))

    def column(self, values: pd.Series, keep_values: bool = False) -> pd.Series:
        """A column of labels, with its name."""
        if self._given and not keep_values:
            shown = [self._replaced(values.name, value) for value in values]
            if shown != list(values):
                values = pd.Series(shown, values.index, object, values.name)
        return values.rename(self.name(str(values.name)))

    def coefficient(self, label: str) -> str:
        """A row of the summary: "arm: drug × time 3" for arm[T.drug]:C(time)[T.3]."""
        prefix = max(filter(label.startswith, self.design.terms_by_prefix), key=len)
        pieces, end = [], len(prefix)
        while piece := self._piece.match(label, end):
            pieces.append(self._pieces[piece[1]])
            end = piece.end()
        rest = re.sub(r"^\[(.*\|.*)\]$", r" at \1", label[end:])
        plain = label[end - 1 : end] == ":" or not pieces
        return self._given.get(label, label if plain else prefix + " × ".join(pieces) + rest)
