"""The model written out plainly, one row and one draw at a time, to test the package against.

It calls none of the package's evaluation code. From a design it reads only what was learned:
knots, centres, units, and the linear maps from Stan's parameters to spline coefficients.
"""

import re
from functools import cache, cached_property

import numpy as np
from scipy import integrate, optimize, special, stats

from stanbdctm.records import record_of
from tests.stan.paper_terms import (
    b_splines,
    course,
    growth_at_named,
    kind,
    monotone,
    row_weights,
    series_cell,
    spline_row,
    standardized,
    straight_steps,
)

LINKS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}


class ArandaOrdaz:
    def __init__(self, shape):
        self.shape = shape

    def logsf(self, z):
        return -np.logaddexp(0, z + np.log(self.shape)) / self.shape

    def logcdf(self, z):
        return np.log(-np.expm1(self.logsf(z)))

    def logpdf(self, z):
        return z + (1 + self.shape) * self.logsf(z)


class Learned:
    """The logistic function of g. Here sinh(d asinh(x) + e) is written out in powers."""

    def __init__(self, skew, tails):
        self.skew, self.power = skew, np.exp(-tails)

    def g(self, z):
        size = abs(z / 2) + np.sqrt(1 + z**2 / 4)
        w = np.exp(self.skew) * size ** (self.power * np.sign(z))
        return (w - 1 / w - 2 * np.sinh(self.skew)) / (self.power * np.cosh(self.skew))

    def logsf(self, z):
        return stats.logistic.logsf(self.g(z))

    def logcdf(self, z):
        return stats.logistic.logcdf(self.g(z))

    def logpdf(self, z):
        slope = (self.g(z + 1e-4) - self.g(z - 1e-4)) / 2e-4
        return stats.logistic.logpdf(self.g(z)) + np.log(slope)


def link_at(name, theta):
    if name == "learned":
        return Learned(theta["skew"], theta["tails"])
    return LINKS.get(name) or ArandaOrdaz(theta["lambda"])


def floored(gap, change):
    return gap * np.logaddexp(0, 10 * (1 + change / gap)) / 10


def outcome_range(model, row):
    """The lowest and highest outcome that a row allows, numbered from 0."""
    left, levels = model.formula.split("~")[0].strip(), record_of(model).design.response.levels
    names = re.findall(r"\w+", left)

    def number(value):
        return value if levels is None else levels.index(value)

    if names[0] == "interval":
        low, high = number(row[names[1]]), number(row[names[2]])
    elif names[0] != "censored":
        low = high = number(row[left])
    elif names[2].isdigit():
        y, top = number(row[names[1]]), number(int(names[2]))
        low, high = (top, np.inf) if y >= top else (y, y)
    else:
        low = number(row[names[1]])
        high = np.inf if row[names[2]] else low
    trials = record_of(model).design.spec.trials
    last = high == len(levels) - 1 if levels else isinstance(trials, int) and high >= trials
    return max(low, record_of(model).design.spec.truncate), np.inf if last else high


