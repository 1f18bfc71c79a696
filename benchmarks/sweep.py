"""The simulator of the fit by moments, beside NEST."""

import time
from collections.abc import Iterator

import numpy as np
from nest_peer import NestCircuit
from results import Choice, Figure

import latentpop as lp
from latentpop.inference.bursts import BIN
from latentpop.model.circuit import build_circuit
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Protocol, Resolution, Sweep

CULTURE = lp.Network.from_toml("culture")


def _seconds_per_second(network: lp.Network, values: np.ndarray) -> float:
    circuit, random = build_circuit(network, values), np.random.default_rng(0)
    protocol = Protocol.of([circuit], np.array([120.0]), STEPS[0])
    simulated, costs = LANES * STEPS[0] * (len(protocol.stimulus) + protocol.settling), []
    for _ in range(6):
        start = time.perf_counter()
        Sweep(circuit, Resolution.of(circuit.select(0), STEPS[0]), protocol, random).run(BIN)
        costs.append(time.perf_counter() - start)
    return simulated / np.median(costs)


def simulator(_: Choice) -> Iterator[Figure]:
    """Simulated seconds per second on one core, at the fit's step, with 16 circuits at a time."""
    shares = np.random.default_rng(0).uniform(0.3, 0.7, (len(CULTURE.unknowns), LANES))
    values = np.array([*map(lambda r, s: r.quantile(s), CULTURE.unknowns.values(), shares)]).T
    yield Figure("`culture` (simulated s per s)", _seconds_per_second(CULTURE, values))
    # NEST's population model has no depression, no spread and no shared input.
    cell = {"size": 2000, "tau_mem": 0.01, "resting_potential": 5, "refractory": 0.002}
    cell |= {"threshold": {"low": 4, "high": 6}, "tau_syn": 0.02, "delay": STEPS[0]}
    cell |= {"adaptation_jump": 0.05, "adaptation_tau": 1.4}
    plain = lp.Network({"E": cell}, {"E": {"E": 10}})
    ours = _seconds_per_second(plain, np.linspace(4, 6, LANES)[:, None])
    peer, start = (
        NestCircuit(plain.fix({"E.threshold": 5}), STEPS[0], trials=LANES),
        time.perf_counter(),
    )
    peer.run(30)
    theirs = LANES * 30 / (time.perf_counter() - start)
    yield Figure("One adapting population, which NEST has too (simulated s per s)", ours)
    yield Figure("The same in NEST's `gif_pop_psc_exp` (simulated s per s)", theirs)
    yield Figure("Times as fast as NEST", ours / theirs, 20)


BENCHMARKS = (simulator,)
