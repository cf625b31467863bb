"""The fast program trusts the order of its rows, so it must refuse any other."""

import pytest

from stanbdctm import EngineError
from stanbdctm.engines.embedded import as_json, build
from tests.stan.cases import case


@pytest.mark.parametrize("name", ["ordinal logit", "count intervals"])
def test_rows_out_of_order_are_refused(name):
    model = case(name)
    code, data = model.stan_code, model.stan_data
    build(code, as_json(data))
    with pytest.raises(EngineError, match="not sorted by kind"):
        build(code, as_json(data | {"y": data["y"][::-1]}))
