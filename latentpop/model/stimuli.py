"""Known stimuli: when they come, and the signals through which they reach the populations."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from latentpop.errors import InputError
from latentpop.model.values import check_number, check_numbers

STIMULUS_KEYS = ("times", "values", "events", "lags", "baseline")


class Timing(NamedTuple):
    """A timing holds events with their sizes, or values that each last until the next time."""

    times: np.ndarray  # s, rising
    values: np.ndarray
    is_events: bool


class Signal(NamedTuple):
    """A signal is what one gain of a stimulus multiplies.

    With `lags`, that is the sum of the events, or the mean of the signal, between those two times
    ago (s). Without, it is the signal itself. A sampled signal counts from its `baseline`, at which
    it also lies before its first time.
    """

    name: str
    timing: Timing
    lags: tuple[float, float] | None
    baseline: float = 0.0


def parse_stimulus(name: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[Signal]]:
    """Check a model's table of one stimulus; return it without its gains, and its signals."""
    kept = {k: check_numbers(given[k], f"{name}.{k}") for k in STIMULUS_KEYS[:-1] if k in given}
    is_events, lags = "events" in kept, kept.get("lags")
    times = kept.get("events" if is_events else "times", [])
    values = [1.0] * len(times) if is_events else kept.get("values", [])
    if is_events and (given.keys() & {"times", "values", "baseline"} or lags is None):
        raise InputError(f"{name} has events, so it needs lags, and neither times nor values.")
    if not times or len(times) != len(values):
        wanted = "events" if is_events else "times and as many values"
        raise InputError(f"{name} needs {wanted}, but has {len(times)} and {len(values)}.")
    for key in kept.keys() - {"values"}:
        if len(kept[key]) < 1 + (key == "lags") or kept[key][0] < 0 or any(np.diff(kept[key]) <= 0):
            raise InputError(f"{name}.{key} must rise, from 0 or later.")
    timing = Timing(np.array(times), np.array(values), is_events)
    baseline = check_number(given.get("baseline", 0), f"{name}.baseline")
    intervals = pairwise(lags) if lags else [None]
    signals = [Signal(name, timing, interval, baseline) for interval in intervals]
    return kept | ({"baseline": baseline} if baseline else {}), signals


def sample_signal(signal: Signal, edges: np.ndarray) -> np.ndarray:
    """Return the signal's mean between each of the rising `edges` (s) and the next."""
    times, values, is_events = signal.timing
    near, far = signal.lags or (0.0, 0.0)
    first = max(int(np.searchsorted(times, edges[0] - far)) - 1, 0)
    kept = slice(first, int(np.searchsorted(times, edges[-1])))
    if not len(times[kept]):
        return np.zeros(len(edges) - 1)
    knots = np.append(times[kept], edges[-1] + 1)
    levels = np.cumsum(values[kept]) if is_events else values[kept] - signal.baseline
    area = np.append(0, np.cumsum(levels * np.diff(knots)))
    if signal.lags is None:
        return np.diff(np.interp(edges, knots, area)) / np.diff(edges)
    between = np.interp(edges - near, knots, area) - np.interp(edges - far, knots, area)
    if is_events:
        return np.diff(between) / np.diff(edges)
    return (between[1:] + between[:-1]) / (2 * (far - near))
