"""What both engines promise: the same posterior, exact repeats, progress and a clean stop."""

import signal
import time

import numpy as np
import psutil
import pytest

from stanbdctm import EngineError, Model, load_dataset
from stanbdctm.engines.choice import choose_engine
from stanbdctm.records import record_of
from stanbdctm.sampling.run import plan
from stanbdctm.storage.bundle_draws import with_unit_rows
from tests.benchmarks.scale import counts
from tests.engines.processes import PARTY, printed_by, python
from tests.fitting import quick
from tests.stan.cases import case


@pytest.fixture(params=["embedded", pytest.param("cmdstan", marks=pytest.mark.slow)])
def engine(request):
    if request.param == "cmdstan":
        request.getfixturevalue("cmdstan")
    return request.param


@pytest.fixture(scope="module")
def party():
    return Model("party ~ age", load_dataset("anes96"), family="ordinal")


def test_a_seed_repeats_exactly_and_progress_goes_to_standard_error(party, engine, capsys):
    first = quick(party, engine=engine, seed=3, progress=True)
    shown = capsys.readouterr()
    assert shown.out == "" and "100%" in shown.err
    assert first.engine == engine
    assert first.summary().equals(quick(party, engine=engine, seed=3).summary())
    assert not first.summary().equals(quick(party, engine=engine, seed=4).summary())
    assert capsys.readouterr().err == ""


def test_no_warm_up_means_no_adaptation(party, engine):
    problem, settings = plan(record_of(party).problem, seed=1, chains=2, draws=20, warmup=0)
    samples = choose_engine(engine).sample(problem.code(), problem.data(), settings, None)
    np.testing.assert_allclose(samples.statistics["stepsize"], settings.step_size, rtol=5e-3)


@pytest.mark.slow
def test_without_stanli_a_fit_says_what_to_do():
    code = f"""import sys
from importlib import metadata
sys.modules["stanli"] = None
metadata.version = lambda name, version=metadata.version: version(name.replace("stanli", "absent"))
try:
    {PARTY}.fit()
except EngineError as error:
    print(error)"""
    assert "use a container" in printed_by(code)


@pytest.mark.slow
def test_ctrl_c_leaves_no_process_and_no_file(party, engine, tmp_path):
    quick(party, engine=engine)
    child = python(f"{PARTY}.fit(1, engine={engine!r}, draws=10**6)", TMPDIR=str(tmp_path))
    shown = ""
    while shown.count("Sampling") < 2:  # The second bar comes once the chains are under way.
        shown += child.stderr.read(1) or pytest.fail(shown)
    chains = psutil.Process(child.pid).children(recursive=True)
    assert bool(chains) == (engine == "cmdstan")
    child.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
    assert not any(chain.is_running() for chain in chains)
    assert not list(tmp_path.iterdir())


def test_a_chain_that_cannot_start_shows_stans_message(party, engine):
    problem, settings = plan(record_of(party).problem, seed=1, chains=2, draws=10)
    broken = problem.data() | {"prior_only": -1}
    with pytest.raises(EngineError, match="prior_only"):
        choose_engine(engine).sample(problem.code(), broken, settings, None)


@pytest.mark.slow
def test_a_killed_chain_stops_the_others(party, cmdstan):
    quick(party, engine="cmdstan")
    child = python(f"{PARTY}.fit(1, engine='cmdstan', draws=10**6, progress=False)")
    while not (chains := psutil.Process(child.pid).children()):
        assert child.poll() is None
        time.sleep(0.1)
    chains[0].kill()
    assert "ended with status -9" in child.communicate(timeout=120)[1]
    assert not any(chain.is_running() for chain in chains)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        ("biochemists", "art ~ fem + s(ment)", {}),
        ("biochemists", "art ~ fem + ment", {"hurdle": "~ ment", "link": "probit"}),
        ("wine", "rating ~ temp + (1 | judge)", {"family": "ordinal", "link": "cloglog"}),
        ("wine", "rating ~ temp + cs(contact)", {"family": "ordinal"}),
    ],
)
def test_engines_agree_within_monte_carlo_error(data, formula, options, cmdstan, request):
    model = Model(formula, request.getfixturevalue(data), **options)
    a, b = (
        quick(model, engine=name, seed=seed, chains=4, draws=1000).summary()
        for seed, name in enumerate(["cmdstan", "embedded"])
    )
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) < 4 * error).all()
    assert (abs(np.log(a["sd"] / b["sd"])) < 4 * np.sqrt(2 / a["ess_tail"])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "threads"),
    [
        ("many groups", 1),
        ("many groups", 2),
        ("correlated groups", 1),
        ("rich scale", 2),
        ("hurdle, scale and censoring probit", 2),
        ("count smooth cs", 2),
        ("ordinal aranda-ordaz", 2),
    ],
)
def test_cmdstan_compiles_and_finds_the_embedded_density(name, threads, cmdstan):
    """With slices so short that most lack some kind of row."""
    problem, settings = plan(
        record_of(case(name)).problem, seed=1, chains=1, draws=5, warmup=20, threads=threads
    )
    data = problem.data(threads) | ({"slice_size": 7} if threads > 1 else {})
    samples = choose_engine("cmdstan").sample(problem.code(threads), data, settings, None)
    density, parameters = problem.density(), problem.design.parameters()
    draws = with_unit_rows(samples.merged(parameters), parameters)
    for i, stated in enumerate(samples.statistics["lp"][0]):
        point = density.unconstrain({key: draws[key][i] for key in draws})
        assert density(point)[0] == pytest.approx(stated, abs=1e-5)
    assert len(np.unique(draws["intercept"])) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cores", "rows", "least", "threads"),
    [(2, 40_000, 2, 1), (8, 40_000, 2, 2), (8, 40_000, 3, 1), (64, 40_000, 3, 4), (64, 900, 2, 1)],
)
def test_spare_cores_become_threads_where_they_gain(cores, rows, least, threads, monkeypatch):
    monkeypatch.setattr("stanbdctm.sampling.run.cores", lambda: cores)
    settings = plan(
        record_of(Model("y ~ x1", counts(rows), link="logit")).problem, seed=1, least_threads=least
    )[1]
    assert settings.threads == threads


@pytest.mark.slow
def test_two_processes_share_a_cold_cache(cmdstan, tmp_path):
    code = f"print({PARTY}.fit(1, engine='cmdstan', progress=False).summary())"
    children = [python(code, STANBDCTM_CACHE=str(tmp_path)) for _ in range(2)]
    printed = [child.communicate()[0] for child in children]
    assert printed[0] == printed[1] and "age" in printed[0]
    assert len([path for path in tmp_path.iterdir() if path.name != "compile.lock"]) == 1
