"""The sampler's defaults for a model, from the shape that its posterior is known to have."""

from dataclasses import dataclass

import numpy as np

from stanbdctm.program.outline import Outline
from stanbdctm.sampling.pilot import Pilot

STEP_SIZE_WARMUP = 125
"""Enough when the pilot's metric is kept."""

METRIC_WARMUP = 500
ESTIMABLE_SIZE = 60
"""The largest dense metric that so short a warm-up estimates better than the pilot does."""

SEPARATED = 0.75
"""A standardized coefficient with a larger posterior sd is bounded mainly by its prior."""

SMALL_TABLE = 1500
"""Distinct rows up to which careful sampling costs next to nothing."""

NEAR_NORMAL, STEEP, VERY_STEEP = 1.25, 1.45, 4
"""Marks on the pilot's steepness, which is 1 for a normal posterior."""


@dataclass(frozen=True)
class Tuning:
    """NUTS's target acceptance rate, its iterations for each kept draw, and its warm-up."""

    adapt_delta: float
    thin: int = 1
    warmup: int = STEP_SIZE_WARMUP


def tuning(outline: Outline, pilot: Pilot, prior_only: bool) -> Tuning:
    """The first rule that applies, from the hardest posteriors to the easiest."""
    design, size = outline.design, pilot.space.size
    tensor = any(p.guided and p.size > 30 for p in outline.parameters)
    # A long, bent ridge, which the pilot's metric understates.
    bent = design.spec.link == "aranda-ordaz" or design.spec.truncate > 0
    estimable = not pilot.curvature.dense or size <= ESTIMABLE_SIZE
    warmup = METRIC_WARMUP if bent and estimable else STEP_SIZE_WARMUP

    if _separated(outline, pilot, prior_only):
        return Tuning(0.999, 3, warmup)
    if bent:
        return Tuning(0.98, 3 if tensor else 2, warmup)
    if tensor:  # Its omega and scale mix slowly.
        return Tuning(0.95, 3)
    if pilot.steepness > VERY_STEEP:
        return Tuning(0.995)
    if pilot.steepness > STEEP or outline.rows <= SMALL_TABLE:
        return Tuning(0.97)
    if design.shape or design.hurdle or design.scale or outline.correlated:
        return Tuning(0.92)
    if outline.led:
        # With thousands of dimensions, acceptance falls long before steps are unsafe. These
        # rates keep the step near a quarter of a standard deviation, and so the work linear.
        return Tuning(round(float(np.interp(np.log(size), np.log([2000, 10_000]), [0.8, 0.6])), 2))
    if pilot.space.hints.keys() - {"baseline_coef"}:
        return Tuning(0.92)
    if pilot.steepness < NEAR_NORMAL and not design.baseline.continuous:
        # Three leapfrogs cross a normal posterior. A count baseline's scale is never normal, so
        # there they would cost more in effective draws than they save in time.
        return Tuning(0.6)
    return Tuning(0.85)


def _separated(outline: Outline, pilot: Pilot, prior_only: bool) -> bool:
    """Whether only the prior bounds some coefficient, with a wall on the data's side."""
    design = outline.design
    if design.has_baseline and design.baseline.continuous and design.baseline.last == 1:
        return True  # With counts of 0 and 1 alone, nothing bounds h(1).
    sd = pilot.curvature.sd()
    return not prior_only and any(
        sd[pilot.space.slices[parameter.name]].max() > SEPARATED
        for parameter in outline.parameters
        if parameter.kind == "real" and parameter.name.endswith("_coef")
    )
