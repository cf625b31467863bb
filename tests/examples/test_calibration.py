import numpy as np
import pytest
from scipy import stats

from examples import calibration, runner
from examples.calibration.cases import CASES, covariates, design_of
from examples.calibration.prior import draw_parameters
from examples.calibration.simulator import Simulator
from stanbdctm.posterior.draws import Posterior
from stanbdctm.posterior.observations import Observations


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_simulator_and_the_product_agree_on_the_likelihood(case):
    design, random = design_of(case), np.random.default_rng(1)
    for _ in range(10):
        truth, frame, _ = calibration.simulate(design, random)
        assert set(truth) == {p.name for p in design.parameters() if "guide" not in p.name}
        blocks = Observations.read(design, frame).log_likelihood(Posterior(design, truth))
        product = sum(log.sum() for _, log in blocks)
        own = calibration._quantities(design, frame, truth)["log likelihood"]
        # The product interpolates the shift that gives a mean, to 0.01 a row.
        assert own == pytest.approx(product, 1e-7, abs=0.01 * len(frame) * case.startswith("rate"))


@pytest.mark.parametrize(
    "case",
    [
        "hurdle",
        "specific",
        "scale-censored",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("two-part", "negbinomial")),
    ],
)
def test_responses_follow_the_simulators_distribution(case):
    design, random, uniform = design_of(case), np.random.default_rng(1), []
    for _ in range(30):
        simulator = Simulator(design, covariates(), draw_parameters(design, random))
        y = simulator.draw(random)
        upper, lower = np.exp(simulator.log_above(np.column_stack([y - 1, y]))[0]).T
        uniform.append(random.uniform(lower, upper))
    assert stats.kstest(np.concatenate(uniform), "uniform").pvalue > 0.001


def test_the_test_finds_bias_and_wrong_widths():
    normal = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    errors = {"right": normal, "biased": normal + 0.5, "narrow": normal * 1.7, "wide": normal / 1.7}
    found = calibration.assess({("", k): stats.norm.cdf(v) for k, v in errors.items()})
    assert list(found["p"] >= calibration.ALPHA) == [True, False, False, False]
    inside = found["coverage"].between(found["least"], found["most"])
    assert list(inside[[0, 2, 3]]) == [True, False, False]


@pytest.mark.slow
def test_a_planted_fault_is_found(tmp_path):
    runner.main("examples.calibration", ["--out", str(tmp_path), "--fault", "--replications", "80"])
    report = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "planted fault fails" in report
    assert "NOT MET" not in report
