"""Posterior predictive checks: five statistics of the spikes, beside those of the model's replicas.

Every model is somewhat wrong, and enough data will show it. So a misfit must be both large in
itself and far outside the scatter of the replicas.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.blocks import intervals_of
from latentpop.inference.bursts import bins_of
from latentpop.recording import Recording
from latentpop.validation.cosmoothing import count_spikes, pool

#: Seconds per bin of the counts that are correlated, and of those whose spectrum is taken.
CORRELATION_BIN, _SPECTRUM_BIN = 0.05, 0.002
_LONGEST_WINDOW = 4.0  # s
_QUANTILES = np.linspace(0.05, 0.95, 10)
_FEWEST_INTERVALS, _FEWEST_BINS = 30, 20
#: Standard deviations of the replicas by which a misfit exceeds its margin.
_SDS = 4.0


class Curve(NamedTuple):
    """One statistic. Its `x` is empty if the spikes are too few to compute it."""

    x: np.ndarray  # (points,)
    observed: np.ndarray  # (points,)
    replicated: np.ndarray  # (replicas, points)


class Predictive(NamedTuple):
    """The five checks.

    Attributes:
        rates: each unit's rate (Hz), ranked by the recorded one.
        intervals: the share of all units' intervals in log-spaced bins centred on x (s).
        correlations: the quantile x of the pairs' correlations of counts in 50 ms bins.
        spectra: the power of each population's pooled spikes near x (Hz), summed over the
            populations. Independent Poisson units have 1.
        silences: the share of the time that lies in silences of all units longer than x (s).
    """

    rates: Curve
    intervals: Curve
    correlations: Curve
    spectra: Curve
    silences: Curve


#: Recordings of the same units that count as one, such as the test parts of several folds.
Parts = Sequence[Recording]


def compare(data: Parts, replicas: Sequence[Parts], groups: Sequence[object]) -> Predictive:
    """Check `data` against `replicas`; `groups` (units,) tells whose spikes to pool."""

    def curve(x: np.ndarray, statistic: Callable[[Parts], np.ndarray]) -> Curve:
        if not len(x):
            return Curve(x, x, np.empty((len(replicas), 0)))
        return Curve(x, statistic(data), np.array([statistic(parts) for parts in replicas]))

    nothing = np.empty(0)
    durations = np.concatenate([part.durations for part in data])
    order, intervals = rank_units(data), _intervals(data)
    edges = np.geomspace(0.001, max(2 * intervals.max(initial=0), 0.1), 25)
    centres = np.sqrt(edges[1:] * edges[:-1]) if len(intervals) >= _FEWEST_INTERVALS else nothing
    bins = sum(bins_of(part, CORRELATION_BIN).sum() for part in data)
    levels = _QUANTILES if len(groups) > 1 and bins >= _FEWEST_BINS else nothing
    window = int(min(np.median(durations), _LONGEST_WINDOW, durations.sum() / 4) / _SPECTRUM_BIN)
    # Bands of the Fourier frequencies' numbers, which grow wider with the frequency.
    bands = np.unique(np.geomspace(1, max(window // 2, 1), 18).astype(int))
    frequencies = np.sqrt(bands[:-1] * (bands[1:] - 1)) / (max(window, 1) * _SPECTRUM_BIN)
    typical = min(1 / max(_rates(data).sum(), 1e-9), durations.max())
    lengths = np.geomspace(typical / 3, min(100 * typical, durations.max()), 24)
    return Predictive(
        curve(np.arange(1.0, len(order) + 1), lambda parts: _rates(parts)[order]),
        curve(centres, lambda parts: _shares(_intervals(parts), edges)),
        curve(levels, lambda parts: np.quantile(_correlations(parts), levels)),
        curve(frequencies, lambda parts: _spectrum(parts, groups, window, bands)),
        curve(lengths, lambda parts: _time_in_silences(parts, lengths)),
    )


def rank_units(data: Parts) -> np.ndarray:
    """Return the units' positions, from the slowest to the fastest."""
    return np.argsort(_rates(data), kind="stable")


