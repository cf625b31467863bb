"""Threads and forked processes get what one call after another gets, and disturb nothing."""

import multiprocessing
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stanbdctm import EngineError, Model, load_dataset
from stanbdctm.engines import embedded
from stanbdctm.engines.embedded import Density, Embedded
from stanbdctm.engines.engine import one_blas_thread
from stanbdctm.records import record_of
from stanbdctm.sampling.run import plan
from tests.bundles import bundles
from tests.engines.processes import PARTY, printed_by, python
from tests.fitting import quick

STUDENT = "parameters { real<lower=0> s; } model { target += student_t_lpdf(1 | 3, 0, s); }"


def party():
    return Model("party ~ age", load_dataset("anes96")[:100], family="ordinal")


def elsewhere(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def test_a_density_moves_between_threads():
    density = elsewhere(Density, STUDENT, "{}")
    point = elsewhere(density.unconstrain, {"s": np.float64(2)})
    np.testing.assert_allclose(point, [np.log(2)])
    # Student's density at 1 / s = 1 / 2. The Jacobian cancels its factor 1 / s.
    expected = np.log(6 * np.sqrt(3) / (np.pi * 3.25**2)), 4 * 0.25 / 3.25
    for value, gradient in density(point), elsewhere(density, point):
        assert (value, *gradient) == pytest.approx(expected)


def test_an_error_in_another_thread_reaches_its_caller():
    with pytest.raises(ValueError, match=r"\bs\b"):
        elsewhere(Density(STUDENT, "{}").unconstrain, {"s": -1})
    with pytest.raises(EngineError, match="absent"):
        elsewhere(Density, "data { int absent; }" + STUDENT, "{}")


def test_data_and_exported_draws_in_another_thread(tmp_path):
    assert elsewhere(lambda: party().stan_data) == party().stan_data
    party().export(tmp_path, seed=1, chains=2, draws=1000)
    found = embedded.with_tape(lambda: bundles.columns(bundles.sample(tmp_path)))
    bundles.write_chains(tmp_path, found)
    fit = elsewhere(party().read_draws, tmp_path)
    assert fit.summary().equals(party().read_draws(tmp_path).summary())


def test_each_fit_has_its_own_progress_and_leaves_standard_output_alone(capsys):
    problem, settings = plan(record_of(party()).problem, seed=1, chains=2, warmup=0)
    code, data, stdout = problem.code(), problem.data(), sys.stdout

    def counted(draws):
        done = {}

        def progress(chain, iterations):
            assert sys.stdout is stdout
            done[chain] = iterations

        Embedded().sample(code, data, replace(settings, draws=draws, thin=1), progress)
        return done

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(counted, [300, 400, 500])) == [{1: n, 2: n} for n in (300, 400, 500)]
    assert capsys.readouterr().out == ""


def test_limits_on_linear_algebra_hold_in_every_thread_and_are_lifted():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def limited(seconds):
        with one_blas_thread():
            time.sleep(seconds)
            return threads()

    before = threads()
    # Not as a context: threadpoolctl would then ignore every other thread.
    elsewhere(threadpool_limits, 2)
    try:
        unlimited = threads()
        with ThreadPoolExecutor(3) as pool:
            assert set().union(*pool.map(limited, [0.05, 0.1, 0.15])) <= {1}
        assert threads() == unlimited
    finally:
        elsewhere(threadpool_limits, max(before, default=1))


def one_chain(seed):
    return quick(party(), seed=seed, chains=1, draws=20).summary()["mean"].tolist()


def one_chain_elsewhere(seed):
    return elsewhere(one_chain, seed)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::stanbdctm.SamplerWarning")
def test_a_fork_waits_for_a_thread_that_is_inside_stan():
    expected, inside = one_chain(1), threading.Event()
    busy = threading.Thread(
        target=embedded.with_tape, args=(lambda: (inside.set(), time.sleep(0.2)),)
    )
    busy.start()
    inside.wait()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        futures = [pool.submit(work, 1) for work in (one_chain, one_chain_elsewhere)]
        assert [future.result() for future in futures] == [expected] * 2


@pytest.mark.slow
def test_the_first_fit_may_come_from_a_thread_that_then_ends():
    code = f"""from concurrent.futures import ThreadPoolExecutor
def fit():
    print({PARTY}.fit(1, chains=1, draws=50, progress=False).summary()["mean"].tolist())
for _ in range(2):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(fit).result()
    fit()"""
    lines = printed_by(code).splitlines()
    assert len(lines) == 4 and len(set(lines)) == 1


@pytest.mark.slow
def test_ctrl_c_stops_a_chain_on_a_borrowed_tape():
    child = python(f"import stanli\n{PARTY}.fit(1, chains=1, draws=10**6)")
    shown = ""
    while shown.count("Sampling") < 2:
        shown += child.stderr.read(1) or pytest.fail(shown)
    child.send_signal(signal.SIGINT)
    said = child.communicate(timeout=120)[1]
    assert "KeyboardInterrupt" in said and "100%" not in said


def test_ctrl_c_is_raised_even_if_a_run_ends_without_seeing_it():
    with pytest.raises(KeyboardInterrupt), embedded.load()._InterruptWatch():
        signal.raise_signal(signal.SIGINT)
