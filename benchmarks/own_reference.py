"""The reference recordings and their model files, made by latentpop's own neuron-level simulator.

They stand in for those of the separate simulator, and follow the same design.
"""

from pathlib import Path

import numpy as np
from places import ROOT

import latentpop as lp

CIRCUIT = ROOT / "data" / "winner-take-all.toml"


def span(low: float, high: float) -> dict[str, float]:
    return {"low": low, "high": high}


def around(value: float) -> dict[str, float]:
    """From 0.4 to 2 times the value, as the published ranges are."""
    return span(*sorted([0.4 * value, 2 * value]))


def _competition(shared: dict, excitatory: dict, inhibitory: dict, weights: tuple) -> lp.Network:
    """Winner-take-all, with changed cells and with the weights from E1, E2 and I."""
    cells = lp.Network.from_toml(CIRCUIT).to_dict()
    true = cells["parameters"]
    populations = {
        name: {key: true.get(value, value) for key, value in cell.items()}
        | (inhibitory if name == "I" else excitatory)
        for name, cell in cells["populations"].items()
    }
    sources = dict(zip(populations, weights, strict=True))
    coupling = {
        target: {source: sources[source] for source in row}
        for target, row in cells["coupling"].items()
    }
    return lp.Network.from_dict(
        {"parameters": shared, "populations": populations, "coupling": coupling}
    )


def models() -> dict[str, lp.Network]:
    true = lp.Network.from_toml(CIRCUIT).to_dict()["parameters"]
    weights = (true["J_E"], true["J_E"], -true["J_I"])
    ranges = {key: around(value) for key, value in true.items()}
    ranges["tau_mem"] = {"low": 0.01, "high": 0.05}  # the published range is that of 1 / tau_mem
    names = {"tau_mem": "tau_E", "resting_potential": "rest_E", "threshold": "threshold_E"}
    free = {key: ranges[key] for key in names}
    apart = {"J_E1": ranges["J_E"], "J_E2": ranges["J_E"], "J_I": ranges["J_I"]}
    tied = {key: ranges[key] for key in ("J_E", "J_I")} | {names[k]: free[k] for k in names}
    varied = {"threshold": ranges["threshold"], "threshold_spread": "spread"}
    cell = {"size": 600, "tau_mem": 0.1, "resting_potential": 26.0, "threshold": 49.7}
    cell |= {"refractory": 0.001, "tau_syn": 0.004, "delay": 0.01, "initial_rate": 20.0}
    clusters = {"parameters": {"J": {"low": 10.0, "high": 110.0}}, "populations": {"E": cell}}
    adapting = {"size": 1000, "tau_mem": span(0.005, 0.05), "resting_potential": span(-5, 15)}
    adapting |= {"threshold": span(-5, 20), "threshold_spread": span(0, 3), "refractory": 0.002}
    adapting |= {"tau_syn": span(0.002, 0.05), "adaptation_jump": span(0, 5)}
    adapting |= {"adaptation_tau": span(0.05, 3)}
    noise = {"noise": {"tau": span(0.005, 0.5), "gain": {"E": span(0, 10)}}}
    return {
        "adapting-free": lp.Network(
            {"E": adapting}, {"E": {"E": span(0, 100)}}, shared_inputs=noise
        ),
        "winner-take-all": _competition({}, {}, {}, weights),
        "winner-take-all-free": _competition(apart, free, free, ("J_E1", "J_E2", "-J_I")),
        "winner-take-all-tied": _competition(tied, names, free, ("J_E", "J_E", "-J_I")),
        "winner-take-all-spread": _competition(
            {"spread": {"low": 0.0, "high": 1.5}}, varied, varied, weights
        ),
        "cluster-states-free": lp.Network.from_dict(clusters | {"coupling": {"E": {"E": "J"}}}),
    }


def make(folder: Path) -> None:
    """Write them all. The folder appears only once it is complete."""
    (draft := folder.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
    networks = models()
    for name, network in networks.items():
        network.to_toml(draft / f"{name}.toml")
    true = networks["winner-take-all"]
    # The circuit, its seconds, the units recorded in each population, and the bin of its activity.
    designs = {f"winner-take-all/{number:02}": (true, 10, 3, 0.004) for number in range(20)}
    designs |= {"winner-take-all-long": (true, 100, 10, 0.004), "unlabelled": (true, 60, 4, 0.004)}
    thresholds = {
        name: true.to_dict()["populations"][name]["threshold"] for name in true.populations
    }
    for spread in (0.0, 0.3):
        values = {f"{name}.threshold": value for name, value in thresholds.items()}
        varied = networks["winner-take-all-spread"].fix(values | {"spread": spread})
        designs[f"threshold-spread-{spread}"] = (varied, 30, 10, 0.004)
    for weight, repeat in np.ndindex(7, 3):
        locked = networks["cluster-states-free"].fix({"J": 59 + weight})
        designs[f"cluster-states/J{59 + weight}-{repeat}"] = (locked, 1, 6, 0.001)

    # The benchmarks' own simulations take seeds from 0, and these must not repeat them.
    for seed, (name, (network, seconds, observe, bin)) in enumerate(designs.items(), 10_000):
        run = lp.simulate(network, seconds, observe=observe, bin=bin, seed=seed)
        (place := draft / name).mkdir(parents=True, exist_ok=True)
        columns = ["unit", "time", "population"][: 2 if name == "unlabelled" else 3]
        run.recording.to_dataframe()[columns].to_csv(place / "spikes.csv", index=False)
        run.units.to_csv(place / "true-units.csv", index=False)
        activity = run.activity.pivot(index="time", columns="population", values="rate")
        activity.to_csv(place / "true-activity.csv.gz")
    draft.rename(folder)
