"""Hold the population equation to NEST's gif_pop_psc_exp, and to the figures that come with it.

NEST solves the published equation, which is ours with conserve=False. The default, conserving form
and both neuron-level simulators stand beside them.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from nest_peer import DATA, NestCircuit, regression_case, two_populations
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.support.processes import cores

PUBLISHED, DEFAULT, NEURONS = "`meso, conserve=False`", "`meso`", "`micro`"
OURS = {
    PUBLISHED: {"level": "meso", "conserve": False},
    DEFAULT: {"level": "meso"},
    NEURONS: {"level": "micro"},
}
#: Hz, from Schwalger's code for the column.
COLUMN_RATES = np.array([0.974, 2.861, 4.673, 5.650, 8.141, 9.013, 0.988, 7.530])


def ours(name: str, network: lp.Network, duration: float, trials: int, **grid: float) -> np.ndarray:
    """The activity (Hz), (trials, bins, populations)."""
    run = lp.simulate(network, duration, trials=trials, observe=0, **OURS[name], **grid)
    return run.activity["rate"].to_numpy().reshape(trials, -1, len(network.populations))


def nest(
    level: str, network: lp.Network, duration: float, trials: int, step: float, **options: bool
) -> np.ndarray:
    """The activity (Hz), (trials, steps, populations). Neurons run a trial at a time."""
    together, rates = trials if level == "meso" else 1, []
    for seed in range(trials // together):
        circuit = NestCircuit(network, step, level, together, cores(), seed, **options)
        circuit.run(duration)
        rates.append(circuit.rates())
    return np.concatenate(rates)


def regression(_: Choice) -> Iterator[Figure | Row]:
    """NEST's regression case: the activity per step of 0.5 ms, over 9 s."""
    network, step = regression_case(), 0.0005
    runs = {name: ours(name, network, 9, 32, step=step, bin=step) for name in OURS}
    for level, trials in (("meso", 8), ("micro", 4)):
        runs[f"NEST {level}"] = nest(level, network, 10, trials, step)[:, round(1 / step) :]
    table = {}
    for name, rates in runs.items():
        variances = pd.Series(rates.var((1, 2)))
        table[name] = {
            "runs": len(rates),
            "mean (Hz)": rates.mean(),
            "variance (Hz²)": variances.mean(),
            "its standard error": variances.sem(),
        }
        yield Row("variances", {"Simulator": name} | table[name])
    for name in (PUBLISHED, DEFAULT):
        yield Figure(f"{name}: mean (Hz)", table[name]["mean (Hz)"], 21, 23)
    # The stated variance holds the published equation's excess noise; neurons fall short of it too.
    yield Figure(f"{PUBLISHED}: variance (Hz²)", table[PUBLISHED]["variance (Hz²)"], 96, 108)
    for name in (DEFAULT, NEURONS):
        variance, truth = (table[key]["variance (Hz²)"] for key in (name, "NEST micro"))
        yield Figure(f"{name}: variance less NEST micro's (Hz²)", variance - truth, -6, 6)


def compare_responses(network: lp.Network, trials: int, peer_trials: int) -> Iterator[Figure | Row]:
    """Trial averages in 1 ms bins, for 0.5 s after the step. Errors are shares of NEST's RMS."""

    def response(rates: np.ndarray) -> np.ndarray:
        return rates[:, 3000:].reshape(len(rates), -1, 2, 2).mean(2)

    step = 0.0005
    # Expected counts have the same average as counts, with less noise.
    peer = response(nest("meso", network, 2, peer_trials, step, expected=True))
    scale = (peer.mean(0) ** 2).mean(0)
    for name in (PUBLISHED, DEFAULT):
        own = response(ours(name, network, 2, trials, step=step, bin=step))
        error = 100 * np.sqrt(((own.mean(0) - peer.mean(0)) ** 2).mean(0) / scale)
        variance = own.var(0, ddof=1).mean(0) / trials
        # One trial shows no spread of its own, so ours stands for it.
        variance += (peer if peer_trials > 1 else own).var(0, ddof=1).mean(0) / peer_trials
        noise = 100 * np.sqrt(variance / scale)
        for k, population in enumerate(network.populations):
            label = f"{name}, {population}: RMS error (%; noise alone gives {noise[k]:.1f})"
            yield Figure(label, error[k], high=5)


def step_response(choice: Choice) -> Iterator[Figure | Row]:
    """NEST's two adapting populations. The cases are NEST's trials, of about a second each."""
    yield from compare_responses(two_populations(), 1024, len(choice.of(range(512), 256)))


def adapting_rates(_: Choice) -> Iterator[Row]:
    """The mean rate of those two populations in the 0.5 s after the step."""
    network = two_populations()
    rates = {name: ours(name, network, 2, 16, step=0.0005, bin=0.5)[:, 3] for name in OURS}
    rates["NEST micro"] = nest("micro", network, 2, 2, 0.0005)[:, 3000:]
    yield Row("adapting", {f"{name} (Hz)": found.mean() for name, found in rates.items()})


def large_step_response(_: Choice) -> Iterator[Figure | Row]:
    """Those populations with 10 000 times the neurons, where one trial shows the scheme's error."""
    yield from compare_responses(two_populations().fix({"E.size": 8e6, "I.size": 2e6}), 16, 1)


def column(_: Choice) -> Iterator[Figure | Row]:
    """The eight rates (Hz) of the cortical column over 10 s; ours at the default step."""
    network = lp.Network.from_toml(DATA / "cortical-column.toml")
    rates = {name: ours(name, network, 10, 1).mean((0, 1)) for name in OURS}
    peers = {
        "the published rates": COLUMN_RATES,
        "NEST meso": nest("meso", network, 11, 1, 0.0001)[0, 10_000:].mean(0),
    }
    for name, found in rates.items():
        for peer, expected in peers.items():
            worst = 100 * abs(found / expected - 1).max()
            yield Figure(f"{name}: worst error from {peer} (%)", worst, high=3)


BENCHMARKS = (regression, large_step_response, adapting_rates, column)
BY_HAND = (step_response,)
