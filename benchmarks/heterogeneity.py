"""Whether a model file's fits find how much, and in what, the neurons of a population differ."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, beside_smoothing, model, quiet_fit, reference
from places import REFERENCE
from results import Choice, Figure, Row

import latentpop as lp


def changed(network: lp.Network, shared: dict | None = None, **keys: object) -> lp.Network:
    """The network with these keys set in every population, and more `shared` parameters."""
    tables = network.to_dict()
    tables["parameters"] = {**tables.get("parameters", {}), **(shared or {})}
    for population in tables["populations"].values():
        population.update(keys)
    return lp.Network.from_dict(tables)


def threshold_spread(choice: Choice) -> Iterator[Figure | Row]:
    """30 units for 30 s, with thresholds that differ by 0.3 mV or not at all."""
    for true in choice.of((0.3, 0.0)):
        recording, truth = reference(f"threshold-spread-{true}", 30)
        fit = quiet_fit(recording, network=model("winner-take-all-spread"), bin=0.004)
        spread = fit.parameters.set_index("name").loc["spread"]
        r, baseline = beside_smoothing(fit, truth, EXCITATORY)
        found = spread[["estimate", "lower", "upper"]].rename(str.capitalize)
        yield Row("spreads", {"True spread (mV)": true, **found, "r": r, "Smoothing": baseline})
        if not true:
            yield Figure("Upper bound where there is no spread (mV)", spread["upper"], high=0.12)
            continue
        own = pd.read_csv(REFERENCE / f"threshold-spread-{true}" / "true-units.csv")
        both = fit.units.merge(own[["unit", "threshold"]], on="unit", suffixes=("", "_true"))
        yield Figure("Estimate where there is one (mV)", spread["estimate"], 0.2, 0.4)
        yield Figure(
            "r of the units' fitted and true thresholds",
            both["threshold"].corr(both["threshold_true"]),
            0.9,
        )


def which_varies(choice: Choice) -> Iterator[Figure | Row]:
    """30 units for 100 s, with a spread in one value; the model allows a spread in both."""
    either = changed(
        model("winner-take-all-spread"),
        {"tau_spread": {"low": 0, "high": 0.01}},
        tau_mem_spread="tau_spread",
    )
    for key, true in choice.of((("tau_mem", 0.002), ("threshold", 0.3))):
        circuit = changed(model("winner-take-all"), **{f"{key}_spread": true})
        fit = quiet_fit(lp.simulate(circuit, 100, observe=10).recording, network=either)
        table = fit.heterogeneity
        for cells in table.to_dict("records"):
            yield Row("verdicts", {"true": key, **cells})
        named = list(table["parameter"][table["verdict"] == "varies"])
        yield Figure(f"{key} alone is named", int(named == [key]), 1)


def wrong_sizes(choice: Choice) -> Iterator[Figure | Row]:
    """The paper's heterogeneous circuit, 9 units for 10 s, fitted as 300 identical neurons each."""
    # The paper's 2 mV is taken to be noise on each synapse. Over a neuron's 400 excitatory synapses
    # that leaves 0.1 mV, or 1% of J_E. As 20% on each neuron, it would end the competition.
    spreads = {"threshold": 0.07, "resting_potential": 0.29, "tau_mem": 0.0004, "weight": 0.01}
    circuit = changed(model("winner-take-all"), **{f"{k}_spread": v for k, v in spreads.items()})
    rows = []
    for seed in choice.of(range(10), 3):
        truth = lp.simulate(circuit, 10, observe=3, bin=0.004, seed=seed)
        network = changed(model("winner-take-all-free"), size=300)
        fit = quiet_fit(truth.recording, network=network, bin=0.004)
        rows.append(beside_smoothing(fit, truth.activity, EXCITATORY))
        yield Row("fits", {"seed": seed, "r": rows[-1][0], "smoothing": rows[-1][1]})
    r, baseline = np.mean(rows, 0)
    yield Figure("Recordings", len(rows))
    yield Figure("Mean r", r, 0.76, smoothing=baseline)
    yield Figure("Lead over smoothing", r - baseline, 0)


BENCHMARKS = (threshold_spread, wrong_sizes)
BY_HAND = (which_varies,)
