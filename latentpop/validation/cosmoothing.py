"""Co-smoothing: how well activity inferred from some units predicts the spikes of the others.

Every method is treated alike. It turns the held-in units' spikes into features; a Poisson
regression from those to the held-out units' counts is trained on the training trials; and its
expected counts in the test trials are scored in bits per spike, as in the Neural Latents Benchmark
(Pei et al. 2021). Leading axes are (bins,) or (trials, bins) throughout.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from latentpop.errors import InputError
from latentpop.inference.bursts import bin_of_spikes, bins_of
from latentpop.recording import Recording
from latentpop.validation.baseline import _blur
from latentpop.validation.regression import poisson_regression

#: Prior precisions of the weights of standardised features, among which a readout chooses.
PENALTIES = (1000.0, 100.0, 10.0, 1.0)
#: Seconds: the Gaussians' standard deviations among which smoothing chooses.
WIDTHS = (0.01, 0.02, 0.04, 0.08, 0.16, 0.4, 1.0)
_COMPONENTS = 12  # of the smoothed units, where there are more
_ZERO_RATE = 1e-9  # the benchmark's stand-in for an expected count of 0


class Readout(NamedTuple):
    """A Poisson regression from features to the expected counts of several units."""

    weights: np.ndarray  # (1 + features, units), the intercept first
    center: np.ndarray  # (features,), as are the next three
    scale: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    score: float  # nats on the training bins, for choosing between sets of features

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Return the expected counts (..., units) for features (..., features)."""
        # Beyond what training saw, the exponential would blow up.
        standard = (np.clip(features, self.lowest, self.highest) - self.center) / self.scale
        return np.exp(self.weights[0] + standard @ self.weights[1:])


