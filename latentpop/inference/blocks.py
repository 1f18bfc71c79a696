"""Log-likelihoods of the same spike times under fits of either kind, block by block.

Each is a log density (nats) of times in seconds, given the earlier spikes of the trial, so any two
can be subtracted.
"""

import math

import numpy as np

from latentpop.inference.markov.segments import cut_trials
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import with_spikes

#: Seconds. Blocks are cut on this grid, which every step of the default model divides.
_GRID = 0.04
#: A short recording gets about this many blocks, and a longer one blocks of this many seconds.
_BLOCKS, _LONGEST_BLOCK = 24, 1.0
_ROUNDING = 1e-9


class Blocks:
    """Stretches of time that cover every trial of a recording once, in order."""

    def __init__(self, recording: Recording) -> None:
        seconds = min(recording.durations.sum() / _BLOCKS, _LONGEST_BLOCK)
        spans = np.array(cut_trials(recording, _GRID, int(np.ceil(seconds / _GRID))))
        self.trial, self.start = spans[:, 0], _GRID * spans[:, 1]
        self.stop = np.minimum(_GRID * spans[:, 2], recording.durations[self.trial])
        self._firsts = np.searchsorted(self.trial, np.arange(recording.num_trials + 1))

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def place(self) -> np.ndarray:
        """(blocks,) each one's place within its trial."""
        return np.arange(len(self)) - self._firsts[self.trial]

    def first_steps(self, trial: int, step: float) -> np.ndarray:
        """The step with which each of a trial's blocks begins."""
        starts = self.start[self._firsts[trial] : self._firsts[trial + 1]]
        return np.round(starts / step).astype(np.int64)

    def containing(self, trial: int, steps: np.ndarray, step: float) -> np.ndarray:
        """The block of each of these steps of a trial."""
        places = np.searchsorted(self.first_steps(trial, step), steps, "right") - 1
        return self._firsts[trial] + places


def without_close_spikes(recording: Recording, dead: np.ndarray) -> Recording:
    """Without the spikes that follow their unit's last kept one within its `dead` time (s).

    A particle filter leaves those out, so its rivals must not be charged for them either.
    """
    if not dead.any():
        return recording
    order = np.lexsort((recording.unit_index, recording.trial_index))
    times, unit = recording.times[order], recording.unit_index[order]
    cuts = np.flatnonzero((np.diff(unit) != 0) | (np.diff(recording.trial_index[order]) != 0)) + 1
    trains = np.split(np.arange(len(times)), cuts) if len(times) else []
    kept = np.concatenate([[], *(thin(times[t], t, dead[unit[t[0]]]) for t in trains)]).astype(bool)
    return with_spikes(recording, kept[np.argsort(order)])


def circuit_optimism(model: Network, values: np.ndarray) -> float:
    """The effective number of a circuit's unknowns: the nats that fitting adds to its score.

    Each unknown counts by the share of its prior's variance that the spikes removed from its draws,
    `values` (MacKay 1992). A single point has no variance, so all of its unknowns count in full.
    """
    pairs = zip(model.unknowns.values(), values.T, strict=True)
    return sum(max(1 - 12 * float(ends.share(draws).var()), 0.0) for ends, draws in pairs)


def count_steps(duration: float, step: float) -> int:
    """The steps needed to cover `duration`, without one more for a rounding error."""
    return max(1, math.ceil(duration / step - 1e-6))


def thin(times: np.ndarray, steps: np.ndarray, refractory: float) -> np.ndarray:
    """Which spikes to keep: each in a later step, and a refractory period after the last kept."""
    keep = np.ones(len(times), dtype=bool)
    suspects = np.flatnonzero((np.diff(times) < refractory - _ROUNDING) | (np.diff(steps) == 0)) + 1
    last = np.int64(0)
    for spike in suspects:
        last = spike - 1 if keep[spike - 1] else last
        keep[spike] = (
            times[spike] - times[last] >= refractory - _ROUNDING and steps[spike] > steps[last]
        )
    return keep
