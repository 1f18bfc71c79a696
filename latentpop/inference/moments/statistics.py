"""The slow, collective statistics to which a circuit is fitted.

A population's units are split into two halves, whose counts in bins of 20 ms are x and y. Every
statistic of the activity needs both halves to agree, so one unit's own bursts do not count: it is a
covariance of x with y, a rate of one while the other is silent, or a property of the shared signal
sqrt(x y). The same functions measure the recording and each simulation of it.

Most statistics are logarithms, so that a difference of 0.1 is a miss by 10%. Arrays have a leading
axis over recordings or simulations, and their bins along the last axis.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from latentpop.inference.bursts import BIN, Bursts, find_bursts, smooth

#: The windows (bins) of the Allan covariances.
_ALLAN_WIDTHS = (1, 3, 10, 30, 100, 250)
#: The window (bins) of the plain covariance, which also holds whatever drifts.
FANO_WIDTH = 5
BURST_COUNT = "the number of bursts"


class Statistic(NamedTuple):
    """This is one statistic, with its value in each recording or simulation."""

    label: str  # what a reader is told if the circuit misses it
    tolerance: float  # how much a circuit is expected to miss it by, relative to the others
    values: np.ndarray  # (sets,)
    tail: float = 2.0  # the sds beyond which a miss counts by its logarithm only
    of_units: bool = False  # whether it depends mainly on which neurons were recorded


class Counts(NamedTuple):
    """These are the spikes that one population's recorded units fired."""

    halves: np.ndarray  # (sets, 2, bins) the spikes of either half of the units
    units: np.ndarray  # (sets, 2, units) each unit's spikes in the quiet and in the active bins
    seconds: float  # over which those were counted


