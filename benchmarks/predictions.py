"""Fit 100 s of the winner-take-all circuit, and predict its switches: free, and after pulses.

The truth is the true circuit, neuron by neuron.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from common import model, quiet_fit, reference
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.validation.switches import count_switches, switch_probability

#: mV, chosen on the true circuit alone. Its silent population switches most often near 10 mV.
STRENGTHS = (2, 5, 10)
TRIALS, FREE_SECONDS = 100, 500


def free_switches(fit: lp.Fit) -> Iterator[Figure | Row]:
    networks = {
        "true": model("winner-take-all"),
        "fitted": fit.network,
    }
    rates = {}
    for seed, (name, network) in enumerate(networks.items()):
        activity = lp.simulate(network, FREE_SECONDS, observe=0, seed=seed).activity
        rates[name] = count_switches(activity).item() * 100 / FREE_SECONDS
        yield Figure(f"Switches in 100 s, {name} circuit", rates[name])
    yield Figure("Switching rate, fitted over true", rates["fitted"] / rates["true"], 0.5, 2)


def pulse(circuit: lp.Network | lp.Fit, level: str, seed: int) -> pd.Series:
    """The chance that E2 leads 1 s after a 4 ms pulse that came while E1 led."""
    options = {"duration": 0.004, "when": "E1 - E2 > 10", "wait": 120, "trials": TRIALS}
    chances = {
        role: switch_probability(
            lp.perturb(circuit, target, STRENGTHS, level=level, seed=seed, **options).activity
        )
        for role, target in (("active", "E1"), ("silent", "E2"))
    }
    return pd.concat(chances, names=["population"])


def pulses(fit: lp.Fit) -> Iterator[Figure | Row]:
    truth, fitted = pulse(model("winner-take-all"), "micro", 0), pulse(fit, "meso", 1)
    table = pd.DataFrame({"true": truth, "fitted": fitted})
    for (role, amplitude), (true, found) in table.iterrows():
        cells = {"Pulsed population": role, "Pulse (mV)": f"{amplitude:g}"}
        yield Row("pulses", cells | {"True circuit": true, "Fitted circuit": found})
    true, found = table.drop(0, level="amplitude").to_numpy().T
    yield Figure("Largest error of a switch probability", abs(found - true).max(), high=0.2)
    variance = true * (1 - true) / TRIALS
    # Two conditions have an order only if the true circuit's trials can tell them apart.
    kept = [
        (true[i] - true[j]) * (found[i] - found[j]) > 0
        for i, j in combinations(range(len(true)), 2)
        if abs(true[i] - true[j]) > 2 * np.sqrt(variance[i] + variance[j])
    ]
    yield Figure(f"Share in the true order, of {len(kept)} distinct pairs", np.mean(kept), 1)


def switches(_: Choice) -> Iterator[Figure | Row]:
    """The tied model, fitted to 100 s of 9 units."""
    fit = quiet_fit(
        reference("winner-take-all-long", 100)[0], network=model("winner-take-all-tied")
    )
    yield from free_switches(fit)
    yield from pulses(fit)


BENCHMARKS = (switches,)
