"""One fitting problem: the data, the unknowns, and how finely to compute."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.particles.filter import ParticleFilter, UnitModels, observed_units
from latentpop.inference.particles.score import Scores, jacobian_of, score_segments
from latentpop.inference.particles.segments import Observations, Segment, observe
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.support.threads import in_threads

#: Coarser than for simulation: the filter's own noise is larger than what this adds.
RESOLUTION = 0.8
#: A batch holds about this many spikes, but no fewer and no more seconds than these. That is enough
#: for a step to point the right way, and cheap while the mode is far.
_BATCH_SPIKES, _BATCH_SECONDS = 1500, (12.0, 300.0)
#: Checks of sharing and of restarts read so many batches, which resolve a few nats.
CHECKED_BATCHES = 4
#: Each batch leaves matrices in memory, so more data make longer batches.
_MOST_BATCHES = 24
#: Unknowns are learnt from at most this many seconds, unless they hold too few spikes, and from at
#: most this many spikes. By then the model's own error is far larger than what more could remove.
_ENOUGH_SECONDS, _ENOUGH_SPIKES = 1000.0, (100_000, 600_000)
#: The share of spikes that may fall within a step of the one before. They are left out, and a
#: shorter step would double the cost for the sake of a few.
_CROWDED = 0.03

Item = TypeVar("Item")


@dataclass(frozen=True)
class Problem:
    transform: Transform
    observations: Observations
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    @classmethod
    def build(
        cls,
        transform: Transform,
        recording: Recording,
        step: float,
        stimulus_times: StimulusTimes | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> "Problem":
        shortest = transform.circuit(np.zeros(transform.dimension)).refractory[0].numpy()
        seen = observe(
            recording, transform.population, shortest, step, stimulus_times=stimulus_times
        )
        wanted = max(1, round(learnt_share(recording) * len(seen.segments)))
        seen = replace(seen, segments=tuple(evenly(seen.segments, wanted)))
        return cls(transform, seen, checkpoint or Checkpoint())

    def age_bins(self, points: np.ndarray) -> AgeBins:
        return age_bins_for(self.transform.circuit(points), self.observations)

    def unit_models(self, own: np.ndarray) -> UnitModels:
        return observed_units(self.transform.population, self.transform.offsets(own))

    def particle_filter(
        self, estimate: Estimate, particles: int, random: np.random.Generator
    ) -> ParticleFilter:
        circuit, unit_models = (
            self.transform.circuit(estimate.point),
            self.unit_models(estimate.own),
        )
        age_bins = age_bins_for(circuit, self.observations)
        return ParticleFilter(circuit, unit_models, self.observations, age_bins, particles, random)

    def likelihoods(
        self,
        estimates: Sequence[Estimate],
        segments: Sequence[Segment],
        particles: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """One filter's log-likelihood of the segments for each estimate."""

        def run(task: tuple[Estimate, np.random.Generator]) -> float:
            return self.particle_filter(task[0], particles, task[1]).likelihood(segments)

        return np.array(in_threads(run, zip(estimates, random.spawn(len(estimates)), strict=True)))

    def scores(
        self,
        estimate: Estimate,
        segments: Sequence[Segment],
        particles: int,
        generators: Sequence[np.random.Generator],
    ) -> list[Scores]:
        """The terms of the log-likelihood and of its score, from a filter for each generator."""
        transform, observations, age_bins = (
            self.transform,
            self.observations,
            self.age_bins(estimate.point),
        )
        jacobian = jacobian_of(transform, estimate, observations, age_bins)

        def run(random: np.random.Generator) -> Scores:
            each = self.particle_filter(estimate, particles, random)
            return score_segments(each, segments, observations, jacobian, transform)

        return in_threads(run, generators)

    def sample(self, batches: int = 1) -> list[Segment]:
        """Segments from all over the recording, enough for a batch, or that many times over."""
        segments, rate = self.observations.segments, self.observations.rates.sum()
        seconds = batches * np.clip(_BATCH_SPIKES / rate, *_BATCH_SECONDS)
        return evenly(
            segments, max(1, round(seconds * len(segments) / self.observations.seconds()))
        )

    @cached_property
    def batches(self) -> list[list[Segment]]:
        """All segments, dealt out in turn into batches for one E-step each."""
        segments = self.observations.segments
        count = int(np.clip(round(len(segments) / len(self.sample())), 1, _MOST_BATCHES))
        return [list(segments[first::count]) for first in range(count)]


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    """Up to `count` of the items, evenly spaced."""
    count = min(count, len(items))
    return [items[(2 * place + 1) * len(items) // (2 * count)] for place in range(count)]


def learnt_share(recording: Recording) -> float:
    """The share of a recording from which the unknowns are learnt."""
    in_enough_time = recording.num_spikes * _ENOUGH_SECONDS / recording.durations.sum()
    share = float(np.clip(in_enough_time, *_ENOUGH_SPIKES)) / max(recording.num_spikes, 1)
    return share if share < 0.9 else 1.0


def age_bins_for(circuit: Circuit, observations: Observations) -> AgeBins:
    oldest = 1.5 * observations.longest_interval
    return choose_age_bins(circuit, observations.step, RESOLUTION, oldest)


def step_for_circuit(circuit: Circuit, rates: np.ndarray, longest: float) -> float:
    """Halve `longest` until the log hazard, at these rates (Hz), moves little within a step."""
    softness = circuit.softness[0].numpy()
    ramp = abs(circuit.threshold[0].numpy() + 3 * softness - circuit.reset[0].numpy()) * rates
    synaptic = (abs(circuit.coupling[0].numpy()) * rates).max(1)
    speed = max(((ramp + synaptic) / softness).max() / 1.2, 4 / float(circuit.tau_mem.min()))
    return longest / 2 ** min(math.ceil(math.log2(max(speed * longest, 1))), 2)


def step_for_spikes(recording: Recording, longest: float, refractory: float = 0.0) -> float:
    """Halve `longest` until few intervals lie between the refractory period and the step."""
    # The first spikes are plenty, and sorting all of a long recording would double its memory.
    times, unit, trial = (
        part[: _ENOUGH_SPIKES[1]]
        for part in (recording.times, recording.unit_index, recording.trial_index)
    )
    order = np.lexsort((times, unit, trial))
    intervals = np.diff(times[order])[(np.diff(unit[order]) == 0) & (np.diff(trial[order]) == 0)]
    # No step is short enough to part two spikes at one time.
    intervals = intervals[intervals > max(refractory, 1e-9)]
    step = longest
    while step > 0.0003 and np.count_nonzero(intervals < step - 1e-9) > 3 + _CROWDED * len(
        intervals
    ):
        step /= 2
    return step
