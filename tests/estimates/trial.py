"""A simulated trial with a state on each day, in which death ends a person's rows."""

import numpy as np
import pandas as pd

STATES = ["home", "ward", "ventilator", "dead"]
FORMULA = "y ~ prev + arm * day + age"
ARMS = {"arm": ["a", "b"]}
CHAIN = {"previous": "prev", "absorbing": ["dead"]}
TRUTH = {
    "prev[T.ward]": 5.0,
    "prev[T.ventilator]": 9.0,
    "arm[T.b]": -0.2,
    "day": -0.02,
    "arm[T.b]:day": -0.02,
    "age": 0.02,
    "threshold[home|ward]": 4.0,
    "threshold[ward|ventilator]": 9.0,
    "threshold[ventilator|dead]": 12.5,
}


def paths(start, treated, age, days, random, theta=TRUTH, frailty=0):
    """Each person's state at the start and on each day, by drawing a latent logistic variable."""
    by_state = np.array([0, theta["prev[T.ward]"], theta["prev[T.ventilator]"], np.inf])
    thresholds, states = [theta[name] for name in list(TRUTH)[-3:]], [start]
    for day in range(1, days + 1):
        eta = by_state[states[-1]] + theta["day"] * day + theta["age"] * age + frailty
        eta += treated * (theta["arm[T.b]"] + theta["arm[T.b]:day"] * day)
        states.append(np.digitize(eta + random.logistic(size=len(start)), thresholds))
    return np.array(states)


def simulate(people, days, random, frailty_sd=0):
    """A row for each person and day. No two people have the same age."""
    age, treated = random.normal(60, 12, people), np.arange(people) % 2
    start, frailty = random.choice([1, 2], people), random.normal(0, frailty_sd, people)
    states = paths(start, treated, age, days, random, frailty=frailty)
    day, person = np.nonzero(states[:-1] < 3)
    return pd.DataFrame(
        {
            "y": pd.Categorical.from_codes(states[day + 1, person], STATES, ordered=True),
            "prev": np.array(STATES)[states[day, person]],
            "arm": np.array(["a", "b"])[treated[person]],
            "day": day + 1,
            "age": age[person],
            "id": person,
        }
    )
