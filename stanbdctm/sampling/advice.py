"""What would make a slow fit quicker."""

from stanbdctm.engines.base import cores
from stanbdctm.sampling import metropolis
from stanbdctm.sampling.pilot import STEEP
from stanbdctm.sampling.problem import Problem


def quicker(problem: Problem, chains: int) -> str:
    """A sentence or two, for the causes that this model has."""
    design, ways = problem.design, []
    if metropolis.may_work(problem):
        ways.append('method="metropolis", which is exact too')
    if design.shape:
        ways.append("plain terms in place of cs()")
    elif (
        design.transformation
        and design.transformation.continuous
        and problem.pilot.steepness > 10 * STEEP
    ):
        ways.append('family="ordinal", if the counts stop at a ceiling')
    if any(term.label.startswith("te(") for term in design.terms):
        ways.append("a smaller k in te()")
    if chains > cores() >= 2:
        ways.append(f"chains={cores()}, since there are no more cores")
    first = f"It would be quicker with {'; or with '.join(ways)}. " if ways else ""
    return f'{first}method="laplace" gives a rough answer much sooner.'
