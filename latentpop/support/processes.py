"""Run independent tasks in this process, in local processes or on a Dask cluster.

Tasks carry their own seeds, so a result never depends on where its task ran, nor on whether it
had to run again after a worker was lost.
"""

import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from latentpop.errors import InputError
from latentpop.support.arguments import whole

Task = TypeVar("Task")
Result = TypeVar("Result")

_THREADS = "LATENTPOP_THREADS"
#: Seconds to wait for a scheduler to answer, and for its first worker, which may be in a queue.
_CONNECT_SECONDS, _WORKER_SECONDS = 5, 600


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


class Caught(NamedTuple):
    """A warning that was held back."""

    text: str
    category: type[Warning]
    file: str
    line: int


class _Trap:
    """Holds warnings back, thread by thread.

    Warning filters belong to the process, and a Dask worker runs tasks in several threads. So the
    first thread in sets the one trap, and the last one out removes it.
    """

    def __init__(self) -> None:
        self._lists: dict[int, list[Caught]] = {}
        self._lock = threading.Lock()
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[list[Caught]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._lists:
                self._undo.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = partial(self._catch, warnings.showwarning)
            outer, self._lists[thread] = self._lists.get(thread), []
        try:
            yield self._lists[thread]
        finally:
            with self._lock:
                del self._lists[thread]
                if outer is not None:
                    self._lists[thread] = outer
                if not self._lists:
                    self._undo.close()

    def _catch(self, show: Callable[..., None], message: Any, *details: Any) -> None:
        caught = self._lists.get(threading.get_ident())
        if caught is None:
            show(message, *details)
        else:
            caught.append(Caught(str(message), *details[:3]))


_trap = _Trap()
#: The thread shares of the tasks that this process is running for another.
_shares: list[int] = []


@contextmanager
def collect_warnings(category: type[Warning]) -> Iterator[list[str]]:
    """A list that, after the block, holds the texts of its warnings of this category.

    Other warnings pass. Unlike `warnings.catch_warnings`, this is safe in a task on any worker.
    """
    texts: list[str] = []
    with _trap() as caught:
        yield texts
    texts += dict.fromkeys(one.text for one in caught if issubclass(one.category, category))
    _release((one for one in caught if not issubclass(one.category, category)), {})


class _Outcome(NamedTuple):
    result: Any
    warnings: list[Caught]


def _usable_cores() -> int:
    stated = os.environ.get(_THREADS, "").strip()
    if stated:
        return whole(int(stated) if stated.isdecimal() else stated, _THREADS, 1)
    from joblib import cpu_count  # heeds affinity and a container's quota

    return int(cpu_count())


def _run(function: Callable[[Task], Any], task: Task, share: int) -> _Outcome:
    _shares.append(share)
    try:
        with _trap() as caught:
            return _Outcome(function(task), caught)
    finally:
        _shares.remove(share)


def _run_on_worker(function: Callable[[Task], Any], task: Task, slots: dict[str, int]) -> _Outcome:
    """`slots` tells how many tasks each host may be running, over all of its workers."""
    from distributed import get_worker
    from distributed.comm import get_address_host

    worker = get_worker()
    on_host = slots.get(get_address_host(worker.address), 1)
    share = min(_usable_cores() // worker.state.nthreads, (os.cpu_count() or 1) // on_host)
    return _run(function, task, max(share, 1))


def _unpack(outcomes: Iterator[_Outcome]) -> Iterator[Any]:
    seen: dict[Any, Any] = {}
    for outcome in outcomes:
        _release(outcome.warnings, seen)
        yield outcome.result


def _release(caught: Iterable[Caught], seen: dict[Any, Any]) -> None:
    for one in caught:
        warnings.warn_explicit(*one, registry=seen)


def _through_joblib(calls: list[Callable[[], _Outcome]], **options: Any) -> Iterator[Any]:
    from joblib import Parallel, delayed

    # The calls have no arguments, because joblib would leave a large one with a single Dask
    # worker, and it would be lost with that worker.
    return Parallel(return_as="generator", batch_size=1, **options)(
        delayed(call)() for call in calls
    )


def _in_processes(
    function: Callable[[Task], Any], tasks: list[Task], workers: int
) -> Iterator[_Outcome]:
    from concurrent.futures import BrokenExecutor

    share = max(cores() // workers, 1)
    calls: list[Any] = [partial(_run, function, task, share) for task in tasks]
    try:
        # Without max_nbytes, large arrays would arrive read-only.
        yield from _through_joblib(calls, n_jobs=workers, backend="loky", max_nbytes=None)
    except BrokenExecutor as error:
        raise InputError(
            f"One of {workers} worker processes ended before its task did, perhaps for lack of "
            "memory. Try again with fewer jobs."
        ) from error


def _on_cluster(
    function: Callable[[Task], Any], tasks: list[Task], jobs: int | None, scheduler: Any
) -> Iterator[_Outcome]:
    from distributed import KilledWorker
    from distributed.comm import get_address_host

    with _connected(scheduler) as client:
        slots: Counter[str] = Counter()
        for address, threads in client.nthreads().items():
            slots[get_address_host(address)] += threads
        calls: list[Any] = [partial(_run_on_worker, function, task, slots) for task in tasks]
        try:
            for outcome in _through_joblib(
                calls, n_jobs=-1, backend=_dask_backend(client), pre_dispatch=jobs or "all"
            ):
                if not isinstance(outcome, _Outcome):
                    raise InputError(
                        "The Dask scheduler went away before the tasks were done. "
                        "Start it again, and repeat the call."
                    )
                yield outcome
        except KilledWorker as error:
            raise InputError(
                "Every Dask worker that tried one of the tasks ended, perhaps for lack of memory. "
                "Give the workers more memory or fewer threads."
            ) from error


def _dask_backend(client: Any) -> Any:
    """joblib's backend for this client, made to send tasks to the cluster however small it is."""
    from joblib.parallel import get_active_backend, parallel_config

    with parallel_config(backend="dask", client=client):
        backend, _ = get_active_backend()
    # With one slot, joblib would run the tasks here, which may be a login node.
    backend.effective_n_jobs = lambda n_jobs: max(sum(client.nthreads().values()), 2)
    return backend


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
