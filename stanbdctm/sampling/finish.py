"""What happens to draws once they are made, whichever way that was."""

from dataclasses import replace

import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.posterior.run import Run
from stanbdctm.sampling import sandwich
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.sensitivity import prior_conflicts


def finished(
    problem: Problem, frame: pd.DataFrame, draws: dict[str, Array], run: Run
) -> tuple[dict[str, Array], Run]:
    """The draws, adjusted for any survey weights, and a note of priors that the data contradict."""
    if run.prior_only:
        return draws, run
    if not run.edited:
        run = replace(run, notes=tuple(prior_conflicts(problem, draws)))
    if problem.design.spec.survey_weights is not None:
        draws = sandwich.adjusted(problem, Observations.read(problem.design, frame), draws)
    return draws, run
