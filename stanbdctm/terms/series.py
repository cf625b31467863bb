"""`ar(t)`: a latent autoregression of the first order."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from stanbdctm.arrays import Array, Draws
from stanbdctm.data import dates, table
from stanbdctm.errors import FormulaError, InputError, some
from stanbdctm.formula.expression import Coded, Expression
from stanbdctm.formula.parse import Call, Special
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import Parameter, Reported
from stanbdctm.terms.context import Covariate, Factor, Numeric, Reading, Training
from stanbdctm.terms.group import AVERAGED, NO_EFFECT, Group
from stanbdctm.terms.term import Term, View

# The stationary first-order process: its waves, and its course where it was not observed.
#
# Distances are in steps. At a distance d the correlation is exp(-d / memory), or where all
# distances are whole, rho^d with rho = tanh(memory), which may be negative.


_LONGEST_BLOCK, _SHORTEST_BLOCK, _BASIS_CELLS = 200, 16, 300_000
"""A gradient costs the number of times multiplied by a block's length, so long tables get short
blocks."""

FAR = 2.0**40
"""In Stan's data, the distance to a neighbour that does not exist."""

_FINEST = 1 / 8
"""New times that are closer than this are drawn independently, given the course around them."""


def usual_step(gaps: Array) -> float:
    """The median gap, less those within bursts: under a tenth of the mean gap.

    In that mean the four longest count as the fifth, so that a few breaks make no bursts.
    """
    mean = np.minimum(gaps, np.sort(gaps)[-5:][0]).mean()
    return float(np.quantile(gaps[gaps >= mean / 10], 0.5, method="lower"))


def regular_period(times: Array, step: float) -> float:
    """The spacing of a grid that has all the times to within a tenth of it, or else 0.

    Months and years are such a grid, although their lengths in days vary.
    """
    elapsed = np.unique(times) - times.min()
    counts = np.round(np.diff(elapsed) / step)
    if not len(counts) or not counts.all():
        return 0.0
    period = elapsed[-1] / counts.sum()
    return float(period) if np.all(abs(elapsed[1:] / period - counts.cumsum()) < 0.1) else 0.0


