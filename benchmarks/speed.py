"""What fits and simulations cost, beside their peers in the same run on the same threads.

Run it on an otherwise idle machine. Whole commands run in processes of their own, whose wall time
and peak memory are reported.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
import speed_simulators
from common import EXCITATORY, REFERENCE, SHARED, Check, main, model, reference

import latentpop as lp
from latentpop.inference.problem import Estimate, Problem
from latentpop.inference.space import Space
from latentpop.parallel import cores
from latentpop.simulation.compiled import populations, units
from latentpop.validation.baseline import best_smoothing, correlation

HOUR = 3600.0
#: Three sparse populations under two shared inputs, whose neurons differ in threshold.
_CELL = {"tau_mem": 0.01, "resting_potential": 4.0, "refractory": 0.002, "tau_syn": 0.005}
_SPARSE = {**_CELL, "size": 1000, "threshold_spread": 0.5}
THREE = lp.Network(
    {name: {**_SPARSE, "threshold": level} for name, level in (("A", 3.3), ("B", 3.3), ("I", 2.7))},
    {"A": {"A": 5, "I": -6}, "B": {"B": 5, "I": -6}, "I": {"A": 5, "B": 5}},
    shared_inputs={
        "fast": {"tau": 0.05, "ceiling": 1.0, "gain": {"A": 1.2, "B": -0.4, "I": 0.5}},
        "slow": {"tau": 0.4, "ceiling": 1.0, "gain": {"B": 1.0, "I": 0.3}},
    },
)


class Ran(NamedTuple):
    seconds: float
    busy_cores: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s on {self.busy_cores:.1f} cores, {self.gigabytes:.2f} GB"


def command(*arguments: object) -> Ran:
    # A child's peak memory starts from that of its parent, so a small process stands between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
        "print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    words = [sys.executable, "-c", measure, sys.executable, "-m", "latentpop", *map(str, arguments)]
    printed = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, busy, peak = map(float, printed.split())
    return Ran(seconds, busy / seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def fit_command(spikes: Path, duration: float, *options: object) -> tuple[Ran, lp.Fit]:
    with tempfile.TemporaryDirectory() as out:
        ran = command("fit", spikes, "--duration", duration, *options, "--out", out)
        return ran, lp.load(out)


def fit_recording(recording: lp.Recording, *options: object) -> tuple[Ran, lp.Fit]:
    with tempfile.TemporaryDirectory() as folder:
        recording.to_dataframe().to_csv(Path(folder) / "spikes.csv", index=False)
        return fit_command(Path(folder) / "spikes.csv", recording.durations[0], *options)


def describe(fit: lp.Fit, truth: pd.DataFrame, names: list[str] | None = None) -> tuple[float, str]:
    r = correlation(fit.activity, truth, names)
    widths = np.geomspace(0.005, 0.32, 7)
    smoothing = best_smoothing(fit.recording, truth, fit.bin, widths=widths, populations=names)
    state = "" if fit.converged else "; NOT converged"
    return r, f"r {r:.3f}, smoothing {smoothing.correlation:.3f}{state}"


def start_up(_: slice) -> Iterator[Check]:
    """`latentpop info` on a small CSV."""
    spikes = REFERENCE / "winner-take-all/00/spikes.csv"
    yield Check(
        "median of five, s", np.median([command("info", spikes)[0] for _ in range(5)]), 0, 1
    )


def particle_filter(_: slice) -> Iterator[Check]:
    """The whole filter on one core, units and resampling included, for the true winner-take-all."""
    recording, _ = reference("winner-take-all/00", 10)
    network = model("winner-take-all")
    homes = np.array([network.populations.index(name) for name in recording.populations])
    problem = Problem.build(Space(network, homes), recording, 0.001)
    at, particles = Estimate(problem.space.middle(), np.zeros(len(homes))), 256
    run = problem.particle_filter(at, particles, np.random.default_rng(0))
    (segment,), seconds = problem.observations.segments, []
    for _ in range(7):
        start = time.perf_counter()
        run.filter([segment])
        seconds.append(time.perf_counter() - start)
    cohorts = len(network.populations) * problem.ladder(at.point).age.shape[1]
    each = 1e9 * np.median(seconds) / (segment.steps * particles * cohorts)
    yield Check(f"ns per cohort update ({cohorts} cohorts, {particles} particles)", each, 0, 1)


def vector_instructions(_: slice) -> Iterator[Check]:
    """The share of the kernels' multiplications that act on whole vectors (x86-64)."""
    for compiled in (populations.advance, units.score_units):
        # Code that was loaded from the cache cannot be inspected.
        fresh = numba.njit(**{k: v for k, v in compiled.targetoptions.items() if k != "nopython"})
        kernel = fresh(compiled.py_func)
        kernel.compile(compiled.signatures[0])
        code = kernel.inspect_asm(kernel.signatures[0])
        kinds = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)([ps])[sd]\b", code)
        width = next((name for name in ("zmm", "ymm") if name in code), "xmm")
        share = kinds.count("p") / max(len(kinds), 1)
        yield Check(f"{compiled.__name__}, in {width} registers", share, 0.8)