def misfits(checks: Predictive, unit_ids: Sequence[object], seconds: float) -> list[str]:
    """Write a sentence for each clear misfit. `unit_ids` are in the order of `checks.rates`."""
    found = []
    # Three spikes are added, so that a handful more or fewer is no misfit.
    if at := _worst(checks.rates, lambda rate: np.log(rate + 3 / seconds), np.log(1.5)):
        found.append(
            f"The model misses the rates: unit {unit_ids[int(at.x) - 1]} fires at "
            f"{at.observed:.3g} Hz, but at {at.expected:.3g} Hz in its simulations."
        )
    x, observed, replicated = checks.intervals
    tops = x * np.sqrt(x[1] / x[0]) if len(x) else x
    if at := _worst(Curve(tops, observed.cumsum(), replicated.cumsum(1)), np.asarray, 0.08):
        found.append(
            f"The model misses the intervals between spikes: {at.observed:.0%} are shorter than "
            f"{1000 * at.x:.3g} ms, against {at.expected:.0%} in its simulations."
        )
    if at := _worst(checks.correlations, np.asarray, 0.05):
        found.append(
            f"The model misses the correlations between units: {1 - at.x:.0%} of the pairs lie "
            f"above {at.observed:.2f}, but above {at.expected:.2f} in its simulations."
        )
    if at := _worst(checks.spectra, lambda power: np.log(power + 0.02), np.log(1.5)):
        found.append(
            f"The model misses the spectrum: near {at.x:.3g} Hz the pooled spikes have a power of "
            f"{at.observed:.3g}, against {at.expected:.3g} in its simulations."
        )
    # Long silences are rare, so the replicas may have none, and no scatter. One more is no misfit.
    if at := _worst(checks.silences, np.asarray, 0.1 + checks.silences.x / seconds):
        found.append(
            f"The model misses the silent periods: those longer than {1000 * at.x:.3g} ms fill "
            f"{at.observed:.0%} of the time, against {at.expected:.0%} in its simulations."
        )
    return found


class _Point(NamedTuple):
    x: float
    observed: float
    expected: float


def _worst(
    curve: Curve, scale: Callable[[np.ndarray], np.ndarray], margin: float | np.ndarray
) -> _Point | None:
    """Find where the data lie furthest beyond the margin and the replicas' scatter, if at all."""
    if not len(curve.x):
        return None
    observed, replicated = scale(curve.observed), scale(curve.replicated)
    excess = abs(observed - replicated.mean(0)) - _SDS * replicated.std(0, ddof=1) - margin
    if excess[at := excess.argmax()] <= 0:
        return None
    return _Point(curve.x[at], curve.observed[at], curve.replicated[:, at].mean())


def _rates(parts: Parts) -> np.ndarray:
    seconds = [part.durations.sum() for part in parts]
    return np.average([part.rates for part in parts], axis=0, weights=seconds)


def _intervals(parts: Parts) -> np.ndarray:
    return np.concatenate([intervals_of(part) for part in parts])


def _shares(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Make a histogram that sums to 1, whose outer bins also take what lies beyond them."""
    return np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0] / max(len(values), 1)


def _correlations(parts: Parts) -> np.ndarray:
    """Return Pearson's r (pairs,) of the counts, which is 0 with a silent unit."""
    covariance = np.cov(np.concatenate([count_spikes(part, CORRELATION_BIN) for part in parts]).T)
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
    return (covariance / sd / sd[:, None])[np.triu_indices(len(sd), 1)]


def _spectrum(parts: Parts, groups: Sequence[object], window: int, bands: np.ndarray) -> np.ndarray:
    """Return Welch's spectrum over the mean count, in bands. `window` is in bins."""
    windows = []
    for part in parts:
        bins = bins_of(part, _SPECTRUM_BIN)
        pooled = pool(count_spikes(part, _SPECTRUM_BIN), groups)
        for first, count in zip(np.cumsum(bins) - bins, bins, strict=True):
            starts = range(first, first + count - window + 1, window // 2)
            windows += [pooled[start : start + window] for start in starts]
    taper = np.hanning(window + 1)[:-1, None]
    centred = np.array(windows) - np.mean(windows, 1, keepdims=True)
    power = abs(np.fft.fft(taper * centred, axis=1)) ** 2 / (taper**2).sum()
    power = power.mean(0).sum(1)[: bands[-1]] / max(np.mean(windows, (0, 1)).sum(), 1e-12)
    return np.add.reduceat(power, bands[:-1]) / np.diff(bands)


def _time_in_silences(parts: Parts, lengths: np.ndarray) -> np.ndarray:
    gaps = []
    for part in parts:
        ends = np.cumsum(part.durations)
        times = part.times + (ends - part.durations)[part.trial_index]
        gaps.append(np.diff(np.sort(np.concatenate([[0], times, ends]))))
    silences = np.concatenate(gaps)
    return np.array([silences[silences > length].sum() for length in lengths]) / silences.sum()
