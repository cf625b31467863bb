"""Every link's generated quantities compile and sample on the embedded engine."""

import numpy as np
import pytest

from stanbdctm import Model
from tests.bundles import bundles
from tests.stan.cases import some_quick, table


@pytest.mark.parametrize(
    "link", some_quick(["probit", "logit", "cloglog", "loglog", "aranda-ordaz", "learned"], 5)
)
def test_replicates_have_the_mean_of_the_counts(link, tmp_path):
    rows = table()
    model = Model("y ~ x", rows, link=link)
    model.export(tmp_path, seed=1, chains=1, draws=100, replicates=True, log_likelihood=True)
    means = bundles.sample(tmp_path).draws("y_rep").mean(axis=-1)
    assert abs(np.mean(means) - rows["y"].mean()) < np.std(means)
