"""A recording as the kernels read it: pieces of trials, in batches of bounded length."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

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
#: Seconds. The step is longer only while a long recording has fewer spikes than this in a step.
_STEP, _LONGEST_STEP, _FEW_SPIKES, _MANY_STEPS = 0.01, 0.04, 0.15, 20_000


class Batch(NamedTuple):
    """Pieces laid end to end. Times are in steps, from the start of their piece."""

    rows: np.ndarray  # (pieces + 1,) where each piece begins among the batch's steps
    lengths: np.ndarray  # (pieces,) the last step of a trial may be a part of one
    opens: np.ndarray  # (pieces,) whether the piece starts its trial
    times: np.ndarray  # (spikes,) by unit, then by piece, and rising
    bounds: np.ndarray  # (units * pieces + 1,) where each such train begins in `times`
    previous: np.ndarray  # (units, pieces) the time of the last spike before the piece
    signals: np.ndarray  # (steps, signals) the stimuli, as the membrane passes them
    trials: np.ndarray  # (pieces,)
    firsts: np.ndarray  # (pieces,) the step of its trial at which each piece begins
    owned: np.ndarray  # (steps,) False in the margins that overlap other pieces
    presence: (
        np.ndarray
    )  # (units, steps) the share in which each was observed; no rows without gaps
    gain: np.ndarray = np.zeros((0, 0), np.float32)  # (steps, populations) on all hazards, if any


class Segment(NamedTuple):
    """Steps `first` to `last` of a trial."""

    trial: int
    first: int
    last: int


class Stimulation(NamedTuple):
    """The signals that the model's stimulus gains multiply, and their timing by trial."""

    signals: tuple[Signal, ...] = ()
    stimulus_times: StimulusTimes = StimulusTimes()

    def sample(self, trial: int | str, first: int, last: int, step: float) -> np.ndarray:
        """(steps, signals): each one's mean in a step, after the membrane's filter."""
        sampled = np.zeros((last - first, len(self.signals)), np.float32)
        parts = math.ceil(2 * step / TAU_MEM)
        lead, decay = 12, math.exp(-step / parts / TAU_MEM)
        edges = np.arange(first * parts - lead, last * parts + 1) * step / parts
        for column, signal in enumerate(self.signals):
            if signal.name in self.stimulus_times.timings:
                signal = signal._replace(timing=self.stimulus_times.timing(signal.name, trial))
            voltage = lfilter([(1 - decay) / 2] * 2, [1, -decay], sample_signal(signal, edges))
            sampled[:, column] = voltage[lead:].reshape(-1, parts).mean(1)
        return sampled


def steps_of(recording: Recording, step: float) -> np.ndarray:
    """(trials,) how many steps cover each trial."""
    return np.maximum(np.ceil(recording.durations / step - _ROUNDING), 1).astype(np.int64)


