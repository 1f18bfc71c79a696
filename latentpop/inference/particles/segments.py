"""A recording on the grid of the computation, cut into segments of bounded length."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latentpop.inference.blocks import count_steps, thin
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.recording.presence import presence_of, usual_rates
from latentpop.simulation.compiled.layout import pack_trains
from latentpop.simulation.scheme import sample_stimuli

#: A long trial is cut about this often (s), which bounds the memory of a filter.
SEGMENT = 10.0
#: Seconds that a segment reads on each side of a cut, so that the cut does not show.
MARGIN = 1.0


class Segment(NamedTuple):
    """A stretch of one trial. Steps count from the segment's first."""

    trial: int
    origin: int  # the segment's first step, in its trial
    steps: int
    own: range  # the steps that it speaks for; the rest are margins
    spikes: np.ndarray  # as in Units
    first: np.ndarray
    is_absent: np.ndarray | None = None  # (units, steps) in a gap, if the trial has any

    def train(self, unit: int) -> np.ndarray:
        """The steps in which a unit fired."""
        following = self.first[unit + 1] if unit + 1 < len(self.first) else len(self.spikes) + 1
        return self.spikes[self.first[unit] : following - 2]

    def count_spikes(self, unit: int | None = None) -> int:
        """The spikes outside the margins, of one unit or of all."""
        steps = self.spikes if unit is None else self.train(unit)
        return int(np.count_nonzero((steps >= self.own.start) & (steps < self.own.stop)))


@dataclass(frozen=True)
class Observations:
    """Spike trains as the filter reads them."""

    step: float
    population: np.ndarray  # (units,) index in the network
    rates: np.ndarray  # (units,) Hz
    segments: tuple[Segment, ...]
    too_close: np.ndarray  # (units,) spikes that the model cannot produce, and so leaves out
    longest_interval: float  # s without a spike of one unit; infinite if a population has no unit
    trial_ids: tuple[int | str, ...]
    stimulus_times: StimulusTimes

    def stimulus(self, circuit: Circuit, segment: Segment) -> np.ndarray:
        """The circuit's signals (steps, stimuli) in a segment."""
        timed = self.stimulus_times.apply(circuit, self.trial_ids[segment.trial])
        span = (segment.origin, segment.origin + segment.steps)
        return sample_stimuli(timed, self.step, *span).astype(np.float32)

    def seconds(self) -> float:
        return self.step * sum(len(segment.own) for segment in self.segments)

    def count_spikes(self) -> int:
        """The spikes that the model is asked to explain."""
        return sum(segment.count_spikes() for segment in self.segments)

    def population_rates(self, count: int) -> np.ndarray:
        """Mean rate of each population's units (Hz), or of all units where it has none."""
        rates = [self.rates[self.population == k] for k in range(count)]
        floor = 0.5 / (self.seconds() * len(self.rates))
        return np.maximum([(own if len(own) else self.rates).mean() for own in rates], floor)


def observe(
    recording: Recording,
    population: np.ndarray,
    refractory: np.ndarray,
    step: float,
    grain: int = 1,
    stimulus_times: StimulusTimes | None = None,
) -> Observations:
    """Put a recording on steps. `refractory` is per population; cuts fall every `grain` steps."""
    too_close = np.zeros(recording.num_units, dtype=np.int64)
    segments: list[Segment] = []
    longest = 0.0 if len(np.unique(population)) == len(refractory) else math.inf
    bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
    for trial, duration in enumerate(recording.durations):
        length = count_steps(duration, step)
        within = slice(bounds[trial], bounds[trial + 1])
        units = recording.unit_index[within].astype(np.min_scalar_type(len(too_close)))
        order = np.argsort(units, kind="stable")
        cuts = np.cumsum(np.bincount(units, minlength=len(too_close)))[:-1]
        trains = []
        for unit, own in enumerate(np.split(order, cuts)):
            times = recording.times[within][own]
            steps = np.minimum(np.floor(times / step + 1e-6).astype(np.int64), length - 1)
            keep = thin(times, steps, refractory[population[unit]])
            too_close[unit] += np.count_nonzero(~keep)
            trains.append(steps[keep])
            longest = max(longest, np.diff(times, prepend=0, append=duration).max())
        segments += (
            _with_gaps(one, recording, step) for one in _cut(trial, trains, length, step, grain)
        )
    return Observations(
        step,
        population,
        usual_rates(recording),
        tuple(segments),
        too_close,
        longest,
        recording.trial_ids,
        stimulus_times or StimulusTimes(),
    )


def _with_gaps(segment: Segment, recording: Recording, step: float) -> Segment:
    """A step counts as unobserved if most of it is, unless the unit fired in it."""
    if segment.trial not in recording.gaps["trial"]:
        return segment
    edges = step * (segment.origin + np.arange(segment.steps + 1, dtype=np.float64))
    is_absent = presence_of(recording, segment.trial, edges) < 0.5
    for unit, row in enumerate(is_absent):
        row[segment.train(unit)] = False
    return segment._replace(is_absent=is_absent)


def _cut(
    trial: int, trains: list[np.ndarray], length: int, step: float, grain: int
) -> list[Segment]:
    pieces = max(1, round(length * step / SEGMENT))
    stride = grain * math.ceil(length / pieces / grain)
    margin = round(MARGIN / step)
    segments = []
    for start in range(0, length, stride):
        stop = min(start + stride, length)
        origin, end = max(start - margin, 0), min(stop + margin, length)
        inside = [t[np.searchsorted(t, origin) : np.searchsorted(t, end)] - origin for t in trains]
        own = range(start - origin, stop - origin)
        segments.append(Segment(trial, origin, end - origin, own, *pack_trains(inside)))
    return segments
