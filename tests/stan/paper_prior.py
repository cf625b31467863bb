"""The prior, from explicit penalty matrices on the paper's coefficients."""

import statistics

import numpy as np
from scipy import linalg, special, stats

from tests.stan.paper import outcome_range
from tests.stan.paper_terms import (
    column,
    course,
    kind,
    monotone_shares,
    spline_row,
    standardized,
)

OMEGA = np.linspace(0.05, 0.95, 11)
DENSITIES = {
    "flat": lambda x: 0 * x,
    "normal": stats.norm.logpdf,
    "student_t": stats.t.logpdf,
    "cauchy": stats.cauchy.logpdf,
    "logistic": stats.logistic.logpdf,
    "double_exponential": stats.laplace.logpdf,
    "exponential": lambda x, rate: stats.expon.logpdf(x, scale=1 / rate),
    "gamma": lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate),
    "inv_gamma": lambda x, a, b: stats.invgamma.logpdf(x, a, scale=b),
    "lognormal": lambda x, mu, sd: stats.lognorm.logpdf(x, sd, scale=np.exp(mu)),
    "variance_inv_gamma": lambda x, a, b: stats.invgamma.logpdf(x**2, a, scale=b) + np.log(2 * x),
    "spike_and_slab": lambda x, *sds: np.logaddexp(*(stats.halfnorm.logpdf(x, 0, s) for s in sds)),
}


def log_density(prior, x):
    return np.sum(DENSITIES[prior.family](np.asarray(x), *prior.arguments))


def penalty(size, order):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def positive_eigenvalues(matrix):
    values = np.linalg.eigvalsh(matrix)
    return values[values > 1e-11 * values.max()]


def relative(matrix):
    return matrix / positive_eigenvalues(matrix)[0]


def inverse(matrix):
    return np.linalg.pinv(matrix, 1e-11, hermitian=True)


def gaussian(beta, precision):
    """A partially improper normal density, with the generalized determinant."""
    return (np.log(positive_eigenvalues(precision)).sum() - beta @ precision @ beta) / 2


def penalized(paper, term):
    """A term's coefficients, and their precision at sd = 1 for each omega, if it has a scale."""
    rows, weights, theta = paper.rows, paper.weights, paper.theta
    if kind(term) in ("Smooth", "Cyclic", "Field", "SpecificSmooth"):
        basis = np.array([spline_row(term.basis, row) for row in rows])
        own = _specific_smooth if kind(term) == "SpecificSmooth" else _smooth
        return paper.coefficients(term), own(paper, term, basis, weights / weights.sum())
    if kind(term) == "SpecificLinear" and paper.counts:
        growth = paper.growth(term)
        walk, ridge = relative(penalty(len(growth), 1)), np.eye(len(growth))
        size = np.diag(inverse((walk + ridge) / 2)).mean()
        columns = np.eye(growth.shape[1])
        return growth.ravel(), [size * np.kron(w * walk + (1 - w) * ridge, columns) for w in OMEGA]
    return theta[f"{term.name}_coef"], [np.eye(len(theta[f"{term.name}_coef"]))]


def _field(regions, pairs):
    """The precision of the contrasts between regions.

    Each connected part has a level of variance one, and around it a field of mean variance one.
    """
    same = np.eye(len(regions))
    edges = {frozenset(map(regions.index, pair)) for pair in pairs if pair[0] != pair[1]}
    differences = np.array([same[i] - same[j] for i, j in edges])
    squares = differences.T @ differences
    joined = np.linalg.matrix_power(same + abs(squares), len(regions)) > 0
    within = inverse(squares)
    variance = joined @ np.diag(within) / joined.sum(axis=1)
    covariance = joined + within / np.where(joined.sum(axis=1) > 1, variance, 1)
    return inverse((same - 1 / len(same)) @ covariance @ (same - 1 / len(same)))


def _penalties(paper, term):
    """One curve's penalty, or a surface's two."""
    if kind(term) == "Field":
        region = term.basis.region
        return [_field(region.levels, paper.spec.neighbours[region.expression.source])]
    sizes = [len(knots) - 4 for knots in term.basis.knots]
    if kind(term) == "Cyclic":
        differences = linalg.circulant([1, -2, 1] + [0] * (sizes[0] - 6))
        return [differences.T @ differences]
    if len(sizes) == 1:
        return [penalty(sizes[0], 2)]
    along, across = (penalty(size, 2) for size in sizes)
    return [np.kron(along, np.eye(sizes[1])), np.kron(np.eye(sizes[0]), across)]


