"""Plexon's .plx files: headers, and then blocks of spikes, events and signals in any order.

neo refuses a header whose unused bytes are not UTF-8, and drops the spikes that are stamped later
than the file's last block. So the blocks are read here, in the layout that neo's source gives.
"""

import mmap
import struct
from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from latentpop.recording import ids
from latentpop.recording.decoding import refusing_damage
from latentpop.recording.formats.vendors.sorting import Sorting, between

#: The file's header, with its ticks per second and its numbers of channels of each kind.
_FILE = struct.Struct("<136x4i7352x")
#: By the kind of a block, the header of its channel, with the name and the number.
_SPIKE, _EVENT, _SIGNAL = 1, 4, 5
_CHANNELS = {
    _SPIKE: struct.Struct("<32s32xi952x"),
    _EVENT: struct.Struct("<32si260x"),
    _SIGNAL: struct.Struct("<32si260x"),
}
#: A block's kind, its time in two parts, its channel and unit, and the shape of its samples.
_BLOCK = struct.Struct("<HHIHHHH")
#: The channels of the events that start or resume a recording, and that stop or pause it.
_STARTS, _STOPS = (258, 261), (259, 260)


def read(path: Path) -> Sorting:
    """The sorted and unsorted spikes of each channel."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        rate, titles, ticks = _parse(content)
    times = {key: np.sort(np.array(own, np.float64)) / rate for key, own in sorted(ticks.items())}
    units = [key for key in times if key[0] == _SPIKE]
    names = [[titles.get(key[:2]) for key in units], [f"ch{c}#{unit}" for _, c, unit in units]]
    starts, stops = (
        np.concatenate([[], *(times.get((_EVENT, channel, 0), []) for channel in channels)])
        for channels in (_STARTS, _STOPS)
    )
    ends = [end for key in units for end in times[key][[0, -1]]] or [0.0]
    if len(stops) and min(ends) < starts.min(initial=np.inf):
        starts = np.append(starts, 0)
    others = [titles.get(key[:2], f"channel {key[1]}") for key in times if key[0] != _SPIKE]
    return Sorting(
        ids.first_distinct(names, "unit"),
        [times[key] for key in units],
        [unit for _, _, unit in units],
        between(starts, stops, max(ends)) if len(stops) else np.zeros((0, 2)),
        others,
    )


@refusing_damage("This Plexon file")
def _parse(content: mmap.mmap) -> tuple[int, dict[Any, str], dict[Any, Any]]:
    """The ticks per second, the names by kind and channel, and the ticks by those and the unit."""
    (rate, *counts), place, titles = _FILE.unpack_from(content), _FILE.size, {}
    for (kind, header), count in zip(_CHANNELS.items(), counts, strict=True):
        for _ in range(count):
            name, channel = header.unpack_from(content, place)
            titles[kind, channel] = name.partition(b"\0")[0].decode("cp1252", "replace")
            place += header.size
    ticks: dict[tuple[int, int, int], array[int]] = defaultdict(lambda: array("q"))
    while place < len(content):
        kind, upper, lower, channel, unit, rows, samples = _BLOCK.unpack_from(content, place)
        if kind not in _CHANNELS:
            raise ValueError("a block of no known kind")
        ticks[kind, channel, unit * (kind == _SPIKE)].append(upper << 32 | lower)
        place += _BLOCK.size + 2 * rows * samples
    if rate <= 0 or place > len(content):
        raise ValueError("no clock, or half a block")
    return rate, titles, ticks
