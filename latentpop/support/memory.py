"""How much memory this process may use, and the refusal of a job that needs more."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from latentpop.errors import InputError

#: Where Linux lists a process's control groups, and where it keeps their limits.
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: The file with a group's limit, by the name of its controller. Version 2 names none.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def check_memory(needed: float, job: str, fix: str) -> None:
    """Refuse a `job` that needs more bytes than this process may have; `fix` is a sentence."""
    memory, holder = psutil.virtual_memory().total, "this machine has"
    if (own := min([*_group_limits(), *_process_limits()], default=memory)) < memory:
        memory, holder = max(own, 0), "the limit on this process leaves it"
    if not needed <= memory:
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, but {holder} "
            f"{memory / 1e9:.3g} GB. {fix}"
        )


def _process_limits() -> Iterator[int]:
    """The bytes that are left under `ulimit -v` and `ulimit -d`, where the system enforces them."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def _group_limits() -> Iterator[int]:
    """The bytes that a container or a cluster's job allows, in this group and those above it."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.is_file() else ():
        _, controller, name = line.split(":", 2)
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents) if controller in _LIMIT_FILES else ():
            with suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((_GROUPS / controller / level / _LIMIT_FILES[controller]).read_text())
