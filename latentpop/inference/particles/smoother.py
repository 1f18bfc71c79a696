"""The hidden activity and the likelihood of a recording, averaged over the circuit's posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.particles.filter import (
    ParticleFilter,
    lost_margin,
    observed_units,
)
from latentpop.inference.particles.problem import age_bins_for
from latentpop.inference.particles.segments import Observations, Segment, observe
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

#: The most circuits that are run through a recording. Each costs a filter, and the band owes more
#: to counting noise than to their differences.
RUNS = 24
#: Particles times steps that a recording may take, within the bounds below. Steps shorter than
#: the usual one (s) count as that, since the fast circuits that need them are hard to filter.
_USUAL_STEP = 0.001
#: For each run. With fewer, the ancestors at the smoother's lag are too few for a band.
_PARTICLES, _FEWEST_PARTICLES = 192, 128
#: The fewest runs, and the seconds beyond which half as many do: the draws then hardly differ.
_FEWEST_RUNS, _LONG = 8, 300.0
#: Draws of each bin's count, over all runs, from which the band is read. Twenty then lie beyond
#: each end.
_BAND_DRAWS = 400
#: With shared inputs, a filter is left out only this many times further behind than otherwise.
_RUN_AWAY = 10


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of a model's unknowns, and of the recorded units in the first few of them."""

    model: Network
    values: np.ndarray  # (draws, unknowns)
    offsets: np.ndarray  # (up to RUNS, units, VARYING)
    population: np.ndarray  # (units,)
    step: float  # s, with which they were fitted
    stimulus_times: StimulusTimes
    settings: Settings = field(default=Settings(), kw_only=True)

    def given(self, units: Sequence[int], stimulus_times: StimulusTimes) -> Self:
        offsets, population = self.offsets[:, units], self.population[units]
        return replace(self, offsets=offsets, population=population, stimulus_times=stimulus_times)


class Effort(NamedTuple):
    """How many draws of the circuit are run through a recording, and with how many particles."""

    runs: int
    particles: int


def start_filters(
    ensemble: Ensemble,
    recording: Recording,
    step: float,
    grain: int,
    random: np.random.Generator,
    effort: Effort | None = None,
) -> tuple[list[ParticleFilter], Circuit, Observations]:
    """One filter for each of the first draws; a short recording can afford more."""
    affordable = (
        ensemble.settings.filter_budget * max(step, _USUAL_STEP) / recording.durations.sum()
    )
    fewest = _FEWEST_RUNS // (2 if recording.durations.sum() > _LONG else 1)
    runs = int(np.clip(2 * round(affordable / _PARTICLES / 2), fewest, RUNS))
    particles = int(np.clip(affordable / runs, _FEWEST_PARTICLES, 2 * _PARTICLES))
    runs, particles = effort or (runs, particles)
    draws = np.arange(runs) % len(ensemble.offsets)
    circuits = build_circuit(ensemble.model, ensemble.values[draws])
    refractory = circuits.refractory.numpy().min(0)
    observations = observe(
        recording, ensemble.population, refractory, step, grain, ensemble.stimulus_times
    )

    def start(task: tuple[int, np.random.Generator]) -> ParticleFilter:
        circuit = circuits.select(task[0])
        unit_models = observed_units(ensemble.population, ensemble.offsets[draws[task[0]]])
        age_bins = age_bins_for(circuit, observations)
        return ParticleFilter(circuit, unit_models, observations, age_bins, particles, task[1])

    return in_threads(start, enumerate(random.spawn(runs))), circuits, observations


def infer_activity(
    ensemble: Ensemble,
    recording: Recording,
    bin: float,
    random: np.random.Generator,
    progress: Progress | None = None,
    effort: Effort | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The realised activity's posterior mean and 90% interval, and the spikes left out per unit."""
    # A bin longer than every trial need not be a whole number of steps.
    width = min(bin, recording.durations.max() + ensemble.step)
    bin_steps = math.ceil(width / ensemble.step - 1e-6)
    step = width / bin_steps
    filters, circuits, observations = start_filters(
        ensemble, recording, step, bin_steps, random, effort
    )
    sizes, draws = circuits.size.numpy(), -(-_BAND_DRAWS // len(filters))

    def describe(segment: Segment, generator: np.random.Generator) -> list[np.ndarray]:
        """The mean and the band, (3, bins, populations)."""
        tasks = zip(filters, generator.spawn(len(filters)), strict=True)
        runs = in_threads(lambda task: task[0].smooth(segment, bin_steps, draws, task[1]), tasks)
        likelihoods, means, drawn = (np.array(part) for part in zip(*runs, strict=True))
        # Inputs soon bring a filter back, and draws differ in their mean rate, so that leaving
        # some out of one segment would put a step into the activity. One that has run away must go.
        margin = lost_margin(segment.count_spikes()) * (
            _RUN_AWAY if circuits.input_tau.numel() else 1
        )
        kept = likelihoods >= likelihoods.max() - margin
        edges = np.append(np.arange(0, len(segment.own), bin_steps), len(segment.own))
        scale = 1 / (step * np.diff(edges)[:, None] * sizes[kept, None])
        rates = np.concatenate(drawn[kept] * scale[..., None], axis=-1)
        mean, (lower, upper) = (means[kept] * scale).mean(0), np.quantile(rates, [0.05, 0.95], -1)
        # Where spikes are rarer than one bin in twenty, both quantiles are zero.
        return [np.array([mean, np.minimum(lower, mean), np.maximum(upper, mean)])]

    trials: dict[int, list[np.ndarray]] = {}
    segments, checkpoint = observations.segments, checkpoint or Checkpoint()
    for done, (segment, own) in enumerate(zip(segments, random.spawn(len(segments)), strict=True)):
        if progress:
            progress("Inferring the activity", done / len(segments))
        arguments = (ensemble.values, bin, done, own)
        trials.setdefault(segment.trial, []).extend(
            checkpoint.recall(arguments, partial(describe, segment, own))
        )
    whole = [np.concatenate(pieces, axis=1) for pieces in trials.values()]
    columns = dict(zip(("rate", "lower", "upper"), zip(*whole, strict=True), strict=True))
    if not all(np.isfinite(trial).all() for trial in whole):
        raise InputError(
            "The circuit overflowed on these spikes. Check that its values and ranges are in s and "
            "mV, and narrow any range that reaches extreme values."
        )
    table = activity_table(recording.trial_ids, ensemble.model.populations, bin, columns)
    return table, observations.too_close