class Terms:
    """The terms at one value, `theta`, of Stan's parameters."""

    def __init__(self, model, theta):
        self.model, self.design, self.theta = model, record_of(model).design, theta
        self.spec, self.baseline = self.design.spec, self.design.family
        self.counts = self.spec.family == "count"
        self.rows, self.weights = model.data.to_dict("records"), row_weights(model)

    def coefficients(self, term):
        """A spline's coefficients on the plain B-splines."""
        own = [self.theta.get(f"{term.name}_{part}", []) for part in ("free", "coef")]
        return term.transform @ np.concatenate(own)

    def group_effects(self, term):
        """The effects in all formulas, groups by coefficients, and their covariance."""
        term, *later = term.joint.values() or [term]
        sd = np.hstack([self.theta[f"{one.name}_sd"] for one in (term, *later)])
        if len(sd) == 1:
            return self.theta[f"{term.name}_coef"][:, None], np.diag(sd**2)
        root = np.diag(sd) @ self.theta[f"{term.name}_chol"]
        own = np.column_stack([self.theta[f"{term.name}_coef{i + 1}"] for i in range(len(sd))])
        return own / np.diag(root) @ root.T, root @ root.T

    def value(self, term, row):
        match kind(term):
            case "Linear":
                return (
                    standardized(term.design, row, self.model.data)
                    @ self.theta[f"{term.name}_coef"]
                )
            case "Smooth" | "Cyclic" | "Field":
                return spline_row(term.basis, row) @ self.coefficients(term)
            case "Offset":
                return row[term.covariate.expression.source] - term.centre
            case "Exposure":
                average = np.average(self.model.data[self.spec.exposure], weights=self.weights)
                return np.log(row[self.spec.exposure] / average)
            case "Monotone":
                own, *training = monotone(term, self.theta, [row, *self.rows])
                return own - np.average(training, weights=self.weights)
            case "Series":
                return self.courses[term.name][series_cell(term, row)]
            case "Group":
                pairs = zip(term.factors, term.levels, strict=True)
                codes = [levels.index(row[factor.source]) for factor, levels in pairs]
                slopes = standardized(term.slopes, row) if term.slopes else []
                effects = self.group_effects(term)[0][term.groups.tolist().index(codes)]
                owners = [one.name for one in term.joint.values() for _ in range(one.width)]
                effects = effects[np.array(owners) == term.name] if owners else effects
                return effects @ np.concatenate([[1.0] * term.intercept, slopes])
        raise NotImplementedError(kind(term))

    @cached_property
    def courses(self):
        series = [term for term in self.design.terms if kind(term) == "Series"]
        return {term.name: course(term, self.theta, self.rows) for term in series}

    def total(self, terms, row):
        return sum(self.value(term, row) for term in terms)

    def log_mean(self, row):
        """Where terms act on the mean. The intercept counts from the training rows' mean."""
        return self.log_average + self.theta["intercept"] + self.total(self.design.shift, row)

    def log_odds(self, name, row):
        """Of Y > 0 in a two-part model, or of being at risk."""
        return self.theta[f"{name}_intercept"] + self.total(getattr(self.design, name), row)

    @cached_property
    def log_average(self):
        lows = [outcome_range(self.model, row)[0] for row in self.rows]
        return np.log(np.average(lows, weights=self.weights))


class Parametric(Terms):
    """One of SciPy's distributions, as one long table of probabilities."""

    def base_masses(self, row):
        dispersion = self.theta.get("dispersion", 0) * np.exp(self.total(self.design.scale, row))
        counts, size = np.arange(1500), 1 / (dispersion**2 + 1e-7)
        if self.spec.trials is None:
            mean, poisson = np.exp(self.log_mean(row)), self.spec.family == "poisson"
            base = stats.poisson(mean) if poisson else stats.nbinom(size, size / (size + mean))
            return np.append(base.pmf(counts), base.sf(counts[-1]))
        n, link = row.get(self.spec.trials, self.spec.trials), LINKS[self.spec.link]
        u = self.theta["intercept"] + self.total(self.design.shift, row)
        if self.spec.family == "binomial":
            return stats.binom.pmf(counts, n, link.cdf(u))
        return stats.betabinom.pmf(counts, n, size * link.cdf(u), size * link.sf(u))

    def masses(self, row):
        """P(Y = y) for y from 0 on. The last entry holds all the larger counts too."""
        masses = self.base_masses(row)
        masses[list(self.baseline.heaps)] *= np.exp(self.theta.get("heap", []))
        masses[: max(self.spec.truncate, self.spec.zero is not None)] = 0
        masses /= masses.sum()
        for name in ("zero", "inflation"):
            if getattr(self.spec, name) is not None:
                log_odds = self.log_odds(name, row)
                masses *= special.expit(log_odds)
                masses[0] += special.expit(-log_odds)
        return masses

    def log_likelihood(self, row):
        low, high = outcome_range(self.model, row)
        return np.log(self.masses(row)[int(low) : None if high == np.inf else int(high) + 1].sum())

    def survival(self, row, outcomes):
        from_each = np.append(self.masses(row)[::-1].cumsum()[::-1], 0)
        return from_each[np.minimum(outcomes + 1, len(from_each) - 1).astype(int)]


