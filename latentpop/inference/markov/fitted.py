"""A fitted default model, and its likelihood of any spikes of its units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from latentpop.inference.blocks import Blocks
from latentpop.inference.markov.correction import Correction
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.pieces import (
    Span,
    Stimulation,
    Trains,
    cut_trials,
    first_ages,
    group_spans,
    mean_rates,
)
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording
from latentpop.recording.presence import usual_rates
from latentpop.support.threads import in_threads, on_all_cores

#: Steps on either side of a piece of a long trial, in which the filter forgets its start.
MARGIN = 400


@dataclass(frozen=True, eq=False)
class Smoother:
    """Hidden Markov models of a recording's units, and how they make the reported activity."""

    values: np.ndarray  # (draws, unknowns) of the network
    hmms: tuple[HMM[np.ndarray], ...]  # the final fit first, and then the alternatives
    kinds: np.ndarray  # (models,) which of the correction's signals each belongs to
    clock: Clock
    first_age: np.ndarray  # (units,) s
    share: np.ndarray  # (units,) of the spikes of its population's fitted units
    pooled_rate: np.ndarray  # (populations,) Hz, of those units together
    level: np.ndarray  # (populations,) Hz, the mean rate of a neuron
    level_error: np.ndarray  # (populations,) its relative sd
    correction: Correction
    stimulus_times: StimulusTimes

    def _replace(self, **changes: Any) -> Self:
        """As that of an `Ensemble`, which is its counterpart in a fit by particles."""
        return replace(self, **changes)

    def of_units(self, units: Sequence[int]) -> Self:
        kept, clock = np.array(units, dtype=np.int64), self.clock
        return self._replace(
            hmms=tuple(
                hmm._replace(log_rate=hmm.log_rate[kept], recovery=hmm.recovery[kept])
                for hmm in self.hmms
            ),
            clock=Clock(clock.step, clock.population[kept]),
            first_age=self.first_age[kept],
            share=self.share[kept],
        )

    def trains(self, model: Network, recording: Recording) -> Trains:
        stimulation = Stimulation(signals_of(model), self.stimulus_times)
        return Trains(recording, self.clock.step, self.first_age, stimulation)


def unit_levels(recording: Recording, population: np.ndarray, count: int) -> dict[str, Any]:
    """The fields of a `Smoother` that follow from the units' rates, for `count` populations.

    A population's level is the mean rate of its units, which is unbiased however they differ.
    """
    members, rates = np.eye(count)[population], mean_rates(recording)
    units, pooled = members.sum(0).clip(1), np.where(members.any(0), rates @ members, 1)
    share = rates / pooled[population]
    squares = (share * units[population] - 1) ** 2 @ members
    return {
        "first_age": first_ages(recording),
        "share": share,
        "pooled_rate": pooled,
        "level": np.maximum(usual_rates(recording) @ members, 0.5 / recording.durations.sum())
        / units,
        "level_error": np.sqrt(squares / np.maximum(units - 1, 1) / units),
    }


def score_spikes(model: Network, fitted: Smoother, recording: Recording) -> float:
    """The log density (nats) of the spike times in seconds, at the estimate."""
    trains, clock = fitted.trains(model, recording), fitted.clock

    def run(spans: list[Span]) -> float:
        batch = trains.batch(spans, MARGIN)
        return float(Likelihood([batch], clock).by_step(fitted.hmms[0])[batch.owned].sum())

    with on_all_cores():
        return sum(in_threads(run, group_spans(cut_trials(recording, clock.step))))


def exact_terms(hmm: HMM[np.ndarray], clock: Clock, trains: Trains, blocks: Blocks) -> np.ndarray:
    """(blocks,) nats under a model of the default form."""

    def run(spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
        batch = trains.batch(spans, MARGIN)
        homes = [blocks.containing(trial, np.arange(*ends), clock.step) for trial, *ends in spans]
        covered, places = np.unique(np.concatenate(homes), return_inverse=True)
        return covered, np.bincount(places, Likelihood([batch], clock).by_step(hmm)[batch.owned])

    terms = np.zeros(len(blocks))
    for covered, sums in in_threads(run, group_spans(cut_trials(trains.recording, clock.step))):
        terms[covered] += sums
    return terms
