"""Network bursts, by one rule for every recording and simulation.

Spikes are summed over the units in bins of 20 ms, and smoothed by a Gaussian of 30 ms. A burst is a
stretch in which that count is above both its mean and a quarter of its 99.5% quantile.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt

#: Seconds in a bin, and the sd of the Gaussian.
BIN, _SMOOTHING = 0.02, 0.03
#: The quantile that stands for the peak of a burst, and the share of it at which a burst begins.
PEAK_QUANTILE, _ONSET = 0.995, 0.25
#: Seconds: the shortest silence that counts, and the window of the Fano factor.
_SILENCE = _WINDOW = 0.1
#: A recording's intervals come from resampling this many blocks of time, this often.
_BLOCKS, _RESAMPLINGS = 16, 400
#: The rows of a table of bursts.
FIGURES = (
    *("rate", "bursts_per_minute", "burst_length", "burst_interval", "interval_cv"),
    *("silence_share", "fano_factor"),
)
#: A free run is far off if its rate differs from the recorded one by this factor.
RATE_FACTOR = 3.0


def bins_of(recording: Recording) -> np.ndarray:
    """(trials,) the whole bins in each trial."""
    return np.floor(recording.durations / BIN + 1e-6).astype(np.int64)


def bin_of_spikes(recording: Recording) -> np.ndarray:
    """Each spike's bin, with the trials end to end, or -1 in what is left at a trial's end."""
    bins, own = bins_of(recording), (recording.times / BIN + 1e-6).astype(np.int64)
    trial = recording.trial_index
    return np.where(own < bins[trial], own + (np.cumsum(bins) - bins)[trial], -1)


def smooth(counts: np.ndarray) -> np.ndarray:
    """The counts (..., bins) under the Gaussian."""
    return gaussian_filter1d(counts, _SMOOTHING / BIN, truncate=3)


class Bursts(NamedTuple):
    """The bursts of several signals, in order. The methods summarise values by signal.

    They take one value for each burst, and leave out those that are NaN.
    """

    signals: int
    row: np.ndarray  # (bursts,) the signal of each
    start: np.ndarray  # (bursts,) its first bin
    stop: np.ndarray  # (bursts,) the bin after its last

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.row, minlength=self.signals)

    @property
    def lengths(self) -> np.ndarray:
        """(bursts,) seconds."""
        return (self.stop - self.start) * BIN

    @property
    def intervals(self) -> np.ndarray:
        """(bursts,) seconds since the start of the burst before; NaN for a signal's first."""
        is_first = np.diff(self.row, prepend=-1) > 0
        return np.where(is_first, np.nan, np.diff(self.start, prepend=0) * BIN)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, np.nan_to_num(values), self.signals)

    def mean(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """The mean, or `otherwise` for a signal without values."""
        count = self.sum(np.isfinite(values))
        return np.where(count > 0, self.sum(values) / np.maximum(count, 1), otherwise)

    def variation(self, values: np.ndarray) -> np.ndarray:
        """The coefficient of variation, or that of a Poisson process with fewer than two values."""
        count, mean = self.sum(np.isfinite(values)), self.mean(values, 1)
        variance = self.sum((values - mean[self.row]) ** 2) / np.maximum(count - 1, 1)
        return np.where(count > 1, np.sqrt(variance) / (mean + 1e-9), 1)


def find_bursts(signal: np.ndarray, mean: np.ndarray, peak: np.ndarray) -> Bursts:
    """The bursts of smoothed counts (signals, bins), given their `mean` and `peak` (signals,)."""
    is_high = signal > np.maximum(mean, _ONSET * peak)[:, None]
    row, edge = np.nonzero(np.diff(is_high, prepend=False, append=False))
    return Bursts(len(signal), row[::2], edge[::2], edge[1::2])


def _block_sums(recording: Recording) -> np.ndarray:
    """(blocks, 11) the sums from which `_figures` follow, in consecutive blocks of time."""
    lengths, place = bins_of(recording), bin_of_spikes(recording)
    bins, width = max(int(lengths.sum()), 1), round(_WINDOW / BIN)
    counts = np.bincount(place[place >= 0], minlength=bins).astype(float)
    signal = smooth(counts)[None]
    bursts = find_bursts(signal, signal.mean(1), np.quantile(signal, PEAK_QUANTILE, axis=1))
    # Trials need not follow each other, so no interval reaches from one to the next.
    is_later = np.diff(np.searchsorted(np.cumsum(lengths), bursts.start, "right"), prepend=-1) == 0
    intervals = np.where(is_later, bursts.intervals, 0)
    windows = counts[: bins // width * width].reshape(-1, width).sum(1)

    ends = np.cumsum(recording.durations)
    times = recording.times + (ends - recording.durations)[recording.trial_index]
    edges = np.sort(np.concatenate([[0], times, ends]))
    gaps = np.diff(edges)

    def summed(shares: np.ndarray, *columns: np.ndarray | float) -> list[np.ndarray]:
        blocks = np.minimum(shares * _BLOCKS, _BLOCKS - 1).astype(np.int64)
        return [np.bincount(blocks, np.broadcast_to(c, blocks.shape), _BLOCKS) for c in columns]

    return np.column_stack(
        summed(edges[:-1] / ends[-1], gaps, gaps * (gaps >= _SILENCE))
        + summed(times / ends[-1], 1 / recording.num_units)
        + summed(bursts.start / bins, 1, bursts.lengths, is_later, intervals, intervals**2)
        + summed(np.arange(len(windows)) * width / bins, 1, windows, windows**2)
    )


def _figures(sums: np.ndarray) -> np.ndarray:
    """The FIGURES along the last axis. One that does not exist, as without a burst, is NaN."""
    seconds, silent, spikes, bursts, length, pauses, pause, squares, *windows = sums.T
    with np.errstate(divide="ignore", invalid="ignore"):
        interval, count = pause / pauses, windows[1] / windows[0]
        variance = (squares - pause * interval).clip(0) / (pauses - 1)
        variation = np.where(pauses > 1, np.sqrt(variance) / interval, np.nan)
        fano = windows[2] / windows[1] - count
        rates = (spikes / seconds, 60 * bursts / seconds)
        return np.array([*rates, length / bursts, interval, variation, silent / seconds, fano]).T


def figures_of(recording: Recording) -> np.ndarray:
    """The FIGURES of a recording.

    They are a unit's mean rate (Hz); the bursts a minute, their mean length (s), and the mean (s)
    and the CV of the time between their onsets; the share of the time that lies in silences of all
    units of 100 ms or more; and the Fano factor of the summed count in 100 ms.
    """
    return _figures(_block_sums(recording).sum(0))


def _table(name: str, estimate: np.ndarray, others: pd.DataFrame) -> pd.DataFrame:
    lower, upper = others.quantile([0.05, 0.95]).to_numpy()
    bounds = {f"{name}_lower": np.fmin(lower, estimate), f"{name}_upper": np.fmax(upper, estimate)}
    return pd.DataFrame({"statistic": list(FIGURES), name: estimate, **bounds})


def recorded_table(recording: Recording) -> pd.DataFrame:
    """`statistic,recorded,recorded_lower,recorded_upper`, with 90% bounds by a block bootstrap."""
    sums, random = _block_sums(recording), np.random.default_rng(0)
    weights = random.multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), _RESAMPLINGS)
    return _table("recorded", _figures(sums.sum(0)), pd.DataFrame(_figures(weights @ sums)))


def simulated_table(runs: Iterable[Recording]) -> pd.DataFrame:
    """The same with `simulated`: the median of these runs, and the range that holds 90% of them."""
    figures = pd.DataFrame([figures_of(run) for run in runs])
    return _table("simulated", figures.quantile(0.5).to_numpy(), figures)


def opening_of(recording: Recording, seconds: float) -> Recording:
    """The first trials, or the start of the first, that last about so many `seconds` together."""
    count = max(int(np.searchsorted(np.cumsum(recording.durations), seconds, "right")), 1)
    lengths = np.minimum(recording.durations[:count], seconds)
    return excerpt(recording, range(count), np.outer(lengths, [0, 1]), recording.trial_ids[:count])
