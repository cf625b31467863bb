"""Models and fits as text for people."""

import textwrap

import numpy as np
import pandas as pd

from stanbdctm.design.design import Design, frequencies
from stanbdctm.formula import table
from stanbdctm.posterior.health import Run


def model_facts(design: Design, frame: pd.DataFrame, dropped: int) -> dict[str, str]:
    """What the model is, line by line."""
    spec, response = design.spec, design.response
    rows = f"{len(frame):,} rows"
    if spec.weights is not None:
        rows += f", standing for {frequencies(frame, spec.weights).sum():,} units by {spec.weights}"
    facts = {
        "Model": f"{spec.family} transformation model, {spec.link} link",
        "Formula": spec.formula,
        "Hurdle": spec.hurdle,
        "Scale": spec.scale,
        "Levels": response.levels and " < ".join(map(table.text, response.levels)),
        "Truncated": f"counts under {spec.truncate} cannot occur" if spec.truncate else None,
        "Data": rows + (f"; {dropped:,} dropped for missing values" if dropped else ""),
    }
    return {name: text for name, text in facts.items() if text}


def run_facts(run: Run) -> dict[str, str]:
    """How the draws were made, line by line."""
    if run.method == "laplace":
        draws = (
            f"{run.chains * run.draws:,} from a Laplace approximation, so results are "
            f"approximate (Pareto k {run.pareto_k:.2f})"
        )
    else:
        draws = f"{run.chains} chains of {run.draws:,}, after {run.warmup:,} of warm-up"
    return {
        "Draws": draws + (", from the prior alone" if run.prior_only else ""),
        "Engine": f"{run.engine} ({run.engine_version}), seed {run.seed}",
    }


def model_text(design: Design, frame: pd.DataFrame, dropped: int, priors: bool = False) -> str:
    """The model's facts, and if asked its priors."""
    text = _aligned(model_facts(design, frame, dropped))
    if priors:
        listed = _aligned({label: str(prior) for label, prior in design.priors.items()}, "")
        text += (
            f"\n\nPriors (defaults apply to standardized terms):\n{textwrap.indent(listed, '  ')}"
        )
    return text


def verdict(run: Run, summary: pd.DataFrame, problems: list[str]) -> list[str]:
    """The problems, or a sentence that there are none."""
    if problems or run.method == "laplace":
        return problems
    return [
        f"No divergences; R-hat is at most {summary['r_hat'].max():.3f} and bulk ESS at least "
        f"{summary['ess_bulk'].min():,.0f}."
    ]


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary as text, each row with the decimals that its sd supports."""
    estimates = ["mean", "sd", "lower", "upper"]
    rows = []
    for _, row in summary.iterrows():
        digits = 1 - int(np.floor(np.log10(row["sd"]))) if 0 < row["sd"] < np.inf else 2
        style = f".{max(digits, 2)}f" if digits <= 6 and abs(row["mean"]) < 1e7 else ".2e"
        mixing = [f"{row['ess_bulk']:.0f}", f"{row['ess_tail']:.0f}", f"{row['r_hat']:.3f}"]
        rows.append([*(format(row[name], style) for name in estimates), *mixing])
    text = pd.DataFrame(rows, summary.index, summary.columns)
    return text[estimates] if summary["ess_bulk"].isna().all() else text


def fit_text(facts: dict[str, str], summary: pd.DataFrame, remarks: list[str]) -> str:
    """What a printed fit shows."""
    notes = ["lower and upper bound a 95% interval. A positive effect means larger outcomes."]
    wrapped = [textwrap.fill(note, 96) for note in notes + remarks]
    return "\n\n".join([_aligned(facts), formatted(summary).to_string(), "\n".join(wrapped)])


def _aligned(facts: dict[str, str], colon: str = ":") -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name + colon:<{width}}{text}" for name, text in facts.items())
