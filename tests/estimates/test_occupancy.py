"""The states of a Markov ordinal model through time, against paths that are simulated or listed."""

import io
import shlex
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stanbdctm
from stanbdctm import InputError, Model
from stanbdctm.cli import main
from stanbdctm.posterior import draws
from tests.estimates import trial
from tests.estimates.trial import ARMS, CHAIN, STATES
from tests.fitting import quick

pytestmark = pytest.mark.filterwarnings("ignore:The model misses")

DAYS = CHAIN | {"times": {"day": range(1, 7)}}
PEOPLE = pd.DataFrame({"prev": ["ward", "ventilator", "ward", "dead"], "age": [50, 70, 50, 60]})
SHORT = {"chains": 1, "draws": 20, "warmup": 40}


@pytest.fixture(scope="module")
def rows():
    return trial.simulate(80, 6, np.random.default_rng(1), frailty_sd=1.5)


@pytest.fixture(scope="module")
def fit(rows):
    return quick(Model(trial.FORMULA, rows, "ordinal"), **SHORT)


def simulated(theta, treated, days, paths, frailty_sd=0):
    """The share of the paths of `PEOPLE` in each state on each day."""
    random, people = np.random.default_rng(2), PEOPLE.iloc[np.arange(paths) % len(PEOPLE)]
    start, frailty = people["prev"].map(STATES.index), random.normal(0, frailty_sd, paths)
    ages = people["age"].to_numpy()
    states = trial.paths(start.to_numpy(), treated, ages, days, random, theta, frailty)
    return np.array([np.bincount(day, minlength=4) for day in states[1:]]) / paths


@pytest.mark.parametrize("term", ["", pytest.param(" + (1 | id)", marks=pytest.mark.slow)])
def test_each_draw_agrees_with_simulated_paths(rows, term):
    """A person keeps their group effect all along. The tolerance is four standard errors."""
    fit = quick(Model(trial.FORMULA + term, rows, "ordinal"), **SHORT)
    groups = "average" if term else "own"
    answer = fit.occupancy(ARMS, new=PEOPLE, summary=False, groups=groups, **DAYS)
    assert answer.columns.names == ["arm", "day", "y"]
    for draw, arm in [(0, "a"), (19, "b")]:
        theta = fit.draws().loc[draw]
        shares = simulated(theta, arm == "b", 6, 100_000, theta.get("sd(1 | id)", 0))
        assert_allclose(answer.loc[draw, arm], shares.ravel(), atol=4 * 0.5 / 100_000**0.5)


