"""A recording on the grid of the computation's steps, cut into segments of bounded length."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latentpop.inference.blocks import thin
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.recording.presence import presence_of, usual_rates
from latentpop.recording.timing import count_steps
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.compiled.layout import pack_trains
from latentpop.simulation.scheme import sample_stimuli


class Segment(NamedTuple):
    """A segment is a part of one trial that is computed at once. Steps count from its first."""

    trial: int
    origin: int  # the segment's first step, in its trial
    steps: int
    core: range  # the steps that it speaks for; the rest are margins
    spikes: np.ndarray  # this and `first` are as in `layout.Units`
    first: np.ndarray
    is_absent: np.ndarray | None = None  # (units, steps) in a gap, if the trial has any

    def train(self, unit: int) -> np.ndarray:
        """Return the steps in which a unit fired."""
        following = self.first[unit + 1] if unit + 1 < len(self.first) else len(self.spikes) + 1
        return self.spikes[self.first[unit] : following - 2]

    def count_spikes(self, unit: int | None = None) -> int:
        """Count the spikes outside the margins, of one unit or of all."""
        steps = self.spikes if unit is None else self.train(unit)
        return int(np.count_nonzero((steps >= self.core.start) & (steps < self.core.stop)))


@dataclass(frozen=True)
class Observations:
    """These are the spike trains as the filter reads them."""

    step: float  # s
    population: np.ndarray  # (units,) index in the network
    rates: np.ndarray  # (units,) Hz
    segments: tuple[Segment, ...]
    too_close: np.ndarray  # (units,) spikes that the model cannot produce, and so leaves out
    longest_interval: float  # s without a spike of one unit; infinite if a population has no unit
    trial_ids: tuple[int | str, ...]
    stimulus_times: StimulusTimes

    def stimulus(self, circuit: Circuit, segment: Segment) -> np.ndarray:
        """Return the circuit's stimuli (steps, stimuli) in a segment."""
        timed = self.stimulus_times.apply(circuit, self.trial_ids[segment.trial])
        stop = segment.origin + segment.steps
        return sample_stimuli(timed, self.step, segment.origin, stop).astype(np.float32)

    def seconds(self) -> float:
        """Return the time that the segments cover, without their margins."""
        return self.step * sum(len(segment.core) for segment in self.segments)

    def population_rates(self, count: int) -> np.ndarray:
        """Return the mean rate (Hz) of each population's units, or of all where it has none."""
        rates = [self.rates[self.population == k] for k in range(count)]
        floor = 0.5 / (self.seconds() * len(self.rates))
        return np.maximum([(some if len(some) else self.rates).mean() for some in rates], floor)

    def start_rates(self, circuit: Circuit) -> np.ndarray:
        """Return the rates (batch, populations) in Hz before time 0: as stated, or as recorded."""
        initial = circuit.initial_rate.numpy()
        return np.where(np.isnan(initial), self.population_rates(initial.shape[1]), initial)

    def free_steps(self, circuit: Circuit, seconds: float = 0.25) -> int:
        """Count the steps before time 0 in which inputs and unstated rates run freely."""
        is_free = circuit.initial_rate.isnan().any() or circuit.input_tau.numel()
        return round(seconds / self.step) if is_free else 0

    def age_bins(self, circuit: Circuit, resolution: float = 0.8) -> AgeBins:
        """Choose coarser age bins than a simulation has, since the filter's noise hides that."""
        return choose_age_bins(circuit, self.step, resolution, 1.5 * self.longest_interval)


def observe(
    recording: Recording,
    population: np.ndarray,
    refractory: np.ndarray,
    step: float,
    grain: int = 1,
    stimulus_times: StimulusTimes | None = None,
    settings: Settings = Settings(),
) -> Observations:
    """Put a recording on steps, and cut it at multiples of `grain` steps.

    Spikes within a step, or within `refractory` (populations,) seconds, of the last are left out.
    """
    too_close = np.zeros(recording.num_units, dtype=np.int64)
    segments, margin = [], round(settings.margin_seconds / step)
    longest = 0.0 if len(np.unique(population)) == len(refractory) else math.inf
    bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
    for trial, duration in enumerate(recording.durations):
        length = count_steps(duration, step)
        within = slice(bounds[trial], bounds[trial + 1])
        units = recording.unit_index[within].astype(np.min_scalar_type(len(too_close)))
        cuts = np.cumsum(np.bincount(units, minlength=len(too_close)))[:-1]
        trains = []
        for unit, places in enumerate(np.split(np.argsort(units, kind="stable"), cuts)):
            times = recording.times[within][places]
            steps = np.minimum(np.floor(times / step + 1e-6).astype(np.int64), length - 1)
            keep = thin(times, steps, refractory[population[unit]])
            too_close[unit] += np.count_nonzero(~keep)
            trains.append(steps[keep])
            longest = max(longest, np.diff(times, prepend=0, append=duration).max())

        count = max(1, round(length * step / settings.segment_seconds))
        stride = grain * math.ceil(length / count / grain)
        for start in range(0, length, stride):
            stop = min(start + stride, length)
            origin, end = max(start - margin, 0), min(stop + margin, length)
            inside = [t[t.searchsorted(origin) : t.searchsorted(end)] - origin for t in trains]
            core = range(start - origin, stop - origin)
            segment = Segment(trial, origin, end - origin, core, *pack_trains(inside))
            segments.append(_with_gaps(segment, recording, step))
    rates, ids = usual_rates(recording), recording.trial_ids
    timing = stimulus_times or StimulusTimes()
    return Observations(step, population, rates, tuple(segments), too_close, longest, ids, timing)


def _with_gaps(segment: Segment, recording: Recording, step: float) -> Segment:
    """Mark a step as unobserved if most of it lies in a gap, unless the unit fired in it."""
    if segment.trial not in recording.gaps["trial"]:
        return segment
    edges = step * (segment.origin + np.arange(segment.steps + 1, dtype=np.float64))
    is_absent = presence_of(recording, segment.trial, edges) < 0.5
    for unit, row in enumerate(is_absent):
        row[segment.train(unit)] = False
    return segment._replace(is_absent=is_absent)
