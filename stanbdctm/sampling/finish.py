"""What happens to draws once they are made, whichever way that was."""

from dataclasses import replace

import pandas as pd

from stanbdctm.arrays import Array
from stanbdctm.checks.observations import Observations
from stanbdctm.design.survey import Survey
from stanbdctm.design.weights import row_weights
from stanbdctm.posterior.run import Run
from stanbdctm.sampling import sandwich
from stanbdctm.sampling.means import rough_interpolation
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.sensitivity import prior_conflicts


def finished(
    problem: Problem, frame: pd.DataFrame, draws: dict[str, Array], run: Run
) -> tuple[dict[str, Array], Run]:
    """The draws, adjusted for any survey design, and the notes whose checks need Stan."""
    if run.prior_only:
        return draws, run
    design = problem.design
    notes = [] if run.edited else prior_conflicts(problem, draws)
    if design.family.on_mean and design.family.learns_shape:
        notes += rough_interpolation(problem, Observations.read(design, frame, quiet=True), draws)
    if design.spec.survey_columns():
        survey = Survey.of(design.spec, frame[row_weights(design.spec, frame) > 0])
        rows = Observations.read(design, frame, quiet=True)
        draws = sandwich.adjusted(problem, rows, survey, draws)
    return draws, replace(run, notes=tuple(notes))
