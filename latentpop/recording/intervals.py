"""Sets of time intervals: arrays (intervals, 2) of starts and stops, in seconds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from latentpop.recording.timing import ROUNDING

Intervals = NDArray[np.float64]


def covered(sets: Sequence[Intervals], least: int) -> Intervals:
    """The sorted, separate stretches that at least `least` of the intervals in `sets` cover."""
    edges = np.concatenate([np.empty((0, 2)), *sets])
    changes = np.repeat([1, -1], len(edges))
    times = edges.T.ravel()
    order = np.argsort(times, kind="stable")  # starts come first, so touching intervals join
    inside = np.cumsum(changes[order]) >= least
    found = times[order][np.diff(inside, prepend=False)].reshape(-1, 2)
    return found[found[:, 1] > found[:, 0] + ROUNDING]


def union(intervals: Intervals) -> Intervals:
    """The same time as sorted, separate intervals.

    >>> union(np.array([[4.0, 5.0], [0.0, 1.0], [1.0, 2.0]])).tolist()
    [[0.0, 2.0], [4.0, 5.0]]
    """
    return covered([intervals], 1)


def intersection(sets: Sequence[Intervals]) -> Intervals:
    """The time that is in every set."""
    return covered([union(intervals) for intervals in sets], len(sets))


def complement(intervals: Intervals) -> Intervals:
    """All other time."""
    return np.concatenate([[-np.inf], union(intervals).ravel(), [np.inf]]).reshape(-1, 2)


def length(intervals: Intervals) -> float:
    """Seconds in separate intervals."""
    return float((intervals[:, 1] - intervals[:, 0]).sum())


def locate(times: NDArray[np.float64], intervals: Intervals) -> NDArray[np.int64]:
    """The index (times,) of the sorted interval that holds each time, or -1.

    Both ends count, and a time that two intervals share goes to the later one.
    """
    index = np.searchsorted(intervals[:, 0] - ROUNDING, times, side="right") - 1
    stops = np.append(intervals[:, 1] + ROUNDING, -np.inf)
    return np.where(times <= stops[index], index, -1)
