"""Network bursts and silences, measured by one rule in every recording and every free run.

Spikes are summed over the units in bins of 20 ms, and smoothed by a Gaussian of 30 ms. A burst
lasts while that count is above both its mean and a quarter of its peak, the 99.5% quantile.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt

BIN = 0.02  # s
#: The rows of a table of bursts.
FIGURES = (
    *("rate", "bursts_per_minute", "burst_length", "burst_interval", "interval_cv"),
    *("silence_share", "fano_factor"),
)
#: A free run is far off if its rate differs from the recorded one by this factor.
RATE_FACTOR = 3.0


def bins_of(recording: Recording, bin: float = BIN) -> np.ndarray:
    """Count the whole bins (trials,) in each trial."""
    return np.floor(recording.durations / bin + 1e-6).astype(np.int64)


def bin_of_spikes(recording: Recording, bin: float = BIN) -> np.ndarray:
    """Return each spike's bin, with the trials end to end, or -1 after a trial's last whole bin."""
    bins, in_trial = bins_of(recording, bin), (recording.times / bin + 1e-6).astype(np.int64)
    trial = recording.trial_index
    return np.where(in_trial < bins[trial], in_trial + (np.cumsum(bins) - bins)[trial], -1)


def smooth(counts: np.ndarray, sd: float = 0.03) -> np.ndarray:
    """Smooth the counts (..., bins) by a Gaussian with an `sd` in seconds."""
    return gaussian_filter1d(counts, sd / BIN, truncate=3)


class Bursts(NamedTuple):
    """These are the bursts of several signals, in order.

    The methods take a value (bursts,) for each, and summarise (signals,) those that are not NaN.
    """

    signals: int
    row: np.ndarray  # (bursts,) the signal of each
    start: np.ndarray  # (bursts,) its first bin
    stop: np.ndarray  # (bursts,) the bin after its last

    @property
    def counts(self) -> np.ndarray:
        """This is the number of bursts (signals,) in each signal."""
        return np.bincount(self.row, minlength=self.signals)

    @property
    def lengths(self) -> np.ndarray:
        """This is how long each burst lasts (bursts,), in seconds."""
        return (self.stop - self.start) * BIN

    @property
    def intervals(self) -> np.ndarray:
        """These are the seconds (bursts,) since the onset before, or NaN for a signal's first."""
        is_first = np.diff(self.row, prepend=-1) > 0
        return np.where(is_first, np.nan, np.diff(self.start, prepend=0) * BIN)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum the values of each signal."""
        return np.bincount(self.row, np.nan_to_num(values), self.signals)

    def mean(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """Return the mean, or `otherwise` for a signal without values."""
        count = self.sum(np.isfinite(values))
        return np.where(count > 0, self.sum(values) / np.maximum(count, 1), otherwise)

    def variation(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficient of variation, or a Poisson process's 1 without two values."""
        count, mean = self.sum(np.isfinite(values)), self.mean(values, 1)
        variance = self.sum((values - mean[self.row]) ** 2) / np.maximum(count - 1, 1)
        return np.where(count > 1, np.sqrt(variance) / (mean + 1e-9), 1)


def find_bursts(signal: np.ndarray, mean: np.ndarray, peak: np.ndarray) -> Bursts:
    """Find the bursts of smoothed counts (signals, bins), given their `mean` and `peak`."""
    is_high = signal > np.maximum(mean, peak / 4)[:, None]
    row, edge = np.nonzero(np.diff(is_high, prepend=False, append=False))
    return Bursts(len(signal), row[::2], edge[::2], edge[1::2])


