"""The real recordings, split into observed and hidden units and into training and test trials.

Every method sees the same cases. The splits, bins and rate limits follow from the recordings'
descriptions, and were fixed before any method was scored.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from collection import tables

import latentpop as lp

NUM_OBSERVED = 10
_ROUNDING = 1e-6  # of a bin, so that a spike on an edge opens the next one


class Design(NamedTuple):
    """How a recording is used. Times are in seconds."""

    folder: str
    trials: Sequence[int]  # in a recording without trials, block k starts at k * duration
    duration: float
    bin: float
    min_rate: float  # Hz over the whole recording, for a unit to be drawn as observed
    num_draws: int = 3
    stimulus: float | None = None


DESIGNS = {
    "rat6": Design("a1_rat6_spont", [*range(74), *range(330, 388)], 1.5, 0.02, 2),
    "rat6_desynchronized": Design("a1_rat6_spont", range(102, 302), 1.5, 0.02, 2),
    # Every ninth trial, without its last 10 ms, which would be half a bin.
    "clicks": Design("a1_rat1_clicks", range(0, 2160, 9), 1.6, 0.02, 2, stimulus=0.5),
    # A wave comes about once a minute, so every third of shorter blocks could miss most waves.
    "retina": Design("retina_waves_p9", range(21), 60, 0.1, 0.1),
    "culture": Design("mea_cortex_culture", range(60), 5, 0.02, 1),
    "hippocampus": Design("hippocampus_linear", range(6, 66), 5, 0.1, 0.2),  # while running
    "awake": Design("steinmetz_visual", range(251), 0.4, 0.02, 2),
    "monkey": Design("monkey_reach", range(112), 1, 0.02, 2),
    "thalamus": Design("thalamus_sleep", range(90), 5, 0.02, 1),
    "young_retina": Design("retina_waves_p5", range(30), 120, 0.1, 0.1),
    "human": Design("human_mtl", range(60), 5, 0.1, 1),
}
#: The recordings whose units share an activity. `human` is the negative control.
SCORED = [name for name in DESIGNS if name != "human"]
#: Seconds after the click: its peak, the dip that follows and the rebound.
RESPONSE_WINDOW = 0.3


class Case(NamedTuple):
    """One draw of observed units. The hidden units are all the others, in the same trials."""

    name: str
    draw: int
    training: lp.Recording
    test: lp.Recording
    hidden_training: lp.Recording
    hidden_test: lp.Recording
    bin: float  # seconds per bin of the scores
    stimulus: float | None  # seconds into each trial

    @property
    def truth(self) -> np.ndarray:
        """(test trials, bins) the hidden units' summed spikes."""
        return counts(self.hidden_test, self.bin).sum(axis=-1)


def cases(name: str, draws: slice = slice(None), size: int = NUM_OBSERVED) -> Iterator[Case]:
    """The draws of one of `DESIGNS`. Every third trial, from the first, is a test trial."""
    design = DESIGNS[name]
    spikes, units = tables(design.folder)
    single = units.get("single_unit", 1) == 1
    eligible = units["unit"][single & (units["rate_hz"] >= design.min_rate)]
    everything = cut(design, spikes, units["unit"].tolist())
    test = list(design.trials[::3])
    training = [trial for trial in design.trials if trial not in test]
    for draw in range(design.num_draws)[draws]:
        random = np.random.default_rng(draw)
        observed = sorted(random.choice(eligible, size, replace=False).tolist())
        hidden = [unit for unit in everything.unit_ids if unit not in observed]
        yield Case(
            name,
            draw,
            training=everything.select(observed, training),
            test=everything.select(observed, test),
            hidden_training=everything.select(hidden, training),
            hidden_test=everything.select(hidden, test),
            bin=design.bin,
            stimulus=design.stimulus,
        )


def counts(recording: lp.Recording, bin: float) -> np.ndarray:
    """(trials, bins, units) spike counts, for trials that all last the same whole bins."""
    num_bins = round(recording.durations[0] / bin)
    if not np.allclose(recording.durations, num_bins * bin):
        raise ValueError(f"The trials are not all {num_bins} bins of {bin} s long.")
    index = np.minimum((recording.times / bin + _ROUNDING).astype(int), num_bins - 1)
    binned = np.zeros((recording.num_trials, num_bins, recording.num_units), dtype=int)
    np.add.at(binned, (recording.trial_index, index, recording.unit_index), 1)
    return binned


def cut(design: Design, spikes: pd.DataFrame, unit_ids: list[int]) -> lp.Recording:
    if "trial" not in spikes:
        spikes["trial"], spikes["time"] = np.divmod(spikes["time"], design.duration)
    spikes = spikes[spikes["trial"].isin(design.trials) & (spikes["time"] < design.duration)]
    return lp.Recording(
        spikes["time"],
        spikes["unit"],
        trials=spikes["trial"].astype(int),
        duration=design.duration,
        unit_ids=unit_ids,
        trial_ids=design.trials,
    )
