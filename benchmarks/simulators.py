"""Hold both simulators to theory, to a reference run and to each other, with default settings.

    python benchmarks/simulators.py [--step SECONDS] [--seed N]

Exits with 1 if a figure misses its limit. Rows without a limit are for information.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.signal import welch

import latentpop as lp
from latentpop.validation.switches import SMOOTHING, leader

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "benchmarks"
#: The arguments of each simulator. Limits hold for the two levels as they run by default.
SIMULATORS = {
    "micro": {"level": "micro"},
    "meso": {"level": "meso"},
    "meso, conserve=False": {"level": "meso", "conserve": False},
}
LEVELS = ("micro", "meso")
Simulate = Callable[..., "lp.Simulation"]


class Figure(NamedTuple):
    name: str
    measured: float
    reference: float
    limit: float | None = None
    is_relative: bool = True

    @property
    def error(self) -> float:
        difference = self.measured - self.reference
        return 100 * difference / self.reference if self.is_relative else difference

    @property
    def misses(self) -> bool:
        return self.limit is not None and not abs(self.error) <= self.limit

    def __str__(self) -> str:
        unit = "%" if self.is_relative else ""
        verdict = f"limit {self.limit}{unit}: {'MISS' if self.misses else 'ok'}"
        return (
            f"  {self.name:<62}{self.measured:>9.4g}{self.reference:>10.4g}"
            f"{self.error:>+9.2f}{unit:<3}{verdict if self.limit is not None else ''}"
        )


def by_population(simulation: "lp.Simulation") -> pd.DataFrame:
    return simulation.activity.pivot(index=["trial", "time"], columns="population", values="rate")


def uncoupled(simulate: Simulate) -> Iterator[Figure]:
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
        run = simulate(lp.Network({"P": cell}), 400, bin=bin, observe=0, **options)
        activity = run.activity["rate"].to_numpy()
        frequencies, power = welch(activity, 1 / bin, nperseg=2000, return_onesided=False)
        bands = {}
        for centre in (46, *range(5, 451, 5)):
            near = abs(frequencies - centre) <= 2
            name = f"{level}: spectrum at {centre} Hz"
            bands[centre] = Figure(name, power[near].mean(), spectrum(frequencies[near]).mean(), 10)
        worst = max(bands.values(), key=lambda figure: abs(figure.error))
        for figure in (
            Figure(f"{level}: rate", activity.mean(), rate, 1),
            *(bands[centre] for centre in (20, 46, 100, 300)),
            worst._replace(name=f"{worst.name}, worst of 5 to 450"),
        ):
            yield figure if level in LEVELS else figure._replace(limit=None)


def describe_competition(rates: pd.DataFrame) -> dict[str, float]:
    """Statistics of one trial of winner-take-all activity in 4 ms bins."""
    first, second = rates["E1"].to_numpy(), rates["E2"].to_numpy()
    lead = gaussian_filter1d(first - second, SMOOTHING / 0.004)
    sides = leader(first - second, 0.004)
    return {
        "winner": np.where(lead > 0, first, second).mean(),
        "loser": np.where(lead > 0, second, first).mean(),
        "inhibitory": rates["I"].mean(),
        "sd": rates["I"].std(),
        "switches": np.count_nonzero(np.diff(sides[sides != 0])),
    }


def winner_take_all(simulate: Simulate) -> Iterator[Figure]:
    """Winner-take-all for 60 s, against a reference run of 100 s (Hz)."""
    truth = describe_competition(
        pd.read_csv(REFERENCE / "winner-take-all-long" / "true-activity.csv.gz")
    )
    network = lp.Network.from_toml(REFERENCE / "winner-take-all.toml")
    for level in LEVELS:
        found = describe_competition(by_population(simulate(network, 60, level=level, bin=0.004)))
        for name in ("winner", "loser", "inhibitory"):
            yield Figure(f"{level}: {name} rate", found[name], truth[name], 0.8, False)
        yield Figure(f"{level}: sd of the inhibitory activity", found["sd"], truth["sd"], 10)
        yield Figure(f"{level}: switches per 60 s", found["switches"], 0.6 * truth["switches"])
        yield Figure(f"{level}: switches at all", min(found["switches"], 1), 1, 0, False)

    trials = 32
    for level, options in SIMULATORS.items():
        rates = by_population(simulate(network, 100, bin=0.004, trials=trials, **options))
        counts = pd.Series(describe_competition(rates.loc[i])["switches"] for i in range(trials))
        name = f"{level}: switches per 100 s, {trials} runs (se {counts.sem():.1f})"
        yield Figure(name, counts.mean(), truth["switches"])


def cluster_states(simulate: Simulate) -> Iterator[Figure]:
    """The mean rate (Hz) in the first second of the cluster circuit, against 3 reference runs."""
    network = lp.Network.from_toml(REFERENCE / "cluster-states-free.toml")
    for weight in (59, 61, 63, 65):
        files = (REFERENCE / "cluster-states").glob(f"J{weight}-*/true-activity.csv.gz")
        truth = np.mean([pd.read_csv(file)["E"].mean() for file in files])
        for level in LEVELS:
            run = simulate(network.fix({"J": weight}), 1, level=level, trials=16, observe=0)
            yield Figure(f"{level}: J = {weight} mV", run.activity["rate"].mean(), truth)


def heterogeneous(simulate: Simulate) -> Iterator[Figure]:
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
        label: str, network: "lp.Network", pooled: dict[str, list[str]], limit: float | None
    ) -> Iterator[Figure]:
        micro, meso = (
            by_population(simulate(network, 20, level=level, observe=0)).mean() for level in LEVELS
        )
        for name, members in pooled.items():
            yield Figure(f"{label}: {name}", meso[members].mean(), micro[members].mean(), limit)

    for change, limit in changes:
        populations = {
            "E": {**cell, "size": 4000, "tau_syn": 0.003, **change},
            "I": {**cell, "size": 2000, "tau_syn": 0.006, **change},
        }
        label = ", ".join(f"{key.removesuffix('_spread')} {x:g}" for key, x in change.items())
        network = lp.Network(populations, {"E": sources, "I": sources})
        yield from compare(label or "no spread", network, {"E": ["E"], "I": ["I"]}, limit)

    tables = lp.Network.from_toml(ROOT / "data" / "winner-take-all.toml").to_dict()
    for spread in (0.3, 1.0):
        for population in tables["populations"].values():
            population["threshold_spread"] = spread
        pooled = {"E1, E2": ["E1", "E2"], "I": ["I"]}
        label = f"winner-take-all, threshold {spread:g}"
        yield from compare(label, lp.Network.from_dict(tables), pooled, 3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--step", type=float, help="seconds; by default that of lp.simulate")
    parser.add_argument("--seed", type=int, default=0)
    simulate = partial(lp.simulate, **vars(parser.parse_args()))
    if not REFERENCE.is_dir():
        sys.exit(f"The reference run is missing: there is no folder {REFERENCE}.")
    misses = 0
    for check in (uncoupled, winner_take_all, cluster_states, heterogeneous):
        print(f"{check.__doc__}\n{'measured':>73}{'reference':>10}{'error':>9}")
        for figure in check(simulate):
            print(figure, flush=True)
            misses += figure.misses
    print(f"{misses} figures miss their limits.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