class Paper(Terms):
    """The transformation model."""

    def __init__(self, model, theta):
        super().__init__(model, theta)
        self.shift_for = cache(self.shift_for)
        self.link = link_at(self.spec.link, theta)
        if self.counts:
            beta = theta["log_rise"] + self.baseline.walk @ theta["baseline_coef"]
        else:
            beta = theta.get("log_gap", 0)
        self.increments = self.straight_line() * np.exp(beta)

    def straight_line(self):
        """The increments of a line that rises by one, or of equally likely categories."""
        if not self.counts:
            size = len(self.design.response.levels)
            return np.diff(special.logit(np.arange(1, size) / size))
        return straight_steps(self.baseline.knots)

    def a(self, y):
        """The response's basis, continued beyond the training counts by the documented rules."""
        y = np.atleast_1d(y)
        if not self.counts:
            return np.eye(len(self.increments) + 1)[y.astype(int)]
        t, last = self.baseline.knots, self.baseline.last
        scale = np.log1p if self.spec.baseline_scale == "log" else np.asarray
        x = scale(np.minimum(y, last))
        quadratic = 3 * b_splines(t, t[3], 2) / (t[3:] - t[:-3])
        slope = quadratic[:, :-1] - quadratic[:, 1:]
        step = b_splines(t, scale(last)) - b_splines(t, scale(last - 1))
        before, beyond = np.minimum(x - t[3], 0)[:, None], np.maximum(y - last, 0)[:, None]
        if self.spec.effects == "mean":
            first, anchor = self.baseline.first, self.baseline.anchor
            low, high = min(anchor, last - 1), max(anchor, first + 1)
            since = b_splines(t, scale(last)) - b_splines(t, scale(low))
            step = (step / np.log((last + 1) / last) + since / np.log((last + 1) / (low + 1))) / 2
            ratio = (np.maximum(y, last)[:, None] + 1) / (last + 1)
            light = self.spec.link in ("cloglog", "probit")
            beyond = np.log(ratio) if light else 4 * (ratio**0.25 - 1)
            rise = b_splines(t, scale(high)) - b_splines(t, scale(first))
            slope += rise / (scale(high) - scale(first))
        return b_splines(t, np.maximum(x, t[3])) + before * slope + beyond * step

    def growth(self, term):
        """A linear cs() term's coefficients: gaps by columns."""
        if term.at:
            return growth_at_named(term, self.theta, self.spec.formula, self.design.response.levels)
        if term.spacing is not None:
            gaps = len(self.increments)
            own = self.theta[f"{term.name}_coef"].reshape(min(gaps, 8), -1)
            middles = (np.arange(gaps) + 0.5) / gaps
            waves = (np.outer(np.cos(np.pi * k * middles), c) / (k + 1) for k, c in enumerate(own))
            return self.increments[:, None] * sum(waves)
        own = self.theta[f"{term.name}_coef"].reshape(len(self.increments), -1)
        return own if term.across is None else term.across.T @ own

    def increments_at(self, row):
        """The exponentiated coefficients at this row's covariates."""
        gaps, narrowing = self.increments, []
        for term in self.design.shape:
            if kind(term) == "SpecificSmooth":
                beta = self.coefficients(term).reshape(len(gaps), -1)
                gaps = gaps * (np.exp(beta) @ spline_row(term.basis, row))
            else:
                narrowing.append(self.growth(term) @ standardized(term.design, row))
        if not narrowing:
            return gaps
        return floored(gaps, -sum(narrowing) * (gaps if self.counts else 1))

    def zero_gap(self, row):
        gap = self.theta["hurdle_gap"]
        return floored(gap, self.total(self.design.hurdle, row)) if self.design.hurdle else gap

    def heaped(self, y):
        """The sum of the heaps at each count and below it."""
        counts = self.baseline.heaps if self.spec.heaps is True else self.spec.heaps or ()
        return (np.atleast_1d(y)[:, None] >= np.array(counts)) @ self.theta.get("heap", [])

    def b(self, y, increments):
        """The baseline, which is zero at the anchor."""
        beta_tilde, y = np.append(0, increments), np.append(self.baseline.anchor, y)
        gamma = np.tril(np.ones((len(beta_tilde),) * 2)) @ beta_tilde
        heights = self.a(y) @ gamma + self.heaped(y)
        return heights[1:] - heights[0]

    def shift_for(self, mean):
        """The shift at which P(Y > y) adds up to this mean: count by count, and then by Simpson."""
        size = 4096 + 8 * int(mean)
        far = np.linspace(0, 20, 2001) + np.log(size - 0.5)
        b = self.b(np.append(np.arange(size), np.exp(far)), self.increments)

        def excess(eta):
            with np.errstate(over="ignore", divide="ignore"):
                above = np.exp(self.link.logsf(b - eta))
            return above[:size].sum() + integrate.simpson(above[size:] * np.exp(far), x=far) - mean

        return optimize.brentq(excess, b[0] - 50, b[size] + 50)

    def shift(self, row):
        """The terms' sum, which a learned link bends."""
        eta = self.total(self.design.shift, row)
        if "bend" in self.theta:
            return eta + np.tanh(self.theta["bend"]) * (np.sqrt(9 + eta**2) - 3)
        return eta

    def h(self, y, row):
        """h(y | x) for a vector of outcomes."""
        y, hurdle = np.atleast_1d(y), self.spec.hurdle is not None
        h = self.b(np.maximum(y, hurdle), self.increments_at(row))
        if self.spec.effects == "mean":
            return h - self.shift_for(np.exp(self.log_mean(row)))
        h += self.theta["intercept"] - self.shift(row)
        if hurdle:
            h -= (y == 0) * self.zero_gap(row)
        return h / np.exp(self.total(self.design.scale, row))

    def log_range(self, low, high, row):
        """log P(low <= Y <= high), before truncation."""
        if self.spec.inflation is not None:
            risk = special.expit(self.log_odds("inflation", row))
            return np.log(
                (1 - risk) * (low == 0) + risk * np.exp(self.log_shaped(low, high, row, 0))
            )
        if self.spec.zero is None:
            return self.log_shaped(low, high, row, 0)
        if low == 0:
            return {0: special.log_expit(-self.log_odds("zero", row)), np.inf: 0.0}[high]
        return special.log_expit(self.log_odds("zero", row)) + self.log_shaped(low, high, row, 1)

    def log_shaped(self, low, high, row, lowest):
        """The same under F(h), for outcomes that start at `lowest`."""
        if high == np.inf:
            return self.link.logsf(self.h(low - 1, row)[0]) if low > lowest else 0.0
        if low == lowest:
            return self.link.logcdf(self.h(high, row)[0])
        lower, upper = self.h([low - 1, high], row)
        if upper - lower < 1e-6:
            return self.link.logpdf(lower / 2 + upper / 2) + np.log(self.width(low, high, row))
        if lower > 0:
            large, small = self.link.logsf(np.array([lower, upper]))
        else:
            large, small = self.link.logcdf(np.array([upper, lower]))
        return large + np.log(-np.expm1(small - large))

    def width(self, low, high, row):
        """h(high) - h(low - 1) as a sum of increments, for when the difference has no digits."""
        hurdle = self.spec.hurdle is not None
        change = self.a(high) - self.a(max(low - 1, hurdle))
        width = (change @ np.tril(np.ones((change.size,) * 2)))[0, 1:] @ self.increments_at(row)
        width += (self.heaped(high) - self.heaped(low - 1))[0]
        width += self.zero_gap(row) if hurdle and low == 1 else 0
        return width / np.exp(self.total(self.design.scale, row))

    def log_likelihood(self, row):
        """Of one unit."""
        kept = self.log_range(self.spec.truncate, np.inf, row)
        return self.log_range(*outcome_range(self.model, row), row) - kept

    def survival(self, row, outcomes):
        """P(Y > y) for each outcome."""
        if not self.counts:
            outcomes = outcomes[:-1]
        with np.errstate(over="ignore", divide="ignore"):
            log = self.link.logsf(self.h(outcomes, row))
        if self.spec.zero is not None:
            log = special.log_expit(self.log_odds("zero", row)) + np.where(outcomes > 0, log, 0)
        if self.spec.inflation is not None:
            log = special.log_expit(self.log_odds("inflation", row)) + log
        above = np.exp(np.minimum(log - self.log_range(self.spec.truncate, np.inf, row), 0))
        return (
            above * (outcomes < (self.spec.trials or np.inf))
            if self.counts
            else np.append(above, 0)
        )


