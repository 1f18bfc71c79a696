"""A fitted default model, and what it makes of any spikes of its units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from latentpop.inference.exact.correction import Correction, cells_of
from latentpop.inference.exact.density import Estimate
from latentpop.inference.exact.likelihood import HMM, Clock, Likelihood, Passes
from latentpop.inference.exact.parameters import Design
from latentpop.inference.exact.pieces import (
    Batch,
    Span,
    Stimulation,
    Trains,
    count_spikes,
    cut_trials,
    group_spans,
    steps_of,
)
from latentpop.inference.exact.problem import Problem, first_ages, mean_rates
from latentpop.inference.exact.smoother import activity_moments
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table, clean_times
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads, on_all_cores

#: Steps on either side of a piece of a long trial, in which the filter forgets its start.
MARGIN = 400
#: Enough to occupy the cores, and few enough to bound the memory of a long recording.
_BATCHES_AT_ONCE = 32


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


@dataclass(frozen=True, eq=False)
class Fitted(Smoother):
    """A fitted default model. Its design and its estimate serve a later fit as the start."""

    design: Design
    estimate: Estimate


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
        "level": np.maximum(recording.rates @ members, 0.5 / recording.durations.sum()) / units,
        "level_error": np.sqrt(squares / np.maximum(units - 1, 1) / units),
    }


def assemble_fitted(
    problem: Problem,
    estimate: Estimate,
    values: np.ndarray,
    hmms: tuple[HMM[np.ndarray], ...],
    kinds: np.ndarray,
    correction: Correction,
) -> Fitted:
    design = problem.design
    levels = unit_levels(problem.trains.recording, design.population, len(design.typical))
    levels["level"] *= problem.hidden_share(estimate)
    return Fitted(
        values=values,
        hmms=hmms,
        kinds=kinds,
        clock=problem.clock,
        **levels,
        correction=correction,
        stimulus_times=problem.trains.stimulation.stimulus_times,
        design=design,
        estimate=estimate,
    )


def _by_trial(
    trains: Trains,
    parts: int,
    bin: float,
    describe: Callable[[Batch], np.ndarray],
    progress: Progress = unreported,
) -> list[np.ndarray]:
    """Each trial's means (bins, ...) of what `describe` gives for the cells of a batch."""
    recording, cell = trains.recording, trains.step / parts
    groups, steps = (
        group_spans(cut_trials(recording, trains.step)),
        steps_of(recording, trains.step),
    )

    def run(spans: list[Span]) -> list[np.ndarray]:
        batch = trains.batch(spans, MARGIN)
        values, owned = describe(batch).astype(np.float32), batch.owned.repeat(parts)
        return [values[cells][owned[cells]] for cells in cells_of(batch, parts)]

    trials: list[np.ndarray] = []
    pending: list[np.ndarray] = []
    with on_all_cores():
        for first in range(0, len(groups), _BATCHES_AT_ONCE):
            progress("Inferring the activity", first / len(groups))
            some = groups[first : first + _BATCHES_AT_ONCE]
            for spans, pieces in zip(some, in_threads(run, some), strict=True):
                for span, piece in zip(spans, pieces, strict=True):
                    pending.append(piece)
                    if span.last == steps[span.trial]:
                        duration = recording.durations[span.trial]
                        trials.append(
                            bin_means(np.concatenate(pending), bin_edges(duration, bin) / cell)
                        )
                        pending = []
    return trials


def bin_edges(duration: float, bin: float) -> np.ndarray:
    """Seconds. The last bin ends with the trial."""
    return np.append(bin * np.arange(max(math.ceil(duration / bin - 1e-6), 1)), duration)


