"""The `Smoother`: the models and levels that a fit keeps, to infer activity from new spikes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from latentpop.inference.markov.correction import Correction
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Batch, Stimulation, Trains, first_ages, mean_rates
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording
from latentpop.recording.presence import usual_rates

#: Steps on either side of a segment of a long trial, in which the filter forgets its start.
MARGIN = 400


def activity_moments(
    models: Sequence[Passes], kinds: np.ndarray, batch: Batch
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior means and the variance of the activity (Hz), without counting noise.

    The means (steps, populations, kinds) average the models of each of the `kinds` (models,). The
    variance (steps, populations) is over the states and all models.
    """
    sizes = np.bincount(kinds)
    first = np.zeros((len(sizes), batch.rows[-1], len(models[0].hmm.steady)), np.float32)
    second = np.zeros(first.shape[1:])
    for passes, kind in zip(models, kinds, strict=True):
        chances, factors = passes.smooth(batch)
        rates = factors * passes.reported.astype(np.float32)
        first[kind] += np.einsum("ts,tks->tk", chances, rates) / sizes[kind]
        second += np.einsum("ts,tks,tks->tk", chances, rates, rates) / sizes[kind] / len(sizes)
    return np.moveaxis(first, 0, -1), (second - first.mean(0) ** 2).clip(0)


@dataclass(frozen=True, eq=False)
class Smoother:
    """A smoother has hidden Markov models of the units, and mixes them into one activity."""

    model: Network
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

    def given(self, units: Sequence[int], stimulus_times: StimulusTimes) -> Self:
        """Return the smoother for the units at these places, under stimuli at these times."""
        kept = np.array(units, dtype=np.int64)
        hmms = [h._replace(log_rate=h.log_rate[kept], recovery=h.recovery[kept]) for h in self.hmms]
        return replace(
            self,
            stimulus_times=stimulus_times,
            hmms=tuple(hmms),
            clock=Clock(self.clock.step, self.clock.population[kept]),
            first_age=self.first_age[kept],
            share=self.share[kept],
        )

    def mean_rates(self) -> np.ndarray:
        """Return the level (Hz) and its 90% bounds (3, populations), by Student's t on its log.

        One unit gives no bounds. A population without any has its error from the circuit's draws.
        """
        units = np.bincount(self.clock.population, minlength=len(self.level))
        margin = stdtrit(np.where(units, units - 1, np.inf), 0.95) * self.level_error
        return self.level * np.exp([np.zeros_like(margin), -margin, margin])

    def trains(self, recording: Recording) -> Trains:
        """Return a recording's spikes with the model's stimuli, ready to be cut into batches."""
        stimulation = Stimulation(signals_of(self.model), self.stimulus_times)
        return Trains(recording, self.clock.step, self.first_age, stimulation)


def unit_levels(recording: Recording, population: np.ndarray, count: int) -> dict[str, Any]:
    """Return the fields of a `Smoother` that follow from the units' rates, for `count` populations.

    A population's level is the mean rate of its units, which is unbiased however they differ.
    """
    members, rates = np.eye(count)[population], mean_rates(recording)
    units, pooled = members.sum(0).clip(1), np.where(members.any(0), rates @ members, 1)
    share = rates / pooled[population]
    squares = (share * units[population] - 1) ** 2 @ members
    summed = np.maximum(usual_rates(recording) @ members, 0.5 / recording.durations.sum())
    return {
        "first_age": first_ages(recording),
        "share": share,
        "pooled_rate": pooled,
        "level": summed / units,
        "level_error": np.sqrt(squares / np.maximum(units - 1, 1) / units),
    }
