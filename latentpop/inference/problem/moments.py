"""What the covariances of binned spikes suggest, before any model is fitted."""

import numpy as np

from latentpop.recording import Recording

#: Bins that are kept, which bounds the memory however long the recording is.
_MOST_BINS = 60_000
#: Seconds: long enough to hold a few spikes, and short beside up and down states.
_BIN = 0.02
#: A correlation counts if it lies this many standard errors above 0, and above the weak one.
_SURE, _WEAK, _STRETCHES = 4.0, 0.2, 24


def bin_spikes(recording: Recording, width: float) -> np.ndarray:
    """Counts (bins, units) with the trials end to end, or of the first part of a long recording."""
    starts = np.append(0, np.cumsum(recording.durations))
    bins = int(np.clip(starts[-1] / width, 1, _MOST_BINS))
    index = ((recording.times + starts[recording.trial_index]) / width).astype(np.int64)
    flat = (index * recording.num_units + recording.unit_index)[index < bins]
    return np.bincount(flat, minlength=bins * recording.num_units).reshape(bins, -1).astype(float)


def shared_fluctuations(
    recording: Recording, population: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (count, count) of the populations' log rates, and each one's time scale (s).

    Only pairs of different units count, so a unit's own noise and bursts do not.
    """
    counts = bin_spikes(recording, _BIN)
    members = np.eye(count)[population]
    mean = counts.mean(0)
    centred = counts - mean
    pooled = centred @ members
    pairs = np.outer(mean @ members, mean @ members) - np.diag(mean**2 @ members)

    def relative(lag: int) -> np.ndarray:
        stop = len(counts) - lag
        own = (centred[:stop] * centred[lag:]).sum(0) @ members
        return (pooled[:stop].T @ pooled[lag:] - np.diag(own)) / stop / np.maximum(pairs, 1e-9)

    lags = [lag for lag in (0, 1, 2, 3, 5, 8, 12, 20, 32, 50, 80) if lag < max(len(counts), 1)]
    curves = np.array([relative(lag) for lag in lags])
    first = curves[:2].mean(0)
    own = np.einsum("lkk->lk", curves)
    faded = np.vstack([own[1:] < np.diag(first) / np.e, np.ones(count, bool)])
    scales = _BIN * np.array([*lags[1:], lags[-1] + 1])[faded.argmax(0)]
    return np.log1p(np.maximum((first + first.T) / 2, -0.8)), scales


def halves_correlation(recording: Recording) -> float | None:
    """r between the summed spikes of alternate units in 100 ms bins, if it is clearly positive.

    It is judged on the changes from bin to bin, since independent drifts correlate by chance.
    """
    counts = bin_spikes(recording, 5 * _BIN)
    halves = np.array([counts[:, first::2].sum(1) for first in (0, 1)])
    if len(counts) < 2 * _STRETCHES:
        return None
    sums = [part.sum() for part in np.array_split(np.diff(halves).prod(0), _STRETCHES)]
    if np.mean(sums) <= _SURE * np.std(sums, ddof=1) / _STRETCHES**0.5:
        return None
    r = float(np.corrcoef(halves)[0, 1])
    return r if r > _WEAK else None


def loadings(recording: Recording, rank: int) -> np.ndarray:
    """Each unit's share (units, 2 * rank) in the main fast and slow shared fluctuations."""
    parts = []
    for width in (_BIN, 10 * _BIN):
        roots = np.sqrt(bin_spikes(recording, width))
        roots -= roots.mean(0)
        roots /= np.sqrt((roots**2).sum(0)) + 1e-9
        correlation = roots.T @ roots
        factors = np.zeros((recording.num_units, 1))
        # Principal axis factoring: a unit's own variance is replaced by what the factors explain.
        for _ in range(5):
            np.fill_diagonal(correlation, (factors**2).sum(1))
            strengths, axes = np.linalg.eigh(correlation)
            noise = 2 * np.sqrt(recording.num_units / len(roots))
            kept = np.maximum(strengths[-rank:] - noise, 0.01 * abs(strengths[-rank:]))
            factors = axes[:, -rank:] * np.sqrt(kept)
        parts.append(factors)
    return np.hstack(parts)
