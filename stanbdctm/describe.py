"""Models and fits as text for people."""

import textwrap

import numpy as np
import pandas as pd

from stanbdctm.formula import table
from stanbdctm.posterior.run import Run
from stanbdctm.records import Fitted, Prepared


def model_facts(model: Prepared) -> dict[str, str]:
    """What the model is, line by line."""
    design, frame, dropped = model.design, model.frame, model.dropped
    spec, response = design.spec, design.response
    rows = f"{len(frame):,} rows"
    if spec.weights is not None:
        rows += f", standing for {model.weights.sum():,} units by {spec.weights}"
    facts = {
        "Model": f"{spec.family} transformation model, {spec.link} link",
        "Formula": spec.formula,
        "Hurdle": spec.hurdle,
        "Scale": spec.scale,
        "Levels": response.levels and " < ".join(map(table.text, response.levels)),
        "Truncated": f"counts under {spec.truncate} cannot occur" if spec.truncate else None,
        "Left out": ", ".join(name for aliased in design.aliased for name in aliased.names),
        "Data": rows + (f"; {dropped:,} dropped for missing values" if dropped else ""),
    }
    if facts["Left out"]:
        facts["Left out"] = f"{facts['Left out']}, which the rows cannot tell from other terms"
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
    } | (
        {"Program": "edited by hand, so its priors may differ from the model's"}
        if run.edited
        else {}
    )


def fit_facts(fit: Fitted) -> dict[str, str]:
    """The model's facts, and the run's."""
    return model_facts(fit.model) | run_facts(fit.run)


def model_text(model: Prepared) -> str:
    """The model's facts and its priors."""
    priors = _aligned({label: str(prior) for label, prior in model.design.priors.items()}, "")
    heading = "Priors (defaults apply to standardized terms):"
    return f"{_aligned(model_facts(model))}\n\n{heading}\n{textwrap.indent(priors, '  ')}"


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


def fit_text(fit: Fitted) -> str:
    """What a printed fit shows."""
    facts, summary = fit_facts(fit), fit.summary()
    remarks = verdict(fit.run, summary, fit.problems) + fit.notes
    notes = ["lower and upper bound a 95% interval. A positive effect means larger outcomes."]
    wrapped = [textwrap.fill(note, 96) for note in notes + remarks]
    return "\n\n".join([_aligned(facts), formatted(summary).to_string(), "\n".join(wrapped)])


def _aligned(facts: dict[str, str], colon: str = ":") -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name + colon:<{width}}{text}" for name, text in facts.items())
