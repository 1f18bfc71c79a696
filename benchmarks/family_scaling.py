"""CPU time and memory of every family's network, at its default size and at ten times that.

Each measurement has a process of its own. Memory is the peak beyond what the imports took. Exits
with 1 if either grows clearly faster than the number of neurons.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from common import peak_gigabytes

import latentpop as lp
from latentpop import families

FACTOR = 10
#: Linear growth gives at most FACTOR and quadratic growth its square. Caches add a little.
LARGEST_RATIO = 15
SMALLEST_MEGABYTES = 1.0  # less is lost in the allocator's own reserve


def measure(name: str, factor: int, duration: float) -> tuple[int, float, float]:
    """The size, CPU seconds and megabytes of one run."""
    torch.set_num_threads(1)
    simulate, family = lp.simulate, families.get(name)
    before = peak_gigabytes()
    simulate(family, 0.01)  # first calls compile and load
    start = time.process_time()
    simulate(family.replace(size=family.size * factor), duration)
    seconds = time.process_time() - start
    return family.size * factor, seconds, 1000 * (peak_gigabytes() - before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="families; all by default")
    parser.add_argument("--duration", type=float, default=2.0, help="simulated seconds")
    arguments = parser.parse_args()
    print("| Family | Neurons | CPU s | MB | CPU s at 10x | MB at 10x | Ratios |")
    print("|---" * 7 + "|")
    missed = False
    for name in arguments.names or families.names():
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            (size, seconds, memory), (_, more_seconds, more_memory) = (
                pool.submit(measure, name, factor, arguments.duration).result()
                for factor in (1, FACTOR)
            )
        ratios = more_seconds / seconds, more_memory / max(memory, SMALLEST_MEGABYTES)
        fails = max(ratios) > LARGEST_RATIO
        missed |= fails
        print(
            f"| `{name}` | {size} | {seconds:.2f} | {memory:.0f} | {more_seconds:.2f} | "
            f"{more_memory:.0f} | {ratios[0]:.1f}, {ratios[1]:.1f}{' MISS' * fails} |",
            flush=True,
        )
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
