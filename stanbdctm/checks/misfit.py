"""Frequencies that a fit clearly misses, in plain words and with what to try.

A miss must be both beyond chance and large. The first rule keeps a right model quiet, and the
second a nearly right one on a huge table.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stanbdctm.arrays import Array
from stanbdctm.checks.ranges import parts, quantiles, range_shares
from stanbdctm.design.design import Design, take
from stanbdctm.design.specification import Specification
from stanbdctm.design.weights import frequencies
from stanbdctm.errors import InputError
from stanbdctm.formula import table
from stanbdctm.posterior.transformation import Posterior
from stanbdctm.program.data import Collapsed

MOST_ROWS = 20_000
_DRAWS = 20
_FALSE_ALARMS = 0.002
"""The chance that a right model's largest miss counts as beyond chance."""

_SINGLE_OUTCOMES = 20
_MOST_NAMED = 3
_FEW_VALUES = 15


@dataclass(frozen=True)
class _Sample:
    """Training rows, and the `place` of each among the `distinct` rows of the likelihood.

    `squares` sum the squared weights of a row's units. They give a frequency's variance under
    frequency weights and survey weights alike.
    """

    frame: pd.DataFrame
    weights: Array
    squares: Array
    distinct: Array
    place: Array
    note: str

    @classmethod
    def of(cls, design: Design, rows: Collapsed, frame: pd.DataFrame, weights: Array) -> "_Sample":
        units = frequencies(design.spec, frame)
        kept = np.flatnonzero(weights > 0)
        place, units, each = rows.position[: len(kept)], units[kept], weights[kept] / units[kept]
        note = ""
        if np.sum(rows.weights > 0) > MOST_ROWS:
            total = units.sum()
            units = np.random.default_rng(0).binomial(units, MOST_ROWS / total)
            note = f" Numbers are for a random {units.sum():,} of {total:,} observations."
        used = (place >= 0) & (units > 0)
        place, distinct = pd.factorize(place[used])
        weights = (units * each)[used]
        return cls(frame.iloc[kept[used]], weights, weights * each[used], distinct, place, note)


def misfit_notes(
    posterior: Posterior, rows: Collapsed, frame: pd.DataFrame, weights: Array
) -> list[str]:
    """A note on the outcomes whose frequencies are missed, and one on a hurdle's zeros."""
    posterior, sample = (
        posterior.thinned(_DRAWS),
        _Sample.of(posterior.design, rows, frame, weights),
    )
    notes = [_outcomes_note(posterior, rows, sample)]
    if posterior.design.has_hurdle:
        notes.append(_zeros_note(posterior, rows, sample))
    return [note + sample.note for note in notes if note]


def _beyond_chance(observed: Array, expected: Array, variance: Array, total: Array) -> Array:
    """Which binomial deviances are too large, once scaled to the variance that the rows give.

    Unlike a z score, the deviance holds where the expected number is tiny.
    """
    expected = np.clip(expected, 1e-9 * total, (1 - 1e-9) * total)
    observed = np.clip(observed, 0, total)
    deviance = 2 * (
        special.rel_entr(observed, expected) + special.rel_entr(total - observed, total - expected)
    )
    dispersion = np.maximum(variance / (expected * (1 - expected / total)), 1e-9)
    return np.asarray(deviance / dispersion > special.chdtri(1, _FALSE_ALARMS / len(deviance)))


def _candidates(design: Design, low: Array, high: Array, weights: Array) -> tuple[Array, Array]:
    """Where to look: the first and the commonest outcomes, and tenths and quarters of the rest."""
    smallest, last = design.response.smallest, min(design.response.top, design.outcomes.highest)
    values, number = np.unique(low, return_inverse=True)
    exact = np.bincount(number, weights * (low == high))
    commonest = values[np.argsort(-exact, kind="stable")[:_SINGLE_OUTCOMES]]
    single = np.union1d(commonest, np.arange(_SINGLE_OUTCOMES) + values[0])
    single = np.union1d(single[single < last], [smallest])
    found = set(zip(single, single, strict=True))
    for count in (10, 4):
        cuts = np.unique(quantiles(low, weights, np.arange(1, count) / count))
        cuts = cuts[cuts < last]
        found |= set(zip([smallest, *(cuts + 1)], [*cuts, np.inf], strict=True))
    starts, ends = np.array(sorted(found)).T
    return starts, ends


