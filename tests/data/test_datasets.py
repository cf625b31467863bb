import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stanbdctm.datasets import load_dataset
from stanbdctm.errors import InputError


def test_randhie_matches_its_source():
    source = pytest.importorskip("statsmodels.datasets.randhie").load_pandas().data
    data = load_dataset("randhie")
    data["coinsurance"] = np.log1p(data["coinsurance"])
    assert_allclose(data.iloc[:, :7], source.iloc[:, :7], atol=1e-6)
    for label, flag in {"good": "hlthg", "fair": "hlthf", "poor": "hlthp"}.items():
        assert_array_equal(data["health"] == label, source[flag] == 1)
    assert data["health"].notna().all()
    assert data["health"].max() == "excellent"


def test_anes96_matches_its_source():
    source = pytest.importorskip("statsmodels.datasets.anes96").load_pandas().data
    data = load_dataset("anes96")
    assert_array_equal(data["party"].cat.codes, source["PID"])
    assert_array_equal(data["vote"] == "Dole", source["vote"] == 1)
    assert_array_equal(data.select_dtypes("number"), source[["age", "income", "popul", "TVnews"]])
    ordered = data[["education", "ideology", "clinton_ideology", "dole_ideology"]]
    codes = ordered.apply(lambda column: column.cat.codes + 1)
    assert_array_equal(codes, source[["educ", "selfLR", "ClinLR", "DoleLR"]])


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'anes96'"):
        load_dataset("anes")
