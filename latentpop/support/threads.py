"""Share runs among threads. The kernels release the interpreter's lock."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from latentpop.support.processes import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


@lru_cache(1)
def _openmp(modules: int) -> ThreadpoolController:
    """Find the libraries that use OpenMP, which is slow and changes only with the `modules`."""
    return ThreadpoolController().select(user_api="openmp")


class _Pool(ThreadPoolExecutor):
    """These threads help the one that made them. `spare` counts the cores that none is using."""

    def __init__(self) -> None:
        super().__init__(cores(), initializer=self._enlist, initargs=(_openmp(len(sys.modules)),))
        self.spare, self.abandoned = threading.Semaphore(cores() - 1), threading.Event()

    def _enlist(self, openmp: ThreadpoolController) -> None:
        _thread.pool, _thread.end = self, self.abandoned
        openmp.limit(limits=1)  # for this thread alone, in which torch would start its own

    def __exit__(self, *_: object) -> None:
        self.abandoned.set()
        self.shutdown(cancel_futures=True)


def is_helper() -> bool:
    """Say whether this thread works for another one."""
    return hasattr(_thread, "end")


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Keep one pool for all the calls of `in_threads` within, which in a fit are thousands."""
    if hasattr(_thread, "pool"):
        yield
        return
    with _Pool() as _thread.pool:
        try:
            yield
        finally:
            del _thread.pool


@on_all_cores()
def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on all cores. The results come in order, so the threads do not change their sum.

    The caller takes the first item and goes on, and any core that falls idle joins in. So a map
    within a map costs nothing while all cores are busy.
    """
    listed, pool, helpers = list(items), _thread.pool, list[Future[None]]()
    places, results = iter(range(len(listed))), dict[int, Result]()

    def work(is_caller: bool = False) -> None:
        try:
            for place in places:
                stop_if_abandoned()
                wanted = len(listed) - 1 - place if is_caller else 0
                while len(helpers) < wanted and pool.spare.acquire(blocking=False):
                    helpers.append(pool.submit(work))
                    helpers[-1].add_done_callback(lambda _: pool.spare.release())
                results[place] = function(listed[place])
        finally:
            deque(places, maxlen=0)  # after an error, no thread begins another item

    work(is_caller=True)
    if started := [helper for helper in helpers if not helper.cancel()]:
        pool.spare.release()  # this core is idle while the caller waits
        for helper in started:
            helper.result()
        pool.spare.acquire()
    return [results[place] for place in range(len(listed))]


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """Like `in_threads` for `count` items, of which few can be in memory at once.

    Items are made in the calling thread and only just ahead of their turn. So they may draw from
    one generator, whatever the number of threads.
    """
    if count < 2 or is_helper() or cores() < 2:
        yield from map(function, items)
        return
    ahead, pending = cores(), deque[Future[Result]]()
    with _Pool() as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def stop_if_abandoned() -> None:
    """End a thread's work once the caller has met an error or Ctrl-C. Call it between chunks."""
    if is_helper() and _thread.end.is_set():
        raise CancelledError
