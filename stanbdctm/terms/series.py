"""`ar(t)` and `ar(t, by=g)`: a latent stationary autoregression of the first order.

Distances are in steps. At a distance d the correlation is exp(-d / memory), or where all distances
are whole, rho^d with rho = tanh(memory), which may be negative. Stan samples the latent path in an
eigenbasis, and names it `course`. At new times it is drawn given its neighbours.
"""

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
from stanbdctm.priors.parameters import Parameter, Path, Reported
from stanbdctm.terms.context import Covariate, Factor, Numeric, Reading, Training
from stanbdctm.terms.group import AVERAGED, NO_EFFECT, Group
from stanbdctm.terms.term import Term, View

_LONGEST_BLOCK, _SHORTEST_BLOCK, _BASIS_CELLS = 200, 16, 300_000
"""A gradient costs the number of times multiplied by a block's length, so long tables get short
blocks."""

FAR = 2.0**40
"""In Stan's data, the distance to a neighbour that does not exist."""

_FINEST = 1 / 8
"""New times that are closer than this are drawn independently, given the path around them."""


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
class Eigenbasis:
    """An orthonormal basis in which the process is nearly independent, whatever its memory.

    It holds the eigenvectors of the penalty sum (x[t] - x[t - 1])^2 / gap, which for even gaps are
    cosines. Data of even precision stay independent in such a basis too, so it samples well
    whether they say little or much. It is a rotation, and changes no result.

    Block b of `basis` has the times from `cuts[b]` to `cuts[b + 1]`. A long series has several.
    So that no vector ends in a jump, each time near a cut is then rotated by its `angle` with its
    `mirror` image across the cut, as in a local cosine basis.
    """

    cuts: Array
    basis: Array
    mirror: Array
    angle: Array
    lags: Array
    loadings: Array

    @classmethod
    def over(cls, gaps: Array) -> "Eigenbasis":
        """From each time's distance to the one before, which is infinite where a series starts."""
        size, starts = len(gaps), np.flatnonzero(np.isinf(gaps))
        longest = np.clip(_BASIS_CELLS // size, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        series = np.split(np.arange(size), starts[1:])
        blocks = [b for run in series for b in np.array_split(run, -(-len(run) // longest))]
        basis = np.zeros((size, max(map(len, blocks))))
        mirror, angle, ties = np.arange(size), np.zeros(size), 1 / np.maximum(gaps, 1e-6)
        for block in blocks:
            first, inner = block[0], ties[block[1:]]
            # After a cut the vectors are odd about it, and before a cut they are even.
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
        rotation = cls(cuts, basis, mirror, angle, np.empty(0), np.empty(0))
        return replace(rotation, **_loadings(rotation.matrix(), gaps))

    def matrix(self) -> sparse.csr_array:
        """The rotation V: times by coefficients."""
        ends = zip(self.cuts, self.cuts[1:], strict=False)
        squares = [sparse.coo_array(self.basis[a:b, : b - a]) for a, b in ends]
        blocks = sparse.csr_array(sparse.block_diag(squares))
        cos, sin = sparse.diags_array(np.cos(self.angle)), sparse.diags_array(np.sin(self.angle))
        return cos @ blocks + sin @ blocks[self.mirror]

    def precisions(self, memory: Array, whole_steps: bool) -> Array:
        """What `loadings` turn into diag(V'QV), for the precision Q of a path with an sd of one.

        Two successive values a and b with the correlation r, which between series is zero, add
        (a - b)^2 r / (1 - r^2) + (a^2 + b^2) (1 - r) / (2 (1 + r)) to x'Qx.
        """
        if whole_steps:
            rho = np.tanh(memory[:, None]) ** self.lags
            return np.hstack([rho / (1 - rho**2), (1 - rho) / (1 + rho)])
        decay = self.lags / memory[:, None]
        return np.hstack([np.exp(-decay) / -np.expm1(-2 * decay), np.tanh(decay / 2)])


def _loadings(vectors: sparse.csr_array, gaps: Array) -> dict[str, Array]:
    """The `lags`, which are the gaps rounded to powers of two, and the `loadings` on them.

    These are each vector's sums of (a - b)^2 lag / gap and of (a^2 + b^2) / 2 over its successive
    values a and b at each lag, which `Eigenbasis.precisions` then weighs.
    """
    gaps = gaps.clip(1e-6, FAR)
    lags, lag_number = np.unique(2.0 ** np.round(np.log2(gaps)), return_inverse=True)
    at_lag = lag_number[:, None] == np.arange(len(lags))
    earlier = vectors[np.arange(len(gaps)) - 1]
    changes = (vectors - earlier).power(2).T @ (at_lag * lags / gaps[:, None])
    sizes = (vectors.power(2) + earlier.power(2)).T @ (at_lag / 2)
    return {"lags": lags, "loadings": np.hstack([changes, sizes])}


def _bridge(before: Array, after: Array, memory: Array) -> tuple[Array, Array, Array]:
    """The weights of a time's two neighbours in its conditional mean, and its conditional sd.

    With correlations a and b to them, the weights are a (1 - b^2) and b (1 - a^2), and the variance
    is (1 - a^2) (1 - b^2), each over 1 - a^2 b^2. Results are distances by draws, for a process of
    sd one. A side with nothing is infinitely far.
    """
    left, right = before[:, None] / memory, after[:, None] / memory
    lost_left, lost_right, lost = (-np.expm1(-2 * d) for d in (left, right, left + right))
    return (
        np.exp(-left) * lost_right / lost,
        np.exp(-right) * lost_left / lost,
        np.sqrt(lost_left * lost_right / lost),
    )


def _draw_path(
    series: Array, times: Array, ends: Array, values: Array, sd: Array, memory: Array
) -> Array:
    """A draw of the process at each new time, for each posterior draw.

    `ends` has the nearest known time before each and after it, and `values` the process there. We
    close in on the new time by doubling and halving, and draw the process at each stop. The stops
    and their random numbers depend on nothing but the series and the draw. So all new times lie on
    one path, whether they are asked for together or one by one.
    """
    (low, high), (at_low, at_high) = ends.copy(), values.copy()
    path, rows, stride = np.empty_like(at_low), np.arange(len(times)), 1.0
    while len(rows):
        wanted, start, end = times[rows], low[rows], high[rows]
        stop = _next_stop(wanted, start, end, stride)
        left, right, conditional_sd = _bridge(stop - start, end - stop, memory)
        here = left * at_low[rows] + right * at_high[rows]
        here += sd * conditional_sd * _normals(series[rows], stop, sd)
        path[rows], short = here, stop < wanted
        low[rows[short]], at_low[rows[short]] = stop[short], here[short]
        high[rows[~short]], at_high[rows[~short]] = stop[~short], here[~short]
        rows, stride = rows[stop != wanted], 2 * stride
    return path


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
    series, times, draws = ((x + 0.0).view(np.uint64) for x in (series, times, draws))
    bits = _scrambled(_scrambled(_scrambled(series) ^ times)[:, None] ^ _scrambled(draws))
    return np.asarray(special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


def _scrambled(bits: Array) -> Array:
    """The output function of the SplitMix64 generator."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> np.uint64(31))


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
    waves: Eigenbasis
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
        owners, times = np.unique(_series_and_times(time, by, Reading(seen)), axis=0).T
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
        priors, waves = (prior, training.prior(*on_rho)), Eigenbasis.over(_gaps(owners, steps))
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
        return _series_and_times(self.time, self.by, reading)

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

        values[new] = flip(times[new]) * _draw_path(
            series[new],
            times[new],
            ends[:, new],
            flip(ends[:, new]) * draws["course"][places[:, new]],
            draws[f"{self.name}_sd"],
            memory,
        )
        return np.asarray(values)

    def loadings(self, inputs: Array, draws: Draws) -> dict[str, Array]:
        averaged = inputs[:, :1] == AVERAGED
        sd = draws[f"{self.name}_sd"]
        return {self.name: (averaged * sd)[..., None]} if averaged.any() else {}

    def parameters(self) -> list[Parameter]:
        def precisions(draws: Draws) -> Array:
            of_memory = self.waves.precisions(draws[f"{self.name}_memory"], bool(self.period))
            return of_memory / draws[f"{self.name}_sd"][:, None] ** 2

        def prior_sd(draws: Draws) -> Array:
            return np.asarray((precisions(draws) @ self.waves.loadings.T) ** -0.5)

        # A basis vector overlaps those of its block, and across a cut those of the next.
        lengths, turns = np.diff(self.waves.cuts), 2 if self.waves.angle.any() else 1
        colours = np.concatenate([turns * np.arange(n) + b % turns for b, n in enumerate(lengths)])
        support: Any = "real" if self.period else "positive"
        coef = Parameter(f"{self.name}_coef", colours.shape, "shrunk", prior_sd=prior_sd)
        path = Path(precisions, self.waves.loadings, self.owners.astype(int))
        grouping = self.by.grouping if self.by else None
        return [
            Parameter.scale(f"{self.name}_sd"),
            Parameter(f"{self.name}_memory", (), support, hyper=True, start=0.5),
            replace(coef, by_group=True, apart=colours, grouping=grouping, path=path),
        ]

    def row_data(self, inputs: Array) -> dict[str, Any]:
        return self.named(at=self._neighbours(inputs)[1][0] + 1)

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
        return self.named(
            U=sides.shape[1], sides=sides.T, distances=steps.T, at=at[cell.ravel()] + 1
        )

    def stan_data(self) -> dict[str, Any]:
        gaps, waves = _gaps(self.owners, self._in_steps(self.times)), self.waves
        data = self.named(K=len(gaps), gap=gaps.clip(max=FAR))
        data |= self.named(B=len(waves.cuts) - 1, cuts=waves.cuts)
        data |= self.named(W=waves.basis.shape[1], basis=waves.basis)
        data |= self.named(G=len(waves.lags), lags=waves.lags, loadings=waves.loadings)
        data |= self.named(owner=self.owners.astype(int) + 1) if self.by else {}
        if waves.angle.any():
            data |= self.named(mirror=waves.mirror + 1, angle=waves.angle)
        return data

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
        path = [
            Reported(
                f"{self.label}[{', '.join(map(table.text, map(table.label, cell)))}]",
                f"{self.name}_course[{k}]",
                unit,
                kind="series effect",
            )
            for k, cell in enumerate(cells, 1)
        ]
        return path + super().generated(unit)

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


def _series_and_times(time: Numeric, by: Group | None, reading: Reading) -> Array:
    times = time.expression.numbers(reading.frame, reading.notes)
    return np.hstack([by.inputs(reading) if by else np.zeros_like(times), times])


def _steps(elapsed: Array, step: float, period: float) -> Array:
    """Some lengths of time in steps, which on a regular grid are whole."""
    return np.round(elapsed / period) if period else elapsed / step


def _gaps(series: Array, times: Array) -> Array:
    """Each sorted time's distance to the one before, which is infinite where a series starts."""
    return np.where(np.diff(series, prepend=np.nan) == 0, np.diff(times, prepend=0), np.inf)