def gains(expected: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each count's log-likelihood (bits) above that of its unit's mean; 0 for a NaN.

    >>> round(float(gains([[0.5], [1.5]], [[0], [2]]).sum()), 5)
    1.16993
    """
    expected, counts = np.asarray(expected, float), np.asarray(counts, float)
    if expected.shape != counts.shape:
        raise InputError(
            f"The expected counts have the shape {expected.shape}, but the counts {counts.shape}."
        )
    seen = ~np.isnan(counts)
    if not (np.isfinite(expected[seen]) & (expected[seen] >= 0)).all():
        raise InputError("Expected counts must be finite and not negative.")
    counts, axes = np.where(seen, counts, 0), tuple(range(counts.ndim - 1))
    null = counts.sum(axes) / np.maximum(seen.sum(axes), 1)
    expected, null = (np.where(mean > 0, mean, _ZERO_RATE) for mean in (expected, null))
    return np.where(seen, counts * np.log(expected / null) - expected + null, 0) / math.log(2)


def cosmooth(
    candidates: Iterable[tuple[np.ndarray, np.ndarray]],
    training_counts: np.ndarray,
    penalties: Sequence[float] = PENALTIES,
) -> np.ndarray:
    """Return the held-out units' expected counts in the test trials, (..., units).

    Args:
        candidates: pairs of training and test features (..., features), one for each setting of
            the method. The training trials choose among them.
        training_counts: (..., units) of the held-out units.
        penalties: see `fit_readout`.
    """
    tried = ((fit_readout(seen, training_counts, penalties), new) for seen, new in candidates)
    readout, features = max(tried, key=lambda pair: pair[0].score)
    return readout.predict(features)


def fit_readout(
    features: np.ndarray, counts: np.ndarray, penalties: Sequence[float] = PENALTIES
) -> Readout:
    """Regress counts (..., units) on features (..., features), with a ridge.

    Of several penalties, the best in two-fold cross-validation is taken, and `score` is its
    held-out likelihood. With one, `score` is the likelihood of the training bins themselves.
    """
    features, counts = np.asarray(features, float), np.asarray(counts, float)
    if features.shape[:-1] != counts.shape[:-1] or not np.isfinite(features).all():
        raise InputError(
            f"Features must be finite, with a row for each bin: {features.shape} does not suit "
            f"counts of the shape {counts.shape}, or holds a NaN."
        )
    features, counts = (part.reshape(-1, part.shape[-1]) for part in (features, counts))
    center, spread = features.mean(0), features.std(0)
    scale = np.where(spread > 1e-9 * (1 + abs(center)), spread, np.inf)
    design = np.column_stack([np.ones(len(features)), (features - center) / scale])

    scores = np.zeros(len(penalties))
    if len(penalties) > 1:
        for half in halves(len(design)):
            weights = None
            for index, penalty in enumerate(penalties):
                weights = poisson_regression(design[~half], counts[~half], penalty, weights)
                scores[index] += _likelihood(design[half], counts[half], weights).sum()
    weights = poisson_regression(design, counts, penalties[int(scores.argmax())])
    score = scores.max() if len(penalties) > 1 else _likelihood(design, counts, weights).sum()
    return Readout(weights, center, scale, features.min(0), features.max(0), float(score))


def halves(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks (bins,) of alternate blocks, since neighbouring bins are correlated."""
    odd = (np.arange(bins) * 10 // max(bins, 10)) % 2 == 1
    return odd, ~odd


def count_spikes(
    recording: Recording, bin: float, homes: np.ndarray | None = None, count: int = 0
) -> np.ndarray:
    """Count the spikes (bins, units) in the whole bins of all trials, laid end to end.

    With the units' `homes` (units,) among `count` populations, those are the columns instead.
    """
    if homes is None:
        homes, count = np.arange(recording.num_units), recording.num_units
    place = bin_of_spikes(recording, bin)
    cells = (place * count + homes[recording.unit_index])[place >= 0]
    return np.bincount(cells, minlength=bins_of(recording, bin).sum() * count).reshape(-1, count)


def activity_features(activity: pd.DataFrame, recording: Recording, bin: float) -> np.ndarray:
    """Arrange an activity table's rates as (bins, populations), in the rows of `count_spikes`."""
    bins = dict(zip(recording.trial_ids, bins_of(recording, bin), strict=True))
    inside = (activity["time"] / bin).round() < activity["trial"].map(bins)
    return activity["rate"][inside].to_numpy().reshape(-1, activity["population"].nunique())


def log_rates(training: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn rates (..., features) into features for a readout whose link is the logarithm.

    A tenth of the training mean is added first, so that near-silence does not dominate.
    """
    floor = 0.1 * training.reshape(-1, training.shape[-1]).mean(0) + _ZERO_RATE
    return np.log(training + floor), np.log(test + floor)


def smooth_counts(counts: np.ndarray, bins: np.ndarray, width: float) -> np.ndarray:
    """Smooth (bins, columns) within trials of `bins` (trials,) by a Gaussian of `width` bins."""
    # The last column is the observed time, which keeps the rate unbiased at a trial's ends.
    trials = np.split(np.column_stack([counts, np.ones(len(counts))]), np.cumsum(bins)[:-1])
    blurred = np.concatenate([_blur(trial, width) for trial in trials if len(trial)])
    return blurred[:, :-1] / blurred[:, -1:]


def pool(counts: np.ndarray, groups: Sequence[object]) -> np.ndarray:
    """Sum the counts of each group's units, to (bins, groups)."""
    codes = pd.factorize(np.array(groups, dtype=object), use_na_sentinel=False)[0]
    return counts @ np.eye(codes.max() + 1)[codes]


def smoothing_candidates(
    training: Recording, test: Recording, bin: float, groups: Sequence[object] | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield smoothing's features for `cosmooth`: at each width, units pooled and apart."""
    parts = [(count_spikes(part, bin), bins_of(part, bin)) for part in (training, test)]
    groups = training.populations if groups is None else groups
    for width in WIDTHS:
        seen, new = (smooth_counts(counts, bins, width / bin) for counts, bins in parts)
        yield log_rates(pool(seen, groups), pool(new, groups))
        seen, new = log_rates(seen, new)
        if training.num_units > _COMPONENTS:
            axes = np.linalg.eigh(np.cov(seen.T))[1][:, -_COMPONENTS:]
            seen, new = seen @ axes, new @ axes
        yield seen, new


def _likelihood(design: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the log-likelihood (units,) in nats, without the factorials."""
    expected = np.exp(np.minimum(design @ weights, 30))
    return (xlogy(counts, expected) - expected).sum(0)