class Sequential(Paper):
    """At each category in turn, a row stops or goes on."""

    def masses(self, row):
        gaps = np.array(self.theta.get("gap", []))
        for term in self.design.shape:
            if kind(term) == "SpecificSmooth":
                beta = self.coefficients(term).reshape(len(gaps), -1)
                gaps = gaps + np.log(np.exp(beta) @ spline_row(term.basis, row))
            else:
                gaps = gaps - self.growth(term) @ standardized(term.design, row)
        gamma = np.cumsum([0, *gaps])
        z = gamma - gamma[self.baseline.anchor] + self.theta["intercept"]
        z = (z - self.shift(row)) / np.exp(self.total(self.design.scale, row))
        left, masses = 1.0, []
        for own in z:
            masses.append(left * np.exp(self.link.logcdf(own)))
            left *= np.exp(self.link.logsf(own))
        return np.array([*masses, left])

    log_likelihood, survival = Parametric.log_likelihood, Parametric.survival


def each_draw(model, draws):
    size = len(draws["intercept"])
    kinds = {"count": Paper, "ordinal": Paper, "sequential": Sequential}
    plain = kinds.get(record_of(model).design.spec.family, Parametric)
    return [plain(model, {name: values[i] for name, values in draws.items()}) for i in range(size)]
