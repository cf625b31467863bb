"""When a run is started again, and with what."""

from dataclasses import replace

import numpy as np
import pytest

from stanbdctm import Model
from stanbdctm.engines.embedded import Embedded
from stanbdctm.sampling.tuning import more_careful


@pytest.fixture
def model(wine):
    return Model("rating ~ temp + contact", wine, family="ordinal")


@pytest.fixture
def runs(monkeypatch):
    """Every full run's settings. Each reports one divergence more than the last."""
    seen, sample = [], Embedded.sample

    def diverging(self, code, data, settings, progress):
        samples = sample(self, code, data, settings, progress)
        if settings.draws == 1000:
            seen.append(settings)
            samples.statistics["divergent"][0, : len(seen)] = 1
        return samples

    monkeypatch.setattr(Embedded, "sample", diverging)
    return seen


def test_a_divergent_run_is_replaced_once_whatever_the_second_shows(model, runs):
    with pytest.warns(UserWarning, match="2 of the transitions diverged"):
        fit = model.fit(5, engine="embedded", progress=False)
    first, second = runs
    assert first.adapt_delta < second.adapt_delta == 0.995
    assert first.seed != second.seed
    assert fit.seed == 5


@pytest.mark.parametrize("stated", [{"adapt_delta": 0.8}, {"warmup": 200}])
def test_stated_settings_are_run_once(model, runs, stated):
    with pytest.warns(UserWarning, match="1 of the transitions diverged"):
        model.fit(5, engine="embedded", progress=False, **stated)
    assert len(runs) == 1


def test_sticky_chains_are_thinned_and_good_ones_are_kept(model):
    problem = model._record.problem
    settings = problem.settings(5)
    good = Embedded().sample(problem.code(), problem.data(), settings, None)
    assert more_careful(settings, problem.design, good) is None
    stuck = {name: np.repeat(values[:, ::25], 25, axis=1) for name, values in good.draws.items()}
    again = more_careful(settings, problem.design, replace(good, draws=stuck))
    assert (again.thin, again.adapt_delta) == (settings.thin + 2, settings.adapt_delta)
