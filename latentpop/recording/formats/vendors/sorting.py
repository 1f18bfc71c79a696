"""What the vendors' files have in common: trains with their classes, and the recorded time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import intervals
from latentpop.recording.ids import Id
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import flag
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted, listed

#: The class of the spikes that were detected but not sorted, and of those rejected as noise.
UNSORTED, NOISE = 0, 255


class Sorting(NamedTuple):
    """What a vendor's file holds."""

    names: Sequence[Id]  # (trains,)
    trains: Sequence[NDArray[np.float64]]  # s, on the file's clock
    classes: Sequence[int]  # (trains,) the sorter's number for each, within its channel
    recorded: Intervals  # the time in which the system recorded, where the file says so
    others: Sequence[str]  # the names of the channels that hold no spikes
    notes: Sequence[str] = ()
    origin: float = 0.0  # s, where the recording begins


def between(starts: NDArray[np.float64], stops: NDArray[np.float64], last: float) -> Intervals:
    """From each of the `starts` to the next of the `stops`, or else to the `last` spike."""
    stops = np.append(np.sort(stops), max(last, stops.max(initial=0), starts.max(initial=0)))
    return intervals.union(np.column_stack([starts, stops[np.searchsorted(stops, starts)]]))


def as_timeline(sorting: Sorting, vendor: str) -> Timeline:
    """Each neuron once, with the quality `sorted`, `unsorted` or `noise`."""
    limits.check_spikes(sum(map(len, sorting.trains)))
    others, notes = list(sorting.others), list(sorting.notes)
    if not any(map(len, sorting.trains)):
        has = f" It has only {listed(others)}." * bool(others)
        raise InputError(f"This {vendor} file has no spikes.{has} Detect or sort them first.")
    # A tetrode's spikes may be saved once for each wire.
    distinct: dict[bytes | int, int] = {}
    for place, train in enumerate(sorting.trains):
        distinct.setdefault(train.tobytes() or place, place)
    kept = list(distinct.values())
    if again := [name for place, name in enumerate(sorting.names) if place not in kept]:
        notes.append(f"Left out {listed(again)}, which list another channel's very spikes.")
    if others:
        notes.append(f"Left out {counted(len(others), 'other channel')}: {listed(others)}.")
    names = [sorting.names[place] for place in kept]
    qualities = {UNSORTED: "unsorted", NOISE: "noise"}
    grades = [qualities.get(sorting.classes[place], "sorted") for place in kept]
    if {"sorted", "unsorted"} <= set(grades):
        notes.append(
            f"{counted(grades.count('unsorted'), 'unit')} hold the spikes that were not sorted. To "
            f"leave them out, give {flag('quality', 'sorted')}."
        )
    return Timeline.from_trains(
        [sorting.trains[place] for place in kept],
        names,
        labels={"quality": grades},
        observed=dict.fromkeys(names, sorting.recorded) if len(sorting.recorded) else {},
        origin=sorting.origin,
        notes=notes,
    )
