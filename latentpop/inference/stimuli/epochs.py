"""A recording cut into epochs, and the rest between them.

A bout is a run of stimuli that leaves the circuit no time to recover. An epoch lasts from a bout's
onset until the circuit has recovered. Epochs with the same waveform are summed as one condition.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal, Timing, sample_signal
from latentpop.recording import Recording

#: Seconds per bin. Spike times that were themselves binned so coarsely are then still right.
BIN = 0.01
#: A circuit is taken to be at rest again so many seconds after a stimulus.
RECOVERY = 0.6
#: Seconds of distinct waveforms, each of which every iteration has to simulate.
MOST_SECONDS = 20.0


class Condition(NamedTuple):
    """A condition is the epochs that had one waveform. Times count from its onset."""

    timings: Mapping[str, Timing]
    epochs: np.ndarray  # (bins,) how many reach each bin, which the end of a trial may cut off
    counts: np.ndarray  # (bins, units) their spikes
    trial: int | str  # the first that had it

    def is_on(self, name: str) -> np.ndarray:
        """Say in which bins (bins,) this stimulus is on. An event counts for one bin."""
        timing = self.timings[name]
        size = timing._replace(values=abs(timing.values))
        return waveform(size, BIN * np.arange(len(self.epochs) + 1), BIN) > 1e-9 * peak_of(size)


class Epochs(NamedTuple):
    """These are a recording's spike counts, under stimuli and at rest."""

    conditions: list[Condition]
    rest: list[np.ndarray]  # (bins, units) counts in segments without a stimulus
    has_rest: bool  # or else those segments have stimuli too
    left_out: float  # the share of the time under stimuli that MOST_SECONDS cut off


class _Epoch(NamedTuple):
    trial: int
    onset: float  # s
    bins: int
    timings: Mapping[str, Timing]
    shape: np.ndarray  # (grains, stimuli) in units of each one's peak


def waveform(timing: Timing, edges: np.ndarray, event_length: float) -> np.ndarray:
    """Return the mean between `edges` (s) of a signal, or of events of `event_length` seconds."""
    lags = (0.0, event_length) if timing.is_events else None
    return sample_signal(Signal("", timing, lags), edges)


def peak_of(*timings: Timing) -> float:
    """Return the largest absolute value in any of the timings."""
    return max((float(abs(each.values).max(initial=0)) for each in timings), default=0.0)


def bouts(timings: Mapping[str, Timing], duration: float) -> Iterator[tuple[float, float]]:
    """Return the start and the end (s) of each bout in a trial of `duration` seconds."""
    when_on = [np.zeros((0, 2))]
    for times, values, is_events in timings.values():
        ends = times + 1e-9 if is_events else np.append(times[1:], np.inf)[: len(times)]
        when_on.append(np.column_stack([times, ends])[values != 0].clip(0, duration))
    joined = np.vstack(when_on)
    joined = joined[joined[:, 1] > joined[:, 0]]
    starts, ends = joined[np.argsort(joined[:, 0])].T
    ends = np.maximum.accumulate(ends)
    (firsts,) = np.nonzero(starts >= np.append(-np.inf, ends[:-1]) + RECOVERY - 1e-9)
    lasts = np.append(firsts[1:], len(starts))[: len(firsts)] - 1
    return zip(starts[firsts].tolist(), ends[lasts].tolist(), strict=True)


def absent_stimuli(recording: Recording, stimulus_times: StimulusTimes) -> Iterator[str]:
    """Name the stimuli that come in none of the recording's trials."""
    trials = [*zip(recording.trial_ids, recording.durations, strict=True)]
    for name in stimulus_times.timings:
        if not any([*bouts({name: stimulus_times.timing(name, t)}, end)] for t, end in trials):
            yield name


def _from_onset(timing: Timing, onset: float, end: float) -> Timing:
    """Return the part of a timing that belongs to one bout, counted from its onset."""
    times, values, is_events = timing
    held, last = np.searchsorted(times, [onset, end], "right")
    kept = slice(np.searchsorted(times, onset) if is_events else max(held - 1, 0), last)
    return Timing(np.maximum(times[kept] - onset, 0), values[kept], is_events)


def _count_spikes(recording: Recording, trial: int, start: float, bins: int) -> np.ndarray:
    """Count the spikes (bins, units) of one trial from `start` (s)."""
    first, last = np.searchsorted(recording.trial_index, [trial, trial + 1])
    times = recording.times[first:last]
    inside = slice(*np.searchsorted(times, start + BIN * (np.array([0, bins]) - 1e-6)))
    place = ((times[inside] - start) / BIN + 1e-6).astype(np.int64).clip(0, bins - 1)
    flat = place * recording.num_units + recording.unit_index[first:last][inside]
    return np.bincount(flat, minlength=bins * recording.num_units).reshape(bins, -1)


