"""Reduce a contender's calls to the figures that are compared."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Figures:
    first_seconds: float
    first_ess_per_second: float
    seconds: float
    ess: float
    ess_per_second: float
    compiled_calls: int
    first_peak_mb: float
    peak_mb: float
    divergences: int
    r_hat: float
    posterior: pd.DataFrame


def parameters(call: dict) -> pd.DataFrame:
    return pd.DataFrame(call["parameters"]).set_index("name").astype(float)


def smallest_ess(call: dict) -> float:
    # A stuck parameter has no ESS, and skipping it would flatter the contender.
    return parameters(call)["ess_bulk"].min(skipna=False)


def largest_r_hat(call: dict) -> float:
    return parameters(call)["r_hat"].max(skipna=False)


def figures(calls: list[dict]) -> Figures:
    first, *later = calls
    if first["contender"] == "plain":
        # It compiles in a fraction of a second, so its first call counts as a compiled one.
        later = calls
    # A peer that is too slow to repeat has its first call, less compilation, stand in.
    compiled = later or [{**first, "seconds": first.get("seconds_without_compiling", np.nan)}]
    return Figures(
        first_seconds=first["seconds"],
        first_ess_per_second=smallest_ess(first) / first["seconds"],
        seconds=np.median([call["seconds"] for call in compiled]),
        ess=np.median([smallest_ess(call) for call in compiled]),
        ess_per_second=np.median([smallest_ess(call) / call["seconds"] for call in compiled]),
        compiled_calls=len(later),
        first_peak_mb=first["peak_mb"],
        peak_mb=max((call["peak_mb"] for call in later), default=np.nan),
        divergences=max(call["divergences"] for call in calls),
        r_hat=np.max([largest_r_hat(call) for call in calls]),
        posterior=pd.concat(map(parameters, compiled)).groupby("name")[["mean", "sd"]].mean(),
    )


def coefficient_gaps(ours: Figures, theirs: Figures) -> pd.Series:
    """How far apart the posterior means of like-named rows are, in our posterior's sd."""
    gaps = (ours.posterior["mean"] - theirs.posterior["mean"]).abs() / ours.posterior["sd"]
    return gaps.dropna()
