"""The default fit on an hour of 300 simulated units in three populations."""

from collections.abc import Iterator

import numpy as np
from commands import fit_command, limits
from results import Choice, Figure

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation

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


def wide_hour(choice: Choice) -> Iterator[Figure]:
    """100 labelled units of each population. The cases are minutes: 0:5 simulates five."""
    truth = lp.simulate(THREE, 60 * len(choice.of(range(60))), observe=100, step=0.001)
    ran, fit = fit_command(truth.recording)
    yield Figure("Spikes", truth.recording.num_spikes)
    yield from limits(ran, fit, seconds=600)
    widths = np.geomspace(0.005, 0.32, 7)
    smoothing = best_smoothing(truth.recording, truth.activity, fit.bin, widths=widths)
    yield Figure("r", correlation(fit.activity, truth.activity), smoothing=smoothing.correlation)


BENCHMARKS = (wide_hour,)
