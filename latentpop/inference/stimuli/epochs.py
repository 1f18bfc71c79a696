"""A recording cut into epochs, each from the onset of a stimulus, and the rest between them."""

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
#: Epochs are one condition if their waveforms differ by less than this share, as a clock's jitter
#: makes them do. Waveforms are compared in steps of so many seconds.
_ALIKE, _GRAIN = 0.03, 0.005
#: Seconds of distinct waveforms, each of which every iteration has to simulate.
MOST_SECONDS = 20.0
#: Rest is read in stretches of at most so many bins, and for at most so many seconds in all. With
#: fewer seconds than the least, the epochs must serve as rest too.
_STRETCH, _MOST_REST, _LEAST_REST = 200, 600.0, 3.0


class Condition(NamedTuple):
    """The epochs that had one waveform. Times count from its onset."""

    timings: Mapping[str, Timing]
    epochs: np.ndarray  # (bins,) how many reach each bin, which the end of a trial may cut off
    counts: np.ndarray  # (bins, units) their spikes
    trial: int | str  # the first that had it

    def is_on(self, name: str) -> np.ndarray:
        """(bins,) whether this stimulus is there. An event counts for a bin."""
        timing = self.timings[name]
        size = timing._replace(values=abs(timing.values))
        return waveform(size, BIN * np.arange(len(self.epochs) + 1), BIN) > 1e-9 * peak_of(size)


class Epochs(NamedTuple):
    conditions: list[Condition]
    rest: list[np.ndarray]  # (bins, units) counts in stretches without a stimulus
    has_rest: bool  # or else those stretches have stimuli too
    left_out: float  # the share of the time under stimuli that MOST_SECONDS cut off


class _Epoch(NamedTuple):
    trial: int
    onset: float  # s
    bins: int
    timings: Mapping[str, Timing]
    shape: np.ndarray  # (grains, stimuli) in units of each one's peak


def waveform(timing: Timing, edges: np.ndarray, event_length: float) -> np.ndarray:
    """The mean between `edges` (s) of a signal, or of events that each last so many seconds."""
    return sample_signal(
        Signal("", timing, (0.0, event_length) if timing.is_events else None), edges
    )


def peak_of(*timings: Timing) -> float:
    return max((float(abs(each.values).max(initial=0)) for each in timings), default=0.0)


def bouts(timings: Mapping[str, Timing], duration: float) -> Iterator[tuple[float, float]]:
    """The start and the end (s) of each run of stimuli that leaves no time for recovery."""
    spans = [np.zeros((0, 2))]
    for times, values, is_events in timings.values():
        ends = times + 1e-9 if is_events else np.append(times[1:], np.inf)[: len(times)]
        spans.append(np.column_stack([times, ends])[values != 0].clip(0, duration))
    joined = np.vstack(spans)
    joined = joined[joined[:, 1] > joined[:, 0]]
    starts, ends = joined[np.argsort(joined[:, 0])].T
    ends = np.maximum.accumulate(ends)
    (firsts,) = np.nonzero(starts >= np.append(-np.inf, ends[:-1]) + RECOVERY - 1e-9)
    lasts = np.append(firsts[1:], len(starts))[: len(firsts)] - 1
    return zip(starts[firsts].tolist(), ends[lasts].tolist(), strict=True)


def absent_stimuli(recording: Recording, stimulus_times: StimulusTimes) -> Iterator[str]:
    """The names of those that come in none of the recording's trials."""
    trials = [*zip(recording.trial_ids, recording.durations, strict=True)]
    for name in stimulus_times.timings:
        if not any([*bouts({name: stimulus_times.timing(name, t)}, end)] for t, end in trials):
            yield name


def _from_onset(timing: Timing, onset: float, end: float) -> Timing:
    """The part that belongs to one bout."""
    times, values, is_events = timing
    first = (
        np.searchsorted(times, onset) if is_events else np.searchsorted(times, onset, "right") - 1
    )
    kept = slice(max(int(first), 0), int(np.searchsorted(times, end, "right")))
    return Timing(np.maximum(times[kept] - onset, 0), values[kept], is_events)


