"""Each limit is refused by name. The sizes are ones at which doing the work would never end."""

import numpy as np
import pandas as pd
import pytest

from stanbdctm import InputError, Model, arguments
from tests.fitting import quick

ROWS = 3000
NAMES = [f"v{i}" for i in range(60)]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(1)
    numbers = pd.DataFrame(random.normal(size=(ROWS, len(NAMES))), columns=NAMES)
    row = np.arange(ROWS)
    y = row % 5 + (row == 4)  # One larger count, so that there is no pile at the top.
    return numbers.assign(y=y, row=row, a=row % 997, b=row % 991, c=row % 983, huge=row**4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "formula", "options"),
    [
        (arguments.CATEGORIES, "row ~ 1", {"family": "ordinal"}),
        (arguments.CATEGORIES, "y ~ 1", {"family": "ordinal", "levels": range(2501)}),
        (arguments.CATEGORIES, "y ~ 1", {"family": "ordinal", "levels": range(10**12)}),
        (arguments.FACTOR_LEVELS, "y ~ C(row)", {}),
        (arguments.BASIS_SIZE, "y ~ s(v0, k=101)", {}),
        (arguments.BASIS_SIZE, f"y ~ te(v0, v1, k=(5, {10**400}))", {}),
        (arguments.BASIS_SIZE, "y ~ bs(v0, df=1000000000)", {}),
        (arguments.BASIS_SIZE, "y ~ bs(v0, degree=1000000000)", {}),
        (arguments.BASIS_SIZE, "y ~ cr(v0, 1000000000)", {}),
        (arguments.BASIS_SIZE, "y ~ 1", {"baseline_k": 10**400}),
        (arguments.DESIGN_COLUMNS, "y ~ " + "*".join(NAMES), {}),
        (arguments.DESIGN_COLUMNS, f"y ~ ({'+'.join(NAMES)})**60", {}),
        (arguments.DESIGN_COLUMNS, "y ~ " + "+".join(["*".join(NAMES[:11])] * 500), {}),
        (arguments.DESIGN_COLUMNS, "y ~ " + "+".join([f"cs({'*'.join(NAMES[:11])})"] * 450), {}),
        (arguments.DESIGN_COLUMNS, f"y ~ ({'*'.join(NAMES[:11])} || {'*'.join(NAMES[:11])})", {}),
        (arguments.DESIGN_COLUMNS, "y ~ C(a):C(b):C(c)", {}),
        (arguments.DESIGN_COLUMNS, "y ~ te(v0, v1, k=100)", {}),
        (arguments.DESIGN_COLUMNS, "y ~ s(v0, by=C(a))", {}),
        (arguments.DESIGN_COLUMNS, "y ~ " + "+".join(f"te(v0, {v}, k=54)" for v in NAMES[1:]), {}),
        (arguments.DESIGN_COLUMNS, f"a ~ cs(({'+'.join(NAMES[:40])})**2)", {"family": "ordinal"}),
        (arguments.GROUP_COLUMNS, f"y ~ ({'+'.join(NAMES[:10])} | a)", {}),
        (arguments.FORMULA_LENGTH, "y ~ " + "v0 + " * 10**6 + "v1", {}),
        (arguments.FORMULA_LENGTH, "y ~ 1", {"hurdle": "v0 + " * 4000 + "v1"}),
        (arguments.FORMULA_NESTING, "y ~ " + "(" * 5000 + "v0" + ")" * 5000, {}),
        (arguments.FORMULA_NESTING, "y ~ " + "abs(" * 21 + "v0" + ")" * 21, {}),
        (arguments.OPERATORS, "y ~ I(" + "-" * 5000 + "v0)", {}),
        (arguments.OPERATORS, "y ~ I(" + "v0+" * 300 + "v0)", {}),
        (arguments.OPERATORS, "y ~ (" + "v0+" * 2000 + "v0):v1", {}),
        (arguments.LARGEST_COUNT, "huge ~ 1", {}),
        (arguments.LARGEST_COUNT, "y ~ 1", {"truncate": 10**400}),
    ],
    ids=lambda value: str(getattr(value, "what", value))[:30],
)
def test_a_limit_is_refused_by_name(data, limit, formula, options):
    with pytest.raises(InputError, match=f"past the limit of {limit.most:,} {limit.what}"):
        Model(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("a % 500 ~ 1", {"family": "ordinal"}),
        ("y ~ s(v0, k=100)", {}),
        (f"y ~ ({'+'.join(NAMES[:9])} | a)", {}),
        ("y ~ v0".ljust(20_000), {}),
        ("y ~ " + "abs(" * 20 + "v0" + ")" * 20, {}),
        ("y ~ I(" + "v0+" * 190 + "v0)", {}),
        ("y ~ (" + "v0+" * 190 + "v0):v1", {}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_size_within_its_limit_is_accepted(data, formula, options):
    assert len(Model(formula, data, **options).data) == ROWS


def test_a_table_of_predictions_is_limited(data):
    predicted = quick(Model("y ~ 1", data), draws=10).predict()
    for request in (lambda: predicted.pmf(10**9), lambda: predicted.sample(10**9)):
        with pytest.raises(InputError, match=arguments.TABLE_CELLS.what):
            request()


def test_a_term_may_have_exactly_the_stated_operations():
    rows = {"y": [0, 1, 2, 3, 1, 0], "x": [0.5, 1, 2, 4, 3, 1]}
    assert "x + x" in repr(Model(f"y ~ I(x{' + x' * 200})", rows))
    with pytest.raises(InputError, match="201 is past the limit of 200"):
        Model(f"y ~ I(x{' + x' * 201})", rows)


def test_a_design_matrix_that_no_memory_holds_is_refused():
    rows = {"y": np.random.default_rng(1).poisson(3, 200_000), "g": np.arange(200_000) % 1000}
    with pytest.raises(InputError, match=r"rows times design columns.*1 \| g"):
        Model("y ~ C(g)", rows)
    assert "group_g_sd" in Model("y ~ (1 | g)", rows).stan_code


def test_draws_that_no_memory_holds_are_refused():
    rows = {"y": np.random.default_rng(1).poisson(3, 5000), "g": np.arange(5000) // 5}
    model = Model("y ~ (1 | g)", rows)
    with pytest.raises(InputError, match="chains times draws times parameters"):
        model.fit(draws=10**7)
