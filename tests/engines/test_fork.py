"""A forked child inherits no lock that another thread held."""

import ast
import threading
from pathlib import Path

import stanbdctm
from stanbdctm.arrays import cached_property


def test_a_value_being_computed_holds_up_no_other_instance():
    started, finish = threading.Event(), threading.Event()

    class Record:
        @cached_property
        def waited(self):
            if started.is_set():
                return False
            started.set()
            return finish.wait(10)

    first = Record()
    thread = threading.Thread(target=lambda: first.waited)
    thread.start()
    started.wait()
    assert Record().waited is False
    finish.set()
    thread.join()
    assert first.waited is True


def test_no_module_takes_the_locking_cached_property():
    taking = [
        path.name
        for path in Path(stanbdctm.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module == "functools"
        if "cached_property" in [alias.name for alias in node.names]
    ]
    assert taking == ["arrays.py"]