def count_bins(recording: Recording, trial: int, start: float, bins: int) -> np.ndarray:
    """(bins, units) the spikes of one trial from `start` (s)."""
    first, last = np.searchsorted(recording.trial_index, [trial, trial + 1])
    times = recording.times[first:last]
    inside = slice(*np.searchsorted(times, start + BIN * (np.array([0, bins]) - 1e-6)))
    place = ((times[inside] - start) / BIN + 1e-6).astype(np.int64).clip(0, bins - 1)
    cells = place * recording.num_units + recording.unit_index[first:last][inside]
    return np.bincount(cells, minlength=bins * recording.num_units).reshape(bins, -1)


def _whole_bins(seconds: float) -> int:
    return max(math.floor(seconds / BIN + 1e-6), 0)


def cut_epochs(recording: Recording, stimulus_times: StimulusTimes) -> Epochs:
    peaks = {name: peak_of(*each.values()) or 1.0 for name, each in stimulus_times.timings.items()}
    epochs, gaps = [], []
    for trial, duration in enumerate(recording.durations.tolist()):
        timings = stimulus_times.in_trial(recording.trial_ids[trial])
        recovered = 0.0
        for onset, end in bouts(timings, duration):
            gaps.append((trial, recovered, _whole_bins(onset - recovered)))
            recovered = min(end + RECOVERY, duration)
            own = {name: _from_onset(timing, onset, end) for name, timing in timings.items()}
            edges = _GRAIN * np.arange(math.ceil(min(end - onset, MOST_SECONDS) / _GRAIN) + 2)
            shape = np.column_stack([waveform(own[n], edges, _GRAIN) / peaks[n] for n in peaks])
            if bins := _whole_bins(recovered - onset):
                epochs.append(_Epoch(trial, onset, bins, own, shape))
        gaps.append((trial, recovered, _whole_bins(duration - recovered)))

    has_rest = BIN * sum(gap[2] for gap in gaps) >= _LEAST_REST or not epochs
    if not has_rest:
        gaps = [(trial, 0.0, _whole_bins(end)) for trial, end in enumerate(recording.durations)]
    stretches = [
        (trial, start + BIN * first, min(_STRETCH, bins - first))
        for trial, start, bins in gaps
        for first in range(0, bins, _STRETCH)
    ]
    every = max(math.ceil(BIN * sum(each[2] for each in stretches) / _MOST_REST), 1)
    rest = [count_bins(recording, *stretch) for stretch in stretches[::every]]
    conditions = _conditions(recording, _group(epochs))
    used, whole = sum(c.epochs.sum() for c in conditions), sum(epoch.bins for epoch in epochs)
    return Epochs(conditions, rest, has_rest, 1 - used / whole if whole else 0.0)


def _group(epochs: list[_Epoch]) -> list[list[_Epoch]]:
    groups: list[list[_Epoch]] = []
    charges = np.zeros(len(epochs))
    for epoch in epochs:
        charge = abs(epoch.shape).sum()
        for place in np.flatnonzero(abs(charges[: len(groups)] - charge) <= _ALIKE * charge):
            short, long = sorted([groups[place][0].shape, epoch.shape], key=len)
            distance = abs(long[: len(short)] - short).sum() + abs(long[len(short) :]).sum()
            if distance <= _ALIKE * charge:
                groups[place].append(epoch)
                break
        else:
            charges[len(groups)] = charge
            groups.append([epoch])
    return groups


def _conditions(recording: Recording, groups: list[list[_Epoch]]) -> list[Condition]:
    """The most repeated ones, up to MOST_SECONDS, from the weakest to the strongest."""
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
            counts[:reach] += count_bins(recording, epoch.trial, epoch.onset, reach)
        condition = Condition(longest.timings, epochs, counts, recording.trial_ids[group[0].trial])
        found.append((abs(longest.shape).sum(), condition))
    return [condition for _, condition in sorted(found, key=lambda pair: pair[0])]
