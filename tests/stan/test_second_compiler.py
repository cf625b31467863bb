import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from stanbdctm.records import record_of
from tests.fitting import absent
from tests.stan.cases import CASES, FURTHER, case, table


@pytest.fixture(scope="module")
def stanc():
    package = find_spec("httpstan")
    if package is None or not (path := Path(package.origin).with_name("stanc")).exists():
        absent("stanc", "httpstan, whose wheel ships a stanc, is not installed")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stanc_accepts_the_program_without_warnings(name, stanc, tmp_path):
    problem = record_of(case(name)).problem
    for code in (problem.code(1), problem.code(2), case(name).program("plain").code):
        program = tmp_path / "model.stan"
        program.write_text(code)
        done = subprocess.run([stanc, program], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("name", FURTHER)
def test_stanc_accepts_the_bundle_with_every_quantity(name, stanc, tmp_path):
    case(name).export(tmp_path, log_likelihood=True, replicates=True, new=table()[:2])
    done = subprocess.run([stanc, tmp_path / "model.stan"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
