"""Whether a circuit that was fitted to real units fires as they do when it runs freely."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import quiet_fit
from recordings import cases
from results import Choice, Figure, Row

import latentpop as lp

FITTED, SIMULATED = 25, 500  # units
RATE, SPREAD = "Mean rate (Hz)", "Sd of log rates"


def describe(recording: lp.Recording) -> pd.Series:
    """A unit without a spike counts as having half of one, so that it has a logarithm."""
    spikes = np.bincount(recording.unit_index, minlength=recording.num_units)
    logarithms = np.log(np.maximum(spikes, 0.5))
    return pd.Series(
        {RATE: spikes.mean() / recording.durations.sum(), SPREAD: logarithms.std(ddof=1)}
    )


def rates(choice: Choice) -> Iterator[Figure | Row]:
    """Fit the training trials of 25 units, and simulate as many trials neuron by neuron."""
    for name in choice.among(("rat6", "awake")):
        pairs = []
        for case in choice.of(list(cases(name, size=FITTED))):
            spikes = case.training
            fit = quiet_fit(spikes)
            run = fit.simulate(
                spikes.durations[0],
                level="micro",
                trials=spikes.num_trials,
                observe=SIMULATED,
                seed=case.draw,
            )
            recorded, free = describe(spikes), describe(run.recording)
            pairs.append((recorded, free))
            cells = {"Recording": f"`{name}`", "Draw": case.draw}
            cells |= {RATE: recorded[RATE], "Rate in the free run": free[RATE]}
            yield Row(
                "draws", cells | {SPREAD: recorded[SPREAD], "Sd in the free run": free[SPREAD]}
            )
        recorded, free = np.mean(pairs, axis=0)
        for what, ratio in zip(("mean rate", "sd of log rates"), free / recorded, strict=True):
            yield Figure(f"`{name}`: {what}, free over recorded", ratio, 0.8, 1.2)


BENCHMARKS = (rates,)
