"""The command as a real process: its pipes, its signals and what it loads."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "stanbdctm"]
CODE = [*COMMAND, "code", "survey.csv", "--formula", "y ~ x"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def test_help_and_code_load_neither_arviz_nor_matplotlib(folder):
    script = (
        "import sys; from stanbdctm.cli import main\n"
        "assert main(['--help']) == main(['code', '-', '--formula', 'y ~ s(x)']) == 0\n"
        "print(sorted({name.split('.')[0] for name in sys.modules}))"
    )
    with open("survey.csv") as table:
        shown = subprocess.check_output([sys.executable, "-c", script], stdin=table, text=True)
    loaded = shown.splitlines()[-1]
    assert "parameters {" in shown and "'jinja2'" in loaded
    assert "arviz" not in loaded and "matplotlib" not in loaded


def test_a_closed_pipe_ends_quietly(folder):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(CODE, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_full_standard_output_is_one_error(folder):
    with open("/dev/full", "w") as full:
        done = subprocess.run(CODE, stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"error: No space left on device.\n")


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_fit_ends_cleanly(folder, name):
    flags = ["--engine", "embedded", "--chains", "1", "--warmup", "5000000", "--out", "results"]
    with subprocess.Popen(
        [*COMMAND, "fit", *CODE[-3:], *flags],
        stderr=subprocess.PIPE,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stderr.readline().startswith(b"This fit needs about")
            assert process.stderr.read(9) == b"\rSampling"
            process.send_signal(getattr(signal, name))
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert said.endswith(b"Interrupted.\n") and b"Traceback" not in said
    assert os.listdir() == ["survey.csv"]


def test_an_interrupt_while_the_command_loads(folder):
    script = (
        "import runpy, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def press(event, about):\n"
        "    if event == 'import' and about[0] == 'numpy':\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "sys.addaudithook(press)\n"
        "runpy.run_module('stanbdctm', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script, *CODE[3:]], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr.strip()) == (130, b"", b"Interrupted.")


@posix
def test_a_result_that_cannot_be_written_is_named(folder):
    import resource

    done = subprocess.run(
        [*COMMAND, "fit", *CODE[-3:], "--engine", "embedded", "--seed", "1", "--out", "results"],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert done.stderr.endswith(b"error: File too large: results/fit.bdctm.\n")
    assert done.returncode == 1 and os.listdir("results") == []