def _whole_bins(seconds: float) -> int:
    return max(math.floor(seconds / BIN + 1e-6), 0)


def cut_epochs(recording: Recording, stimulus_times: StimulusTimes) -> Epochs:
    """Count the spikes under each waveform of the stimuli, and at rest."""
    grain = 0.005  # s, at which waveforms are compared
    least_rest = 3.0  # s; with less, the epochs must serve as rest too
    peaks = {name: peak_of(*each.values()) or 1.0 for name, each in stimulus_times.timings.items()}
    epochs, rests = [], []
    for trial, duration in enumerate(recording.durations.tolist()):
        timings, recovered = stimulus_times.in_trial(recording.trial_ids[trial]), 0.0
        for onset, end in bouts(timings, duration):
            rests.append((trial, recovered, _whole_bins(onset - recovered)))
            recovered = min(end + RECOVERY, duration)
            bout = {name: _from_onset(timing, onset, end) for name, timing in timings.items()}
            edges = grain * np.arange(math.ceil(min(end - onset, MOST_SECONDS) / grain) + 2)
            shape = np.column_stack([waveform(bout[n], edges, grain) / peaks[n] for n in peaks])
            if bins := _whole_bins(recovered - onset):
                epochs.append(_Epoch(trial, onset, bins, bout, shape))
        rests.append((trial, recovered, _whole_bins(duration - recovered)))

    has_rest = BIN * sum(bins for *_, bins in rests) >= least_rest or not epochs
    if not has_rest:
        rests = [(trial, 0.0, _whole_bins(end)) for trial, end in enumerate(recording.durations)]
    conditions = _conditions(recording, _group(epochs))
    used, whole = sum(c.epochs.sum() for c in conditions), sum(epoch.bins for epoch in epochs)
    left_out = 1 - used / whole if whole else 0.0
    return Epochs(conditions, _count_rest(recording, rests), has_rest, left_out)


def _count_rest(recording: Recording, rests: list[tuple[int, float, int]]) -> list[np.ndarray]:
    """Count spikes in an even sample of short segments of the `rests`: (trial, start, bins)."""
    most_bins, most_seconds = 200, 600.0  # in a segment, and in all
    segments = [
        (trial, start + BIN * first, min(most_bins, bins - first))
        for trial, start, bins in rests
        for first in range(0, bins, most_bins)
    ]
    every = max(math.ceil(BIN * sum(bins for *_, bins in segments) / most_seconds), 1)
    return [_count_spikes(recording, *segment) for segment in segments[::every]]


def _group(epochs: list[_Epoch], alike: float = 0.03) -> list[list[_Epoch]]:
    """Group epochs whose waveforms differ by less than the share `alike`, as by jitter."""
    groups: list[list[_Epoch]] = []
    charges = np.zeros(len(epochs))
    for epoch in epochs:
        charge = abs(epoch.shape).sum()
        for place in np.flatnonzero(abs(charges[: len(groups)] - charge) <= alike * charge):
            short, long = sorted([groups[place][0].shape, epoch.shape], key=len)
            distance = abs(long[: len(short)] - short).sum() + abs(long[len(short) :]).sum()
            if distance <= alike * charge:
                groups[place].append(epoch)
                break
        else:
            charges[len(groups)] = charge
            groups.append([epoch])
    return groups


def _conditions(recording: Recording, groups: list[list[_Epoch]]) -> list[Condition]:
    """Sum the most repeated groups, up to MOST_SECONDS, and order them from weak to strong."""
    found, room = [], round(MOST_SECONDS / BIN)
    for group in sorted(groups, key=len, reverse=True):
        longest = max(group, key=lambda epoch: epoch.bins)
        if not (bins := min(longest.bins, room)):
            break
        room -= bins
        epochs, counts = np.zeros(bins), np.zeros((bins, recording.num_units))
        for epoch in group:
            reach = min(epoch.bins, bins)
            epochs[:reach] += 1
            counts[:reach] += _count_spikes(recording, epoch.trial, epoch.onset, reach)
        condition = Condition(longest.timings, epochs, counts, recording.trial_ids[group[0].trial])
        found.append((abs(longest.shape).sum(), condition))
    return [condition for _, condition in sorted(found, key=lambda pair: pair[0])]
