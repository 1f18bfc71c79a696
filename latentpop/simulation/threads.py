"""Share runs among threads. The kernels release the interpreter's lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

from latentpop.parallel import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """Yield `function(item)` for `count` items, in order.

    Items are made in the calling thread and only just ahead of their turn. So they may draw from
    one generator, whatever the number of threads, and few of them are in memory at once.
    """
    threads = min(cores(), count)
    if threads <= 1:
        yield from map(function, items)
        return
    abandoned, pending = threading.Event(), deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "end", abandoned))
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a thread's work once the caller has met an error or Ctrl-C. Call it between chunks."""
    if hasattr(_worker, "end") and _worker.end.is_set():
        raise CancelledError
