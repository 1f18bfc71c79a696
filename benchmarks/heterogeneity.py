"""Whether default fits find how much, and in what, the neurons of a population differ."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, REFERENCE, Check, beside_smoothing, main, model, reference, timed_fit

import latentpop as lp


def changed(network: lp.Network, shared: dict | None = None, **keys: object) -> lp.Network:
    """The network with these keys set in every population, and more `shared` parameters."""
    tables = network.to_dict()
    tables["parameters"] = {**tables.get("parameters", {}), **(shared or {})}
    for population in tables["populations"].values():
        population.update(keys)
    return lp.Network.from_dict(tables)


def threshold_spread(cases: slice) -> Iterator[Check]:
    """30 units for 30 s, with thresholds that differ by 0.3 mV or not at all."""
    for true in (0.3, 0.0)[cases]:
        recording, truth = reference(f"threshold-spread-{true}", 30)
        run = timed_fit(recording, network=model("winner-take-all-spread"), bin=0.004)
        spread = run.fit.parameters.set_index("name").loc["spread"]
        r, baseline = beside_smoothing(run.fit, truth, EXCITATORY)
        print(
            f"  true {true}: {spread['estimate']:.3f} ({spread['lower']:.3f} to "
            f"{spread['upper']:.3f}); activity r {r:.3f}, smoothing {baseline:.3f}; {run}"
        )
        if not true:
            yield Check("upper bound where there is no spread, mV", spread["upper"], high=0.12)
            continue
        own = pd.read_csv(REFERENCE / f"threshold-spread-{true}" / "true-units.csv")
        both = run.fit.units.merge(own, on="unit", suffixes=("", "_true"))
        yield Check("spread, mV", spread["estimate"], 0.2, 0.4)
        yield Check(
            "r of the units' thresholds", both["threshold"].corr(both["threshold_true"]), 0.9
        )


def which_varies(cases: slice) -> Iterator[Check]:
    """30 units for 100 s, with a spread in one value; the model allows a spread in both."""
    either = changed(
        model("winner-take-all-spread"),
        {"tau_spread": {"low": 0, "high": 0.01}},
        tau_mem_spread="tau_spread",
    )
    for key, true in (("tau_mem", 0.002), ("threshold", 0.3))[cases]:
        circuit = changed(model("winner-take-all"), **{f"{key}_spread": true})
        run = timed_fit(lp.simulate(circuit, 100, observe=10).recording, network=either)
        table = run.fit.heterogeneity
        print(f"  {key}_spread = {true}; {run}\n{run.fit.parameters}\n{table}")
        named = list(table["parameter"][table["verdict"] == "varies"])
        yield Check(f"{key} alone is named", named == [key], 1)


def wrong_sizes(cases: slice) -> Iterator[Check]:
    """The paper's heterogeneous circuit, 9 units for 10 s, fitted as 300 identical neurons each."""
    # The paper's 2 mV is taken to be noise on each synapse. Over a neuron's 400 excitatory synapses
    # that leaves 0.1 mV, or 1% of J_E. As 20% on each neuron, it would end the competition.
    spreads = {"threshold": 0.07, "resting_potential": 0.29, "tau_mem": 0.0004, "weight": 0.01}
    circuit = changed(model("winner-take-all"), **{f"{k}_spread": v for k, v in spreads.items()})
    rows = []
    for seed in range(10)[cases]:
        truth = lp.simulate(circuit, 10, observe=3, bin=0.004, seed=seed)
        network = changed(model("winner-take-all-free"), size=300)
        run = timed_fit(truth.recording, network=network, bin=0.004)
        rows.append(beside_smoothing(run.fit, truth.activity, EXCITATORY))
        print(f"  seed {seed}: r {rows[-1][0]:.3f}, smoothing {rows[-1][1]:.3f}; {run}")
    r, baseline = np.mean(rows, 0)
    yield Check("mean r, against the paper's", r, 0.76)
    yield Check(f"lead over the best smoothing ({baseline:.3f})", r - baseline, 0)


if __name__ == "__main__":
    main(threshold_spread, which_varies, wrong_sizes)
