"""One fitting problem: the unknowns, the spikes on a grid of steps, and the filters between."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from latentpop.inference.blocks import intervals_of
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.particles.filter import ParticleFilter
from latentpop.inference.particles.score import Scores, jacobian_of, score_segments
from latentpop.inference.particles.segments import Segment, observe
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.recording import Recording
from latentpop.support.threads import in_threads

Item = TypeVar("Item")


class Problem:
    """A problem gives the log-likelihood and the score of any estimate, on any of its segments."""

    def __init__(
        self,
        transform: Transform,
        recording: Recording,
        step: float,
        stimulus_times: StimulusTimes | None = None,
        checkpoint: Checkpoint | None = None,
        settings: Settings = Settings(),
    ) -> None:
        self.transform, self.settings = transform, settings
        self.checkpoint = checkpoint or Checkpoint()
        shortest = transform.circuit(np.zeros(transform.dimension)).refractory[0].numpy()
        seen = observe(recording, transform.population, shortest, step, 1, stimulus_times, settings)
        spikes = recording.num_spikes * settings.enough_seconds / recording.durations.sum()
        share = float(np.clip(spikes, *settings.enough_spikes)) / max(recording.num_spikes, 1)
        segments = list(seen.segments)
        if share < 0.9:  # to save under a tenth is no use
            segments = evenly(segments, round(share * len(segments)))
        self.observations = replace(seen, segments=tuple(segments))
        count = int(np.clip(round(len(segments) / len(self.sample())), 1, settings.most_batches))
        #: The segments, dealt out like cards. An iteration of Fisher scoring reads one batch.
        self.batches = [segments[first::count] for first in range(count)]

    def sample(self, batches: int = 1) -> list[Segment]:
        """Return segments from all over the recording, enough for so many batches."""
        seen, settings = self.observations, self.settings
        each = np.clip(settings.batch_spikes / seen.rates.sum(), *settings.batch_seconds)
        return evenly(seen.segments, round(batches * each * len(seen.segments) / seen.seconds()))

    def particle_filter(
        self, estimate: Estimate, particles: int, random: np.random.Generator
    ) -> ParticleFilter:
        """Return a filter for the circuit and the units of the `estimate`."""
        circuit = self.transform.circuit(estimate.point)
        units = self.transform.unit_models(estimate.effects)
        return ParticleFilter(circuit, units, self.observations, particles, random, self.settings)

    def log_likelihoods(
        self,
        estimates: Sequence[Estimate],
        segments: Sequence[Segment],
        particles: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Return the log-likelihood (estimates,) of the segments, from one filter for each."""

        def run(task: tuple[Estimate, np.random.Generator]) -> float:
            return self.particle_filter(task[0], particles, task[1]).log_likelihood(segments)

        return np.array(in_threads(run, zip(estimates, random.spawn(len(estimates)), strict=True)))

    def terms(
        self,
        estimates: Sequence[Estimate],
        batches: Sequence[Sequence[Segment]],
        particles: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Return the log-likelihood (estimates, terms) in the terms of `scores`, batch by batch."""

        def run(task: tuple[Estimate, np.random.Generator]) -> np.ndarray:
            each = self.particle_filter(task[0], particles, task[1])
            return np.concatenate([each.terms(segments) for segments in batches])

        return np.array(in_threads(run, zip(estimates, random.spawn(len(estimates)), strict=True)))

    def scores(
        self,
        estimate: Estimate,
        segments: Sequence[Segment],
        particles: int,
        generators: Sequence[np.random.Generator],
    ) -> list[Scores]:
        """Return the terms of the log-likelihood and its score, from a filter per generator."""
        jacobian = jacobian_of(self.transform, estimate, self.observations)

        def run(random: np.random.Generator) -> Scores:
            each = self.particle_filter(estimate, particles, random)
            return score_segments(each, segments, jacobian)

        return in_threads(run, generators)


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    """Return about `count` of the items, evenly spaced: at least one, and at most all."""
    count = min(max(count, 1), len(items))
    return [items[(2 * place + 1) * len(items) // (2 * count)] for place in range(count)]


def choose_step(problem: Problem, recording: Recording) -> float:
    """Halve the problem's step (s), twice at most, until it suits the circuit and the spikes.

    In the middle of the ranges and at the recorded rates, a step should move the log hazard by
    1.2 at most, and span at most a quarter of a membrane time constant. A spike within a step of
    the one before is left out. A few may be, since a shorter step would double the cost for them.
    """
    circuit, step = problem.transform.circuit(problem.transform.middle()), problem.observations.step
    rates = problem.observations.population_rates(circuit.size.shape[1])
    softness = circuit.softness[0].numpy()
    ramp = abs(circuit.threshold[0].numpy() + 3 * softness - circuit.reset[0].numpy()) * rates
    synaptic = (abs(circuit.coupling[0].numpy()) * rates).max(1)
    speed = max(((ramp + synaptic) / softness).max() / 1.2, 4 / float(circuit.tau_mem.min()))
    shortest = step / 4
    step = max(step / 2 ** math.ceil(math.log2(max(speed * step, 1))), shortest)

    # The first spikes are plenty, and sorting all of a long recording would double its memory.
    intervals = intervals_of(recording, problem.settings.enough_spikes[1])
    # No step is short enough to part two spikes at one time.
    intervals = intervals[intervals > max(float(circuit.refractory.min()), 1e-9)]
    allowed = 3 + 0.03 * len(intervals)
    while step > shortest and np.count_nonzero(intervals < step - 1e-9) > allowed:
        step /= 2
    return step
