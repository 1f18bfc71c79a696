"""One fitting problem: the data, the unknowns, and how finely to compute."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from latentpop.inference.observations import Observations, Segment
from latentpop.inference.particles import Followers, ParticleFilter
from latentpop.inference.space import Space
from latentpop.model.circuit import Circuit
from latentpop.simulation.ladder import Ladder, choose_ladder

#: Coarser than for simulation: the filter's own noise is larger than what this adds.
_RESOLUTION = 0.8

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

    def ladder(self, points: np.ndarray) -> Ladder:
        step, longest = self.observations.step, self.observations.longest_interval
        return choose_ladder(self.space.circuit(points), step, _RESOLUTION, 1.5 * longest)

    def followers(self, own: np.ndarray) -> Followers:
        population = self.observations.population
        return Followers(
            np.arange(len(population)), population, self.space.offsets(own), len(population)
        )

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
            return (
                self.particle_filter(task[0], particles, task[1]).filter(segments).likelihood.sum()
            )

        return np.array(in_threads(run, zip(estimates, random.spawn(len(estimates)), strict=True)))

    def batches(self, seconds: float) -> list[list[Segment]]:
        """The segments, dealt out in turn into batches of about this length."""
        segments = self.observations.segments
        count = int(np.clip(round(self.observations.seconds() / seconds), 1, len(segments)))
        return [list(segments[first::count]) for first in range(count)]


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the cores that this process may use. The kernels release the interpreter's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def choose_step(circuit: Circuit, rates: np.ndarray, longest: float) -> float:
    """Halve `longest` until the log hazard, at these rates (Hz), moves little within a step."""
    softness = circuit.softness[0].numpy()
    climb = abs(circuit.threshold[0].numpy() + 3 * softness - circuit.reset[0].numpy()) * rates
    synaptic = (abs(circuit.coupling[0].numpy()) * rates).max(1)
    halvings = np.ceil(np.log2(max(((climb + synaptic) / softness).max() * longest / 1.2, 1)))
    return longest / 2 ** min(halvings, 2)