def lengths(cases: slice) -> Iterator[Check]:
    """Whole commands on the winner-take-all circuit: 10 s, 100 s and an hour."""
    free, tied = (("--model", REFERENCE / f"winner-take-all-{n}.toml") for n in ("free", "tied"))
    short = []
    for number in range(5)[cases]:
        ran, fit = fit_command(REFERENCE / f"winner-take-all/{number:02}/spikes.csv", 10, *free)
        print(f"  10 s, segment {number}: {ran}{'' if fit.converged else '; NOT converged'}")
        short.append(ran.seconds)
    usual = float(np.median(short))
    yield Check(f"10 s: slowest command, s (median {usual:.1f})", max(short), 0, 20)

    ran, fit = fit_command(
        REFERENCE / "winner-take-all-long/spikes.csv", 100, *tied, "--bin", 0.004
    )
    print(
        f"  100 s: {ran}; {describe(fit, reference('winner-take-all-long', 100)[1], EXCITATORY)[1]}"
    )
    yield Check("100 s over 10 s", ran.seconds / usual, 0, 11)


def hour(_: slice) -> Iterator[Check]:
    """An hour of 9 winner-take-all units."""
    truth = lp.simulate(model("winner-take-all"), HOUR, observe=3)
    ran, fit = fit_recording(truth.recording, "--model", REFERENCE / "winner-take-all-free.toml")
    print(f"  {ran}; {describe(fit, truth.activity, EXCITATORY)[1]}")
    yield Check("seconds", ran.seconds, 0, HOUR)


def more_units(_: slice) -> Iterator[Check]:
    """10 s of the winner-take-all circuit with 9 and with 90 units, and with other sizes."""
    free, seconds = ("--model", REFERENCE / "winner-take-all-free.toml"), []
    for observe in (3, 30):
        truth = lp.simulate(model("winner-take-all"), 10, observe=observe)
        ran, fit = fit_recording(truth.recording, *free)
        print(f"  {3 * observe} units: {ran}; {describe(fit, truth.activity, EXCITATORY)[1]}")
        seconds.append(ran.seconds)
    yield Check("ten times the units, over the time", seconds[1] / seconds[0], 0, 10)


def whole_rat(_: slice) -> Iterator[Check]:
    """All 195 units and 581 trials of rat 6 as one population, beside Elephant's GPFA."""
    import peers

    ran, fit = fit_command(SHARED / "data/a1_rat6_spont/spikes.csv.gz", 1.5, "--populations", 1)
    print(f"  {ran}{'' if fit.converged else '; NOT converged'}")
    yield Check(
        "share of the recording's length", ran.seconds / fit.recording.durations.sum(), 0, 1
    )
    seconds = peers.gpfa_seconds(fit.recording)
    yield Check(f"time over GPFA's ({seconds:.0f} s)", ran.seconds / seconds)


def wide_hour(_: slice) -> Iterator[Check]:
    """An hour of 300 units in three populations, with the default model; and 30 of those units."""
    truth, found = lp.simulate(THREE, HOUR, observe=100, step=0.001), []
    for recording in (truth.recording, truth.recording.select(truth.recording.unit_ids[::10])):
        ran, fit = fit_recording(recording)
        r, text = describe(fit, truth.activity)
        print(f"  {recording.num_units} units, {recording.num_spikes:,} spikes: {ran}; {text}")
        found.append((r, ran.gigabytes))
    yield Check("peak memory with 300 units, GB", found[0][1], 0, 2)
    yield Check("r with 300 units less r with 30", found[0][0] - found[1][0], 0)


if __name__ == "__main__":
    print(f"{cores()} threads of {os.cpu_count()} cores")
    fits = (lengths, more_units, whole_rat, hour, wide_hour)
    main(start_up, vector_instructions, particle_filter, *speed_simulators.BENCHMARKS, *fits)