@pytest.mark.parametrize("cells", [draws.BLOCK_CELLS, 40])
def test_any_model_gives_the_sum_over_all_paths(rows, cells, monkeypatch):
    """With numbers as states, a gap, an absorbing state in the middle, and blocks of two rows."""
    coded = rows.assign(y=rows["y"].cat.codes, prev=rows["prev"].map(STATES.index) * 3 % 4)
    coded["gap"] = 1 + coded["id"] % 3
    fit = quick(Model("y ~ prev * gap + cs(day) + age", coded, "sequential"), **SHORT)
    monkeypatch.setattr(draws, "BLOCK_CELLS", cells)
    people = pd.DataFrame({"prev": [0, 3, 1, 0], "age": [50, 70, 60, 50], "w": [1, 2, 3, 4]})
    times = {"day": [1, 2, 5], "gap": [1, 1, 3]}
    answer = fit.occupancy(
        previous="prev", times=times, absorbing=1, new=people, weights="w", summary=False
    )
    grid = pd.DataFrame(product(people["age"], range(3), range(4)), columns=["age", "t", "prev"])
    grid = grid.join(pd.DataFrame(times), "t")
    moves = fit.predict(grid).estimate("probability", summary=False).to_numpy(copy=True)
    moves = moves.reshape(-1, 4, 3, 4, 4)
    moves[..., 1, :] = [0, 1, 0, 0]
    expected = np.zeros((20, 3, 4))
    for i, path in product(people.index, product(range(4), repeat=3)):
        chance = moves[:, i, range(3), [people["prev"][i], *path[:2]], path].prod(axis=1)
        expected[:, range(3), path] += people["w"][i] / 10 * chance[:, None]
    assert_allclose(answer, expected.reshape(20, -1), atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stanbdctm.SamplerWarning")
def test_the_first_day_is_the_average_over_the_first_rows_in_a_pooled_fit_too(rows, fit):
    other = quick(Model(trial.FORMULA, rows.assign(age=rows["age"].round()), "ordinal"), **SHORT)
    first, options = rows[rows["day"] == 1], {"summary": False, "draws": 10}
    for one, new in [(fit, None), (stanbdctm.pool([fit, other]), first)]:
        average = one.average(ARMS, "probability", new=first, correct=False, **options)
        assert_allclose(one.occupancy(ARMS, new=new, **DAYS, **options).xs(1, 1, "day"), average)


@pytest.mark.slow
def test_the_days_in_each_state_add_up_and_are_drawn(fit):
    by_day, total = (fit.occupancy(ARMS, cumulative=on, **DAYS) for on in (False, True))
    assert list(total) == list(by_day) == ["mean", "sd", "lower", "upper", "median"]
    assert_allclose(total["mean"], by_day["mean"].groupby(["arm", "y"], sort=False).sum())
    assert_allclose(total["mean"].groupby("arm").sum(), 6)
    assert fit.plot.answer(total).get_xlabel().startswith("Time spent in each state of y")
    assert fit.plot.answer(by_day).get_xlabel() == "day"


def test_the_command_gives_the_librarys_table(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("trial")
    PEOPLE.to_csv("people.csv", index=False)
    for flags, options in [
        ("--times day=1:6", {}),
        ("people.csv --times day=1,2,3,4,5,6 --cumulative", {"new": PEOPLE, "cumulative": True}),
    ]:
        line = f"occupancy trial {flags} --set arm=a,b --previous prev --absorbing dead"
        assert main(shlex.split(line)) == 0
        expected = fit.occupancy(ARMS, **DAYS, **options).reset_index()
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        pd.testing.assert_frame_equal(table, expected, check_dtype=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"absorbing": ()}, "No training row has 'dead' in prev.*list it in absorbing="),
        ({"absorbing": "died"}, "absorbing= takes some.*'dead'. It has 'died'"),
        ({"previous": "arm"}, "arm must spell the states as y does"),
        ({"previous": "prv"}, "Did you mean 'prev'"),
        ({"new": PEOPLE.assign(prev="icu")}, "prev has the level 'icu'"),
        ({"new": PEOPLE.assign(prev=None)}, "missing values"),
        ({"new": PEOPLE.assign(day=[1, 2, 1, 2])}, "only each person's first row"),
        ({"times": range(5)}, "times= gives the time of each step"),
        ({"times": {"day": [1, 2], "age": [50]}}, "a value for each step"),
        ({"times": {"day": [2, 1]}}, "must rise"),
        ({"times": {"day": [1, 3, 6]}}, "skips day 2, 4, 5"),
        ({"times": {"days": [1, 2]}}, "Did you mean 'day'"),
        ({"times": {"day": [0, 1]}}, "first row as new="),
        ({"settings": {"day": 3}}, "'day' is in times="),
    ],
)
def test_a_mistake_is_named(fit, change, message):
    with pytest.raises(InputError, match=message):
        fit.occupancy(**{"settings": ARMS} | DAYS | change)


def test_numbered_steps_may_skip_days(fit):
    answer = fit.occupancy(**CHAIN, times={"step": [1, 2], "day": [1, 3]})
    assert_allclose(answer.loc[1], fit.occupancy(**DAYS).loc[1])


def test_a_slope_on_time_cannot_be_averaged_over(rows):
    fit = quick(Model("y ~ prev + (0 + day | id)", rows, "ordinal"), **SHORT)
    with pytest.raises(InputError, match="changes along a person's path"):
        fit.occupancy(groups="average", **DAYS)


@pytest.mark.slow
@pytest.mark.study
def test_the_interval_for_the_difference_in_days_at_home_covers():
    """100 trials of 100 people on 10 days, with 300 draws of each."""
    treated, control = (simulated(trial.TRUTH, arm, 10, 1_000_000)[:, 0].sum() for arm in (1, 0))
    options = CHAIN | {"times": {"day": range(1, 11)}, "cumulative": True, "summary": False}
    covered = []
    for seed in range(100):
        rows = trial.simulate(100, 10, np.random.default_rng(seed))
        fit = quick(Model(trial.FORMULA, rows, "ordinal"), seed=seed, chains=1, draws=300)
        days = fit.occupancy(ARMS, new=PEOPLE, **options)
        lower, upper = (days["b", "home"] - days["a", "home"]).quantile([0.025, 0.975])
        covered.append(lower < treated - control < upper)
    print(f"{treated - control:.2f} days, covered in {sum(covered)} of {len(covered)} trials")
    assert np.mean(covered) >= 0.9
