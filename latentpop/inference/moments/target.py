"""The recording's statistics, and the design that simulations copy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.bursts import BIN, bin_of_spikes, bins_of
from latentpop.inference.moments import statistics
from latentpop.inference.moments.statistics import Counts, Statistic, window_sums
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording

#: The number of bins in each of some trials, by the trial's id.
TrialBins = Mapping[int | str, int]


class Sampling(NamedTuple):
    """This says how one population was recorded."""

    population: int  # its place in the network
    half: np.ndarray  # (units,) 0 or 1
    means: np.ndarray  # (2,) each half's spikes per bin
    cluster: float  # the spikes that a unit fires at a time, by its own bursts
    seconds: float  # of the whole recording
    min_rate: float  # Hz, below which a neuron would not have been kept


def split_units(spikes: np.ndarray) -> np.ndarray:
    """Give each unit a half, 0 or 1, so that both fire about equally in quiet and active times.

    `spikes` (2, units) are those of both kinds of time. From the fastest unit down, each joins the
    half in which it leaves the smaller imbalance.
    """
    shares = spikes / (spikes.sum(1, keepdims=True) + 1e-9)
    half, excess = np.zeros(spikes.shape[1], np.int64), np.zeros(2)
    for unit in np.argsort(-shares.sum(0), kind="stable"):
        half[unit] = excess @ shares[:, unit] > 0
        excess += shares[:, unit] * (1 - 2 * half[unit])
    return half


def cluster_size(halves: np.ndarray, width: int = 3) -> float:
    """Estimate the spikes in a unit's own bursts of up to `width` bins, from `halves` (2, bins).

    Spikes that come one by one fall into the halves binomially, however the activity varies.
    Clusters of k spikes have k times that variance.
    """
    sums = window_sums(halves, width)
    total, share = sums.sum(0), sums[0].sum() / max(sums.sum(), 1)
    if not 0 < share < 1:
        return 1.0
    excess = (sums[0] - share * total)[total > 0] ** 2 / total[total > 0]
    return max(float(excess.mean() / (share * (1 - share))), 1.0)


class Target:
    """A target holds the statistics of a recording, whose units are in `population` (units,).

    Attributes:
        samplings: one for each population of the network that has units.
        counts: what each of those populations fired.
        trials: the whole bins in each trial that has any.
        observed: (statistics,) the recorded values.
        labels: what each statistic describes.
        tolerances: (statistics,) as in `Statistic`, and so are `tails` and `of_units`.
    """

    def __init__(
        self,
        recording: Recording,
        population: np.ndarray,
        network: Network,
        stimulus_times: StimulusTimes,
        min_rate: float | None,
    ) -> None:
        self.signals, self.stimulus_times = signals_of(network), stimulus_times
        lengths, place = bins_of(recording), bin_of_spikes(recording)
        pairs = zip(recording.trial_ids, lengths.tolist(), strict=True)
        self.trials, self.bins = {trial: bins for trial, bins in pairs if bins}, int(lengths.sum())
        self.samplings, self.counts, self._names = [], [], []
        for k in np.unique(population).tolist():
            members = np.flatnonzero(population == k)
            is_counted = (population[recording.unit_index] == k) & (place >= 0)
            unit = np.searchsorted(members, recording.unit_index[is_counted])
            counts, half = _count(place[is_counted], unit, self.bins, len(members))
            means, cluster = counts.halves[0].mean(1), cluster_size(counts.halves[0])
            self.samplings.append(Sampling(k, half, means, cluster, counts.seconds, min_rate or 0))
            self.counts.append(counts)
            self._names.append(network.populations[k])
        # A window must fit into a trial twice, and into the recording often enough to be measured.
        self._longest = min(np.average(lengths, weights=lengths) / 2, lengths.sum() / 16)
        found = self.measure(self.counts, self.triggers(self.trials))
        self.labels = [each.label for each in found]
        self.tolerances = np.array([each.tolerance for each in found])
        self.tails = np.array([each.tail for each in found])
        self.of_units = np.array([each.of_units for each in found])
        self.observed = np.array([each.values[0] for each in found], float)
        is_count = [label.startswith(statistics.BURST_COUNT) for label in self.labels]
        #: Bursts per second, in the population that has the most.
        self.burst_rate = float(np.exp(self.observed[is_count].max()))

    def triggers(self, trials: TrialBins) -> np.ndarray:
        """Return weights (rows, bins) that say how far each signal is up, or down, at each lag."""
        rows = self.stimulus_times.lagged(self.signals, trials, BIN)
        rows = np.vstack([rows, -rows]).clip(0)
        return rows[rows.max(1, initial=0) > 1e-6 * rows.max(initial=0)].astype(np.float32)

    def measure(self, counts: Sequence[Counts], triggers: np.ndarray) -> list[Statistic]:
        """Compute all statistics of the recording, or of simulations of it."""
        found, pooled = [], [each.halves.sum(1) for each in counts]
        for name, fired, total in zip(self._names, counts, pooled, strict=True):
            spontaneous = statistics.of_population(fired, self._longest)
            suffix = f" of {name}" * (len(counts) > 1)
            for each in (*spontaneous, *statistics.responses(total, triggers)):
                found.append(each._replace(label=each.label + suffix))
        return [*found, *statistics.between_populations(pooled, self._names)]


def _count(place: np.ndarray, unit: np.ndarray, bins: int, units: int) -> tuple[Counts, np.ndarray]:
    """Count the spikes that have these bins and units. Also return each unit's half."""

    def count(half: np.ndarray) -> Counts:
        halves = np.bincount(half[unit] * bins + place, minlength=2 * bins)
        halves = halves.reshape(1, 2, bins).astype(np.float32)
        is_active = statistics.active_bins(halves)[0, place]
        by_unit = np.bincount(is_active * units + unit, minlength=2 * units)
        return Counts(halves, by_unit.reshape(1, 2, units), bins * BIN)

    # The active times need halves, so those are first split by the units' rates alone.
    first = split_units(np.tile(np.bincount(unit, minlength=units), (2, 1)))
    half = split_units(count(first).units[0])
    return count(half), half
