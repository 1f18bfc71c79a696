"""The fitted equation as a Markov chain, on which single trials can be smoothed exactly.

A particle filter loses a burst whenever none of its particles ignites in time. So the equation is
run freely for a long time instead, and its moments are sorted into a few dozen states by k-means,
on the recorded populations' activity now and in the recent past. The past tells a rising burst
from a fading one, and a recovered network from a depleted one. The chain moves between the states
as often as the equation did (a Markov state model: Prinz et al. 2011).
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.signal import lfilter


class Chain(NamedTuple):
    """A chain holds the states that free runs visited, and how they moved between them."""

    path: np.ndarray  # (runs, steps) the state in each step
    transition: np.ndarray  # (states, states) the chances of one step, from row to column
    occupancy: np.ndarray  # (states,) each one's share of the time

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean (rows, states) in each state of `values` (runs, rows, steps)."""
        sums = [np.bincount(self.path.ravel(), row.ravel()) for row in values.swapaxes(0, 1)]
        return np.array(sums) / (self.occupancy * self.path.size)


def reduce_to_chain(
    activity: np.ndarray, step: float, states: int, random: np.random.Generator
) -> Chain:
    """Find at most so many `states` in runs of `activity` (runs, populations, steps) in Hz."""
    memories, past_weight = np.array([0.05, 1.0]), 0.5  # s; and beside the present
    power = 0.35  # of the activities, which sets apart both the quiet and the high ones
    relative = activity / (activity.mean((0, 2), keepdims=True) + 1e-12)
    features = [relative**power]
    for decay in np.exp(-step / memories):
        past = 1 + lfilter([1 - decay], [1, -decay], relative - 1)
        features.append(past_weight * past.clip(0) ** power)
    points = np.concatenate(features, 1).swapaxes(1, 2).reshape(-1, 3 * activity.shape[1])
    centres = _cluster(points, states, random)
    path = np.unique(vq(points, centres)[0], return_inverse=True)[1].reshape(len(activity), -1)

    count = int(path.max()) + 1
    pairs = (path[:, :-1] * count + path[:, 1:]).ravel()
    moves = np.bincount(pairs, minlength=count**2).reshape(count, count) + 1e-9
    # Moves that the equation never made get this chance, so that any recording is possible.
    surprise = 0.3 * step
    transition = (1 - surprise) * moves / moves.sum(1, keepdims=True) + surprise / count
    return Chain(path, transition, np.bincount(path.ravel()) / path.size)


def _cluster(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Find up to `count` centres by k-means, from a start that favours far points (k-means++)."""
    sample_size, iterations = 30_000, 15
    points = points[random.integers(len(points), size=sample_size)]
    chosen, nearest = [], np.full(len(points), 1e9)
    for _ in range(count):
        chosen.append(points[random.choice(len(points), p=nearest / nearest.sum())])
        nearest = np.minimum(nearest, ((points - chosen[-1]) ** 2).sum(1) + 1e-30)
    centres = np.array(chosen)
    for _ in range(iterations):
        homes = np.unique(vq(points, centres)[0], return_inverse=True)[1]
        sums = np.column_stack([np.bincount(homes, column) for column in points.T])
        centres = sums / np.bincount(homes)[:, None]
    return centres