def block_sums(
    recording: Recording,
    block_of: Callable[[np.ndarray], np.ndarray] | None = None,
    blocks: int = 16,
) -> np.ndarray:
    """Return the sums (blocks, 11) that `figures_from` names, over consecutive blocks of time.

    These have one length, unless `block_of` gives the block at any share of the recording's time.
    """
    peak_quantile, shortest_silence, window = 0.995, 0.1, 0.1
    lengths, place = bins_of(recording), bin_of_spikes(recording)
    bins, width = max(int(lengths.sum()), 1), round(window / BIN)
    counts = np.bincount(place[place >= 0], minlength=bins).astype(float)
    signal = smooth(counts)[None]
    bursts = find_bursts(signal, signal.mean(1), np.quantile(signal, peak_quantile, axis=1))
    # Trials need not follow each other, so no interval reaches from one to the next.
    is_later = np.diff(np.searchsorted(np.cumsum(lengths), bursts.start, "right"), prepend=-1) == 0
    intervals = np.where(is_later, bursts.intervals, 0)
    windows = counts[: bins // width * width].reshape(-1, width).sum(1)

    ends = np.cumsum(recording.durations)
    times = recording.times + (ends - recording.durations)[recording.trial_index]
    edges = np.sort(np.concatenate([[0], times, ends]))
    gaps = np.diff(edges)

    def summed(shares: np.ndarray, *columns: np.ndarray | float) -> list[np.ndarray]:
        block = block_of(shares) if block_of else (shares * blocks).astype(int).clip(max=blocks - 1)
        return [np.bincount(block, np.broadcast_to(c, block.shape), blocks) for c in columns]

    return np.column_stack(
        summed(edges[:-1] / ends[-1], gaps, gaps * (gaps >= shortest_silence))
        + summed(times / ends[-1], 1 / recording.num_units)
        + summed(bursts.start / bins, 1, bursts.lengths, is_later, intervals, intervals**2)
        + summed(np.arange(len(windows)) * width / bins, 1, windows, windows**2)
    )


def figures_from(sums: np.ndarray) -> np.ndarray:
    """Compute the FIGURES along the last axis. Those that need bursts are NaN without any."""
    seconds, silent, spikes, bursts, length, pauses, pause, squares, *windows = sums.T
    with np.errstate(divide="ignore", invalid="ignore"):
        interval, count = pause / pauses, windows[1] / windows[0]
        variance = (squares - pause * interval).clip(0) / (pauses - 1)
        variation = np.where(pauses > 1, np.sqrt(variance) / interval, np.nan)
        fano = windows[2] / windows[1] - count
        rates = (spikes / seconds, 60 * bursts / seconds)
        return np.array([*rates, length / bursts, interval, variation, silent / seconds, fano]).T


def figures_of(recording: Recording) -> np.ndarray:
    """Compute the FIGURES of a recording.

    They are a unit's mean rate (Hz); the bursts a minute, their mean length (s), and the mean (s)
    and the CV of the time between their onsets; the share of the time that lies in silences of all
    units of 100 ms or more; and the Fano factor of the summed count in 100 ms.
    """
    return figures_from(block_sums(recording).sum(0))


def _table(name: str, estimate: np.ndarray, others: pd.DataFrame) -> pd.DataFrame:
    lower, upper = others.quantile([0.05, 0.95]).to_numpy()
    bounds = {f"{name}_lower": np.fmin(lower, estimate), f"{name}_upper": np.fmax(upper, estimate)}
    return pd.DataFrame({"statistic": list(FIGURES), name: estimate, **bounds})


def recorded_table(recording: Recording, resamplings: int = 400) -> pd.DataFrame:
    """Tabulate the FIGURES as `recorded`, with 90% bounds from resampling the blocks of time."""
    sums, random = block_sums(recording), np.random.default_rng(0)
    weights = random.multinomial(len(sums), np.full(len(sums), 1 / len(sums)), resamplings)
    return _table("recorded", figures_from(sums.sum(0)), pd.DataFrame(figures_from(weights @ sums)))


def simulated_table(runs: Iterable[Recording]) -> pd.DataFrame:
    """Tabulate the runs' median FIGURES as `simulated`, with bounds that hold 90% of the runs."""
    figures = pd.DataFrame([figures_of(run) for run in runs])
    return _table("simulated", figures.quantile(0.5).to_numpy(), figures)


def opening_of(recording: Recording, seconds: float) -> Recording:
    """Return the first trials, or the start of the first, that last about `seconds` together."""
    count = max(int(np.searchsorted(np.cumsum(recording.durations), seconds, "right")), 1)
    lengths = np.minimum(recording.durations[:count], seconds)
    return excerpt(recording, range(count), np.outer(lengths, [0, 1]), recording.trial_ids[:count])
