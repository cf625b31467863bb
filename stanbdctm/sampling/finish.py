"""What happens to draws once they are made, whichever way that was."""

from dataclasses import replace

from stanbdctm.arrays import Array
from stanbdctm.posterior.run import Run
from stanbdctm.sampling.problem import Problem
from stanbdctm.sampling.sensitivity import prior_conflicts


def finished(problem: Problem, draws: dict[str, Array], run: Run) -> tuple[dict[str, Array], Run]:
    """The draws, and their run with a note of any default prior that the data contradict."""
    if run.prior_only or run.edited:
        return draws, run
    return draws, replace(run, notes=tuple(prior_conflicts(problem, draws)))
