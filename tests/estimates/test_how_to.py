import pytest

from tests.pages import run


@pytest.mark.slow
def test_the_code_runs(tmp_path):
    assert "excellent - poor" in "".join(run("docs/how-to.md", tmp_path))