def _outcomes_note(posterior: Posterior, rows: Collapsed, sample: _Sample) -> str:
    design, low, high = posterior.design, rows.low[sample.distinct], rows.high[sample.distinct]
    weights, squares = (np.bincount(sample.place, w) for w in (sample.weights, sample.squares))
    starts, ends = _candidates(design, low, high, weights)
    observed, expected, variance = np.zeros((3, len(starts)))
    for place, block in posterior.blocks(take(rows.inputs, sample.distinct), len(low)):
        seen, chance = range_shares(block, low[place], high[place], starts, ends)
        observed += weights[place] @ seen
        expected += weights[place] @ chance
        variance += squares[place] @ (chance * (1 - chance))
    total, miss = weights.sum(), np.abs(observed - expected)
    large = (miss >= 0.02 * total) & (miss >= np.minimum(0.25 * expected, 0.05 * total))
    clear = np.flatnonzero(large & _beyond_chance(observed, expected, variance, total))
    if not len(clear):
        return ""
    # A heap drains its neighbours, so single outcomes in excess are the cause and come first.
    single, excess = starts == ends, observed > expected
    clear = clear[np.lexsort((-miss[clear], ~excess[clear], ~single[clear]))]
    named: list[int] = []
    for i in clear.tolist():
        if not any(starts[i] <= ends[j] and starts[j] <= ends[i] for j in named):
            named.append(i)
    named = named[:_MOST_NAMED]
    misses = "; ".join(
        f"{_range(design, starts[i], ends[i])}, {observed[i]:,.0f} observed and "
        f"{expected[i]:,.0f} expected"
        for i in named
    )
    # A learned baseline can bend to meet a spike of zeros, and then expects too many small counts.
    spike = starts[0] == ends[0] == 0 and observed[0] > 0.1 * total and not design.has_hurdle
    zeros = any(ends[i] == 0 or (spike and starts[i] == 1 and not excess[i]) for i in named)
    heaps = any(single[i] and excess[i] and starts[i] > 0 for i in named)
    return (
        f"The model misses the frequencies of {design.response.name}: {misses}. "
        f"{_advice(design, zeros, heaps, len(np.unique(low)))} See plot.rootogram()."
    )


def _range(design: Design, start: float, end: float) -> str:
    first = table.text(design.outcomes.labels([start])[0])
    if start == end or start == design.outcomes.highest:
        return f"at {first}"
    if np.isinf(end):
        return f"from {first} up"
    return f"from {first} to {table.text(design.outcomes.labels([end])[0])}"


def _advice(design: Design, zeros: bool, heaps: bool, values: int) -> str:
    if design.outcomes.bounded:
        return "Try another link, or cs() for a covariate that changes the distribution's shape."
    if not design.has_baseline:
        return 'Try family="count", which learns the shape of the distribution.'
    spec, tries = design.spec, []
    if heaps and spec.heaps:
        tries.append("heaps=[...] with all the favoured values")
    elif heaps and _allows(spec, heaps=True):
        tries.append("heaps=True, for favoured values")
    if zeros and not design.has_zero and _allows(spec, zero="~ 1"):
        tries.append('zero="~ ...", which gives the zeros a regression of their own')
    tries = tries or [f"baseline_k={2 * spec.baseline_k}, or another link"]
    if values <= _FEW_VALUES and not zeros and _allows(spec, family="ordinal"):
        tries.append('family="ordinal", which fits each value')
    return f"Try {'; or '.join(tries)}."


def _allows(spec: Specification, **change: Any) -> bool:
    """Whether the model could be built with this change, so that advice never ends in an error."""
    try:
        Specification.checked(**asdict(spec) | change)
    except InputError:
        return False
    return True


def _zeros_note(posterior: Posterior, rows: Collapsed, sample: _Sample) -> str:
    """A hurdle always gets the total of zeros right, so look within parts of each covariate."""
    design, low, high = posterior.design, rows.low[sample.distinct], rows.high[sample.distinct]
    shares = [
        np.hstack(range_shares(block, low[place], high[place], np.zeros(1), np.zeros(1)))
        for place, block in posterior.blocks(take(rows.inputs, sample.distinct), len(low))
    ]
    seen, chance = np.vstack(shares)[sample.place].T
    weights, names, sums = sample.weights, [], []
    summed = (weights * seen, weights * chance, sample.squares * chance * (1 - chance), weights)
    for name in design.spec.covariate_columns():
        if name not in design.only_groups:
            codes, labels = parts(sample.frame[name], weights, 4)
            names += [f"{name} is {label}" for label in labels]
            sums.append([np.bincount(codes, values) for values in summed])
    if not names:
        return ""
    observed, expected, variance, total = np.hstack(sums)
    miss = np.abs(observed - expected)
    large = (miss >= 0.05 * total) & (miss >= 0.01 * weights.sum())
    clear = large & _beyond_chance(observed, expected, variance, total)
    if not clear.any():
        return ""
    i = int(np.argmax(miss * clear))
    return (
        f"The hurdle misses the zeros of {design.response.name}: where {names[i]}, "
        f"{observed[i]:,.0f} are observed and {expected[i]:,.0f} expected, of {total[i]:,.0f}. "
        'hurdle= only trades zeros for ones. Try zero="~ ..." in its place, which gives the zeros '
        "a regression of their own."
    )
