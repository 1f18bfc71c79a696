"""How often a report's checks warn of a right and of a wrong model, and what they cost.

The models have no unknowns, so that each case takes seconds. Costs are CPU seconds.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import latentpop as lp
from latentpop.validation.review import review

DATA = Path(__file__).resolve().parents[1] / "data"
#: For each example: units per population, seconds, and changes that make its model wrong.
CASES = {
    "winner-take-all": (3, 10, {"half the excitation": {"J_E": 5}}),
    "up-and-down": (10, 10, {"no shared input": {"E.gain.arousal": 0}}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--right", type=int, default=15, help="recordings for a right model")
    parser.add_argument("--wrong", type=int, default=4, help="recordings for a wrong model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    rows = []
    for name, (observe, seconds, faults) in CASES.items():
        truth = lp.Network.from_toml(DATA / f"{name}.toml")
        for fault, changes in {"right": {}, **faults}.items():
            # With nothing to estimate, a fit of a moment of spikes serves any recording.
            moment = lp.simulate(truth, 0.5, observe=observe).recording
            fit = lp.fit(moment, network=truth.fix(changes))
            for seed in range(arguments.wrong if changes else arguments.right):
                spikes = lp.simulate(truth, seconds, observe=observe, seed=seed).recording
                start = time.process_time()
                found = review(replace(fit, recording=spikes), seed)
                cost = time.process_time() - start
                rows.append((name, fault, bool(found.warnings), cost))
                print(name, fault, seed, found, *found.warnings, flush=True)
    table = pd.DataFrame(rows, columns=["circuit", "model", "warned", "cost"])
    groups = table.groupby(["circuit", "model"], sort=False)
    print(groups.agg(cases=("warned", "size"), warned=("warned", "sum"), cost=("cost", "median")))


if __name__ == "__main__":
    main()
