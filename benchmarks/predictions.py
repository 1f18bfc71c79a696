"""Fit 100 s of the winner-take-all circuit, and predict its switches: free, and after pulses.

    python benchmarks/predictions.py [--fit DIR]

The truth is the true circuit, neuron by neuron. Exits with 1 if a figure misses its limit.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from common import Check, model, reference, timed_fit

import latentpop as lp
from latentpop.validation.switches import count_switches, switch_probability

#: mV, chosen on the true circuit alone. Its silent population switches most often near 10 mV.
STRENGTHS = (2, 5, 10)
TRIALS, FREE_SECONDS = 100, 500


def free_switches(folder: Path) -> Iterator[Check]:
    networks = {
        "true": model("winner-take-all"),
        "fitted": lp.Network.from_toml(folder / "model.toml"),
    }
    rates = {}
    for seed, (name, network) in enumerate(networks.items()):
        activity = lp.simulate(network, FREE_SECONDS, observe=0, seed=seed).activity
        rates[name] = count_switches(activity).item() * 100 / FREE_SECONDS
    print(f"Switches per 100 s: true {rates['true']:.1f}, fitted {rates['fitted']:.1f}")
    yield Check("switching rate, fitted over true", rates["fitted"] / rates["true"], 0.5, 2)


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


def pulses(folder: Path) -> Iterator[Check]:
    truth, fitted = pulse(model("winner-take-all"), "micro", 0), pulse(lp.load(folder), "meso", 1)
    table = pd.DataFrame({"true": truth, "fitted": fitted})
    print(f"Switch probabilities; amplitude 0 is no pulse:\n{table.to_string()}")
    true, found = table.drop(0, level="amplitude").to_numpy().T
    yield Check("largest error of a switch probability", abs(found - true).max(), high=0.2)
    variance = true * (1 - true) / TRIALS
    # Two conditions have an order only if the true circuit's trials can tell them apart.
    kept = [
        (true[i] - true[j]) * (found[i] - found[j]) > 0
        for i, j in combinations(range(len(true)), 2)
        if abs(true[i] - true[j]) > 2 * np.sqrt(variance[i] + variance[j])
    ]
    yield Check(f"share in the true order, of {len(kept)} distinct pairs", np.mean(kept), 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fit", type=Path, help="folder of the fit; made there if it is missing")
    with tempfile.TemporaryDirectory() as scratch:
        folder = parser.parse_args().fit or Path(scratch)
        if not (folder / "fit.npz").exists():
            recording, _ = reference("winner-take-all-long", 100)
            timed = timed_fit(recording, network=model("winner-take-all-tied"))
            print(f"Fitted in {timed}")
            timed.fit.save(folder)
        checks = [*free_switches(folder), *pulses(folder)]
    for check in checks:
        print(f"{'ok  ' if check.passes else 'MISS'} {check.name}: {check.value:.3g}")
    return int(not all(check.passes for check in checks))


if __name__ == "__main__":
    sys.exit(main())
