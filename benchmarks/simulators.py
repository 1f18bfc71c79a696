"""Hold both simulators to theory, to a reference run and to each other, with default settings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from places import REFERENCE, ROOT
from results import Choice, Figure, Row
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.signal import welch

import latentpop as lp
from latentpop.validation.switches import SMOOTHING, leader

#: The arguments of each simulator. Limits hold for the two levels as they run by default.
SIMULATORS = {
    "micro": {"level": "micro"},
    "meso": {"level": "meso"},
    "meso, conserve=False": {"level": "meso", "conserve": False},
}
LEVELS = ("micro", "meso")
SD = "sd of the inhibitory activity"
RATES = ("winner", "loser", "inhibitory", SD)


def percent(measured: float, reference: float) -> float:
    return 100 * (measured / reference - 1)


def by_population(simulation: "lp.Simulation") -> pd.DataFrame:
    return simulation.activity.pivot(index=["trial", "time"], columns="population", values="rate")


def uncoupled(_: Choice) -> Iterator[Figure | Row]:
    """200 uncoupled neurons for 400 s, against the renewal formula (Hz; spectra over ±2 Hz)."""
    size, tau_mem, rest, threshold, bin = 200, 0.02, 20.0, 10 - np.log(10), 0.001
    cell = {"size": size, "tau_mem": tau_mem, "resting_potential": rest, "threshold": threshold}
    ages = np.linspace(0, 0.06, 3001)
    hazard = np.exp(rest * (1 - np.exp(-ages / tau_mem)) - threshold)
    density = hazard * np.exp(-cumulative_trapezoid(hazard, ages, initial=0))
    rate = 1 / np.trapezoid(ages * density, ages)

    def spectrum(frequencies: np.ndarray) -> np.ndarray:
        waves = np.exp(-2j * np.pi * frequencies[:, None] * ages)
        transform = np.trapezoid(density * waves, ages)
        return rate / size * (1 - abs(transform) ** 2) / abs(1 - transform) ** 2

    for level, options in SIMULATORS.items():
        run = lp.simulate(lp.Network({"P": cell}), 400, bin=bin, observe=0, **options)
        activity = run.activity["rate"].to_numpy()
        frequencies, power = welch(activity, 1 / bin, nperseg=2000, return_onesided=False)
        errors = {}
        for centre in (46, *range(5, 451, 5)):
            near = abs(frequencies - centre) <= 2
            errors[centre] = percent(power[near].mean(), spectrum(frequencies[near]).mean())
        off, worst = percent(activity.mean(), rate), max(errors.values(), key=abs)
        shown = {f"Spectrum at {centre} Hz": errors[centre] for centre in (20, 46, 100, 300)}
        cells = {"Error (%)": f"`{level}`", "Rate": off, **shown, "Worst, 5 to 450 Hz": worst}
        yield Row("renewal", cells)
        if level in LEVELS:
            yield Figure(f"`{level}`: error of the rate (%)", off, -1, 1)
            yield Figure(f"`{level}`: worst error of the spectrum (%)", worst, -10, 10)


def describe_competition(rates: pd.DataFrame) -> dict[str, float]:
    """Statistics of one trial of winner-take-all activity in 4 ms bins."""
    first, second = rates["E1"].to_numpy(), rates["E2"].to_numpy()
    lead = gaussian_filter1d(first - second, SMOOTHING / 0.004)
    sides = leader(first - second, 0.004)
    return {
        "winner": np.where(lead > 0, first, second).mean(),
        "loser": np.where(lead > 0, second, first).mean(),
        "inhibitory": rates["I"].mean(),
        SD: rates["I"].std(),
        "switches": np.count_nonzero(np.diff(sides[sides != 0])),
    }


def winner_take_all(choice: Choice) -> Iterator[Figure | Row]:
    """Winner-take-all for 60 s, against a reference run of 100 s (Hz)."""
    truth = describe_competition(
        pd.read_csv(REFERENCE / "winner-take-all-long" / "true-activity.csv.gz")
    )
    network = lp.Network.from_toml(REFERENCE / "winner-take-all.toml")
    yield Row("competition", {"Hz": "reference run"} | {k: truth[k] for k in RATES})
    for level in LEVELS:
        run = lp.simulate(network, 60, level=level, bin=0.004)
        found = describe_competition(by_population(run))
        yield Row("competition", {"Hz": f"`{level}`"} | {k: found[k] for k in RATES})
        worst = max((found[name] - truth[name] for name in RATES[:3]), key=abs)
        yield Figure(f"`{level}`: worst error of the three rates (Hz)", worst, -0.8, 0.8)
        yield Figure(f"`{level}`: error of the sd (%)", percent(found[SD], truth[SD]), -10, 10)
        yield Figure(f"`{level}`: switches in 60 s", found["switches"], 1)

    yield Figure("Switches in the 100 s of the reference run", truth["switches"])
    trials, means = len(choice.of(range(1000), 64)), {}
    for level, options in SIMULATORS.items():
        rates = by_population(lp.simulate(network, 100, bin=0.004, trials=trials, **options))
        counts = pd.Series(describe_competition(rates.loc[i])["switches"] for i in range(trials))
        cells = {"Runs of 100 s": trials, "Switches": counts.mean(), "Standard error": counts.sem()}
        yield Row("switches", {"Simulator": f"`{level}`"} | cells)
        means[level] = counts.mean()
    error = percent(means["meso"], means["micro"])
    yield Figure("`meso`: error of the switches against `micro` (%)", error, -15, 15)


def cluster_states(_: Choice) -> Iterator[Figure | Row]:
    """The mean rate (Hz) in the first second of the cluster circuit, against 3 reference runs."""
    network = lp.Network.from_toml(REFERENCE / "cluster-states-free.toml")
    for weight in (59, 61, 63, 65):
        files = (REFERENCE / "cluster-states").glob(f"J{weight}-*/true-activity.csv.gz")
        truth = np.mean([pd.read_csv(file)["E"].mean() for file in files])
        cells = {"J (mV)": weight, "Reference": truth}
        for level in LEVELS:
            run = lp.simulate(network.fix({"J": weight}), 1, level=level, trials=16, observe=0)
            cells[f"`{level}`"] = run.activity["rate"].mean()
        yield Row("clusters", cells)


def heterogeneous(_: Choice) -> Iterator[Figure | Row]:
    """Meso against micro (Hz), in an excitatory-inhibitory circuit and in winner-take-all."""
    cell = {"tau_mem": 0.02, "resting_potential": 14.4, "threshold": 3.7, "refractory": 0.004}
    sources = {"E": 9.984, "I": -19.968}
    changes = [
        ({}, 3),
        ({"threshold_spread": 0.3}, 3),
        ({"threshold_spread": 1.0}, 3),
        ({"resting_potential_spread": 1.0}, None),
        ({"tau_mem_spread": 0.004}, None),
        ({"weight_spread": 0.2}, None),
        ({"threshold_spread": 1.0, "tau_mem_spread": 0.004}, None),
        ({"adaptation_jump": 0.5, "adaptation_tau": 0.2}, None),
        ({"adaptation_jump": 2.0, "adaptation_tau": 0.2}, None),
    ]

    def compare(
        label: str, network: "lp.Network", pooled: list[list[str]], limit: float | None
    ) -> Iterator[Figure]:
        micro, meso = (
            by_population(lp.simulate(network, 20, level=level, observe=0)).mean()
            for level in LEVELS
        )
        errors = (percent(meso[group].mean(), micro[group].mean()) for group in pooled)
        yield Figure(f"{label}: error (%)", max(errors, key=abs), limit and -limit, limit)

    for change, limit in changes:
        populations = {
            "E": {**cell, "size": 4000, "tau_syn": 0.003, **change},
            "I": {**cell, "size": 2000, "tau_syn": 0.006, **change},
        }
        label = ", ".join(f"`{key}` {x:g}" for key, x in change.items())
        network = lp.Network(populations, {"E": sources, "I": sources})
        yield from compare(label or "Identical neurons", network, [["E"], ["I"]], limit)

    tables = lp.Network.from_toml(ROOT / "data" / "winner-take-all.toml").to_dict()
    for spread in (0.3, 1.0):
        for population in tables["populations"].values():
            population["threshold_spread"] = spread
        pooled = [["E1", "E2"], ["I"]]
        label = f"Winner-take-all, `threshold_spread` {spread:g}"
        yield from compare(label, lp.Network.from_dict(tables), pooled, 3)


BENCHMARKS = (uncoupled, winner_take_all, cluster_states, heterogeneous)