def window_sums(counts: np.ndarray, width: int) -> np.ndarray:
    """Sum `counts` (..., bins) in consecutive windows of `width` bins, giving (..., windows)."""
    if width == 1:
        return counts
    whole = counts[..., : counts.shape[-1] // width * width]
    return whole.reshape(*counts.shape[:-1], -1, width) @ np.ones(width, "f")


def relative(counts: np.ndarray) -> np.ndarray:
    """Divide the counts by their mean along the last axis."""
    return counts / (counts.mean(-1, keepdims=True) + 1e-9)


def shared_signal(halves: np.ndarray) -> np.ndarray:
    """Return sqrt(x y) (sets, bins), of the halves' smoothed counts relative to their means."""
    return np.sqrt(smooth(relative(halves)).prod(1))


def active_bins(halves: np.ndarray) -> np.ndarray:
    """Return whether the shared signal (sets, bins) is above the mean activity."""
    return shared_signal(halves) > 1


def shared_fano(halves: np.ndarray, width: int, *, allan: bool) -> np.ndarray:
    """Return the Fano factor (sets,) of the summed count, without any unit's own irregularity.

    It is 1 + mean(x + y) cov(x, y) / (mean(x) mean(y)), for windows of `width` bins. The Allan
    factor takes the changes between neighbouring windows instead, and so ignores slow drift.
    """
    sums = window_sums(halves, width)
    changes = np.diff(relative(sums)) / 2**0.5 if allan else relative(sums) - 1
    return 1 + sums.sum(1).mean(-1) * changes.prod(1).mean(-1)


def shares_activity(halves: np.ndarray, least_score: float = 4.0) -> bool:
    """Return whether the halves (1, 2, bins) of a recording change together at some time scale.

    The covariance of their changes must exceed `least_score` sds of those with one half shifted.
    """
    for width in _ALLAN_WIDTHS[: np.searchsorted(_ALLAN_WIDTHS, halves.shape[-1] / 40)]:
        x, y = np.fft.rfft(np.diff(window_sums(halves[0], width).astype(float)))
        covariances = np.fft.irfft(x * y.conj())
        if covariances[0] > least_score * covariances[4:-3].std():
            return True
    return False


def _soft_log(factor: np.ndarray) -> np.ndarray:
    """Take the logarithm from 1 upwards, and a line below, where noise can go negative."""
    return np.log(np.maximum(factor, 1)) + np.minimum(factor - 1, 0)


def _log_odds(share: np.ndarray) -> np.ndarray:
    return np.log((share + 0.02) / (1.02 - share))  # finite at 0 and at 1


def _fluctuations(halves: np.ndarray, longest: int) -> Iterator[Statistic]:
    fano = shared_fano(halves, FANO_WIDTH, allan=False)
    yield Statistic("the size of the shared fluctuations", 0.5, _soft_log(fano))
    for width in (width for width in _ALLAN_WIDTHS if width <= longest):
        allan = _soft_log(shared_fano(halves, width, allan=True))
        yield Statistic(f"the fluctuations over {width * BIN:g} s", 1 + (width > 50), allan)


def _silences(halves: np.ndarray) -> Iterator[Statistic]:
    silent_widths, quiet_widths = (3, 8), (2, 15)  # bins
    for width in silent_widths:
        share = (window_sums(halves, width).sum(1) == 0).mean(-1)
        yield Statistic(f"the silences of {width * BIN:g} s", 1, _log_odds(share))
    for width in quiet_widths:
        sums = window_sums(halves, width)
        is_silent = (sums == 0)[:, ::-1]
        # A few windows at the mean rate are added, for halves that are never silent.
        rate = ((relative(sums) * is_silent).sum((1, 2)) + 3) / (is_silent.sum((1, 2)) + 3)
        yield Statistic("the rate in quiet times", 1.5, np.log(rate + 0.01))


def _bursts(bursts: Bursts, signal: np.ndarray, pooled: np.ndarray) -> Iterator[Statistic]:
    """Measure the bursts. `pooled` (sets, bins) is the summed count, relative to its mean."""
    sets, bins = signal.shape
    yield Statistic(BURST_COUNT, 0.5, np.log((bursts.counts + 0.5) / (bins * BIN)))
    yield Statistic("the length of the bursts", 0.5, np.log(bursts.mean(bursts.lengths, BIN)))
    intervals = bursts.intervals
    yield Statistic("how regular the bursts are", 0.7, np.log(bursts.variation(intervals) + 0.02))

    running = np.cumsum(pooled, dtype=float)
    moment = np.cumsum(pooled.ravel() * np.arange(sets * bins), dtype=float)

    def between(start: np.ndarray, stop: np.ndarray, sums: np.ndarray = running) -> np.ndarray:
        places = (bursts.row * bins + np.array([start, stop]) - 1).clip(0).astype(int)
        return sums[places[1]] - sums[places[0]]

    sizes = between(bursts.start, bursts.stop)
    inside = bursts.sum(sizes)
    yield Statistic("the spikes in bursts", 1, _log_odds(inside / bins))
    yield Statistic("how much the bursts differ", 2, np.log(bursts.variation(sizes) + 0.05))

    # A burst that rises quickly and fades slowly has its centre of mass before its middle.
    middles = bursts.row * bins + (bursts.start + bursts.stop - 1) / 2
    lead = (middles * sizes - between(bursts.start, bursts.stop, moment)) * BIN / bursts.lengths
    yield Statistic("the shape of the bursts", 2, 5 * bursts.sum(lead) / (inside + 1))

    # Resources that are still recovering make a burst after a longer pause larger.
    after, sizes = np.log(intervals), np.log(sizes + 1) + 0 * intervals
    after, sizes = (each - bursts.mean(each, 0)[bursts.row] for each in (after, sizes))
    slope = bursts.sum(after * sizes) / (bursts.sum(after**2) + 0.02 * bursts.counts + 0.1)
    yield Statistic("how a burst grows with the pause before it", 2, slope)

    pause = np.where(np.isnan(intervals), 0, bursts.start - np.roll(bursts.stop, 1))
    early, late = (
        bursts.sum(between(bursts.start - first * pause, bursts.start - last * pause))
        for first, last in ((0.9, 0.55), (0.45, 0.1))
    )
    floor = 0.003 * bins
    yield Statistic("the recovery after a burst", 2, np.log((early + floor) / (late + floor)))


def _units(units: np.ndarray, seconds: float) -> Iterator[Statistic]:
    """Measure how fast the units are, and how much they differ in quiet and in active times."""
    # Any circuit can have the right rate, so nothing excuses a wrong one.
    yield Statistic("the mean rate", 1.5, np.log((units.sum(1).mean(-1) + 0.5) / seconds), tail=10)
    if units.shape[-1] > 2:
        # The floor grows with the mean, so that the length of the recording does not matter.
        logs = np.log(units + 0.03 * units.mean(-1, keepdims=True) + 1)
        for name, part in zip(("quiet", "active"), logs.swapaxes(0, 1), strict=True):
            yield Statistic(f"how much the units differ in {name} times", 2, part.std(-1, ddof=1))


def of_population(counts: Counts, longest: int) -> Iterator[Statistic]:
    """Yield the statistics of one population, over windows of up to `longest` bins."""
    halves = counts.halves
    yield from (each._replace(of_units=True) for each in _units(counts.units, counts.seconds))
    if counts.units.shape[-1] < 2:
        return
    yield from _fluctuations(halves, longest)
    yield from _silences(halves)
    signal = shared_signal(halves)
    quantiles = np.quantile(signal, (0.5, 0.9, 0.97, 0.995), axis=1)
    for quantile in quantiles:
        yield Statistic("the distribution of the activity", 1.5, np.log(quantile + 0.2))
    bursts = find_bursts(signal, np.ones(len(signal)), quantiles[-1])
    yield from _bursts(bursts, signal, relative(halves.sum(1)))


def between_populations(pooled: Sequence[np.ndarray], names: Sequence[str]) -> Iterator[Statistic]:
    """Yield the correlation of each pair's summed counts (sets, bins), and which of them leads."""
    for (first, one), (second, other) in combinations(zip(names, pooled, strict=True), 2):
        label = f"how {first} and {second} vary together"
        for width in (1, FANO_WIDTH, 25):
            sums = (window_sums(each, width) for each in (one, other))
            x, y = ((z - z.mean(1, keepdims=True)) / (z.std(1, keepdims=True) + 1e-9) for z in sums)
            yield Statistic(label, 1, 2 * (x * y).mean(1))
            if width == 1:
                yield Statistic(label, 1, 4 * (x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).mean(1))


def responses(pooled: np.ndarray, triggers: np.ndarray) -> Iterator[Statistic]:
    """Yield the mean of the summed count (sets, bins) under each row of weights in `triggers`."""
    for mean in (relative(pooled) @ relative(triggers).T / triggers.shape[1]).T:
        yield Statistic("the response to the stimuli", 0.5, np.log(mean + 0.05))
