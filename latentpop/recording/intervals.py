"""Sets of time intervals: arrays (intervals, 2) of starts and stops, in seconds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.timing import ROUNDING

Intervals = NDArray[np.float64]
_NUMBER = r"\s*(-?(?:[0-9]+\.?[0-9]*|\.[0-9]+))\s*"
_STRETCH = re.compile(f"{_NUMBER}[-:]{_NUMBER}")


def parse(given: Any, name: str) -> Intervals:
    """From a user's pair of seconds, a list of pairs, or a text.

    >>> parse("14-26, -0.5:-0.25", "exclude").tolist()
    [[14.0, 26.0], [-0.5, -0.25]]
    """
    pairs = given
    if isinstance(given, str):
        pairs = [found and found.groups() for found in map(_STRETCH.fullmatch, given.split(","))]
    try:
        spans = np.array(pairs, np.float64, ndmin=2)
    except (TypeError, ValueError):
        spans = np.zeros(1)
    if spans.size and (spans.shape[1:] != (2,) or not (spans[:, 0] < spans[:, 1]).all()):
        raise InputError(
            f"{name} needs stretches in seconds, each with its start before its stop, such as "
            f"14-26,90-95 or [(14, 26), (90, 95)], but got {str(given)[:80]}."
        )
    return spans.reshape(-1, 2)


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


def difference(intervals: Intervals, removed: Intervals) -> Intervals:
    """The time in `intervals` that is not `removed`."""
    return intersection([intervals, complement(removed)])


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


def ranges(firsts: NDArray[Any], lasts: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """All whole numbers from each of `firsts` up to its entry of `lasts`, and the range of each.

    >>> ranges(np.array([4, 0]), np.array([6, 1]))
    (array([4, 5, 0]), array([0, 0, 1]))
    """
    sizes = np.maximum(lasts - firsts, 0)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(owner)) + (firsts - np.cumsum(sizes) + sizes)[owner], owner


def parts_within(spans: Intervals, kept: Intervals) -> tuple[NDArray[np.int64], Intervals]:
    """For each part of `spans` in the sorted, separate `kept`: its span's place, and its ends."""
    firsts = np.searchsorted(kept[:, 1], spans[:, 0], side="right")
    places, owner = ranges(firsts, np.searchsorted(kept[:, 0], spans[:, 1], side="left"))
    parts = np.clip(kept[places], spans[owner, :1], spans[owner, 1:])
    has_length = parts[:, 1] > parts[:, 0] + ROUNDING
    return owner[has_length], parts[has_length]
