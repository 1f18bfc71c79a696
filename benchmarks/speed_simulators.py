"""Time the simulators against NEST and the torch core, on the same threads and steps.

Our time is that of the whole `simulate` call, with its prelude and tables. NEST's is that of
`Simulate` alone, on one thread or on all, whichever is faster.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from nest_peer import DATA, NestCircuit
from results import Choice, Figure

import latentpop as lp
from latentpop.simulation.run import DEFAULT_STEP
from latentpop.support.processes import cores

NETWORK = lp.Network.from_toml(DATA / "winner-take-all.toml")


def measure(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def ours(level: str, duration: float, trials: int = 1, network: lp.Network = NETWORK) -> float:
    """The median of three calls, once compiled."""
    run = partial(lp.simulate, network, level=level, observe=0, bin=0.001)
    run(0.01)
    return sorted(measure(partial(run, duration, trials=trials)) for _ in range(3))[1]


def nest(level: str, duration: float, trials: int = 1) -> float:
    costs = []
    for threads in {1, cores()} if trials == 1 else {cores()}:
        circuit = NestCircuit(NETWORK, DEFAULT_STEP[level], level, trials, threads)
        costs.append(measure(partial(circuit.run, duration)))
    return min(costs)


def speed_up(name: str, own: float, peer: float, least: float) -> Figure:
    return Figure(f"{name}: times as fast", peer / own, least)


def meso(_: Choice) -> Iterator[Figure]:
    """The population equation of the winner-take-all circuit, against gif_pop_psc_exp."""
    for name, duration, trials, least in (("one run", 60, 1, 3), ("a batch of 64", 10, 64, 20)):
        costs = ours("meso", duration, trials), nest("meso", duration, trials)
        yield speed_up(f"`meso` against NEST, {name}", *costs, least)


def micro(_: Choice) -> Iterator[Figure]:
    """The 1000 neurons of the winner-take-all circuit for 10 s, against gif_psc_exp."""
    yield speed_up("`micro` against NEST", ours("micro", 10), nest("micro", 10), 3)


def torch_core(_: Choice) -> Iterator[Figure]:
    """One second of the same circuit, against our eager torch core."""
    before = torch.get_num_threads()
    torch.set_num_threads(cores())
    try:
        for level in ("meso", "micro"):
            eager = partial(
                lp.simulate, NETWORK, 1, level=level, observe=0, bin=0.001, device="cpu"
            )
            yield speed_up(f"`{level}` against the torch core", ours(level, 1), measure(eager), 1)
    finally:
        torch.set_num_threads(before)


def sizes(_: Choice) -> Iterator[Figure]:
    """The population equation for 60 s with 10³ and with 10⁶ neurons."""
    large = NETWORK.fix({"E1.size": 400_000, "E2.size": 400_000, "I.size": 200_000})
    few, many = (ours("meso", 60, network=network) for network in (NETWORK, large))
    yield Figure("`meso`: time for 10⁶ neurons over that for 10³", many / few, 0.83, 1.2)
