"""CPU time and memory of every family's network, at its default size and at ten times that.

Each measurement has a process of its own. Memory is the peak beyond what the imports took.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import torch
from common import peak_gigabytes
from results import Choice, Figure, Row

import latentpop as lp
from latentpop import families

FACTOR = 10
#: Linear growth gives at most FACTOR and quadratic growth its square. Caches add a little.
LARGEST_RATIO = 15
SMALLEST_MEGABYTES = 1.0  # less is lost in the allocator's own reserve


def measure(name: str, factor: int) -> tuple[int, float, float]:
    """The size, CPU seconds and megabytes of one run."""
    torch.set_num_threads(1)
    simulate, family = lp.simulate, families.get(name)
    before = peak_gigabytes()
    simulate(family, 0.01)  # first calls compile and load
    start = time.process_time()
    simulate(family.replace(size=family.size * factor), 1)
    seconds = time.process_time() - start
    return family.size * factor, seconds, 1000 * (peak_gigabytes() - before)


def growth(choice: Choice) -> Iterator[Figure | Row]:
    """One simulated second of each default network, on one thread."""
    ratios = []
    for name in choice.among(choice.of(families.names())):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            (size, seconds, memory), (_, more_seconds, more_memory) = (
                pool.submit(measure, name, factor).result() for factor in (1, FACTOR)
            )
        ratios += [more_seconds / seconds, more_memory / max(memory, SMALLEST_MEGABYTES)]
        cells = {"Family": f"`{name}`", "Neurons": size, "CPU s": seconds, "MB": round(memory)}
        more = {"CPU s with ten times the neurons": more_seconds, "MB then": round(more_memory)}
        yield Row("costs", cells | more)
    yield Figure("Largest growth of time or memory", max(ratios), high=LARGEST_RATIO)


BENCHMARKS = (growth,)
