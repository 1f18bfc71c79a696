"""A recording as the kernels read it: segments of trials, in batches of bounded length."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv

from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal, sample_signal
from latentpop.recording import Recording
from latentpop.recording.presence import presence_of, usual_rates
from latentpop.simulation.renewal import AGES

#: The most steps in a batch, whose working arrays then stay in the processor's cache.
LONGEST = 4096
#: Seconds: the membrane through which stimuli and recurrence reach the hazard.
TAU_MEM = 0.005
_ROUNDING = 1e-6  # of a step


class Batch(NamedTuple):
    """A batch holds segments end to end. Times are in steps, from the start of their segment."""

    rows: np.ndarray  # (segments + 1,) where each segment begins among the batch's steps
    lengths: np.ndarray  # (segments,) the last step of a trial may be a part of one
    opens: np.ndarray  # (segments,) whether the segment starts its trial
    times: np.ndarray  # (spikes,) by unit, then by segment, and rising
    bounds: np.ndarray  # (units * segments + 1,) where each such train begins in `times`
    previous: np.ndarray  # (units, segments) the time of the last spike before the segment
    signals: np.ndarray  # (steps, signals) the stimuli, as the membrane passes them
    owned: np.ndarray  # (steps,) False in the margins that overlap other segments
    presence: np.ndarray  # (units, steps) the share that was observed; no rows if there is no gap
    gain: np.ndarray = np.zeros((0, 0), np.float32)  # (steps, populations) on all hazards, if any


class Segment(NamedTuple):
    """A segment is a trial's steps from `first` up to, but without, `last`."""

    trial: int
    first: int
    last: int


class Stimulation(NamedTuple):
    """These are the signals that the model's stimulus gains multiply, and their times by trial."""

    signals: tuple[Signal, ...] = ()
    stimulus_times: StimulusTimes = StimulusTimes()

    def sample(self, trial: int | str, first: int, last: int, step: float) -> np.ndarray:
        """Return each signal's mean (steps, signals) in each step, after the membrane's filter."""
        sampled = np.zeros((last - first, len(self.signals)), np.float32)
        substeps = math.ceil(2 * step / TAU_MEM)
        lead = 12  # substeps, in which the filter forgets its start
        decay = math.exp(-step / substeps / TAU_MEM)
        edges = np.arange(first * substeps - lead, last * substeps + 1) * step / substeps
        for column, signal in enumerate(self.signals):
            if signal.name in self.stimulus_times.timings:
                signal = signal._replace(timing=self.stimulus_times.timing(signal.name, trial))
            pushes = np.convolve(sample_signal(signal, edges), [(1 - decay) / 2] * 2)[:-1]
            # This solves voltage[n] - decay voltage[n - 1] = pushes[n].
            voltage = dtbsv(1, np.full((len(pushes), 2), -decay).T, pushes, lower=1, diag=1)
            sampled[:, column] = voltage[lead:].reshape(-1, substeps).mean(1)
        return sampled


def steps_of(recording: Recording, step: float) -> np.ndarray:
    """Return how many steps (trials,) cover each trial."""
    return np.maximum(np.ceil(recording.durations / step - _ROUNDING), 1).astype(np.int64)