def _smooth(paper, term, basis, share):
    penalties, curves = _penalties(paper, term), []
    first, second = penalties[0], penalties[-1]
    for own in np.hsplit(basis * np.sqrt(share)[:, None], basis.shape[1] // len(first)):
        if kind(term.basis.by) == "Factor":
            own = own / np.linalg.norm(own.sum(axis=1))
        plane = own @ linalg.null_space(first + second, 1e-11)
        straight = plane @ np.linalg.lstsq(plane, own, rcond=None)[0]
        # By default the sd is the root mean square of the part of the curve that is not straight.
        size = np.trace((own - straight) @ inverse((first + second) / 2) @ (own - straight).T)
        size = 1 if paper.spec.priors == "paper" else size
        selected = term.penalty.prior.family == "spike_and_slab"
        ones = own.sum(axis=1)
        straight -= np.outer(ones, ones @ straight)  # The thresholds hold the constant.
        curves.append((size, selected * straight.T @ straight))
    return [
        linalg.block_diag(*(size * (w * first + (1 - w) * second) + line for size, line in curves))
        for w in (OMEGA if len(penalties) == 2 else [1])
    ]


def _specific_smooth(paper, term, basis, share):
    gaps, size = np.eye(len(paper.increments)), basis.shape[1]
    if paper.spec.priors == "paper" and not paper.counts:
        return [np.kron(gaps, penalty(size, 2))]
    along, line = relative(penalty(size, 2)), np.arange(size) - (size - 1) / 2
    if paper.counts:
        across = relative(penalty(len(gaps), 1)) + 0.25 / len(gaps)
        first, second = np.kron(across, np.eye(size) - 1 / size), np.kron(gaps, along)
    else:
        first = second = np.kron(gaps, along + np.outer(line, line) / (line @ line) / 2)
    centred = np.kron(gaps, (basis - share @ basis) * np.sqrt(share)[:, None])
    typical = np.sum(centred @ inverse((first + second) / 2) * centred) / len(gaps)
    return [typical * (w * first + (1 - w) * second) for w in (OMEGA if paper.counts else [1])]


def log_joint_with_omega(paper, term):
    """The log density of the coefficients, and of the guide, at each omega."""
    beta, precisions = penalized(paper, term)
    sd = paper.theta[f"{term.name}_sd"]
    log = np.array([gaussian(beta, precision / sd**2) for precision in precisions])
    if len(log) > 1:
        log += stats.norm.logpdf(paper.theta[f"{term.name}_guide"], special.logit(OMEGA), 0.5)
    return log


def _summary_rows(paper, term, name):
    """The summary's rows for one of a term's columns, by their labels.

    They are the least-squares coefficients of the whole linear predictor on the user's columns.
    """
    prefix = next(
        p for p, terms in paper.design.terms_by_prefix.items() if any(t is term for t in terms)
    )
    blocks = [t for t in paper.design.terms_by_prefix[prefix] if kind(t) == "Linear"]
    names = list(dict.fromkeys(n for block in blocks for n in block.design.columns.names))
    columns = [[1, *(column(n, row, paper.model.data) for n in names)] for row in paper.rows]

    def fitted(values):
        return dict(zip(names, np.linalg.lstsq(columns, values, rcond=None)[0][1:], strict=True))

    plain = fitted([paper.total(blocks, row) for row in paper.rows])
    shape = [t for t in paper.design.shape if kind(t) == "SpecificLinear"]
    if prefix or paper.counts or not any(name in t.design.names for t in shape):
        return {prefix + name: plain[name]}
    growth = [
        sum(paper.growth(t) @ standardized(t.design, row) for t in shape) for row in paper.rows
    ]
    gained = np.cumsum(np.append(0, fitted(growth)[name]))
    levels, whole = (
        paper.design.response.levels,
        plain[name] + gained - gained[paper.baseline.anchor],
    )
    rows = [(f"{name}[{a}|{b}]", x) for a, b, x in zip(levels, levels[1:], whole, strict=False)]
    at = next(t.at for t in shape if name in t.design.names)
    return dict([(name, plain[name]), *(rows[j] for j in at)] if at else rows)


def _coefficients_prior(paper, term):
    """The term's own prior, and in its place those that `priors=` gave to rows of the summary."""
    design, priors = term.design, paper.design.priors
    coefficients = paper.theta[f"{term.name}_coef"].reshape(-1, len(design.unit))
    values = coefficients / (design.unit if term.in_user_units else 1)
    given = paper.spec.priors if isinstance(paper.spec.priors, dict) else {}
    if not any("[" in label for label in given):
        return log_density(term.prior, values)
    kept, log = np.ones(values.shape, bool), 0
    for k, (name, owner) in enumerate(zip(design.names, design.owners, strict=True)):
        rows = _summary_rows(paper, term, name)
        shift = len(rows) == 1 or name in rows  # the first row is the column's plain effect
        labels = [label if label in given or shift else name for label in rows]
        own = [j for j, label in enumerate(labels) if label in given and "[" in label]
        if not own:
            continue
        root = 0 if shift else paper.baseline.anchor if owner in given else own[0]
        if kind(term) == "Linear":
            kept[0, k] = root not in own
            log += sum(log_density(priors[labels[j]], [*rows.values()][j]) for j in own)
        else:
            kept[[j - (j > root) for j in own if j != root], k] = False
    return log + log_density(term.prior, values[kept])


def _series_prior(paper, term):
    """One multivariate normal, whose correlation is rho to the power of the distance."""
    sd, memory = (paper.theta[f"{term.name}_{part}"] for part in ("sd", "memory"))
    values = course(term, paper.theta, paper.rows)
    series, times = map(np.array, zip(*values, strict=True))
    step = statistics.median_low(np.diff(times)[series[1:] == series[:-1]])
    distances = abs(times - times[:, None]) / step
    rho = np.tanh(memory) if term.period else np.exp(-1 / memory)
    covariance = sd**2 * rho**distances * (series == series[:, None])
    log = stats.multivariate_normal(cov=covariance).logpdf(list(values.values()))
    return log + log_density(term.prior, sd) + log_density(term.memory_prior, memory)


def _term_prior(paper, term):
    theta, name = paper.theta, term.name
    if kind(term) in ("Offset", "Exposure", "Trials"):
        return 0
    if kind(term) == "Series":
        return _series_prior(paper, term)
    if kind(term) == "Monotone":
        log = np.log(np.divide(*monotone_shares(term, theta)))
        factor = kind(term.along) == "Factor"
        normals = (log - log.mean()) / 1.2 if factor else np.diff(log) / np.sqrt(8 / len(log))
        return log_density(term.prior, theta[f"{name}_size"]) - normals @ normals / 2
    if kind(term) == "Group":
        effects, covariance = paper.group_effects(term)
        sd, log = np.sqrt(np.diag(covariance)), 0
        counted = name != next(iter(term.joint.values()), term).name  # with an earlier formula's
        if not counted:
            log = stats.multivariate_normal(cov=covariance).logpdf(effects).sum()
        if len(sd) > 1 and not counted:
            correlation = covariance / np.outer(sd, sd)
            log += (term.correlation_prior.arguments[0] - 1) * np.linalg.slogdet(correlation)[1]
        unit = np.append([1] * term.intercept, term.slopes.unit) if term.in_user_units else 1
        return log + log_density(term.prior, theta[f"{name}_sd"] / unit)
    if term.penalty is None:
        return _coefficients_prior(paper, term)
    log = special.logsumexp(log_joint_with_omega(paper, term))
    if f"{name}_free" in theta:
        log += log_density(term.free_prior, theta[f"{name}_free"])
    return log + log_density(term.penalty.prior, theta[f"{name}_sd"])


def piles(paper):
    """The units at the smallest and at the largest count, where the spline reaches that end."""
    low, high = np.transpose([outcome_range(paper.model, row) for row in paper.rows])
    used = (np.asarray(paper.weights) > 0) & ((high > 0) | (paper.spec.zero is None))
    low, high, weights = low[used], high[used], np.asarray(paper.weights)[used]
    floor, ceiling = paper.baseline.first + 1, paper.baseline.last
    if paper.spec.trials:
        return [weights[(low == end) & (high == end)].sum() for end in (floor, ceiling)]
    return [
        weights[high == floor].sum() if low.min() == floor else 0,
        weights[low == ceiling].sum() if high.max() == ceiling else 0,
    ]


def log_prior(paper):
    """Up to a constant, as a density of coefficients, standard deviations and correlations."""
    theta, priors = paper.theta, paper.design.priors
    labels = {
        "intercept": "intercept",
        "log_gap": "baseline",
        "gap": "baseline",
        "log_rise": "baseline rise",
        "baseline_sd": "baseline",
        "hurdle_gap": "hurdle: intercept",
        "zero_intercept": "zero: intercept",
        "inflation_intercept": "inflation: intercept",
        "heap": "heaps",
        "dispersion": "dispersion",
        "lambda": "lambda",
        **{name: f"link: {name}" for name in ("skew", "tails", "bend")},
    }
    if "log_gap" in theta:
        theta = theta | {"log_gap": theta["log_gap"] - theta.get("log_rise", 0)}
    log = sum(log_density(priors[labels[name]], theta[name]) for name in labels if name in theta)
    if paper.counts:
        beta = np.log(paper.increments / paper.straight_line())
        sd = np.full(len(beta) - 1, theta["baseline_sd"])
        knot_at_each_count = len(beta) == paper.baseline.last - paper.baseline.first + 2
        if priors["baseline rise"].family != "flat" and (len(beta) >= 5 or knot_at_each_count):
            sd[[0, -1]] *= np.clip(np.array(piles(paper)) / 100, 0.03, 1)
        log += stats.norm.logpdf(np.diff(beta), 0, sd).sum()
    return log + sum(_term_prior(paper, term) for term in paper.design.terms)
