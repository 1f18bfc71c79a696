"""What the covariances of binned spikes suggest, before any model is fitted."""

import numpy as np

from latentpop.recording import Recording
from latentpop.recording.presence import complete_part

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


def halves_correlation(recording: Recording) -> float | None:
    """r between the summed spikes of alternate units in 100 ms bins, if it is clearly positive.

    It is judged on the changes from bin to bin, since independent drifts correlate by chance.
    """
    counts = bin_spikes(complete_part(recording)[0], 5 * _BIN)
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
