"""Which of the scored candidates wins: the simpler one, unless the gain is clear."""

from collections.abc import Mapping

from stanbdctm.search.candidates import Candidate, Change
from stanbdctm.search.screening import Score

MARGIN = 1.5
"""The elpd that each change must earn. A model that is no better seldom leads by more."""

FEW_UNITS = 100
"""With fewer, a lead must be two standard errors. The glossary of R's loo warns that on few rows
the true error can be twice the estimated one."""


def merit(candidate: Candidate, score: Score) -> float:
    """Its elpd, less the margin for each of its changes."""
    return score.elpd - MARGIN * sum(max(change.size, 1) for change in _charged(candidate))


def _charged(candidate: Candidate) -> frozenset[Change]:
    """A parametric family is as simple as the default, and so pays only for added parts."""
    return (candidate.without("family") if candidate.is_parametric else candidate).changes


def leader(scores: Mapping[Candidate, Score]) -> Candidate:
    """The candidate of greatest merit, however uncertain its lead."""
    return max(scores, key=lambda candidate: merit(candidate, scores[candidate]))


def winner(scores: Mapping[Candidate, Score]) -> Candidate:
    """From the simplest upwards, each rank's leader must also lead by a standard error."""
    ranks = sorted(set(map(_rank, scores)))
    best, *rivals = (leader({c: s for c, s in scores.items() if _rank(c) == r}) for r in ranks)
    for rival in rivals:
        gain, error = scores[rival].gain(scores[best])
        error *= 2 if scores[rival].weights.sum() < FEW_UNITS else 1
        if gain > error and merit(rival, scores[rival]) > merit(best, scores[best]):
            best = rival
    return best


def _rank(candidate: Candidate) -> int:
    """The default and the parametric families, then its other forms, then added parts."""
    return 1 + candidate.size if _charged(candidate) else 0
