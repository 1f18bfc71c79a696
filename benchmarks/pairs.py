"""Which change a circuit finds between two conditions, on neuron-level truth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import quiet_fit
from results import Choice, Figure, Row
from spontaneous import describe

import latentpop as lp
from latentpop.support.processes import run_tasks

CULTURE = lp.Network.from_toml("culture")
SECONDS, UNITS, NETWORKS = 160, 20, 10
COUPLING, THRESHOLD = "E.coupling.E", "E.threshold"
#: A bursting culture, about whose values the networks are drawn.
TYPICAL = {
    **{"E.size": 1500, THRESHOLD: 4.2, "E.threshold_spread": 0.7, "E.tau_syn": 0.015},
    **{"E.depression_use": 0.06, "E.depression_tau": 5.0, COUPLING: 68.0},
    **{"E.adaptation_jump": 0.05, "E.adaptation_tau": 3.0, "noise.tau": 0.05, "E.gain.noise": 0.2},
}
#: The right verdict for each kind of pair.
VERDICTS = {"coupling": COUPLING, "drive": THRESHOLD, "none": "no change"}


def record(values: dict[str, float], seed: int, trial: int = 0) -> lp.Recording:
    """One seed gives the same neurons, and another trial gives them other noise."""
    run = lp.simulate(CULTURE.fix(values), SECONDS, observe=UNITS, trials=trial + 1, seed=seed)
    return run.recording.select(trials=trial)


def network(seed: int) -> dict[str, float]:
    """Values within about 15% of the typical ones, or 0.2 mV for the threshold, that burst."""
    random = np.random.default_rng(seed)
    while True:
        values = {name: own * random.lognormal(0, 0.15) for name, own in TYPICAL.items()}
        values[THRESHOLD] = random.normal(TYPICAL[THRESHOLD], 0.2)
        if describe(record(values, seed))["Fano factor"] >= 50:
            return values


def changed(values: dict[str, float], kind: str, seed: int) -> dict[str, float]:
    """The drive is raised until it gives the burst rate of the stronger coupling."""
    stronger = values | {COUPLING: 1.5 * values[COUPLING]}
    if kind != "drive":
        return stronger if kind == "coupling" else values
    wanted, low, high = describe(record(stronger, seed))["Bursts a minute"], 0.0, 1.5
    for _ in range(5):
        driven = values | {THRESHOLD: values[THRESHOLD] - (low + high) / 2}
        is_slower = describe(record(driven, seed))["Bursts a minute"] < wanted
        low, high = ((low + high) / 2, high) if is_slower else (low, (low + high) / 2)
    return driven


def fit_pair(case: tuple[int, str]) -> dict[str, object]:
    seed, kind = case
    after = changed(before := network(seed), kind, seed)
    spikes = {"before": record(before, seed), "after": record(after, seed, trial=1)}
    fit = quiet_fit(spikes, network=CULTURE, seed=seed)
    verdict, found = fit.changes["verdict"][0], fit.contrasts.query("kind == 'circuit'")
    found = found.set_index("name")
    truth = (pd.Series(after) - pd.Series(before))[found.index]
    is_held = truth.between(found["lower"], found["upper"])
    ratios = found.loc[COUPLING, ["ratio_lower", "ratio_upper"]]
    is_held[COUPLING] = ratios.iloc[0] <= after[COUPLING] / before[COUPLING] <= ratios.iloc[1]
    claimed = set(verdict.split(" and ")) & set(found.index)
    is_opposed = any(found["estimate"][name] * truth[name] <= 0 for name in claimed)
    return {
        "Seed": seed,
        "Change": kind,
        "Verdict": verdict,
        "Right": verdict == VERDICTS[kind] and not is_opposed,
        "Wrong": is_opposed,
        "Held": is_held.mean(),
        "Coupling, times": found["ratio"][COUPLING],
        "Threshold (mV)": found["estimate"][THRESHOLD],
        "True threshold (mV)": truth[THRESHOLD],
        "Converged": fit.converged,
    }


def verdicts(choice: Choice) -> Iterator[Figure | Row]:
    """Ten networks, each with its coupling times 1.5, with more drive, and with no change."""
    rows, seeds = [], choice.of(range(1000), NETWORKS)
    for row in run_tasks(
        fit_pair, [(seed, k) for seed in seeds for k in choice.among([*VERDICTS])]
    ):
        rows.append(row)
        yield Row("each_pair", row)
    table = pd.DataFrame(rows)
    yield Figure(f"Right verdicts, of {len(table)}", table["Right"].sum(), 0.8 * len(table))
    yield Figure(
        "Verdicts that claim a wrong change", table["Wrong"].sum(), high=len(table) * 4 / 30
    )
    yield Figure("True changes inside their 90% intervals (%)", 100 * table["Held"].mean())
    yield Figure("Fits that converged", table["Converged"].sum())


BENCHMARKS = (verdicts,)
