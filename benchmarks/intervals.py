"""Whether the 90% intervals of default fits hold the truth nine times in ten."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, Check, beside_smoothing, main, model, timed_fit

import latentpop as lp


def coverage(cases: slice) -> Iterator[Check]:
    """9 units of the neuron-level circuit for 20 s, with the eight unknowns of the tied model."""
    circuit = model("winner-take-all")
    tables = circuit.to_dict()
    shared, cells = tables.get("parameters", {}), tables["populations"]
    weights = {key: tables["coupling"]["E1"][key] for key in ("E1", "I")}
    true = {
        f"J_{key[0]}": shared[value.lstrip("-")] if isinstance(value, str) else abs(value)
        for key, value in weights.items()
    }
    for short, key in (
        ("tau", "tau_mem"),
        ("rest", "resting_potential"),
        ("threshold", "threshold"),
    ):
        true |= {f"{short}_E": cells["E1"][key], f"I.{key}": cells["I"][key]}

    found, rows = [], []
    for seed in range(20)[cases]:
        truth = lp.simulate(circuit, 20, observe=3, seed=seed)
        run = timed_fit(truth.recording, network=model("winner-take-all-tied"))
        table = run.fit.parameters.set_index("name").assign(true=pd.Series(true))
        table["holds"] = table["true"].between(table["lower"], table["upper"])
        table["width"] = (table["upper"] - table["lower"]) / table["true"]
        table["error"] = table["estimate"] / table["true"] - 1
        band = run.fit.activity
        inside = truth.activity["rate"].between(band["lower"] - 1e-6, band["upper"] + 1e-6).mean()
        rows.append((inside, *beside_smoothing(run.fit, truth.activity, EXCITATORY)))
        found.append(table)
        print(
            f"  seed {seed}: {table['holds'].sum()} of 8 held; band {inside:.3f}; "
            f"r {rows[-1][1]:.3f}, smoothing {rows[-1][2]:.3f}; {run}"
        )
    every = pd.concat(found)
    inside, r, baseline = np.mean(rows, 0)
    print(every.groupby("name")[["holds", "width", "error"]].mean().round(2))
    print(f"  mean r {r:.3f}, best smoothing {baseline:.3f}")
    yield Check("share of parameters held", every["holds"].mean(), 0.8, 0.97)
    yield Check("median width over the true value", every["width"].median(), high=0.7)
    yield Check("share of the activity in the band", inside, 0.85, 0.96)


if __name__ == "__main__":
    main(coverage)
