"""The model's distribution, written a second time from its definition.

It reads a design's stored numbers (knots, rotations, centres) and calls none of the code that
builds the likelihood, so that a fault there cannot cancel.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.interpolate import BSpline, PchipInterpolator

from examples.calibration.prior import Values
from stanbdctm.design.design import Design
from stanbdctm.terms.bases import CyclicBasis, RegionBasis

LARGEST = 500
"""Counts are simulated up to here. One more stands for anything larger."""


class Simulator:
    """The response's distribution at each row. Arrays start with draws, then rows."""

    def __init__(self, design: Design, frame: pd.DataFrame, values: Values) -> None:
        self.design, self.frame, self.values = design, frame, values
        baseline = design.family
        self.counts = design.spec.family not in ("ordinal", "sequential")
        self.outcomes = LARGEST + 1 if self.counts else baseline.last + 1
        self.outcomes = design.spec.trials if isinstance(design.spec.trials, int) else self.outcomes
        self.shift = self._sum(design.shift)
        if design.spec.effects == "mean":
            self.means = np.exp(baseline.log_mean + values["intercept"][:, None] + self.shift)
        if design.spec.family == "count":
            self.steps = _count_steps(baseline, design.spec.baseline_scale)
            log = values["log_rise"][:, None] + values["baseline_coef"] @ baseline.walk.T
            gaps = baseline.spacing[: log.shape[1]] * np.exp(log)
            gaps = np.hstack([gaps, values["heap"]]) if baseline.heaps else gaps
        elif design.spec.family == "ordinal":
            self.steps = np.tri(baseline.last + 1, baseline.last, -1)
            gaps = baseline.spacing * np.exp(values["log_gap"])
        elif design.spec.family == "sequential":
            self.steps, gaps = np.tri(baseline.last + 1, baseline.last, -1), values["gap"]
        else:
            return
        self.steps = self.steps - self.steps[baseline.anchor]
        self.gaps = self._row_gaps(gaps)
        if design.spec.effects == "mean":
            pairs = zip(gaps @ self.steps.T, self.means, strict=True)
            self.level = -np.array([_shifts(design.spec.link, *pair) for pair in pairs])
        else:
            bend = np.tanh(values["bend"])[:, None] if "bend" in values else 0
            self.level = values["intercept"][:, None] - self.shift
            self.level -= bend * (np.sqrt(9 + self.shift**2) - 3)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """A response for each row under the first draw, by inverting the distribution function."""
        rows = len(self.frame)
        log_above = self.log_above(np.tile(np.arange(self.outcomes), (rows, 1)))[0]
        return np.sum(log_above > np.log(random.random((rows, 1))), axis=1)

    def log_likelihood(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each draw, the log probability that every response lies from `low` to `high`."""
        ends = self.log_above(np.column_stack([low - 1, high]))
        with np.errstate(divide="ignore"):
            inside = np.log(-np.expm1(np.minimum(ends[..., 1] - ends[..., 0], 0)))
        return np.sum(ends[..., 0] + inside, axis=1)

    def log_above(self, outcomes: np.ndarray) -> np.ndarray:
        """log P(Y > outcome), for a matrix of outcomes with a line for each row."""
        log = self._untruncated(outcomes)
        kept = self._untruncated(np.full((len(outcomes), 1), self.design.spec.truncate - 1))
        return np.minimum(log - kept, 0)

    def _untruncated(self, outcomes: np.ndarray) -> np.ndarray:
        at = np.clip(outcomes, 0, self.outcomes - 1).astype(int)
        ways = {
            "count": self._transformed,
            "ordinal": self._transformed,
            "sequential": self._sequential,
            "binomial": self._binomial,
            "betabinomial": self._binomial,
        }
        log = ways.get(self.design.spec.family, self._parametric)(at)
        for name in ("zero", "inflation"):
            if getattr(self.design.spec, name) is not None:
                log_odds = self.values[f"{name}_intercept"][:, None] + self._sum(
                    getattr(self.design, name)
                )
                log = log + special.log_expit(log_odds)[..., None]
        return np.where(outcomes < 0, 0, np.where(outcomes < self.outcomes, log, -np.inf))

    def _transformed(self, outcomes: np.ndarray) -> np.ndarray:
        design, values = self.design, self.values
        hurdle = design.spec.hurdle is not None
        h = np.einsum("nmd,snd->snm", self.steps[np.maximum(outcomes, hurdle)], self.gaps)
        h += self.level[..., None]
        if hurdle:
            gap = values["hurdle_gap"][:, None]
            h -= (outcomes == 0) * (gap * _floor(1 + self._sum(design.hurdle) / gap))[..., None]
        h /= np.exp(self._sum(design.scale))[..., None]
        log = _log_survival(design.spec.link, h, values)
        return log if design.spec.zero is None else np.where(outcomes > 0, log, 0)

    def _sequential(self, outcomes: np.ndarray) -> np.ndarray:
        each = self._transformed(np.tile(np.arange(self.outcomes), (len(outcomes), 1)))
        return np.take_along_axis(each.cumsum(axis=2), outcomes[None], axis=2)

    def _binomial(self, outcomes: np.ndarray) -> np.ndarray:
        """Under the logit link, with a column of trials and no part but inflation."""
        trials = self.frame[[self.design.spec.trials]].to_numpy()
        log_odds = (self.values["intercept"][:, None] + self.shift)[..., None]
        counts, p, q = (
            np.arange(trials.max() + 2),
            special.expit(log_odds),
            special.expit(-log_odds),
        )
        if "dispersion" in self.values:
            dispersion = self.values["dispersion"][:, None] * np.exp(self._sum(self.design.scale))
            size = 1 / (dispersion[..., None] ** 2 + 1e-7)
            masses = stats.betabinom.pmf(counts, trials, size * p, size * q)
        else:
            masses = stats.binom.pmf(counts, trials, p)
        from_each = masses[..., ::-1].cumsum(axis=2)[..., ::-1]
        with np.errstate(divide="ignore"):
            return np.log(
                np.take_along_axis(from_each, np.minimum(outcomes + 1, counts[-1])[None], 2)
            )

    def _parametric(self, outcomes: np.ndarray) -> np.ndarray:
        design, means = self.design, self.means[..., None]
        if design.spec.family == "poisson":
            counts = stats.poisson(means)
        else:
            dispersion = self.values["dispersion"][:, None] * np.exp(self._sum(design.scale))
            size = 1 / (dispersion**2 + 1e-7)
            counts = stats.nbinom(size[..., None], size[..., None] / (size[..., None] + means))
        at = np.column_stack([np.zeros(len(outcomes)), outcomes])
        above, total = counts.sf(at), 1.0
        for k, heap in enumerate(design.family.heaps):
            extra = np.expm1(self.values["heap"][:, k, None, None]) * counts.pmf(heap)
            above, total = above + (at < heap) * extra, total + extra
        with np.errstate(divide="ignore"):
            return np.log(above[..., 1:] / (total if design.spec.zero is None else above[..., :1]))

    def _sum(self, terms: tuple[Any, ...]) -> np.ndarray:
        total = np.zeros((len(self.values["intercept"]), len(self.frame)))
        for term in terms:
            if term.template == "group":
                total += self._group(term)
            elif term.template == "offset":
                exposure = self.frame[self.design.spec.exposure].to_numpy()
                total += np.log(exposure / exposure.mean())
            elif term.template == "series":
                # Each row of the cases' table has a time of its own.
                times = self.frame[[term.time.expression.source]].to_numpy()
                waves = term.waves.matrix()[(times == term.times).argmax(axis=1)]
                total += self.values[f"{term.name}_coef"] @ waves.T
            elif term.template == "monotone":
                total += self._monotone(term)
            elif term.template == "linear":
                total += self._coefficients(term) @ self._standardized(term.design).T
            else:
                total += self._coefficients(term) @ (self._splines(term.basis) @ term.transform).T
        return total

    def _row_gaps(self, shared: np.ndarray) -> np.ndarray:
        gaps, growth = np.repeat(shared[:, None, :], len(self.frame), axis=1), []
        by_gap, sequential = (*shared.shape, -1), self.design.spec.family == "sequential"
        for term in self.design.shape:
            coefficients = self._coefficients(term)
            if term.template == "specific_smooth":
                factors = np.exp(coefficients @ term.transform.T).reshape(by_gap)
                factor = np.einsum("nb,sdb->snd", self._splines(term.basis), factors)
                gaps = gaps + np.log(factor) if sequential else gaps * factor
            elif term.at:
                departures = np.zeros((*gaps.shape[:2], gaps.shape[2] + 1))
                named = coefficients.reshape(len(gaps), len(term.at), -1)
                departures[..., term.at] = (named @ self._standardized(term.design).T).swapaxes(
                    1, 2
                )
                growth.append(np.diff(departures))
            else:
                columns = self._standardized(term.design)
                own = np.einsum("np,sdp->snd", columns, coefficients.reshape(by_gap))
                growth.append(own @ term.across if self.counts else own)
        if not growth or sequential:
            return gaps - sum(growth)
        return gaps * _floor(1 - sum(growth) / (1 if self.counts else gaps))

    def _group(self, term: Any) -> np.ndarray:
        # The cases number each factor's levels from 0, so a label is its own code.
        labels = self.frame[[factor.source for factor in term.factors]].to_numpy()
        group = (labels[:, None, :] == term.groups).all(axis=2).argmax(axis=1)
        if term.joint:  # An intercept in each of two formulas.
            first, second = (one.name for one in term.joint.values())
            effect = self.values[f"{first}_coef1"]
            if term.name == second:
                ratio = self.values[f"{second}_sd"] / self.values[f"{first}_sd"]
                slope = self.values[f"{first}_chol"][:, 1, 0] * ratio
                effect = slope[:, None] * effect + self.values[f"{first}_coef2"]
            return effect[:, group]
        if term.width == 1:
            return self.values[f"{term.name}_coef"][:, group]
        sd, chol, level, rest = (
            self.values[f"{term.name}_{part}"] for part in ("sd", "chol", "coef1", "coef2")
        )
        slope = (chol[:, 1, 0] * sd[:, 1] / sd[:, 0])[:, None] * level + rest
        return level[:, group] + slope[:, group] * self._standardized(term.slopes)[:, 0]

    def _monotone(self, term: Any) -> np.ndarray:
        shares = term.spacing * np.exp(self.values[f"{term.name}_shape"] @ term.walk.T)
        heights = np.cumsum(np.pad(shares, ((0, 0), (1, 0))), axis=1) / shares.sum(axis=1)[:, None]
        if term.direction:
            curve = term.direction * heights @ self._splines(term.along).T
        else:
            curve = heights[:, self.frame[term.along.expression.source]]
        return self.values[f"{term.name}_size"][:, None] * (curve - curve.mean(axis=1)[:, None])

    def _coefficients(self, term: Any) -> np.ndarray:
        names = (f"{term.name}_free", f"{term.name}_coef")
        return np.hstack([self.values[name] for name in names if name in self.values])

    def _standardized(self, design: Any) -> np.ndarray:
        frame = self.frame.assign(**{"np.log(t)": np.log(self.frame["t"])})
        columns = [frame[name.split(":")].prod(axis=1) for name in design.columns.names]
        centred = np.column_stack(columns) - design.centre
        return (centred if design.mixing is None else centred @ design.mixing) / design.unit

    def _splines(self, basis: Any) -> np.ndarray:
        if isinstance(basis, RegionBasis):
            regions = self.frame[[basis.region.expression.source]].to_numpy()
            return 1.0 * (regions == np.array(basis.region.levels))
        if isinstance(basis, CyclicBasis):
            (margin,), size = basis.margins, len(basis.knots[0]) - 7
            x = self.frame[[margin.expression.source]].to_numpy()
            place = size * (x - margin.low) / (margin.high - margin.low)
            return BSpline.basis_element(range(5))(
                np.minimum((place + 3 - np.arange(size)) % size, 4)
            )
        product = np.ones((len(self.frame), 1))
        for margin, knots in zip(basis.margins, basis.knots, strict=True):
            x = self.frame[margin.expression.source].to_numpy()
            own = _cubic(knots, (x - x.min()) / np.ptp(x))
            product = np.einsum("ni,nj->nij", product, own).reshape(len(x), -1)
        return product


def _cubic(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    return BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()


def _count_steps(baseline: Any, scale: str) -> np.ndarray:
    """How much of each gap h has climbed at each count. Past the knots it is straight.

    That is in y, or for effects on the mean in log(y + 1).

    The cases' knots start at the smallest count at which h is needed.
    """
    counts = np.arange(baseline.last + 1.0)
    basis = _cubic(baseline.knots, np.log1p(counts) if scale == "log" else counts)
    inside = basis @ np.tri(basis.shape[1], basis.shape[1] - 1, -1)
    last, anchor = baseline.last, baseline.anchor
    further, step = np.arange(1, LARGEST - last + 1)[:, None], inside[-1] - inside[-2]
    if baseline.on_mean:
        since = (inside[-1] - inside[anchor]) / np.log((last + 1) / (anchor + 1))
        step, further = (step / np.log1p(1 / last) + since) / 2, np.log1p(further / (last + 1))
    smooth = np.vstack([inside, inside[-1] + further * step])
    return np.hstack([smooth, np.arange(LARGEST + 1)[:, None] >= np.array(baseline.heaps)])


def _shifts(link: str, heights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The shifts that give these means. The mean adds up P(Y > y), count by count."""
    slope = (heights[-1] - heights[-2]) / np.log1p(1 / LARGEST)
    further = np.log1p(np.arange(1, 20 * LARGEST) / (LARGEST + 1))
    heights = np.append(heights, heights[-1] + slope * further)

    def mean(shift: float) -> float:
        return np.exp(_log_survival(link, heights - shift, {})).sum()

    ends = [
        optimize.brentq(lambda shift, m=m: mean(shift) - m, heights[0] - 50, heights[-1])
        for m in (0.9 * means.min(), 1.1 * means.max())
    ]
    grid = np.linspace(*ends, 200)
    # Under a nearly vertical baseline the mean rests at a whole number for a range of shifts.
    log_means, first = np.unique(np.log([mean(shift) for shift in grid]), return_index=True)
    return PchipInterpolator(log_means, grid[first])(np.log(means))


def _floor(ratio: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, 10 * ratio) / 10


def _log_survival(link: str, h: np.ndarray, values: Values) -> np.ndarray:
    if link == "logit":
        return special.log_expit(-h)
    if link == "probit":
        return special.log_ndtr(-h)
    if link == "cloglog":
        return -np.exp(np.minimum(h, 700))
    if link == "loglog":
        return np.log(-np.expm1(-np.exp(-np.clip(h, -700, 700))))
    if link == "learned":
        skew, power = values["skew"][:, None, None], np.exp(-values["tails"])[:, None, None]
        bent = np.sinh(power * np.arcsinh(h / 2) + skew) - np.sinh(skew)
        return special.log_expit(-2 * bent / (power * np.cosh(skew)))
    shape = values["lambda"][:, None, None]
    return -np.logaddexp(0, h + np.log(shape)) / shape
