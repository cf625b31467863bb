import pytest

from tests.test_docs import run


@pytest.mark.slow
def test_the_code_runs(tmp_path):
    assert "excellent - poor" in run("docs/how-to.md", tmp_path)