def cut_trials(recording: Recording, step: float, longest: int = LONGEST) -> list[Segment]:
    """Return segments of at most `longest` steps that cover every trial once."""
    segments = []
    for trial, steps in enumerate(steps_of(recording, step).tolist()):
        edges = np.linspace(0, steps, -(-steps // longest) + 1).round().astype(int).tolist()
        segments += [Segment(trial, *ends) for ends in pairwise(edges)]
    return segments


def group_segments(segments: Sequence[Segment]) -> list[list[Segment]]:
    """Split the segments into an even number of runs, each of about `LONGEST` steps or fewer."""
    steps = np.array([segment.last - segment.first for segment in segments])
    count = 2 * -(-steps.sum() // (2 * LONGEST))
    homes = (np.cumsum(steps) - steps / 2) * count // steps.sum()
    cuts = [0, *(np.flatnonzero(np.diff(homes)) + 1).tolist(), len(segments)]
    return [list(segments[first:last]) for first, last in pairwise(cuts)]


def sample_segments(segments: Sequence[Segment], most: float) -> list[Segment]:
    """Return an even sample with about `most` steps, or all segments if they have fewer."""
    share = most / sum(segment.last - segment.first for segment in segments)
    count = int(np.clip(share * len(segments), 1, len(segments)))
    return [segments[int(place)] for place in (np.arange(count) + 0.5) * len(segments) / count]


class Trains:
    """Trains are a recording's spikes, from which batches are cut.

    A unit's age is unknown when a trial opens, so it is taken to be `first_age` (units,) seconds.
    """

    def __init__(
        self, recording: Recording, step: float, first_age: np.ndarray, stimulation: Stimulation
    ) -> None:
        self.recording, self.step, self.stimulation = recording, step, stimulation
        self._steps = steps_of(recording, step)
        self._bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
        self._first_age = first_age

    def batch(self, segments: Sequence[Segment], margin: int = 0) -> Batch:
        """Return the `segments` as one batch, each with up to `margin` steps on either side."""
        recording, step = self.recording, self.step
        units, count = recording.num_units, len(segments)
        trials, starts, stops = np.array(segments).T
        firsts = np.maximum(starts - margin, 0)
        lasts = np.minimum(stops + margin, self._steps[trials])
        lengths = np.minimum(lasts, recording.durations[trials] / step) - firsts
        previous = -(firsts + self._first_age[:, None] / step)
        times, trains, signals, owned, presence = [], [], [], [], []
        for place, (trial, first, last) in enumerate(zip(trials, firsts, lasts, strict=True)):
            spikes = slice(*self._bounds[trial : trial + 2])
            clock, unit = recording.times[spikes], recording.unit_index[spikes]
            start, end = first * step, np.inf if last == self._steps[trial] else last * step
            remembered, opening, closing = np.searchsorted(clock, [start - AGES[-2], start, end])
            if start > AGES[-2]:
                previous[:, place] = -2 * AGES[-2] / step
            earlier = slice(remembered, opening)
            np.maximum.at(previous[:, place], unit[earlier], clock[earlier] / step - first)
            times.append((clock[opening:closing] / step - first).clip(0, lengths[place]))
            trains.append(unit[opening:closing].astype(np.int64) * count + place)
            signals.append(self.stimulation.sample(recording.trial_ids[trial], first, last, step))
            covered = np.arange(first, last)
            owned.append((covered >= starts[place]) & (covered < stops[place]))
            if len(recording.gaps):
                presence.append(presence_of(recording, trial, step * np.arange(first, last + 1)))
        train = np.concatenate(trains)
        return Batch(
            rows=np.append(0, np.cumsum(lasts - firsts)),
            lengths=lengths,
            opens=firsts == 0,
            times=np.concatenate(times)[np.argsort(train, kind="stable")],
            bounds=np.append(0, np.cumsum(np.bincount(train, minlength=units * count))),
            previous=previous,
            signals=np.concatenate(signals),
            owned=np.concatenate(owned),
            presence=np.hstack(presence) if presence else np.zeros((0, 0), np.float32),
        )

    def spans(self, segments: Sequence[Segment]) -> np.ndarray:
        """Return the `segments` as rows of their trial's place, and their start and stop in s."""
        trials, *ends = np.array(segments).T
        seconds = np.minimum(self.step * np.array(ends), self.recording.durations[trials])
        return np.column_stack([trials, *seconds])

    def batches(self, segments: Sequence[Segment]) -> list[Batch]:
        """Return the `segments` in batches of about equal length, without margins."""
        return [self.batch(group) for group in group_segments(segments)]


def spike_trains(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Return each spike's unit and segment."""
    sizes = np.diff(batch.bounds)
    return np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(batch.lengths))


def substeps_of(batch: Batch, substeps: int) -> list[slice]:
    """Return each segment's substeps, without those that lie beyond the end of its trial."""
    sizes = np.maximum(np.round(batch.lengths * substeps), 1).astype(int)
    firsts = substeps * batch.rows[:-1]
    return [slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)]


def spike_substeps(batch: Batch, substeps: int) -> np.ndarray:
    """Return the substep of the batch in which each spike came, with so many to a step."""
    segment = spike_trains(batch)[1]
    place = (substeps * batch.times + _ROUNDING).astype(np.int64) + substeps * batch.rows[segment]
    return np.minimum(place, substeps * batch.rows[segment + 1] - 1)


def count_spikes(batch: Batch, group: np.ndarray, groups: int, substeps: int = 1) -> np.ndarray:
    """Count the spikes (steps * substeps, groups) of units of which each has a `group`."""
    places = spike_substeps(batch, substeps) * groups + group[spike_trains(batch)[0]]
    counts = np.bincount(places, minlength=batch.rows[-1] * substeps * groups)
    return counts.reshape(-1, groups).astype(np.float32)


def unobserved(batch: Batch, weights: np.ndarray) -> np.ndarray:
    """Sum the `weights` (units, columns) of the units that are in a gap, in each step."""
    if not len(batch.presence):
        return np.zeros((batch.rows[-1], weights.shape[1]), np.float32)
    return (1 - batch.presence).T @ weights.astype(np.float32)


def spikes_before(batch: Batch) -> np.ndarray:
    """Return, for each spike, the time (in steps) of its unit's last one."""
    has_spikes = np.diff(batch.bounds) > 0
    before = np.append(0.0, batch.times)[:-1]
    before[batch.bounds[:-1][has_spikes]] = batch.previous.ravel()[has_spikes]
    return before


def spike_ages(batch: Batch, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each spike's unit, and the age bin in which it came."""
    age = np.searchsorted(AGES / step, batch.times - spikes_before(batch), "right") - 1
    return spike_trains(batch)[0], age


def choose_step(recording: Recording) -> float:
    """Return the step (s). It is doubled while a long recording has few spikes in a step."""
    step, longest, few_spikes, many_steps = 0.01, 0.04, 0.15, 20_000
    rate, seconds = recording.rates.sum(), recording.durations.sum()
    while step < longest and seconds > many_steps * step and rate * step < few_spikes:
        step *= 2
    return step


def first_ages(recording: Recording) -> np.ndarray:
    """Return the ages (units,) in s with which units begin a trial: half their mean intervals."""
    return 0.5 / mean_rates(recording)


def mean_rates(recording: Recording) -> np.ndarray:
    """Return the units' rates (Hz) as if without gaps, with half a spike more so that none is 0."""
    return usual_rates(recording) + 0.5 / recording.durations.sum()
