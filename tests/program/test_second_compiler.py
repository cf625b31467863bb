import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.fitting import absent
from tests.program.cases import CASES, case


@pytest.fixture(scope="module")
def stanc():
    package = find_spec("httpstan")
    if package is None or not (path := Path(package.origin).with_name("stanc")).exists():
        absent("stanc", "httpstan, whose wheel ships a stanc, is not installed")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stanc_accepts_the_program_without_warnings(name, stanc, tmp_path):
    for threads in (1, 2):
        program = tmp_path / "model.stan"
        program.write_text(case(name)._record.problem.code(threads))
        done = subprocess.run([stanc, program], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
