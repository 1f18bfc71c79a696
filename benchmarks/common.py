"""What the fitting benchmarks share: the reference data, fits and smoothing."""

import resource
import sys
import warnings
from typing import Any

import pandas as pd
from places import REFERENCE

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation

EXCITATORY = ["E1", "E2"]


def model(name: str) -> lp.Network:
    return lp.Network.from_toml(REFERENCE / f"{name}.toml")


def reference(folder: str, duration: float) -> tuple[lp.Recording, pd.DataFrame]:
    """A reference recording, and its true activity as an activity table."""
    wide = pd.read_csv(REFERENCE / folder / "true-activity.csv.gz")
    truth = wide.melt("time", var_name="population", value_name="rate").assign(trial=0)
    return lp.read(REFERENCE / folder / "spikes.csv", duration=duration), truth


def quiet_fit(recording: lp.Recording, **options: Any) -> lp.Fit:
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        return lp.fit(recording, progress=False, **options)


def beside_smoothing(
    fit: lp.Fit, truth: pd.DataFrame, populations: list[str] | None = None
) -> tuple[float, float]:
    """The fit's r with the truth, and that of the best smoothing for this very recording."""
    homes = list(fit.units["population"])
    smoothing = best_smoothing(fit.recording, truth, fit.bin, homes, populations=populations)
    return correlation(fit.activity, truth, populations), smoothing.correlation


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
