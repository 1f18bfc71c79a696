"""Whether the 90% intervals of a model file's fits hold the truth nine times in ten."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, beside_smoothing, model, quiet_fit
from results import Choice, Figure, Row

import latentpop as lp


def coverage(choice: Choice) -> Iterator[Figure | Row]:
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
    for seed in choice.of(range(1000), 40):
        truth = lp.simulate(circuit, 20, observe=3, seed=seed)
        fit = quiet_fit(truth.recording, network=model("winner-take-all-tied"))
        table = fit.parameters.set_index("name").assign(
            true=pd.Series(true), converged=fit.converged
        )
        table["holds"] = table["true"].between(table["lower"], table["upper"])
        table["width"] = (table["upper"] - table["lower"]) / table["true"]
        band = fit.activity
        inside = truth.activity["rate"].between(band["lower"] - 1e-6, band["upper"] + 1e-6).mean()
        rows.append((inside, *beside_smoothing(fit, truth.activity, EXCITATORY)))
        found.append(table)
        scores = dict(zip(("band", "r", "smoothing"), rows[-1], strict=True))
        errors = 3.29 * (table["estimate"] - table["true"]) / (table["upper"] - table["lower"])
        yield Row("fits", {"seed": seed, "held": table["holds"].sum(), **scores, **errors})
    every = pd.concat(found)
    inside, r, baseline = np.mean(rows, 0)
    yield Figure("Recordings", len(rows))
    yield Figure("True parameters inside their intervals (%)", 100 * every["holds"].mean(), 82, 97)
    by_name = 100 * every.groupby("name")["holds"].mean()
    yield Figure(f"The least for one parameter, `{by_name.idxmin()}` (%)", by_name.min(), 70)
    yield Figure("Fits that converged (%)", 100 * every["converged"].mean())
    yield Figure("Median width over the true value (%)", 100 * every["width"].median(), high=70)
    yield Figure("True activity inside the band (%)", 100 * inside, 85, 96)
    yield Figure("Mean r", r, smoothing=baseline)


BENCHMARKS = (coverage,)
