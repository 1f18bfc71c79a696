"""The hidden activity in a recording, averaged over draws of the circuit from its posterior.

Each draw runs a filter of its own through every segment. Their means are averaged, and their draws
of each bin's count are pooled for the band.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.particles.filter import ParticleFilter, observed_units
from latentpop.inference.particles.segments import Segment, observe
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.tables import count_band
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.timing import count_steps
from latentpop.simulation.tables import activity_table
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads

#: The most circuits that are run through a recording. Each costs a filter, and the band owes more
#: to counting noise than to their differences.
RUNS = 24


@dataclass(frozen=True, eq=False)
class Ensemble:
    """An ensemble holds draws of a model's unknowns, and of the units in the first few of them."""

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

    def filters(
        self,
        recording: Recording,
        random: np.random.Generator,
        effort: tuple[int, int] | None = None,
        grain: int = 1,
    ) -> list[ParticleFilter]:
        """Start a filter for each of the first draws, with segments cut at multiples of `grain`.

        `effort` gives their number and the particles of each. By default the budget decides.
        """
        runs, particles = effort or self._affordable(recording.durations.sum())
        draws = np.arange(runs) % len(self.offsets)
        circuits = build_circuit(self.model, self.values[draws])
        shortest = circuits.refractory.numpy().min(0)
        timing, settings = self.stimulus_times, self.settings
        seen = observe(recording, self.population, shortest, self.step, grain, timing, settings)

        def start(task: tuple[int, np.random.Generator]) -> ParticleFilter:
            circuit, offsets = circuits.select(task[0]), self.offsets[draws[task[0]]]
            units = observed_units(self.population, offsets)
            return ParticleFilter(circuit, units, seen, particles, task[1], settings)

        return in_threads(start, enumerate(random.spawn(runs)))

    def _affordable(self, seconds: float) -> tuple[int, int]:
        settings, usual = self.settings, self.settings.run_particles
        # Short steps count as long ones, since the fast circuits that need them are hard to filter.
        total = settings.filter_budget * max(self.step, settings.longest_step) / seconds
        fewest = settings.fewest_runs // (2 if seconds > settings.long_seconds else 1)
        runs = int(np.clip(2 * round(total / usual / 2), fewest, RUNS))
        return runs, int(np.clip(total / runs, settings.fewest_run_particles, 2 * usual))


def infer_activity(
    ensemble: Ensemble,
    recording: Recording,
    bin: float,
    random: np.random.Generator,
    progress: Progress = unreported,
    checkpoint: Checkpoint | None = None,
    effort: tuple[int, int] | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the activity's posterior mean and 90% band, and each unit's spikes left out."""
    # A bin longer than every trial need not be a whole number of steps.
    width = min(bin, recording.durations.max() + ensemble.step)
    bin_steps = count_steps(width, ensemble.step)
    ensemble = replace(ensemble, step=width / bin_steps)
    filters = ensemble.filters(recording, random, effort, bin_steps)
    segments, checkpoint = filters[0].observations.segments, checkpoint or Checkpoint()
    trials: dict[int, list[np.ndarray]] = {}
    for done, generator in enumerate(random.spawn(len(segments))):
        progress("Inferring the activity", done / len(segments))
        compute = partial(_mean_and_band, filters, segments[done], bin_steps, generator)
        found = checkpoint.recall((ensemble.values, bin, done, generator), compute)
        trials.setdefault(segments[done].trial, []).extend(found)
    whole = [np.concatenate(parts, axis=1) for parts in trials.values()]
    if not all(np.isfinite(trial).all() for trial in whole):
        raise InputError(
            "The circuit overflowed on these spikes. Check that its values and ranges are in s and "
            "mV, and narrow any range that reaches extreme values."
        )
    columns = dict(zip(("rate", "lower", "upper"), zip(*whole, strict=True), strict=True))
    table = activity_table(recording.trial_ids, ensemble.model.populations, bin, columns)
    return table, filters[0].observations.too_close


def _mean_and_band(
    filters: list[ParticleFilter], segment: Segment, bin_steps: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Return a checkpoint's entry: the mean and the band's ends, (3, bins, populations) in Hz."""
    first, tasks = filters[0], zip(filters, random.spawn(len(filters)), strict=True)
    draws = math.ceil(first.settings.band_draws / len(filters))
    runs = in_threads(lambda task: task[0].smooth(segment, bin_steps, draws, task[1]), tasks)
    log_likelihoods, means, drawn = (np.array(part) for part in zip(*runs, strict=True))
    # A filter this many nats behind has lost the activity, and is left out. Over many spikes even
    # sound filters differ, by the root of their number.
    lost = 28.0 * max(1, segment.count_spikes() / 3000) ** 0.5
    # Inputs soon bring a filter back, and draws differ in their mean rate, so that leaving some out
    # of one segment would put a jump into the activity. Then only one that has run away must go.
    run_away = 10 * lost if first.circuit.input_tau.numel() else lost
    kept = log_likelihoods >= log_likelihoods.max() - run_away
    sizes = np.vstack([each.circuit.size.numpy() for each in filters])
    edges = np.append(np.arange(0, len(segment.core), bin_steps), len(segment.core))
    scale = 1 / (first.observations.step * np.diff(edges)[:, None] * sizes[kept, None])
    rates = np.concatenate(drawn[kept] * scale[..., None], axis=-1)
    mean, ends = (means[kept] * scale).mean(0), np.quantile(rates, [0.05, 0.95], -1)
    return [np.array([mean, *count_band(mean, ends, scale.mean(0))])]
