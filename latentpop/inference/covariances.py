"""What the covariances of binned spikes suggest, before any model is fitted."""

import numpy as np

from latentpop.recording import Recording
from latentpop.recording.presence import complete_part


def _bin_spikes(recording: Recording, width: float, most_bins: int = 60_000) -> np.ndarray:
    """Count spikes (bins, units), with the trials end to end. `most_bins` bounds the memory."""
    starts = np.append(0, np.cumsum(recording.durations))
    bins = int(np.clip(starts[-1] / width, 1, most_bins))
    index = ((recording.times + starts[recording.trial_index]) / width).astype(np.int64)
    flat = (index * recording.num_units + recording.unit_index)[index < bins]
    return np.bincount(flat, minlength=bins * recording.num_units).reshape(bins, -1).astype(float)


def halves_correlation(recording: Recording) -> float | None:
    """Correlate the summed spikes of alternate units in 100 ms bins; None unless clearly positive.

    It is judged on the changes from bin to bin, since independent drifts correlate by chance.
    """
    blocks, standard_errors, weakest = 24, 4.0, 0.2
    counts = _bin_spikes(complete_part(recording)[0], width=0.1)
    halves = np.array([counts[:, first::2].sum(1) for first in (0, 1)])
    if len(counts) < 2 * blocks:
        return None
    sums = [part.sum() for part in np.array_split(np.diff(halves).prod(0), blocks)]
    if np.mean(sums) <= standard_errors * np.std(sums, ddof=1) / blocks**0.5:
        return None
    correlation = float(np.corrcoef(halves)[0, 1])
    return correlation if correlation > weakest else None


def loadings(recording: Recording, rank: int) -> np.ndarray:
    """Return each unit's share (units, 2 * rank) in the main fast and slow shared fluctuations."""
    parts = []
    # The fast bins (s) are long enough to hold a few spikes, and short beside up and down states.
    for width in (0.02, 0.2):
        roots = np.sqrt(_bin_spikes(recording, width))
        roots -= roots.mean(0)
        roots /= np.sqrt((roots**2).sum(0)) + 1e-9
        correlation, noise = roots.T @ roots, 2 * np.sqrt(recording.num_units / len(roots))
        factors = np.zeros((recording.num_units, 1))
        # Principal axis factoring: a unit's own variance is replaced by what the factors explain.
        for _ in range(5):
            np.fill_diagonal(correlation, (factors**2).sum(1))
            strengths, axes = np.linalg.eigh(correlation)
            kept = np.maximum(strengths[-rank:] - noise, 0.01 * abs(strengths[-rank:]))
            factors = axes[:, -rank:] * np.sqrt(kept)
        parts.append(factors)
    return np.hstack(parts)
