"""Where compiled code is kept, and how threads end."""

import os
import shutil
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_limits

import latentpop
from latentpop.simulation.compiled import compiler
from latentpop.support.threads import in_threads, map_threads, stop_if_abandoned

SCRIPT = """
from latentpop.simulation.compiled.compiler import kernel
from latentpop.simulation.compiled.lanes import full, total

@kernel
def spread(x):
    return total(full(x) * 2)

print(spread(1.5), sum(spread.stats.cache_hits.values()))
"""


def run_from_read_only_folder(folder, home):
    """The output of a kernel's script. A file in a folder's place stops even an administrator."""
    (folder / "__pycache__").touch()
    if not (folder / "script.py").exists():  # some versions of Numba go by its date
        (folder / "script.py").write_text(SCRIPT)
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    settings |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    settings["PYTHONPATH"] = str(Path(latentpop.__file__).parents[1])
    command = [sys.executable, folder / "script.py"]
    return subprocess.run(command, env=settings, capture_output=True, text=True, check=True)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not take the user's folder from HOME")
def test_a_read_only_install_caches_in_the_users_folder_or_else_warns(tmp_path):
    runs = [run_from_read_only_folder(tmp_path, tmp_path / "home") for _ in range(2)]
    assert [(run.stdout.split(), run.stderr) for run in runs] == [
        (["48.0", "0"], ""),
        (["48.0", "1"], ""),
    ]
    homeless = run_from_read_only_folder(tmp_path, tmp_path / "script.py")
    assert homeless.stdout.split() == ["48.0", "0"]
    assert "Set NUMBA_CACHE_DIR" in homeless.stderr


INLINING_SCRIPT = """
from compiled.inlined import GAIN
from compiled.compiler import kernel
from scheme import OFFSET

@kernel
def line(x):
    return GAIN * x + OFFSET

print(line(1), sum(line.stats.cache_hits.values()))
"""


def test_a_change_to_an_inlined_source_is_compiled_again(tmp_path):
    (tmp_path / "compiled").mkdir()
    shutil.copy(compiler.__file__, tmp_path / "compiled")
    (tmp_path / "script.py").write_text(INLINING_SCRIPT)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(gain, offset):
        (tmp_path / "compiled" / "inlined.py").write_text(f"GAIN = {gain}")
        (tmp_path / "scheme.py").write_text(f"OFFSET = {offset}")
        # Python's own cache could miss two edits within one second.
        command = [sys.executable, "-B", tmp_path / "script.py"]
        return subprocess.check_output(command, env=settings, text=True).split()

    assert [run(1, 10), run(1, 10)] == [["11", "0"], ["11", "1"]]
    assert [run(2, 10), run(2, 20)] == [["12", "0"], ["22", "0"]]


def test_a_map_within_a_map_gets_the_core_that_falls_idle_and_no_more(monkeypatch):
    monkeypatch.setenv("LATENTPOP_THREADS", "2")
    begun, running, seen = threading.Event(), [], []

    def inner(item):
        running.append(item)
        seen.append((len(running), torch.get_num_threads()))
        time.sleep(0.002)
        running.pop()
        return threading.get_ident()

    def outer(item):
        if item == 0:
            return begun.wait(10)
        begun.set()
        return in_threads(inner, range(100))

    with threadpool_limits(1):
        waited, threads = in_threads(outer, range(2))
    assert waited
    assert len(set(threads)) == 2
    assert set(seen) == {(1, 1), (2, 1)}


@pytest.mark.parametrize("mapped", [in_threads, partial(map_threads, count=2)])
def test_an_error_in_one_thread_ends_the_others_early(monkeypatch, mapped):
    monkeypatch.setenv("LATENTPOP_THREADS", "2")
    started, finished = threading.Event(), []

    def work(item):
        if item == 0:
            started.wait(10)
            raise KeyboardInterrupt
        started.set()
        for _ in range(1000):
            stop_if_abandoned()
            time.sleep(0.01)
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(mapped(work, range(2)))
    assert started.is_set()
    assert finished == []


@pytest.mark.skipif(os.name == "nt", reason="Windows does not take the user's folder from HOME")
def test_the_families_compile_without_a_writable_folder_too(tmp_path):
    script = "from latentpop.families.volumes import compiled\nprint(compiled(lambda x: x + 1)(1))"
    (tmp_path / "script.py").write_text(script)
    assert run_from_read_only_folder(tmp_path, tmp_path / "script.py").stdout.split() == ["2"]


NAMED_SCRIPT = """
import sys
from typing import NamedTuple
import numpy as np
from latentpop.simulation.compiled.compiler import inline, kernel

class Inner(NamedTuple):
    is_on: bool
    values: np.ndarray
    scale: float

class Outer(NamedTuple):
    first: int
    inner: Inner
    parts: tuple

@inline
def scaled(inner, place):
    return inner.scale * inner.values[place] if inner.is_on else 0.0

@kernel
def pick(inner, place):
    return scaled(inner, place)

@kernel
def fill(outer):
    for part in outer.parts:
        part[0] = pick(outer.inner, outer.first) + pick(outer.inner, 0)

found = []
for inner in (Inner(True, np.arange(1.0, 9)[::2], 0.5), Inner(False, np.ones(4, np.float32), 1.0)):
    fill(outer := Outer(3, inner, (np.ones(1), np.ones(2))))
    found += np.concatenate(outer.parts).tolist()
print(*found, len(pick.signatures), "numba.np.linalg" in sys.modules)
"""


def test_kernels_read_named_tuples_and_load_from_the_cache_without_the_compiler(tmp_path):
    (tmp_path / "script.py").write_text(NAMED_SCRIPT)
    first, second = (run_from_read_only_folder(tmp_path, tmp_path / "home") for _ in range(2))
    values = ["4.0", "4.0", "1.0", "0.0", "0.0", "1.0"]
    assert first.stdout.split() == [*values, "2", "True"]
    assert second.stdout.split() == [*values, "0", "False"]
