"""The plain program has the fast one's density and results, for every case."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from stanbdctm.design.design import reported
from stanbdctm.priors.parameters import OMEGA_GRID
from stanbdctm.records import record_of
from stanbdctm.stan.fast import plain
from stanbdctm.stan.plain import PlainOutline
from tests.stan.cases import CASES, ON_THE_MEAN, case, some_quick
from tests.stan.test_density import numpy_log_likelihoods, stan

pytestmark = pytest.mark.filterwarnings("ignore:.*a floor holds it open")
SHRUNK = ("_coef", "_course", "_free", "intercept", *(f"_coef{i}" for i in range(1, 9)))


def sampled(outline, count=4):
    """A few draws of everything that a program has, near where Stan starts, and its model."""
    program = stan(outline.code(), plain(outline.data()))
    size = sum(parameter.size for parameter in outline.plain.parameters())
    starts = np.random.default_rng(2).normal(0, 0.3, (count, size))
    still = {"warmup": 0, "adapt_engaged": False, "step_size": 1e-9, "max_depth": 1}
    run = program.sample(chains=count, samples=1, inits=starts, seed=1, refresh=0, **still)
    return {name: run.draws(name)[:, 0] for name in run.variables}, program


def log_density(program, parameters, draws):
    """On the constrained scale, where the two programs differ by a linear map at most."""
    found = []
    for i in range(len(draws[parameters[0].name])):
        values = {own.name: draws[own.name][i] for own in parameters}
        point = program.unconstrain(plain(values))
        found.append(program.log_prob_grad(point)[0])
        # The Jacobian of offsets and multipliers, which is triangular.
        for name in [own.name for own in parameters if own.name.endswith(SHRUNK)]:
            moved = np.array(program.unconstrain(plain(values | {name: values[name] + 1e-3})))
            first = np.flatnonzero(moved != point)[0]
            found[-1] += np.log(abs(moved - point)[first : first + values[name].size]).sum()
    return np.array(found)


@pytest.mark.parametrize("name", some_quick(CASES, 8))
def test_the_density_is_the_fast_programs_up_to_a_constant(name):
    model = case(name)
    record, design = record_of(model), record_of(model).design
    own, program = sampled(PlainOutline.of(record.plain))
    found = log_density(program, record.plain.parameters(), own)

    draws = record.plain.to_fast(own, np.random.default_rng(1))
    expected = log_density(stan(model.stan_code, model.stan_data), design.parameters(), draws)
    for term in design.terms:
        if (guide := draws.get(f"{term.name}_guide")) is not None:
            around = stats.norm.pdf(guide[:, None], special.logit(OMEGA_GRID), 0.5)
            expected -= np.log(np.sum(around * own[f"{term.name}_omega_prob"], axis=1))
    assert np.isfinite(expected).all()
    assert np.ptp(expected) > 0.1
    assert np.ptp(found - expected) < 1e-5

    renamed = record.plain.renamed()
    for row in reported(design, draws):
        variable, _, place = renamed.get(row.stan, row.stan).rstrip("]").partition("[")
        index = [int(i) - 1 for i in place.split(",") if i]
        if not variable.endswith("_omega"):
            assert_allclose(own[variable][:, *index], row.draws, 1e-7, 1e-9, err_msg=row.label)


@pytest.mark.parametrize("name", some_quick(CASES, 16))
def test_predictions_and_log_lik_are_numpys(name):
    model = case(name)
    record = record_of(model)
    outline = PlainOutline.of(record.plain, log_likelihood=True)
    own = sampled(outline, 2)[0]
    draws = record.plain.to_fast(own, np.random.default_rng(1))
    if name not in ON_THE_MEAN:  # Far from the posterior, Stan's shifts are rough.
        assert_allclose(own["log_lik"].T, numpy_log_likelihoods(model, draws), 1e-6, 1e-7)

    predicted = sampled(replace(outline, log_likelihood=False, outcomes=2, replicates=True), 2)[0]
    cells = {cell.item: cell.numbers for cell in record.plain.cells()}
    y = cells["y"] - outline.first_number
    rows = np.flatnonzero((y < 2) & (np.subtract(*record.design.response.ranges(model.data)) == 0))
    assert_allclose(predicted["prob"][:, rows, y[rows]], np.exp(own["log_lik"][:, rows]), 0, 1e-7)


@pytest.mark.parametrize("name", some_quick(CASES, 16))
def test_a_comment_defines_each_item_of_data(name):
    lines = re.search(r"(?ms)^data \{\n(.*?)^\}", case(name).program().code)[1].splitlines()
    bare = [
        line
        for above, line in pairwise(["", *lines])
        if "//" not in line and not above.lstrip().startswith("//")
    ]
    assert bare == []
