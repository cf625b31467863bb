"""Small models that between them have every family, link, response and kind of term."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from stanbdctm import Model

LINKS = ("logit", "probit", "cloglog", "loglog", "aranda-ordaz", "learned")
ORDINAL = {"family": "ordinal"}
MAP = {"p": ["q", "r"], "q": ["r", "v"], "s": ["w"], "t": [], "island": []}
"""Two connected parts and two islands. No row is in v, w or the second island."""


def table(rows=48, seed=1):
    random = np.random.default_rng(seed)
    x, z = random.normal(3, 2, rows).round(1), random.uniform(-10, 30, rows).round()
    y = random.negative_binomial(2, 2 / (2 + np.exp(0.2 + 0.2 * x)))
    grade = np.digitize(0.4 * x + random.logistic(size=rows), [0, 1.2, 2.5]) + 1
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "grade": grade}).assign(
        u=random.normal(1, 0.5, rows),
        f=random.permutation(np.resize(list("abc"), rows)),
        g=random.permutation(np.resize(list("pqrst"), rows)),
        w=random.integers(1, 4, rows),
        flag=random.random(rows) < 0.25,
        y_high=np.where(random.random(rows) < 0.1, np.inf, y + random.integers(0, 3, rows)),
        grade_high=np.minimum(grade + random.integers(0, 2, rows), 4),
        binary=1 * (grade > 2),
        few=np.minimum(y, 2),
        from_two=y + 2,
        large=random.normal(1000 + 5 * (x - 3), 35).round().clip(900, 1100),
        large_high=lambda frame: frame["large"] + 20,
        log_scale=np.where(np.arange(rows) == 1, -2.5, 0),
        pair=np.arange(rows) // 2,
        stray=np.where(np.arange(rows) == 5, 10**6, y),
        t=np.exp(random.normal(2, 0.7, rows)),
        survey=random.uniform(200, 3000, rows),
        rank=np.argsort(np.argsort(0.4 * x + random.logistic(size=rows))) // 5,
        bracket=lambda frame: frame["y_high"].where((y > 0) | np.isinf(frame["y_high"]), 0),
        from_two_high=lambda frame: frame["y_high"] + 2,
        arm=lambda frame: np.where((frame["f"] != "c") & (np.arange(rows) % 2 == 0), "on", "off"),
        n=lambda frame: frame["y"] + np.arange(rows) % 7,
        of_six=np.minimum(y, 6),
    )
    return pd.concat([frame, frame[:4]], ignore_index=True)


CASES = {
    **{f"count {link}": ("y ~ x + f", {"link": link}) for link in LINKS},
    **{f"ordinal {link}": ("grade ~ x * f", {"link": link, **ORDINAL}) for link in LINKS},
    **{
        f"hurdle, scale and censoring {link}": (
            "censored(y, 6) ~ x",
            {"link": link, "hurdle": "~ z", "scale": "~ f"},
        )
        for link in LINKS
    },
    "no covariates": ("y ~ 1", {}),
    "two categories": ("binary ~ x", ORDINAL),
    "two categories and a scale": ("binary ~ x", {"scale": "~ z", **ORDINAL}),
    "three counts": ("few ~ x", {"family": "count", "link": "logit"}),
    "large counts": ("large ~ x", {"baseline_scale": "identity"}),
    "large counts and a scale": ("large ~ x", {"scale": "~ offset(log_scale)"}),
    "large intervals": ("interval(large, large_high) ~ x", {}),
    "a stray count": ("stray ~ x", {}),
    "offset and weights": (
        "y ~ s(x, k=6) + offset(u)",
        {"weights": "w", "baseline_k": 5, "effects": "link"},
    ),
    "smooths by": ("y ~ f + s(x, by=f, k=5) + s(z, by=u, k=5)", {}),
    "tensor": ("grade ~ te(x, z, k=4) + s(x, k=5)", ORDINAL),
    "plain hurdle": ("y ~ x", {"hurdle": "~ 1"}),
    "rich hurdle": ("y ~ s(x, k=5)", {"hurdle": "~ s(z, k=5) + (1 + x | g) + offset(u)"}),
    "ordinal cs": ("grade ~ cs(x) + cs(f) + z", ORDINAL),
    "cs of many categories": ("rank ~ cs(x * f)", ORDINAL),
    "ordinal smooth cs": ("grade ~ cs(s(x, k=5)) + cs(z)", {"link": "probit", **ORDINAL}),
    "smooth cs with one gap": ("few ~ cs(s(x, k=5)) + s(t, k=5)", ORDINAL),
    "count cs": ("y ~ cs(x) + cs(f)", {"baseline_k": 5}),
    "count smooth cs": ("y ~ cs(s(x, k=5)) + cs(z)", {"hurdle": "~ u", "baseline_k": 5}),
    "rich scale": ("grade ~ cs(x)", {"scale": "~ s(z, k=5) + (1 | g) + offset(u)", **ORDINAL}),
    "flagged": ("censored(y, flag) ~ x", {}),
    "count intervals": ("interval(y, y_high) ~ x", {"hurdle": "~ z"}),
    "ordinal intervals": ("interval(grade, grade_high) ~ cs(x)", ORDINAL),
    "ordinal top code": ("censored(grade, 3) ~ x", ORDINAL),
    "truncated": ("from_two ~ x", {"truncate": 2, "weights": "w"}),
    "truncated and censored": ("censored(from_two, flag) ~ cs(x)", {"truncate": 1}),
    "correlated groups": ("grade ~ x + (1 + x + z | g)", ORDINAL),
    "other groups": ("y ~ (x || g) + (1 | f:g) + (0 + z | f)", {}),
    "nested groups": ("grade ~ (1 | f/g)", ORDINAL),
    "many groups": ("y ~ (1 + x | pair) + s(z, k=5) + (1 | g)", {"hurdle": "~ 1", "rows": 400}),
    "selected counts": (
        "y ~ f + cs(u) + te(x, z, k=4) + (1 | g)",
        {"select": True, "hurdle": "~ s(x, k=5)", "baseline_k": 5},
    ),
    "selected categories": ("grade ~ cs(f) + cs(s(x, k=5))", {"select": True, **ORDINAL}),
    "paper's hurdle": ("y ~ f + s(x, k=6)", {"hurdle": "~ s(z, k=5)", "priors": "paper"}),
    "paper's forest": (
        "grade ~ cs(s(u, k=5)) + (1 | g) + te(x, z, k=5)",
        {"priors": "paper", **ORDINAL},
    ),
    "own priors": (
        "grade ~ x + cs(z) + s(u, k=5) + (1 + x | g) + (0 + z | f)",
        {
            "priors": {
                "x": "double_exponential(0.2, 0.3)",
                "cs(z)": "cauchy(0, 0.02)",
                "s(u, k=5)": "exponential(3)",
                "(1 + x | g)": "variance_inv_gamma(2, 0.5)",
                "(0 + z | f)": "inv_gamma(3, 0.1)",
                "intercept": "logistic(1, 2)",
            },
            **ORDINAL,
        },
    ),
    "priors by row": (
        "y ~ x * f + I(x**2)",
        {
            "hurdle": "~ f",
            "scale": "~ f * z",
            "priors": {
                "f[T.b]": "normal(0.3, 0.2)",
                "x:f[T.c]": "cauchy(0, 0.1)",
                "hurdle: f": "normal(0, 2)",
                "hurdle: f[T.c]": "flat",
                "scale: f[T.b]": "logistic(0.1, 0.3)",
            },
        },
    ),
    "priors by row and threshold": (
        "grade ~ cs(x * f) + cs(z)",
        {
            "priors": {
                "f[T.b]": "normal(0, 0.35)",
                "f[T.b][3|4]": "normal(1, 0.2)",
                "x[3|4]": "student_t(3, 0, 0.5)",
                "x:f[T.c][1|2]": "normal(0.1, 0.3)",
                "x:f[T.c][3|4]": "normal(0, 0.2)",
                "z": "flat",
                "z[1|2]": "normal(0, 0.05)",
                "cs(z)": "normal(0, 0.02)",
            },
            **ORDINAL,
        },
    ),
}
FURTHER = {
    "two parts, censoring and heaps": (
        "censored(y, flag) ~ x + (1 | g)",
        {"zero": "~ s(z, k=5) + (1 | f)", "scale": "~ u", "heaps": [4], "weights": "w"},
    ),
    "two parts, intervals and cs": (
        "interval(y, bracket) ~ cs(x)",
        {"zero": "~ 1", "link": "probit", "baseline_k": 5},
    ),
    "heaps, hurdle and monotone terms": (
        "y ~ mo(grade) + s(x, monotone='decreasing', k=5)",
        {"hurdle": "~ s(z, monotone='increasing', k=4)", "heaps": [2, 5], "link": "loglog"},
    ),
    "heaps, truncation and cycles": (
        "interval(from_two, from_two_high) ~ f + s(z, cyclic=(0, 24), by=f, k=5)",
        {"truncate": 2, "heaps": [3, 6, 40], "scale": "~ s(x, cyclic=(-1, 4), by=u, k=4)"},
    ),
    "many categories, a map and a survey": (
        "rank ~ x + mrf(g)",
        {"neighbours": {"g": MAP}, "survey_weights": "survey", **ORDINAL},
    ),
    "poisson": (
        "y ~ f * arm + x + I(x**2)",
        {"family": "poisson", "exposure": "t", "weights": "w"},
    ),
    "negative binomial": (
        "y ~ s(x, k=5) + z + x:z + s(x, by=u, k=4) + (1 | g)",
        {"family": "negbinomial"},
    ),
    "series": (
        "y ~ x + ar(rank) + ar(pair, by=g)",
        {"zero": "~ ar(grade, by=f)", "priors": {"memory(ar(rank))": "gamma(2, 0.5)"}},
    ),
    "a series in each group, beside its effect": (
        "y ~ x + u + (1 | f) + (1 | g) + ar(rank, by=g) + s(z, k=5)",
        {"family": "negbinomial"},
    ),
    "a series in two blocks": ("y ~ x + ar(pair)", {"family": "negbinomial", "rows": 410}),
    "inflated poisson with heaps and brackets": (
        "interval(y, y_high) ~ x",
        {"family": "poisson", "exposure": "t", "inflation": "~ z + (1 | g)", "heaps": [2, 5]},
    ),
    "one trait in two parts": ("y ~ x + (1 | g)", {"family": "poisson", "zero": "~ (1 | g)"}),
    "one trait with slopes in three formulas": (
        "y ~ (0 + z | g) + (1 + x | g) + (1 | f:arm)",
        {
            "family": "negbinomial",
            "inflation": "~ (1 + z | g) + (1 || f:arm)",
            "scale": "~ (0 + u | g) + (1 | arm:f)",
        },
    ),
    "truncated poisson, censored": (
        "censored(from_two, flag) ~ x",
        {"family": "poisson", "truncate": 2, "heaps": [3, 5], "weights": "w"},
    ),
    "two-part negative binomial with a scale": (
        "censored(y, flag) ~ x",
        {"family": "negbinomial", "exposure": "t", "zero": "~ z", "scale": "~ f", "heaps": [1, 4]},
    ),
    "inflated negative binomial with a top code": (
        "censored(y, 6) ~ s(x, k=5)",
        {"family": "negbinomial", "inflation": "~ 1", "scale": "~ s(z, k=5)", "weights": "w"},
    ),
    "truncated negative binomial": ("from_two ~ x", {"family": "negbinomial", "truncate": 1}),
    "inflation, brackets and cs": (
        "interval(y, y_high) ~ cs(x)",
        {"inflation": "~ s(z, k=5)", "scale": "~ u", "link": "probit", "baseline_k": 5},
    ),
    **{
        f"sequential {link}": ("grade ~ x + f", {"family": "sequential", "link": link})
        for link in LINKS
    },
    "sequential cs, brackets and a scale": (
        "interval(grade, grade_high) ~ cs(f) + cs(s(x, k=5)) + (1 | g)",
        {"family": "sequential", "scale": "~ z", "priors": {"f[T.b]": "normal(0, 0.4)"}},
    ),
    "named thresholds": ("rank ~ cs(x * u, at=[0, 8]) + cs(z)", ORDINAL),
    "named thresholds with priors": (
        "grade ~ cs(f, at=[2, 3]) + cs(x, at=[3])",
        {
            "priors": {
                "f[T.b]": "normal(0, 0.35)",
                "f[T.c][3|4]": "normal(1, 0.2)",
                "cs(f)": "normal(0, 0.3)",
                "x": "normal(0.2, 0.1)",
            },
            **ORDINAL,
        },
    ),
    "sequential with two categories": ("binary ~ 1", {"family": "sequential"}),
    "a ceiling and two parts": ("of_six ~ x", {"trials": 6, "zero": "~ z", "link": "learned"}),
    "a ceiling, brackets and cs": ("interval(of_six, y_high) ~ cs(x)", {"trials": 6}),
    "inflated binomial with brackets": (
        "interval(y, y_high) ~ x + (1 | g)",
        {"family": "binomial", "trials": "n", "inflation": "~ z", "link": "probit", "weights": "w"},
    ),
    "two-part beta-binomial with a scale": (
        "censored(of_six, flag) ~ x",
        {"family": "betabinomial", "trials": 6, "zero": "~ z", "scale": "~ f", "link": "cloglog"},
    ),
    "inflated rates": ("y ~ x", {"exposure": "t", "inflation": "~ f"}),
    "a learned link, truncation and cs": (
        "from_two ~ cs(x) + s(z, k=5) + (1 | g)",
        {"link": "learned", "truncate": 2, "priors": {"link: bend": "normal(1, 0.2)"}},
    ),
    "a learned link and two parts": ("y ~ 1", {"link": "learned", "zero": "~ x", "heaps": [4]}),
    "rates and heaps": ("y ~ x + (1 | g)", {"exposure": "t", "heaps": [4], "weights": "w"}),
    "means of intervals": (
        "interval(y, y_high) ~ s(x, k=5)",
        {"effects": "mean", "link": "aranda-ordaz"},
    ),
}
"""The models and terms that go beyond the paper."""
CASES |= FURTHER
for _, options in CASES.values():  # A case that is not about its link has a fixed one.
    if "family" not in options:
        options.setdefault("link", "cloglog" if "exposure" in options else "logit")
ON_THE_MEAN = ["inflated rates", "rates and heaps", "means of intervals"]
"""The cases whose shifts are found numerically."""


@cache
def case(name, **changes):
    formula, options = CASES[name][0], CASES[name][1] | changes
    return Model(formula, table(options.pop("rows", 48)), **options)


def some_quick(names, every):
    """Parameters of which one in `every` is quick, and the rest are slow."""
    return [
        pytest.param(name, marks=pytest.mark.slow if i % every else ())
        for i, name in enumerate(names)
    ]
