"""A row-by-row transcription of the paper's linear count model, at Stan's default settings."""

from functools import cache
from importlib.metadata import version
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import stanli
from scipy.interpolate import BSpline

from .calls import read_job, report_calls

N_BASIS = 8
DEGREE = 3


def basis(counts, largest):
    step = np.log1p(largest) / (N_BASIS - DEGREE)
    knots = step * np.arange(-DEGREE, N_BASIS + 1)
    # Rounding can put the largest count just past the last inner knot.
    return BSpline.design_matrix(np.log1p(counts), knots, DEGREE, extrapolate=True).toarray()


def compile_model(table, response, covariates):
    counts = table[response].to_numpy()
    data = {
        "n_rows": len(table),
        "n_covariates": len(covariates),
        "n_basis": N_BASIS,
        "count": counts,
        "covariates": table[covariates].to_numpy(),
        "basis": basis(counts, counts.max()),
        "basis_below": basis(np.maximum(counts - 1, 0), counts.max()),
    }
    return stanli.Model(stan_code=Path(__file__).with_suffix(".stan").read_text(), data=data)


def main():
    job = read_job()
    compile_once = cache(lambda: compile_model(pd.read_csv(job["table"]), **job["model"]))

    def call(seed):
        fit = compile_once().sample(
            chains=job["chains"], seed=seed, warmup=job["warmup"], samples=job["draws"], refresh=0
        )
        coefficients = np.moveaxis(fit.draws("coefficients"), -1, 0)
        measured = dict(zip(job["model"]["covariates"], coefficients, strict=True))
        measured["smoothing_sd"] = np.sqrt(fit.draws("smoothing_variance"))
        return arviz.summary(measured, round_to="none"), fit.divergences.sum()

    report_calls(job, call, {"stanli": version("stanli")})


if __name__ == "__main__":
    main()
