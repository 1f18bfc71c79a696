"""The terms on which fits of any method are scored: the same blocks of time, and the same spikes.

Each block has a log density (nats) of spike times in seconds, given the earlier spikes of its
trial. So two fits can be subtracted block by block, and the scatter gives a standard error.
"""

import math

import numpy as np
import pandas as pd

from latentpop.inference.markov.segments import cut_trials
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import with_spikes


class Blocks:
    """Blocks of time cover every trial of a recording once, in order.

    There are about `count`, or more if they would last over `longest` seconds.
    """

    def __init__(self, recording: Recording, count: int = 24, longest: float = 1.0) -> None:
        grid = 0.04  # s, which every step of the switching model divides
        seconds = min(recording.durations.sum() / count, longest)
        self.trial, first, last = np.array(cut_trials(recording, grid, math.ceil(seconds / grid))).T
        self.start = grid * first
        self.stop = np.minimum(grid * last, recording.durations[self.trial])
        self._firsts = np.searchsorted(self.trial, np.arange(recording.num_trials + 1))

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def place(self) -> np.ndarray:
        """This is each block's place (blocks,) within its trial."""
        return np.arange(len(self)) - self._firsts[self.trial]

    def first_steps(self, trial: int, step: float) -> np.ndarray:
        """Return the step, of `step` seconds, with which each of a trial's blocks begins."""
        starts = self.start[self._firsts[trial] : self._firsts[trial + 1]]
        return np.round(starts / step).astype(np.int64)

    def containing(self, trial: int, steps: np.ndarray, step: float) -> np.ndarray:
        """Return the block in which each of these `steps` of a trial lies."""
        places = np.searchsorted(self.first_steps(trial, step), steps, "right") - 1
        return self._firsts[trial] + places


def intervals_of(recording: Recording, first: int | None = None) -> np.ndarray:
    """Return the seconds from each of the `first` spikes to the next of its unit and trial."""
    train = recording.unit_index[:first] * recording.num_trials + recording.trial_index[:first]
    order = np.argsort(train, kind="stable")
    return np.diff(recording.times[order])[np.diff(train[order]) == 0]


def even_units(population: np.ndarray, rates: np.ndarray, most: int) -> np.ndarray:
    """Return the places of all units, or of an even sample across the populations and rates."""
    ranks = np.linspace(0, len(rates) - 1, most).round().astype(np.int64)
    return np.unique(np.lexsort((rates, population))[ranks])


def thin(times: np.ndarray, steps: np.ndarray, refractory: float) -> np.ndarray:
    """Mark the spikes of a train that follow the last kept one by a step and by `refractory` s."""
    keep, shortest = np.ones(len(times), dtype=bool), refractory - 1e-9
    last = np.int64(0)
    for spike in np.flatnonzero((np.diff(times) < shortest) | (np.diff(steps) == 0)) + 1:
        last = spike - 1 if keep[spike - 1] else last
        keep[spike] = times[spike] - times[last] >= shortest and steps[spike] > steps[last]
    return keep


def without_close_spikes(recording: Recording, dead: np.ndarray) -> Recording:
    """Drop the spikes that follow their unit's last kept one within its `dead` time (units,) in s.

    A particle filter leaves those out, so its rivals must not be charged for them either.
    """
    if not dead.any():
        return recording
    kept = np.ones(recording.num_spikes, dtype=bool)
    trains = pd.Series(kept).groupby([recording.trial_index, recording.unit_index]).indices
    for (_, unit), spikes in trains.items():
        kept[spikes] = thin(recording.times[spikes], spikes, dead[unit])
    return with_spikes(recording, kept)


def circuit_optimism(model: Network, values: np.ndarray) -> float:
    """Count a circuit's effective unknowns, which are the nats that fitting adds to its score.

    Each unknown counts by the share of its prior's variance that the spikes removed from its draws,
    `values` (MacKay 1992). A single point has no variance, so all of its unknowns count in full.
    """
    pairs = zip(model.unknowns.values(), values.T, strict=True)
    return sum(max(1 - 12 * float(ends.share(draws).var()), 0.0) for ends, draws in pairs)
