"""A pool of threads that lasts for a fit, which maps over its batches thousands of times."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from latentpop.parallel import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_threads = threading.local()


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Let `map_batches` use every core. The kernels release the interpreter's lock."""
    if getattr(_threads, "pool", None) is not None or cores() == 1:
        yield
        return
    _threads.pool = ThreadPoolExecutor(cores())
    try:
        yield
    finally:
        _threads.pool.shutdown(cancel_futures=True)
        _threads.pool = None


def map_batches(function: Callable[[Item], Result], batches: Sequence[Item]) -> list[Result]:
    """Results come in order, so the number of threads does not change their sum."""
    pool = getattr(_threads, "pool", None)
    return list((pool.map if pool and len(batches) > 1 else map)(function, batches))