@dataclass(frozen=True)
class Waves:
    """An orthonormal basis in which the process is nearly independent, whatever its memory.

    The waves are the eigenvectors of the penalty sum (x[t] - x[t - 1])^2 / gap, which for even
    gaps are cosines. Data of even precision stay independent in such a basis too, so it samples
    well whether they say little or much. It is a rotation, and changes no result.

    Block b of `basis` has the times from `cuts[b]` to `cuts[b + 1]`. A long series has several.
    So that no wave ends in a jump, each time near a cut is then rotated by its `angle` with its
    `mirror` image across the cut, as in a local cosine basis.
    """

    cuts: Array
    basis: Array
    mirror: Array
    angle: Array
    lags: Array
    loadings: Array

    @classmethod
    def over(cls, gaps: Array) -> "Waves":
        """From each time's distance to the one before, which is infinite where a series starts."""
        size, starts = len(gaps), np.flatnonzero(np.isinf(gaps))
        longest = np.clip(_BASIS_CELLS // size, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        series = np.split(np.arange(size), starts[1:])
        blocks = [b for own in series for b in np.array_split(own, -(-len(own) // longest))]
        basis = np.zeros((size, max(map(len, blocks))))
        mirror, angle, ties = np.arange(size), np.zeros(size), 1 / np.maximum(gaps, 1e-6)
        for block in blocks:
            first, inner = block[0], ties[block[1:]]
            # After a cut the waves are odd about it, and before a cut they are even.
            diagonal = np.append(inner, 0) + np.append(2 * ties[first], inner)
            vectors = linalg.eigh_tridiagonal(diagonal, -inner)[1]
            basis[block, : len(block)] = vectors * np.where(vectors[0] < 0, -1, 1)
            if ties[first]:
                reach = np.arange(len(block) // 2)
                before, after = first - 1 - reach, first + reach
                mirror[before], mirror[after] = after, before
                angle[after] = np.pi / 4 * (1 - (reach + 0.5) / len(reach))
                angle[before] = -angle[after]
        cuts = np.array([*(block[0] for block in blocks), size])
        bare = cls(cuts, basis, mirror, angle, np.empty(0), np.empty(0))
        return replace(bare, **_loadings(bare.matrix(), gaps))

    def matrix(self) -> sparse.csr_array:
        """The rotation: times by waves."""
        ends = zip(self.cuts, self.cuts[1:], strict=False)
        blocks = sparse.csr_array(sparse.block_diag([self.basis[a:b, : b - a] for a, b in ends]))
        own, mirrored = (sparse.diags_array(part(self.angle)) for part in (np.cos, np.sin))
        return own @ blocks + mirrored @ blocks[self.mirror]

    def precisions(self, memory: Array, whole_steps: bool) -> Array:
        """Each coefficient's prior precision given the rest, at an sd of one: draws by waves."""
        if whole_steps:
            rho = np.tanh(memory[:, None]) ** self.lags
            parts = np.hstack([rho / (1 - rho**2), (1 - rho) / (1 + rho)])
        else:
            decay = self.lags / memory[:, None]
            parts = np.hstack([np.exp(-decay) / -np.expm1(-2 * decay), np.tanh(decay / 2)])
        return np.asarray(parts @ self.loadings.T)


def _loadings(waves: sparse.csr_array, gaps: Array) -> dict[str, Array]:
    """What `Waves.precisions` needs, with the gaps rounded to powers of two.

    For two successive values a and b, with d their gap over the memory, minus twice the log
    density has (a - b)^2 / (2 sinh d) + (a^2 + b^2) tanh(d / 2) / 2. Between series d is infinite.
    """
    gaps = gaps.clip(1e-6, FAR)
    lags, kind = np.unique(2.0 ** np.round(np.log2(gaps)), return_inverse=True)
    of_kind, earlier = kind[:, None] == np.arange(len(lags)), waves[np.arange(len(gaps)) - 1]
    changes = (waves - earlier).power(2).T @ (of_kind * lags / gaps[:, None])
    sizes = (waves.power(2) + earlier.power(2)).T @ (of_kind / 2)
    return {"lags": lags, "loadings": np.hstack([changes, sizes])}


def bridge(before: Array, after: Array, memory: Array) -> tuple[Array, Array, Array]:
    """Given the process at these distances to either side: their weights, and the sd that is left.

    Results are distances by draws, for a process of sd one. A side with nothing is infinitely far.
    """
    left, right = before[:, None] / memory, after[:, None] / memory
    lost_left, lost_right, lost = (-np.expm1(-2 * d) for d in (left, right, left + right))
    return (
        np.exp(-left) * lost_right / lost,
        np.exp(-right) * lost_left / lost,
        np.sqrt(lost_left * lost_right / lost),
    )


def filled_in(
    series: Array, times: Array, ends: Array, values: Array, sd: Array, memory: Array
) -> Array:
    """A draw of the process at each new time, for each posterior draw.

    `ends` has the nearest known time before each and after it, and `values` the process there. We
    close in on the new time by doubling and halving, and draw the process at each stop. The stops
    and their random numbers depend on nothing but the series and the draw. So all new times lie on
    one course, whether they are asked for together or one by one.
    """
    (low, high), (at_low, at_high) = ends.copy(), values.copy()
    found, rows, stride = np.empty_like(at_low), np.arange(len(times)), 1.0
    while len(rows):
        own, start, end = times[rows], low[rows], high[rows]
        stop = _next_stop(own, start, end, stride)
        left, right, spread = bridge(stop - start, end - stop, memory)
        here = left * at_low[rows] + right * at_high[rows]
        here += sd * spread * _normals(series[rows], stop, sd)
        found[rows], short = here, stop < own
        low[rows[short]], at_low[rows[short]] = stop[short], here[short]
        high[rows[~short]], at_high[rows[~short]] = stop[~short], here[~short]
        rows, stride = rows[stop != own], 2 * stride
    return found


def _next_stop(times: Array, low: Array, high: Array, stride: float) -> Array:
    """Time zero if nothing is known, a stride into the open, or the middle between known times."""
    no_low, no_high = np.isinf(low), np.isinf(high)
    with np.errstate(invalid="ignore"):
        stop = np.select(
            [no_low & no_high, no_low, no_high], [0, high - stride, low + stride], (low + high) / 2
        )
    return np.where(high - low <= np.maximum(_FINEST, 1e-12 * abs(times)), times, stop)


def _normals(series: Array, times: Array, draws: Array) -> Array:
    """Standard normals, rows by draws, that are a hash of the series, the time and the draw."""
    # Adding zero turns -0.0, whose bits differ, into 0.0.
    series, times, draws = ((own + 0.0).view(np.uint64) for own in (series, times, draws))
    bits = _scrambled(_scrambled(_scrambled(series) ^ times)[:, None] ^ _scrambled(draws))
    return np.asarray(special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


def _scrambled(bits: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> np.uint64(31))


# `ar(t)` and `ar(t, by=g)`: an effect that drifts through time, and forgets its past.


@dataclass(frozen=True)
class Series(Term):
    """A stationary first-order autoregression, or one in each group with a shared sd and memory.

    It has a value at each of the training `times`, which are sorted within the groups that
    `owners` number. A `step` is the usual distance between them. `by` only reads the rows' groups.

    Times on a regular grid have a `period`, the exact length of a step. The process then moves in
    whole steps, so its correlation may be negative, and `memory_prior` is on atanh(rho). Otherwise
    it runs in continuous time, and that prior is on the memory.
    """

    template: ClassVar[str] = "series"
    words: ClassVar[tuple[str, ...]] = ("ar",)
    known_as: ClassVar[str] = "ar()"
    rough: ClassVar[bool] = True
    time: Numeric
    by: Group | None
    owners: Array
    times: Array
    step: float
    waves: Waves
    prior: Prior
    memory_prior: Prior
    period: float = 0.0

    @classmethod
    def read(cls, call: Call) -> list[Special]:
        arguments, options = call.arguments()
        if len(arguments) != 1 or set(options) - {"by"}:
            raise FormulaError(
                f"Cannot read {call.text}. Write ar(time), or ar(time, by=site) for a series in "
                "each site. The order is always one."
            )
        by = options.get("by")
        return [Special(cls, f"ar({arguments[0]}{f', by={by}' if by else ''})", (*arguments,), by)]

    @classmethod
    def learn(cls, spec: Special, training: Training) -> Self:
        label, time = spec.label, _learn_time(spec, training)
        prior = training.prior(label, "smooth sd", training.selected(label), "the series' sd")
        name = training.identifier("ar", time.expression.columns[0])
        by, seen = None, training.frame[training.weights > 0]
        if spec.by:
            factor = training.expression(spec.by)
            levels = tuple(table.levels_of(factor.labels(seen)))
            groups = np.arange(len(levels))[:, None]
            by = Group(label, name, (factor,), (levels,), groups, True, None, prior, None, False)
        owners, times = np.unique(_places(time, by, Reading(seen)), axis=0).T
        gaps = np.diff(times)[np.diff(owners) == 0]
        if not len(gaps) and not training.fold:
            raise InputError(
                f"{label} needs a series with at least two times, but {time.expression.source} has "
                f"one value{f' in each group of {spec.by}' if by else ''}. Remove the term."
            )
        step, memory = usual_step(gaps) if len(gaps) else 1.0, f"memory({label})"
        period = 0.0 if training.replaced(memory) else regular_period(times, step)
        steps = _steps(times - times.min(), step, period)
        on_rho = (f"atanh(rho({label}))", "autocorrelation") if period else (memory, "memory")
        priors, waves = (prior, training.prior(*on_rho)), Waves.over(_gaps(owners, steps))
        return cls(label, name, time, by, owners, times, step, waves, *priors, period)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.time,)

    @property
    def groupings(self) -> tuple[Expression, ...]:
        return self.by.factors if self.by else ()

    def inputs(self, reading: Reading) -> Array:
        """Each row's series, with a group term's codes for new ones, and its time."""
        if self.time.expression.is_date:
            times = reading.frame[self.time.expression.name]
            dates.refuse_day_numbers(times, np.full(len(times), True))
        return _places(self.time, self.by, reading)

    def _in_steps(self, times: Array) -> Array:
        return _steps(times - self.time.low[0], self.step, self.period)

    def _rho(self, draws: Draws) -> Array:
        """The correlation at a distance of one step."""
        memory = draws[f"{self.name}_memory"]
        return np.asarray(np.tanh(memory) if self.period else np.exp(-1 / memory))

    def _neighbours(self, inputs: Array) -> tuple[Array, Array]:
        """For each row, its series' nearest known times in steps, and their places: 2 by rows.

        The first is at the row's time or before it, and the second after it.
        """
        known, wanted = self._in_steps(self.times), self._in_steps(inputs[:, 1])
        after = np.searchsorted(self.owners + 1j * known, inputs[:, 0] + 1j * wanted, side="right")
        places = np.array([after - 1, after])
        exists = (places >= 0) & (places < len(self.times))
        places = np.where(exists, places, 0)
        exists &= self.owners[places] == inputs[:, 0]
        return np.where(exists, known[places], [[-np.inf], [np.inf]]), places

    def prepare(self, draws: Draws) -> Draws:
        return {**draws, "course": self.waves.matrix() @ draws[f"{self.name}_coef"].T}

    def value(self, inputs: Array, draws: Draws) -> Array:
        series, times = inputs[:, 0], self._in_steps(inputs[:, 1])
        ends, places = self._neighbours(inputs)
        values, absent = draws["course"][places[0]], np.isin(series, [NO_EFFECT, AVERAGED])
        values[absent] = 0
        new, rho = (ends[0] != times) & ~absent, self._rho(draws)
        memory = -1 / np.log(abs(rho)) if self.period else draws[f"{self.name}_memory"]

        def flip(steps: Array) -> Array:
            """A negative rho is a positive one with every other value's sign turned."""
            return np.asarray(np.where(rho < 0, -1.0, 1.0) ** steps[..., None])

        values[new] = flip(times[new]) * filled_in(
            series[new],
            times[new],
            ends[:, new],
            flip(ends[:, new]) * draws["course"][places[:, new]],
            draws[f"{self.name}_sd"],
            memory,
        )
        return np.asarray(values)

    def variance(self, inputs: Array, draws: Draws) -> Array | None:
        averaged = inputs[:, :1] == AVERAGED
        return averaged * draws[f"{self.name}_sd"] ** 2 if averaged.any() else None

    def parameters(self) -> list[Parameter]:
        def width(draws: Draws) -> Array:
            precisions = self.waves.precisions(draws[f"{self.name}_memory"], bool(self.period))
            return draws[f"{self.name}_sd"][:, None] / np.sqrt(precisions)

        # A wave overlaps those of its own block, and across a cut those of the next.
        lengths, turns = np.diff(self.waves.cuts), 2 if self.waves.angle.any() else 1
        apart = np.concatenate([turns * np.arange(n) + b % turns for b, n in enumerate(lengths)])
        return [
            Parameter.scale(f"{self.name}_sd"),
            Parameter(
                f"{self.name}_memory", (), "real" if self.period else "positive", True, start=0.5
            ),
            Parameter(f"{self.name}_coef", apart.shape, "shrunk", False, width, True, apart=apart),
        ]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return {f"{self.name}_at": self._neighbours(inputs)[1][0] + 1}

    def new_row_data(self, inputs: Array) -> dict[str, Any]:
        """Stan appends a zero to the known times, and then draws the new ones in order."""
        in_steps = np.column_stack([inputs[:, 0], self._in_steps(inputs[:, 1])])
        cells, first, cell = np.unique(in_steps, True, True, axis=0)
        (series, times), (ends, places) = cells.T, self._neighbours(inputs[first])
        new = (ends[0] != times) & (series != NO_EFFECT)
        at = np.where(series == NO_EFFECT, len(self.times), places[0])
        at[new] = len(self.times) + 1 + np.arange(new.sum())
        distances, since = abs(ends - times), _gaps(series, times)
        follows = np.flatnonzero(since < distances[0])
        distances[0, follows], places[0, follows] = since[follows], at[follows - 1]
        # Stan gets one new time at least, which no row need read.
        sides = np.column_stack([places[:, new], [0, 0]]) + 1
        steps = np.column_stack([distances[:, new], [FAR, FAR]]).clip(max=FAR)
        return {
            f"{self.name}_U": sides.shape[1],
            f"{self.name}_sides": sides.T,
            f"{self.name}_distances": steps.T,
            f"{self.name}_at": at[cell.ravel()] + 1,
        }

    def stan_data(self) -> dict[str, Any]:
        gaps = _gaps(self.owners, self._in_steps(self.times))
        data = {
            "K": len(gaps),
            "gap": gaps.clip(max=FAR),
            "B": len(self.waves.cuts) - 1,
            "cuts": self.waves.cuts,
            "W": self.waves.basis.shape[1],
            "basis": self.waves.basis,
            "G": len(self.waves.lags),
            "lags": self.waves.lags,
            "loadings": self.waves.loadings,
        }
        if self.waves.angle.any():
            data |= {"mirror": self.waves.mirror + 1, "angle": self.waves.angle}
        return {f"{self.name}_{name}": values for name, values in data.items()}

    def reported(self, draws: Draws, unit: str) -> list[Reported]:
        """The label of rho states its distance, unless that is a plain one."""
        name, lag = self.name, "" if self.step == 1 else f"[{self.step:g}]"
        if any(key.startswith("time:") for key in self.time.expression.learned):
            lag = "[1 day]" if self.step == 1 else f"[{self.step:g} days]"
        return [
            Reported(f"sd({self.label})", f"{name}_sd", unit, draws[f"{name}_sd"]),
            Reported(f"rho({self.label}){lag}", f"{name}_rho", "none", self._rho(draws)),
        ]

    def generated(self, unit: str) -> list[Reported]:
        cells = zip(*(column.tolist() for _, column in self._grid().items()), strict=True)
        course = [
            Reported(
                f"{self.label}[{', '.join(map(table.text, map(table.label, cell)))}]",
                f"{self.name}_course[{k}]",
                unit,
                kind="series effect",
            )
            for k, cell in enumerate(cells, 1)
        ]
        return course + super().generated(unit)

    def _grid(self) -> pd.DataFrame:
        grid = pd.DataFrame(self.time.axis(self.times))
        if self.by:
            labels = [self.by.levels[0][owner] for owner in self.owners.astype(int)]
            grid.insert(1, self.by.factors[0].name, labels, allow_duplicates=True)
        return grid

    def effect(self, label: str, draws: Draws) -> tuple[pd.DataFrame, Array]:
        return self._grid(), draws["course"]

    def view(self, label: str) -> View:
        by = Factor(self.by.factors[0], self.by.levels[0]) if self.by else None
        return View((self.time,), by)

    def under_priors(self, draws: Draws) -> dict[str, Array]:
        label = f"atanh(rho({self.label}))" if self.period else f"memory({self.label})"
        return super().under_priors(draws) | {label: draws[f"{self.name}_memory"]}

    def scale_prior(self) -> Prior:
        return self.prior


def _learn_time(spec: Special, training: Training) -> Numeric:
    expression = training.expression(spec.expressions[0])
    values = expression.evaluate(training.frame)
    if isinstance(values, Coded) or not (table.looks_numeric(values) or dates.kind_of(values)):
        labels = some(pd.unique(np.asarray(expression.labels(training.frame), dtype=object)))
        raise InputError(
            f"{spec.label} needs times that can be put in order and subtracted, but "
            f"{expression.source} holds the labels {labels}. Give it numbers such as 1, 2, 3, or "
            "dates such as 2024-01-31, which pd.to_datetime makes of other spellings. For an "
            "ordered categorical, take its .cat.codes."
        )
    source, times = expression.source, np.unique(expression.numbers(training.frame))
    if expression.columns == [expression.name] and (code := dates.calendar_code(times)):
        period, year = code
        way = "Make dates of them with pd.to_datetime and its format="
        if count := {"month": 12, "quarter": 4}.get(period):
            base = 10 if count == 4 else 100
            whole = source if year > 1 else f"np.round({base} * {source})"
            way = f"Write ar({count} * ({whole} // {base}) + {whole} % {base})"
        raise InputError(
            f"{source} runs from {times[0]:.10g} to {times[-1]:.10g}, which look like codes of a "
            f"year and a {period}. As numbers they jump at each new year. {way}. If they are "
            f"plain numbers, write ar(I({source}))."
        )
    return Numeric.learn(expression, training, single=True)


def _places(time: Numeric, by: Group | None, reading: Reading) -> Array:
    times = time.expression.numbers(reading.frame, reading.notes)
    return np.hstack([by.inputs(reading) if by else np.zeros_like(times), times])


def _steps(elapsed: Array, step: float, period: float) -> Array:
    """Some lengths of time in steps, which on a regular grid are whole."""
    return np.round(elapsed / period) if period else elapsed / step


def _gaps(series: Array, times: Array) -> Array:
    """Each sorted time's distance to the one before, which is infinite where a series starts."""
    return np.where(np.diff(series, prepend=np.nan) == 0, np.diff(times, prepend=0), np.inf)
