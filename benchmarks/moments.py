"""The fit by moments on neuron-level truth, and its simulator beside NEST."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import quiet_fit
from nest_peer import NestCircuit
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.inference.bursts import BIN, FIGURES, figures_of
from latentpop.model.circuit import build_circuit
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Protocol, Resolution, Sweep

CULTURE = lp.Network.from_toml("culture")
SECONDS, UNITS = 160, 20
#: A network counts as bursting if its units' summed count in 100 ms has this Fano factor or more.
_BURSTING = 10.0


def intervals(choice: Choice) -> Iterator[Figure | Row]:
    """30 cultures drawn from the prior, each simulated neuron by neuron and fitted."""
    rows = []
    for seed in choice.of(range(100), 30):
        shares = np.random.default_rng(seed).random(len(CULTURE.unknowns))
        pairs = zip(CULTURE.unknowns.items(), shares, strict=True)
        truth = pd.Series({name: ends.quantile(share) for (name, ends), share in pairs})
        spikes = lp.simulate(CULTURE.fix(truth), SECONDS, observe=UNITS, seed=seed).recording
        fit = quiet_fit(spikes, network=CULTURE, seed=seed)
        found = fit.parameters.set_index("name")
        cells = {
            "Seed": seed,
            "Bursts": figures_of(spikes)[FIGURES.index("fano_factor")] >= _BURSTING,
            "Converged": fit.converged,
            "Factor": (found["upper"] / found["lower"])["E.depression_tau"],
        }
        rows.append(cells | dict(truth.between(found["lower"], found["upper"])))
        yield Row("each_network", rows[-1])
    table = pd.DataFrame(rows)
    held, bursting = 100 * table[list(CULTURE.unknowns)].mean(), table[table["Bursts"]]
    yield Figure("Truths in their 90% intervals (%)", held.mean(), 82, 97)
    yield Figure("The same for `threshold_spread` (%)", held["E.threshold_spread"])
    yield Figure(f"The same for the worst unknown, `{held.idxmin()}` (%)", held.min())
    yield Figure(f"Fits that converged, of {len(table)}", table["Converged"].sum())
    name = f"Median factor that `depression_tau` spans, in the {len(bursting)} that burst"
    yield Figure(name, bursting["Factor"].median(), high=6)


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


BENCHMARKS = (simulator, intervals)
