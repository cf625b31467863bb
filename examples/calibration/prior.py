"""Draws from a design's priors, under the names that Stan's draws have."""

from typing import Any

import numpy as np

from stanbdctm.design.design import Design
from stanbdctm.priors.book import Prior
from stanbdctm.priors.parameters import OMEGA_GRID, Penalty
from stanbdctm.terms.group import Group

Values = dict[str, np.ndarray]


def draw_parameters(design: Design, random: np.random.Generator) -> Values:
    """One draw of every parameter, with a leading axis of length one."""
    found = _baseline(design.family, random)
    if heaps := design.family.heaps:
        found["heap"] = _real(design.priors["heaps"], random, len(heaps), positive=True)
    for name in ("zero", "inflation"):
        if f"{name}: intercept" in design.priors:
            found[f"{name}_intercept"] = _real(design.priors[f"{name}: intercept"], random)
    for name, label in (("hurdle_gap", "hurdle: intercept"), ("lambda", "lambda")):
        if label in design.priors:
            found[name] = _real(design.priors[label], random, positive=True)
    for name in ("skew", "tails", "bend"):
        if f"link: {name}" in design.priors:
            found[name] = _real(design.priors[f"link: {name}"], random)
    for term in design.terms:
        sizes = {parameter.name: parameter.size for parameter in term.parameters()}
        free, coef = f"{term.name}_free", f"{term.name}_coef"
        if free in sizes:
            found[free] = _real(term.free_prior, random, sizes[free])
        if term.template == "group":
            found |= _groups(term, random)
        elif term.template == "series":
            found |= _series(term, random)
        elif term.template == "monotone":
            found[f"{term.name}_size"] = _real(term.prior, random, positive=bool(term.direction))
            found[f"{term.name}_shape"] = random.normal(size=sizes[f"{term.name}_shape"])
        elif sizes and term.penalty:
            found |= _penalized(term.penalty, random)
        elif sizes:
            unit = term.design.unit if term.in_user_units else 1
            found[coef] = unit * _real(term.prior, random, sizes[coef])
    return {name: np.asarray(value)[None] for name, value in found.items()}


def _baseline(baseline: Any, random: np.random.Generator) -> Values:
    found = {"intercept": _real(baseline.intercept_prior, random)}
    if baseline.name == "ordinal":
        found["log_gap"] = _real(baseline.gap_prior, random, baseline.last)
        if baseline.common_prior:
            found["log_rise"] = _real(baseline.common_prior, random)
            found["log_gap"] += found["log_rise"]
    elif baseline.name == "sequential":
        found["gap"] = _real(baseline.gap_prior, random, baseline.last)
    elif baseline.name in ("negbinomial", "betabinomial"):
        found["dispersion"] = _real(baseline.dispersion_prior, random, positive=True)
    elif baseline.name not in ("poisson", "binomial"):
        found["log_rise"] = _real(baseline.rise_prior, random)
        found |= _penalized(baseline.penalty, random)
    return found


def _real(
    prior: Prior, random: np.random.Generator, size: int | None = None, positive: bool = False
) -> np.ndarray:
    """With `positive`, the prior is cut off at zero, as a bound in Stan does."""
    match prior.family, prior.arguments:
        case "normal", (mean, sd):
            values = random.normal(mean, sd, size)
        case "student_t", (degrees, mean, sd):
            values = mean + sd * random.standard_t(degrees, size)
        case "lognormal", (mean, sd):
            values = random.lognormal(mean, sd, size)
        case "gamma", (shape, rate):
            values = random.gamma(shape, 1 / rate, size)
        case "inv_gamma", (shape, scale):
            values = scale / random.gamma(shape, 1, size)
        case "exponential", (rate,):
            values = random.exponential(1 / rate, size)
        case "spike_and_slab", scales:
            values = random.normal(0, random.choice(scales, size))
        case _:
            raise NotImplementedError(f"The simulator cannot draw from {prior}.")
    return _real(prior, random, size, True) if positive and np.any(values <= 0) else values


def _penalized(penalty: Penalty, random: np.random.Generator) -> Values:
    sd, normal = _real(penalty.prior, random, positive=True), random.normal(size=penalty.size)
    if penalty.share is not None:
        omega = random.choice(OMEGA_GRID)
        precision = 2 * (
            omega * penalty.share + (1 - omega) * (np.eye(len(normal)) - penalty.share)
        )
        normal = np.linalg.solve(np.linalg.cholesky(precision).T, normal)
    return {f"{penalty.name}_sd": sd, f"{penalty.name}_coef": sd * normal}


def _series(term: Any, random: np.random.Generator) -> Values:
    sd = _real(term.prior, random, positive=True)
    memory = _real(term.memory_prior, random, positive=not term.period)
    rho = np.tanh(memory) if term.period else np.exp(-1 / memory)
    steps = abs(term.times - term.times[:, None]) / term.step
    correlation = rho**steps * (term.owners == term.owners[:, None])
    course = sd * np.linalg.cholesky(correlation) @ random.normal(size=len(steps))
    coef = np.linalg.solve(term.waves.matrix().toarray(), course)
    return {f"{term.name}_sd": sd, f"{term.name}_memory": memory, f"{term.name}_coef": coef}


def _groups(term: Group, random: np.random.Generator) -> Values:
    name, groups = term.name, len(term.groups)
    if term.joint:
        return _across_formulas(term, random) if term.leads else {}
    if term.width == 1:
        sd = _real(term.prior, random, positive=True)
        return {f"{name}_sd": sd, f"{name}_coef": random.normal(0, sd, groups)}
    sd = _real(term.prior, random, 2, positive=True)
    return {f"{name}_sd": sd} | _two_effects(term, sd, random)


def _across_formulas(term: Group, random: np.random.Generator) -> Values:
    sds = {f"{one.name}_sd": _real(one.prior, random, positive=True) for one in term.members}
    return sds | _two_effects(term, np.array(list(sds.values())), random)


def _two_effects(term: Group, sd: np.ndarray, random: np.random.Generator) -> Values:
    """For two effects, LKJ(eta) is a beta(eta, eta) stretched over (-1, 1)."""
    name, groups, (eta,) = term.name, len(term.groups), term.correlation_prior.arguments
    correlation = 2 * random.beta(eta, eta) - 1
    rest = np.sqrt(1 - correlation**2)
    return {
        f"{name}_chol": np.array([[1, 0], [correlation, rest]]),
        f"{name}_coef1": random.normal(0, sd[0], groups),
        f"{name}_coef2": random.normal(0, sd[1] * rest, groups),
    }
