"""How an estimate is scored against the hidden units of a real recording, whoever made it."""

import numpy as np
from recordings import RESPONSE_WINDOW, Case, counts
from scipy.ndimage import gaussian_filter1d

from latentpop.validation import cosmoothing

#: Standard deviations of smoothing, in bins. In 20 ms bins the first 19 are 5 to 50 ms.
WIDTHS = (*np.arange(0.25, 2.6, 0.125), 3, 4, 5, 6, 7, 10, 15, 20)
PENALTY = 10.0  # one ridge for all readouts: with thousands of bins, it matters little


def blur(values: np.ndarray, width: float) -> np.ndarray:
    """(trials, bins) under a Gaussian of sd `width` bins, unbiased at the trials' ends."""
    blurred, weight = (
        gaussian_filter1d(array, width, axis=1, mode="constant")
        for array in (values.astype(float), np.ones((1, values.shape[1])))
    )
    return blurred / weight


def pearson(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Over all entries; an estimate that never varies scores 0."""
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1]) if np.ptp(estimate) else 0.0


def correlations(case: Case, tried: list[np.ndarray]) -> dict[str, float]:
    """The best `r` of these estimates (test trials or 1, bins) with the hidden units' sum.

    Where there is a stimulus, `response` is the best r in the window that follows it.
    """
    truth, windows = case.truth, {"r": slice(None)}
    if case.stimulus is not None:
        first, length = (round(time / case.bin) for time in (case.stimulus, RESPONSE_WINDOW))
        windows["response"] = slice(first, first + length)
    return {
        name: max(
            pearson(np.broadcast_to(rates, truth.shape)[:, window], truth[:, window])
            for rates in tried
        )
        for name, window in windows.items()
    }


def features(case: Case, rates: np.ndarray, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Training and test (bins, features): the logarithm of the summed rate, and the latents.

    `rates` (trials, bins) and `latents` (trials, bins, size) hold the training trials first.
    """
    split = [case.training.num_trials]
    logarithms = cosmoothing.log_rates(*np.split(rates[..., None], split))
    training, test = (
        np.concatenate(np.concatenate(parts, axis=-1))
        for parts in zip(logarithms, np.split(latents, split), strict=True)
    )
    return training, test


def bits_per_spike(case: Case, training: np.ndarray, test: np.ndarray) -> float:
    """Co-smoothing: how well a readout of these features predicts each hidden unit."""
    known, unseen = (
        np.concatenate(counts(part, case.bin)) for part in (case.hidden_training, case.hidden_test)
    )
    expected = cosmoothing.cosmooth([(training, test)], known, [PENALTY])
    if not unseen.any():
        raise SystemExit("The held-out units have no spikes, so there is nothing to score.")
    return float(cosmoothing.gains(expected, unseen).sum() / unseen.sum())
