"""What the fitting benchmarks share: the reference data, timed fits and the command line."""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation

SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE = SHARED / "benchmarks"
EXCITATORY = ["E1", "E2"]


class Timed(NamedTuple):
    fit: lp.Fit
    seconds: float
    posterior_seconds: float  # of those, spent on the variational posterior

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s{'' if self.fit.converged else ', NOT converged'}"


class Check(NamedTuple):
    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def passes(self) -> bool:
        return bool(self.low <= self.value <= self.high)


def model(name: str) -> lp.Network:
    return lp.Network.from_toml(REFERENCE / f"{name}.toml")


def reference(folder: str, duration: float) -> tuple[lp.Recording, pd.DataFrame]:
    """A reference recording, and its true activity as an activity table."""
    wide = pd.read_csv(REFERENCE / folder / "true-activity.csv.gz")
    truth = wide.melt("time", var_name="population", value_name="rate").assign(trial=0)
    return lp.read(REFERENCE / folder / "spikes.csv", duration=duration), truth


def timed_fit(recording: lp.Recording, **options: Any) -> Timed:
    stages = [("", time.perf_counter())]
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        fit = lp.fit(
            recording,
            progress=lambda stage, _: stages.append((stage, time.perf_counter())),
            **options,
        )
    names, times = zip(*stages, ("", time.perf_counter()), strict=True)
    spent = pd.Series(np.diff(times), names[:-1])
    added = spent[spent.index.isin(["Finding the posterior", "Checking the fit"])].sum()
    return Timed(fit, spent.sum(), added)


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


def main(*benchmarks: Callable[[slice], Iterator[Check]]) -> None:
    """Run the benchmarks that the command line names, and exit with 1 if a figure misses."""
    known = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--cases", default=":", help="a slice of the recordings, such as 0:3")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    if not REFERENCE.is_dir():
        parser.error(f"the reference data are not in {SHARED}")
    cases = slice(*(int(end) if end else None for end in arguments.cases.split(":")))
    sys.stdout.reconfigure(line_buffering=True)
    # Compile the kernels before anything is timed.
    truth = model("winner-take-all")
    timed_fit(lp.simulate(truth, 0.3, observe=1).recording, network=model("winner-take-all-tied"))
    missed = False
    for name in arguments.names or known:
        print(f"{name}: {known[name].__doc__}")
        for check in known[name](cases):
            limits = f"{check.low:g} to {check.high:g}"
            print(
                f"{'ok  ' if check.passes else 'MISS'} {check.name}: {check.value:.4g} ({limits})"
            )
            missed |= not check.passes
    sys.exit(int(missed))
