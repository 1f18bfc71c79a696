"""One fitting problem: the data, the unknowns, and how finely to compute."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from latentpop.inference.observations import Observations, Segment, observe
from latentpop.inference.particles import Followers, ParticleFilter, observed_units, total_of
from latentpop.inference.space import Space
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.ladder import Ladder, choose_ladder

#: Coarser than for simulation: the filter's own noise is larger than what this adds.
_RESOLUTION = 0.8
#: An E-step takes about this many spikes, but no fewer and no more seconds than these.
_BATCH_SPIKES, _BATCH_SECONDS = 1500, (12.0, 40.0)
#: The share of spikes that may fall within a step of the one before.
_CROWDED = 0.03

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Told the stage's name and the share of it that is done.
Progress = Callable[[str, float], None]


class Estimate(NamedTuple):
    point: np.ndarray  # (dimension,) in the Space
    own: np.ndarray  # (own,) the units' own offsets


@dataclass(frozen=True)
class Problem:
    space: Space
    observations: Observations
    resolution: float = _RESOLUTION  # of the ladder

    @classmethod
    def build(
        cls, space: Space, recording: Recording, step: float, resolution: float = _RESOLUTION
    ) -> "Problem":
        shortest = space.circuit(np.zeros(space.dimension)).refractory[0].numpy()
        return cls(space, observe(recording, space.population, shortest, step), resolution)

    def ladder(self, points: np.ndarray) -> Ladder:
        return ladder_for(self.space.circuit(points), self.observations, self.resolution)

    def followers(self, own: np.ndarray) -> Followers:
        return observed_units(self.space.population, self.space.offsets(own))

    def particle_filter(
        self, estimate: Estimate, particles: int, random: np.random.Generator
    ) -> ParticleFilter:
        circuit, ladder = self.space.circuit(estimate.point), self.ladder(estimate.point)
        return ParticleFilter(
            circuit, self.followers(estimate.own), self.observations, ladder, particles, random
        )

    def likelihoods(
        self,
        estimates: Sequence[Estimate],
        segments: Sequence[Segment],
        particles: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """One filter's log-likelihood of the segments for each estimate."""

        def run(task: tuple[Estimate, np.random.Generator]) -> float:
            filtered = self.particle_filter(task[0], particles, task[1]).filter(segments)
            return total_of(filtered.likelihood)

        return np.array(in_threads(run, zip(estimates, random.spawn(len(estimates)), strict=True)))

    def batches(self) -> list[list[Segment]]:
        """The segments, dealt out in turn into batches for one E-step each."""
        segments = self.observations.segments
        seconds = np.clip(_BATCH_SPIKES / self.observations.rates.sum(), *_BATCH_SECONDS)
        each = max(1, round(seconds * len(segments) / self.observations.seconds()))
        count = max(1, round(len(segments) / each))
        return [list(segments[first::count]) for first in range(count)]


def ladder_for(
    circuit: Circuit, observations: Observations, resolution: float = _RESOLUTION
) -> Ladder:
    oldest = 1.5 * observations.longest_interval
    return choose_ladder(circuit, observations.step, resolution, oldest)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the cores that this process may use. The kernels release the interpreter's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def step_for_circuit(circuit: Circuit, rates: np.ndarray, longest: float) -> float:
    """Halve `longest` until the log hazard, at these rates (Hz), moves little within a step."""
    softness = circuit.softness[0].numpy()
    climb = abs(circuit.threshold[0].numpy() + 3 * softness - circuit.reset[0].numpy()) * rates
    synaptic = (abs(circuit.coupling[0].numpy()) * rates).max(1)
    speed = max(((climb + synaptic) / softness).max() / 1.2, 4 / float(circuit.tau_mem.min()))
    return longest / 2 ** min(math.ceil(math.log2(max(speed * longest, 1))), 2)


def step_for_spikes(recording: Recording, longest: float, refractory: float = 0.0) -> float:
    """Halve `longest` until few intervals lie between the refractory period and the step."""
    order = np.lexsort((recording.times, recording.unit_index, recording.trial_index))
    same = (np.diff(recording.unit_index[order]) == 0) & (
        np.diff(recording.trial_index[order]) == 0
    )
    intervals = np.diff(recording.times[order])[same]
    # No step is short enough to part two spikes at one time.
    intervals = intervals[intervals > max(refractory, 1e-9)]
    step = longest
    while step > 0.0003 and np.count_nonzero(intervals < step - 1e-9) > 3 + _CROWDED * len(
        intervals
    ):
        step /= 2
    return step
