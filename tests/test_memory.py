"""The check of memory goes by the least of the machine's, the process's and its group's."""

import subprocess
import sys

import pytest

from latentpop.errors import InputError
from latentpop.support import memory

LIMITED = """
import resource
from latentpop.support.memory import check_memory
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
check_memory(1e8, "A small job", "")
check_memory(1.5e9, "A large job", "")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces that limit")
def test_the_limit_of_the_process_counts():
    error = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True).stderr
    assert "A large job needs about 1.5 GB of memory, but the limit on this process" in error


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_clusters_job_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.check_memory(4e8, "A small job", "")
    with pytest.raises(InputError, match=r"leaves it 0\.5 GB"):
        memory.check_memory(6e8, "A large job", "")
