"""The block bootstrap, whose intervals allow for drift and for whatever is slower than a bin.

A recording is cut into a few long blocks of time, and a figure is computed from sums over them.
Blocks are drawn with replacement (Künsch 1989). A few blocks understate the scatter, so the
percentiles are widened to those that Student's t would give (Hesterberg 2015).
"""

import warnings

import numpy as np
from scipy.special import ndtr, stdtrit


def block_weights(blocks: int, resamplings: int = 2000) -> np.ndarray:
    """Return how often each block is drawn (1 + resamplings, blocks), after a row of ones."""
    drawn = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), resamplings)
    return np.vstack([np.ones(blocks), drawn])


def resampled_summary(figures: np.ndarray, blocks: float) -> np.ndarray:
    """Return the estimate and its 90% bounds (3, ...), from `figures` under the `block_weights`.

    All three are NaN if the figure is undefined in the recording, or in half of the resamplings.
    """
    tail = ndtr(np.sqrt(blocks / (blocks - 1)) * stdtrit(blocks - 1, 0.05))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of columns of NaN
        lower, upper = np.nanquantile(figures[1:], [tail, 1 - tail], axis=0)
    found = np.array([figures[0], np.minimum(lower, figures[0]), np.maximum(upper, figures[0])])
    return np.where(np.isnan(figures).mean(0) < 0.5, found, np.nan)
