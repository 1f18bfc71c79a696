"""What a default fit settles before it starts: the step, the number of states, and the segments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from latentpop.inference.markov import segments
from latentpop.inference.markov.likelihood import Clock, Likelihood
from latentpop.inference.markov.segments import Batch, cut_trials, sample_segments
from latentpop.inference.stimuli.basis import centred_table
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.density import Density, Estimate, Selection
from latentpop.inference.switching.model import Design
from latentpop.inference.switching.settings import Settings
from latentpop.inference.switching.smoothness import roughness_of
from latentpop.model.stimuli import parse_stimulus
from latentpop.recording import Recording


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem is a recording in batches, with the design of the model that is fitted to it."""

    design: Design
    trains: segments.Trains
    stimuli: dict[str, dict[str, Any]]  # their tables in the fitted model, without the gains
    everything: list[Batch]  # all of the recording, or an even sample of a very long one
    training: list[Batch]  # two thirds of the same, or of a smaller sample
    held_out_segments: list[segments.Segment]  # the other third
    spans: list[np.ndarray]  # of those two parts, as in a `Rehearsal`
    selection: Selection | None

    @property
    def clock(self) -> Clock:
        """This ties the units to the chain."""
        return Clock(self.design.step, self.design.population)

    @cached_property
    def held_out(self) -> Likelihood:
        """This is the likelihood of the held-out segments."""
        return Likelihood(self.trains.batches(self.held_out_segments), self.clock)

    def density(self, batches: Sequence[Batch]) -> Density:
        """Return the posterior given these `batches`. With one state, it holds all of the input."""
        design, p, s = self.design, self.design.places, self.design.spread_places
        held = np.zeros(design.dimension, bool), np.zeros(len(design.spread_scale), bool)
        density = Density(design, Likelihood(batches, self.clock), *held, selection=self.selection)
        density = density.holding(p.switch.diagonal())  # the other switches set each dwell time
        if design.states > 1:
            return density
        places = p.level, p.gain, p.preference, p.mobility, p.opening, p.loop, p.synapse, p.weight
        return density.holding(*places, spreads=[s.gain, s.preference, s.level, s.switch])

    def hidden_share(self, estimate: Estimate) -> np.ndarray:
        """Return the hidden neurons' mean rate (populations,) over that of the recorded units."""
        if self.selection is None:
            return np.ones(len(self.design.typical))
        return self.selection.share(self.design, estimate)


def _choose_states(recording: Recording, populations: int, spikes_each: int = 40) -> int:
    """Choose more states for more units and populations. The kernels take 16 at a time."""
    wanted = 32 if populations > 7 else 16 if populations > 1 or recording.num_units > 30 else 12
    return int(np.clip(recording.num_spikes // spikes_each, 2, wanted))


def build_problem(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    stimuli: dict[str, dict[str, Any]] | None = None,
    *,
    states: int | None = None,
    step: float | None = None,
    min_rate: float | None = None,
    settings: Settings = Settings(),
) -> Problem:
    """Choose what is not given. Each population needs a unit, and one state means no input."""
    step, count = step or segments.choose_step(recording), int(population.max()) + 1
    if stimuli is None:
        names = stimulus_times.timings
        stimuli = {name: centred_table(name, stimulus_times, recording) for name in names}
    signals = tuple(s for name, table in stimuli.items() for s in parse_stimulus(name, table)[1])
    stimulation = segments.Stimulation(signals, stimulus_times)
    trains = segments.Trains(recording, step, segments.first_ages(recording), stimulation)

    fewest = 12  # segments, of which every third is held out
    most = min(settings.most_steps, settings.most_unit_steps / recording.num_units)
    steps, searched = int(segments.steps_of(recording, step).sum()), settings.search_share * most
    longest = min(segments.LONGEST, int(most / fewest))
    everything = trains.batches(sample_segments(cut_trials(recording, step, longest), most))
    shorter = max(int(min(longest, min(steps, searched) / fewest)), 1)
    short = sample_segments(cut_trials(recording, step, shorter), searched)
    seen, held_out = (
        [one for place, one in enumerate(short) if place % 3 != 1],
        short[1::3] or short,
    )
    training, spans = trains.batches(seen), [trains.spans(seen), trains.spans(held_out)]

    members, rates = np.eye(count)[population], segments.mean_rates(recording)
    typical = np.log(rates) @ members / members.sum(0)
    # One event, or the peak of a signal, counts as a unit of it.
    peaks = np.max([abs(batch.signals).max(0) for batch in everything], 0).astype(float)
    peaks = np.where(peaks > 0, peaks, 1)
    states = states or _choose_states(recording, count)
    design = Design(population, states, step, typical, rates, peaks, roughness_of(signals, peaks))
    selection = None if min_rate is None else Selection(typical - np.log(min_rate))
    return Problem(design, trains, stimuli, everything, training, held_out, spans, selection)
