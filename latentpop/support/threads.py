"""Share runs among threads. The kernels release the interpreter's lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from latentpop.support.processes import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


@contextmanager
def _pool() -> Iterator[ThreadPoolExecutor]:
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(cores(), initializer=setattr, initargs=(_thread, "end", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _has_cores() -> bool:
    """Whether further threads would help. A map within a map stays in its thread."""
    return cores() > 1 and not hasattr(_thread, "end")


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Keep one pool for all the calls of `in_threads` within, which in a fit are thousands."""
    if hasattr(_thread, "pool") or not _has_cores():
        yield
        return
    with _pool() as _thread.pool:
        try:
            yield
        finally:
            del _thread.pool


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on all cores. The results come in order, so the threads do not change their sum."""
    listed = list(items)
    if len(listed) < 2:
        return [*map(function, listed)]
    with on_all_cores():
        return [*(_thread.pool.map if hasattr(_thread, "pool") else map)(function, listed)]


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """Like `in_threads` for `count` items, of which few can be in memory at once.

    Items are made in the calling thread and only just ahead of their turn. So they may draw from
    one generator, whatever the number of threads.
    """
    if count < 2 or not _has_cores():
        yield from map(function, items)
        return
    ahead, pending = cores(), deque[Future[Result]]()
    with _pool() as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def stop_if_abandoned() -> None:
    """End a thread's work once the caller has met an error or Ctrl-C. Call it between chunks."""
    if hasattr(_thread, "end") and _thread.end.is_set():
        raise CancelledError
