"""Run independent tasks in this process, in local processes or on a Dask cluster.

Tasks carry their own seeds, so a result never depends on where its task ran, nor on whether it
had to run again after a worker was lost.
"""

import operator
import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from latentpop.errors import InputError
from latentpop.support.arguments import whole

Task = TypeVar("Task")
Result = TypeVar("Result")
#: A task's result, and its warnings as arguments of `warnings.warn_explicit`.
_Outcome = tuple[Any, list[tuple[str, type[Warning], str, int]]]

_THREADS = "LATENTPOP_THREADS"
#: Seconds to wait for a scheduler to answer, and for its first worker, which may be in a queue.
_CONNECT_SECONDS, _WORKER_SECONDS = 5, 600
#: Warning filters belong to the process, so the threads of a Dask worker take turns at their tasks.
_turn = threading.RLock()
#: The threads that each task may use, of those that this process is running for another.
_shares: list[int] = []


def cores() -> int:
    """How many threads a computation here should use.

    That is `LATENTPOP_THREADS` if it is set, and otherwise the cores that this process may use.
    Inside a task it is that task's share of them.
    """
    return min(_shares, default=0) or _usable_cores()


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    jobs: int | None = None,
    scheduler: Any = None,
) -> Iterator[Result]:
    """Yield `function(task)` for each task, in order, as the results come.

    A task's warnings are raised again here, just before its result, and its error ends the run.

    Args:
        function: it, the tasks and the results travel between processes.
        tasks: one argument for each call.
        jobs: the most tasks that run at once; by default one for each core, or as many as the
            cluster takes. Without a cluster, one job or one task runs in this process.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`, which stays open.

    >>> list(run_tasks(abs, [-1, 2], jobs=1))
    [1, 2]
    """
    check_workers(jobs, scheduler)
    listed = list(tasks)
    if scheduler is not None and listed:
        return _unpack(_on_cluster(function, listed, jobs, scheduler))
    workers = min(jobs or cores(), len(listed))
    # Within a task, the cores are already shared out.
    if workers <= 1 or _shares:
        return (function(task) for task in listed)
    return _unpack(_in_processes(function, listed, workers))


def check_workers(jobs: Any, scheduler: Any) -> None:
    """Refuse a `jobs` or a `scheduler` that `run_tasks` could not use, without connecting."""
    if jobs is not None:
        whole(jobs, "jobs", 1)
    if scheduler is None:
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask, which is not installed. In latentpop's folder, run: "
            'pip install ".[dask]"'
        ) from None
    if not isinstance(scheduler, str | Client) or scheduler == "":
        raise InputError(
            "scheduler must be an address such as 'tcp://node:8786' or a Dask Client, "
            f"not {scheduler!r}."
        )
    if isinstance(scheduler, Client) and scheduler.status != "running":
        raise InputError(f"The Dask client is {scheduler.status}. Connect a new one.")


@contextmanager
def collect_warnings(category: type[Warning]) -> Iterator[list[str]]:
    """Yield a list that, after the block, holds the texts of its warnings of this category.

    Other warnings are raised again.
    """
    texts: list[str] = []
    with _turn, warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts += dict.fromkeys(str(one.message) for one in caught if issubclass(one.category, category))
    seen: dict[Any, Any] = {}
    for one in caught:
        if not issubclass(one.category, category):
            place = one.filename, one.lineno
            warnings.warn_explicit(one.message, one.category, *place, registry=seen)


def _usable_cores() -> int:
    stated = os.environ.get(_THREADS, "").strip()
    if stated:
        return whole(int(stated) if stated.isdecimal() else stated, _THREADS, 1)
    from joblib import cpu_count  # heeds affinity and a container's quota

    return int(cpu_count())


def _run(function: Callable[[Task], Any], task: Task, share: int) -> _Outcome:
    """Run a task with `share` threads, and return its warnings with its result."""
    with _turn, warnings.catch_warnings(record=True, action="always") as caught:
        _shares.append(share)
        try:
            result = function(task)
        finally:
            _shares.pop()
    return result, [(str(one.message), one.category, one.filename, one.lineno) for one in caught]


def _run_on_worker(function: Callable[[Task], Any], task: Task, hosts: dict[str, int]) -> _Outcome:
    """Run a task with a worker's share of its host. `hosts` counts the workers on each."""
    from distributed import get_worker
    from distributed.comm import get_address_host

    on_host = hosts.get(get_address_host(get_worker().address), 1)
    return _run(function, task, max(min(_usable_cores(), (os.cpu_count() or 1) // on_host), 1))


def _unpack(outcomes: Iterator[_Outcome]) -> Iterator[Any]:
    seen: dict[Any, Any] = {}
    for result, caught in outcomes:
        for warning in caught:
            warnings.warn_explicit(*warning, registry=seen)
        yield result


def _in_processes(function: Callable[[Task], Any], tasks: list[Task], jobs: int) -> Iterator[Any]:
    from joblib import Parallel, delayed

    share = max(cores() // jobs, 1)
    # Without max_nbytes, large arrays would arrive read-only.
    parallel = Parallel(jobs, "loky", return_as="generator", batch_size=1, max_nbytes=None)
    try:
        yield from parallel(delayed(_run)(function, task, share) for task in tasks)
    except BrokenExecutor as error:
        raise InputError(
            f"One of {jobs} worker processes ended before its task did, perhaps for lack of "
            "memory. Try again with fewer jobs."
        ) from error


def _on_cluster(
    function: Callable[[Task], Any], tasks: list[Task], jobs: int | None, scheduler: Any
) -> Iterator[_Outcome]:
    from distributed import KilledWorker, as_completed
    from distributed.comm import get_address_host

    with _connected(scheduler) as client:
        hosts = Counter(map(get_address_host, client.nthreads()))
        # As an argument, a task that is a tuple or a list would be searched for Dask's own keys.
        calls = [partial(_run_on_worker, function, task, hosts) for task in tasks]
        futures = client.map(operator.call, calls[:jobs], pure=False)
        running, outcomes = as_completed(futures, loop=client.loop), dict[Any, _Outcome]()
        try:
            for place in range(len(calls)):
                while futures[place] not in outcomes:
                    finished = next(running)
                    outcomes[finished] = finished.result()
                    if len(futures) < len(calls):
                        futures.append(client.submit(calls[len(futures)], pure=False))
                        running.add(futures[-1])
                yield outcomes.pop(futures[place])
        except KilledWorker as error:
            raise InputError(
                "Every Dask worker that tried one of the tasks ended, perhaps for lack of memory. "
                "Give the workers more memory."
            ) from error
        except CancelledError as error:
            raise InputError(
                "The Dask scheduler went away before the tasks were done. "
                "Start it again, and repeat the call."
            ) from error
        finally:
            for future in futures:
                future.release()


@contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    """A client whose cluster has a worker. One that is opened here is closed here."""
    from distributed import Client

    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler!r}. Check that it is running, "
                    "and give the address that it prints, such as tcp://node:8786."
                ) from error
            stack.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"No worker joined the Dask scheduler in {_WORKER_SECONDS} s. "
                f"Start one with: dask worker {client.scheduler.address}"
            ) from None
        yield client