def cut_trials(recording: Recording, step: float, longest: int = LONGEST) -> list[Segment]:
    """Spans of at most `longest` steps that cover every trial once."""
    spans = []
    for trial, steps in enumerate(steps_of(recording, step).tolist()):
        edges = np.linspace(0, steps, -(-steps // longest) + 1).round().astype(int).tolist()
        spans += [Segment(trial, *ends) for ends in pairwise(edges)]
    return spans


def group_segments(spans: Sequence[Segment]) -> list[list[Segment]]:
    """An even number of runs of spans, each of about `LONGEST` steps or fewer."""
    steps = np.array([span.last - span.first for span in spans])
    count = 2 * -(-steps.sum() // (2 * LONGEST))
    homes = (np.cumsum(steps) - steps / 2) * count // steps.sum()
    cuts = [0, *(np.flatnonzero(np.diff(homes)) + 1).tolist(), len(spans)]
    return [list(spans[first:last]) for first, last in pairwise(cuts)]


def sample_segments(spans: Sequence[Segment], most: float) -> list[Segment]:
    """An even sample with about `most` steps, or all if they have fewer."""
    share = most / sum(span.last - span.first for span in spans)
    count = int(np.clip(share * len(spans), 1, len(spans)))
    return [spans[int(place)] for place in (np.arange(count) + 0.5) * len(spans) / count]


class Trains:
    """A recording's spikes, from which batches are cut.

    A unit's age is unknown when a trial opens, so it is taken to be `first_age` (units,) seconds.
    """

    def __init__(
        self, recording: Recording, step: float, first_age: np.ndarray, stimulation: Stimulation
    ) -> None:
        self.recording, self.step, self.stimulation = recording, step, stimulation
        self._steps = steps_of(recording, step)
        self._bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
        self._first_age = first_age

    def batch(self, spans: Sequence[Segment], margin: int = 0) -> Batch:
        """The `spans`, each widened by up to `margin` steps on either side."""
        recording, step = self.recording, self.step
        units, pieces = recording.num_units, len(spans)
        trials, starts, stops = np.array(spans).T
        firsts, lasts = (
            np.maximum(starts - margin, 0),
            np.minimum(stops + margin, self._steps[trials]),
        )
        lengths = np.minimum(lasts, recording.durations[trials] / step) - firsts
        previous = -(firsts + self._first_age[:, None] / step)
        times, trains, signals, owned = [], [], [], []
        presence = []
        for piece, (trial, first, last) in enumerate(zip(trials, firsts, lasts, strict=True)):
            spikes = slice(*self._bounds[trial : trial + 2])
            clock, unit = recording.times[spikes], recording.unit_index[spikes]
            end = np.inf if last == self._steps[trial] else last * step
            remembered, opening, closing = np.searchsorted(
                clock, [first * step - AGES[-2], first * step, end]
            )
            if first * step > AGES[-2]:
                previous[:, piece] = -2 * AGES[-2] / step
            earlier = slice(remembered, opening)
            np.maximum.at(previous[:, piece], unit[earlier], clock[earlier] / step - first)
            times.append((clock[opening:closing] / step - first).clip(0, lengths[piece]))
            trains.append(unit[opening:closing].astype(np.int64) * pieces + piece)
            signals.append(self.stimulation.sample(recording.trial_ids[trial], first, last, step))
            covered = np.arange(first, last)
            owned.append((covered >= starts[piece]) & (covered < stops[piece]))
            presence.append(
                presence_of(recording, trial, step * np.arange(first, last + 1))
                if len(recording.gaps)
                else np.zeros((0, last - first), np.float32)
            )
        train = np.concatenate(trains)
        return Batch(
            rows=np.append(0, np.cumsum(lasts - firsts)),
            lengths=lengths,
            opens=firsts == 0,
            times=np.concatenate(times)[np.argsort(train, kind="stable")],
            bounds=np.append(0, np.cumsum(np.bincount(train, minlength=units * pieces))),
            previous=previous,
            signals=np.concatenate(signals),
            trials=np.ascontiguousarray(trials),
            firsts=firsts,
            owned=np.concatenate(owned),
            presence=np.hstack(presence),
        )

    def batches(self, spans: Sequence[Segment]) -> list[Batch]:
        return [self.batch(group) for group in group_segments(spans)]


def spike_trains(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Each spike's unit and piece."""
    sizes = np.diff(batch.bounds)
    return np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(batch.lengths))


def spike_cells(batch: Batch, parts: int) -> np.ndarray:
    """Each spike's place in the batch, whose steps are cut into this many `parts`."""
    piece = spike_trains(batch)[1]
    cell = (parts * batch.times + _ROUNDING).astype(np.int64) + parts * batch.rows[piece]
    return np.minimum(cell, parts * batch.rows[piece + 1] - 1)


def count_spikes(batch: Batch, group: np.ndarray, groups: int, parts: int = 1) -> np.ndarray:
    """(steps * parts, groups) the spikes of the units, of which each has a `group`."""
    cells = spike_cells(batch, parts) * groups + group[spike_trains(batch)[0]]
    counts = np.bincount(cells, minlength=batch.rows[-1] * parts * groups)
    return counts.reshape(-1, groups).astype(np.float32)


def unobserved(batch: Batch, weights: np.ndarray) -> np.ndarray:
    """(steps, columns) the summed `weights` (units, columns) of the units that are in a gap."""
    if not len(batch.presence):
        return np.zeros((batch.rows[-1], weights.shape[1]), np.float32)
    return (1 - batch.presence).T @ weights.astype(np.float32)


def spikes_before(batch: Batch) -> np.ndarray:
    """For each spike, the time of its unit's last one."""
    has_spikes = np.diff(batch.bounds) > 0
    before = np.append(0.0, batch.times)[:-1]
    before[batch.bounds[:-1][has_spikes]] = batch.previous.ravel()[has_spikes]
    return before


def spike_ages(batch: Batch, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each spike's unit, and the bin of `AGES` in which it came."""
    age = np.searchsorted(AGES / step, batch.times - spikes_before(batch), "right") - 1
    return spike_trains(batch)[0], age


def interval_counts(batches: Sequence[Batch], step: float) -> np.ndarray:
    """(units, ages) how many spikes came at each age since the one before."""
    units, ages = len(batches[0].previous), len(AGES) - 1
    counts = np.zeros(units * ages)
    for batch in batches:
        unit, age = spike_ages(batch, step)
        counts += np.bincount(unit * ages + age, minlength=len(counts))
    return counts.reshape(units, ages)


def choose_step(recording: Recording) -> float:
    step, seconds = _STEP, recording.durations.sum()
    while step < _LONGEST_STEP and seconds > _MANY_STEPS * step:
        if recording.rates.sum() * step >= _FEW_SPIKES:
            break
        step *= 2
    return step


def first_ages(recording: Recording) -> np.ndarray:
    """(units,) s: half of each unit's mean interval."""
    return 0.5 / mean_rates(recording)


def mean_rates(recording: Recording) -> np.ndarray:
    """(units,) Hz as if observed throughout, with half a spike added so that none is 0."""
    return usual_rates(recording) + 0.5 / recording.durations.sum()