def bin_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(bins, ...) from (cells, ...), between `edges` that count cells. The last may stretch."""
    area = np.cumsum(values, 0, dtype=float)
    cell = np.minimum(edges.astype(np.int64), len(values) - 1)
    shape = (-1, *[1] * (values.ndim - 1))
    reached = area[cell] + (edges - cell - 1).reshape(shape) * values[cell]
    return (np.diff(reached, axis=0) / np.diff(edges).reshape(shape)).clip(0)


def _band(mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """The 5% and 95% points of a count, from the gamma distribution with its moments."""
    scale = (variance + 1e-12) / (mean + 1e-12)
    return [np.round(scale * gammaincinv((mean + 1e-12) / scale, share)) for share in (0.05, 0.95)]


def infer_activity(
    model: Network,
    fitted: Smoother,
    recording: Recording,
    bin: float,
    progress: Progress = unreported,
) -> pd.DataFrame:
    """The realised activity's mean and 90% interval, for populations of the model's sizes."""
    clock, correction, count = fitted.clock, fitted.correction, len(fitted.level)
    models, parts = [Passes(hmm, clock) for hmm in fitted.hmms], correction.parts
    absent = 1 - np.bincount(clock.population, fitted.share, count)

    def describe(batch: Batch) -> np.ndarray:
        means, variance = (
            part.repeat(parts, 0) for part in activity_moments(models, fitted.kinds, batch)
        )
        means, variance = means / correction.means, variance / correction.means.mean(1) ** 2
        counts, mean = count_spikes(batch, clock.population, count, parts), means.mean(2)
        # Units that are not given count with what the models expect of them.
        spikes = counts * parts / (clock.step * fitted.pooled_rate) + absent * mean
        signals = np.dstack([means, spikes])
        for cells in cells_of(batch, parts):
            mean[cells] = correction.apply(signals[cells])
        return np.stack([mean, variance], 1)

    trials = _by_trial(fitted.trains(model, recording), parts, bin, describe, progress)
    relative, variance = np.concatenate(trials).swapaxes(0, 1)
    seconds = np.concatenate([np.diff(bin_edges(length, bin)) for length in recording.durations])
    averaging, missed = correction.at_bin(min(bin, seconds.max()) * parts / clock.step)
    variance = averaging * variance + missed * relative + (fitted.level_error * relative) ** 2
    sizes = build_circuit(model, np.median(fitted.values, 0)).size[0].numpy()
    neuron_seconds = seconds[:, None] * sizes
    usual, rate = fitted.level * neuron_seconds, fitted.level * relative
    lower, upper = _band(usual * relative, usual**2 * variance + usual * relative)
    # Where spikes are rarer than one bin in twenty, both quantiles are zero.
    band = {
        "rate": rate,
        "lower": np.minimum(lower / neuron_seconds, rate),
        "upper": np.maximum(upper / neuron_seconds, rate),
    }
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    columns = {name: np.split(values, cuts) for name, values in band.items()}
    return activity_table(recording.trial_ids, model.populations, bin, columns)


def infer_states(model: Network, fitted: Fitted, recording: Recording, bin: float) -> pd.DataFrame:
    """`trial,time,state_1,...`: the share of each bin that the input spent in each state."""
    passes = Passes(fitted.hmms[0], fitted.clock)
    trials = _by_trial(fitted.trains(model, recording), 1, bin, lambda b: passes.smooth(b)[0])
    bins = [len(trial) for trial in trials]
    times = clean_times(np.concatenate([np.arange(count) for count in bins]) * bin, bin)
    states = {f"state_{s}": column for s, column in enumerate(np.concatenate(trials).T, 1)}
    return pd.DataFrame(
        {"trial": pd.Index(recording.trial_ids).repeat(bins), "time": times, **states}
    )


def score_spikes(model: Network, fitted: Smoother, recording: Recording) -> float:
    """The log density (nats) of the spike times in seconds, at the estimate."""
    trains, clock = fitted.trains(model, recording), fitted.clock

    def run(spans: list[Span]) -> float:
        batch = trains.batch(spans, MARGIN)
        return float(Likelihood([batch], clock).by_step(fitted.hmms[0])[batch.owned].sum())

    with on_all_cores():
        return sum(in_threads(run, group_spans(cut_trials(recording, clock.step))))
