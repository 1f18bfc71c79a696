"""What a default fit settles before it starts: the step, the number of states, and the pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentpop.inference.markov.likelihood import Clock, Likelihood
from latentpop.inference.markov.segments import (
    LONGEST,
    Batch,
    Stimulation,
    Trains,
    choose_step,
    cut_trials,
    first_ages,
    mean_rates,
    sample_segments,
    steps_of,
)
from latentpop.inference.stimuli.basis import centred_table
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.density import Density, Estimate, Selection
from latentpop.inference.switching.model import Design
from latentpop.inference.switching.smoothness import roughness_of
from latentpop.model.stimuli import parse_stimulus
from latentpop.recording import Recording

#: The parameters are learnt from at most this many steps, and steps times units. By then their
#: error is far below that which the number of units leaves.
_MOST_STEPS, _MOST_UNIT_STEPS = 100_000, 20_000_000
#: Starts and comparisons of models make do with this share of that.
_SEARCH_SHARE = 0.45
#: The fewest pieces of which every third is held out, and the fewest spikes for each state.
_FEWEST_PIECES, _SPIKES_PER_STATE = 12, 40


def choose_states(recording: Recording, populations: int) -> int:
    """More units and populations can tell more states apart. The kernels take 16 at a time."""
    wanted = 32 if populations > 7 else 16 if populations > 1 or recording.num_units > 30 else 12
    return int(np.clip(recording.num_spikes // _SPIKES_PER_STATE, 2, wanted))


@dataclass(frozen=True, eq=False)
class Problem:
    """A recording in batches, and the model that is fitted to it."""

    design: Design
    trains: Trains
    stimuli: dict[str, dict[str, Any]]  # their tables in the fitted model, without the gains
    everything: list[Batch]  # all of the recording, or an even sample of a very long one
    sample: list[Batch]  # the same or a part of it, for the models that only help to infer
    training: list[Batch]
    held_out: list[Batch]
    held: np.ndarray
    held_spreads: np.ndarray
    selection: Selection | None

    @property
    def clock(self) -> Clock:
        return Clock(self.design.step, self.design.population)

    def density(self, batches: Sequence[Batch]) -> Density:
        likelihood = Likelihood(batches, self.clock)
        return Density(self.design, likelihood, self.held, self.held_spreads, True, self.selection)

    def hidden_share(self, estimate: Estimate) -> np.ndarray:
        """(populations,) the hidden neurons' mean rate over that of the recorded units."""
        if self.selection is None:
            return np.ones(len(self.design.typical))
        return self.selection.share(self.design, estimate)

    def with_design(self, design: Design) -> "Problem":
        held, held_spreads = (
            np.zeros(design.dimension, bool),
            np.zeros(len(design.spread_scale), bool),
        )
        places, spreads = design.places, design.spread_places
        held[places.switch.diagonal()] = True  # the other switches already set each dwell time
        if design.states == 1:
            for part in (places.level, places.gain, places.preference, places.mobility):
                held[part] = True
            for part in (places.opening, places.loop, places.synapse, places.weight):
                held[part] = True
            for part in (spreads.gain, spreads.preference, spreads.level, spreads.switch):
                held_spreads[part] = True
        return replace(self, design=design, held=held, held_spreads=held_spreads)


def build_problem(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    *,
    states: int | None = None,
    step: float | None = None,
    min_rate: float | None = None,
    stimuli: dict[str, dict[str, Any]] | None = None,
) -> Problem:
    """Each population of `population` (units,) must have a unit. One state means no input."""
    step, count = step or choose_step(recording), int(population.max()) + 1
    if stimuli is None:
        stimuli = {
            name: centred_table(name, stimulus_times, recording) for name in stimulus_times.timings
        }
    signals = tuple(s for name, table in stimuli.items() for s in parse_stimulus(name, table)[1])
    trains = Trains(recording, step, first_ages(recording), Stimulation(signals, stimulus_times))
    most = min(_MOST_STEPS, _MOST_UNIT_STEPS / recording.num_units)
    steps = int(steps_of(recording, step).sum())
    longest = min(LONGEST, int(most / _FEWEST_PIECES))
    spans, searched = cut_trials(recording, step, longest), _SEARCH_SHARE * most
    everything = trains.batches(sample_segments(spans, most))
    sample = everything if steps <= searched else trains.batches(sample_segments(spans, searched))
    shorter = max(int(min(longest, min(steps, searched) / _FEWEST_PIECES)), 1)
    spans = sample_segments(cut_trials(recording, step, shorter), searched)
    training = trains.batches([span for place, span in enumerate(spans) if place % 3 != 1])
    held_out = trains.batches(spans[1::3] or spans)

    members = np.eye(count)[population]
    typical = np.log(mean_rates(recording)) @ members / members.sum(0)
    # One event, or the strongest stretch of a signal, counts as a unit of it.
    peaks = np.max([abs(batch.signals).max(0) for batch in everything], 0).astype(float)
    peaks = np.where(peaks > 0, peaks, 1)
    design = Design(
        population=population,
        states=states or choose_states(recording, count),
        step=step,
        typical=typical,
        rates=mean_rates(recording),
        signal_scale=peaks,
        roughness=roughness_of(signals, peaks),
    )
    selection = None if min_rate is None else Selection(typical - np.log(min_rate))
    unset = np.zeros(0, bool)
    problem = Problem(
        design, trains, stimuli, everything, sample, training, held_out, unset, unset, selection
    )
    return problem.with_design(design)
