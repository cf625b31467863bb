import json

import pytest
from threadpoolctl import threadpool_info

from examples import runner
from examples.runner import Task, TasksFailed, run
from stanbdctm import InputError

SETTINGS = {"seed": 1}


def draw(random, calls=None, broken=False):
    if calls is not None:
        calls.append(1)
    if broken:
        raise ValueError("broken")
    return {"value": random.random()}


def values(results):
    return [result["value"] for result in results]


def stored(folder):
    found = {path.name: json.loads(path.read_text()) for path in (folder / "tasks").iterdir()}
    return {name: result | {"cpu_seconds": 0} for name, result in found.items()}


def test_a_task_has_its_own_stream_whatever_its_turn(tmp_path):
    tasks = [Task(name, draw) for name in "abc"]
    forward = values(run(tasks, tmp_path / "forward", SETTINGS))
    assert len(set(forward)) == 3
    assert values(run(tasks[::-1], tmp_path / "backward", SETTINGS)) == forward[::-1]
    assert not set(values(run(tasks, tmp_path / "other", {"seed": 2}))) & set(forward)


def test_a_failure_loses_nothing_and_a_rerun_does_only_the_rest(tmp_path, capsys):
    calls = []
    with pytest.raises(TasksFailed, match="first b"):
        run([Task(n, draw, (None, n == "b")) for n in "abc"], tmp_path / "out", SETTINGS)
    assert "ValueError: broken" in capsys.readouterr().err
    resumed = run([Task(n, draw, (calls,)) for n in "abc"], tmp_path / "out", SETTINGS)
    assert len(calls) == 1
    whole = run([Task(n, draw) for n in "abc"], tmp_path / "whole", SETTINGS)
    assert values(resumed) == values(whole)


def test_an_interruption_keeps_the_finished_tasks(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run([Task("a", draw), Task("b", interrupt)], tmp_path, SETTINGS)
    assert list(stored(tmp_path)) == ["a.json"]


def test_other_settings_and_foreign_folders_are_refused(tmp_path):
    run([Task("a", draw)], tmp_path / "out", SETTINGS)
    with pytest.raises(InputError, match=r"other settings \(fault\)"):
        run([Task("a", draw)], tmp_path / "out", SETTINGS | {"fault": True})
    with pytest.raises(InputError, match="other than a study"):
        run([Task("a", draw)], tmp_path, SETTINGS)


def test_tasks_have_one_blas_thread_and_can_leave_files(tmp_path):
    def look(_):
        return {"threads": [p["num_threads"] for p in threadpool_info()], "files": {"a.txt": "é"}}

    (result,) = run([Task("a", look)], tmp_path, SETTINGS)
    assert set(result["threads"]) == {1}
    assert (tmp_path / "a.txt").read_text(encoding="utf-8") == "é"


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_serial_results(tmp_path):
    from distributed import LocalCluster

    def study(name, *where):
        arguments = ["--out", str(tmp_path / name), "--replications", "3", "--cases", "count"]
        runner.main("examples.calibration", [*arguments, *where])
        return stored(tmp_path / name)

    serial = study("serial")
    assert len(serial) == 3
    assert all("ranks" in result for result in serial.values())
    assert study("processes", "--workers", "2") == serial
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        assert study("dask", "--dask", cluster.scheduler_address) == serial
