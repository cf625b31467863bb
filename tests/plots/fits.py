"""Small fits that the tests of the plots and the report share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stanbdctm import Model
from tests.fitting import quick

PRICE = r"$a_$ <i>&amp;"
LEVELS = [r"$\nosuch$", "<script>alert(1)</script>", "_low", "{{ 7 * 7 }}\x01"]


def table(rows=240):
    random = np.random.default_rng(1)
    x, z, u = random.uniform(0, 4, (3, rows))
    group = random.integers(0, 8, rows)
    eta = np.sin(x) + 0.3 * z + np.linspace(-1, 1, 8)[group]
    frame = pd.DataFrame({"x": x, "z": z, "u": u, "g": group, "f": random.choice(["a", "b"], rows)})
    frame["y"] = random.poisson(np.exp(0.5 * eta))
    frame["grade"] = np.digitize(eta + random.logistic(size=rows), [-0.5, 1, 2]) + 1
    return frame


def fitted(formula, frame=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model misses|.*a floor holds it open")
        model = Model(formula, table() if frame is None else frame, **options)
        return quick(model, chains=1, draws=60, warmup=60)


@cache
def plain():
    return fitted("y ~ x + f + (1 | g)", link="logit")


@cache
def counts():
    formula = "y ~ f + s(x, by=f, k=5) + cs(z) + (1 + z | g) + offset(u / 10)"
    return fitted(formula, hurdle="~ s(u, k=5)", scale="~ f", link="logit", effects="link")


@cache
def ordinal():
    formula = "grade ~ cs(s(x, k=5)) + cs(f) + te(z, u, k=4)"
    return fitted(formula, family="ordinal", select=["te(z, u)"])


@cache
def trial():
    frame = table().assign(arm=np.resize(list("abc"), 240), time=np.repeat([1, 3, 7], 80))
    return fitted("grade ~ arm * C(time) + f + x", frame, family="ordinal")


@cache
def marked_up():
    frame = table().assign(**{PRICE: lambda d: np.array(LEVELS)[d["g"] % 4]})
    frame["<u>$y$"] = np.array(LEVELS)[frame["grade"] - 1]
    formula = f"Q('<u>$y$') ~ Q('{PRICE}') + mean"
    return fitted(formula, frame.rename(columns={"x": "mean"}), family="ordinal", levels=LEVELS)


def axes():
    return Figure().subplots()
