"""Neuralynx's spike files: a header of text, and then a record of one size for each spike.

neo lists a tetrode's cells once for each wire, skips stereotrodes, and moves the first spike to
time 0. So the records are read here, in the layout that neo's source gives.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.formats.vendors.sorting import Sorting, between
from latentpop.support.wording import counted, listed

_HEADER, _MICROSECONDS = 2**14, 1e6
#: By the file's suffix, a spike's record: 48 bytes, and 64 more for each wire.
_SPIKES = {
    suffix: np.dtype(
        {"names": ["time", "cell"], "formats": ["<u8", "<u4"], "offsets": [0, 12], "itemsize": size}
    )
    for suffix, size in ((".nse", 112), (".nst", 176), (".ntt", 304))
}
_EVENT = np.dtype({"names": ["time", "text"], "formats": ["<u8", "S128"], "offsets": [6, 56]})


def spike_files(folder: Path) -> list[Path]:
    """Those of single electrodes, stereotrodes and tetrodes."""
    files = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in files if file.suffix.lower() in _SPIKES)


def read(path: Path) -> Sorting:
    """The cells of one file, or of all in a folder, within the times that its events mark."""
    folder = path if path.is_dir() else path.parent
    beside = spike_files(folder)
    if not path.is_dir() and path.suffix.lower() not in _SPIKES:
        raise InputError(f"This Neuralynx file has no spikes. Give a file {listed(_SPIKES)}.")
    files = beside if path.is_dir() else [path]
    cells: dict[tuple[str, int], list[NDArray[np.float64]]] = {}
    covered = defaultdict[str, list[tuple[float, float, str]]](list)
    for file in files:
        source, records = _source_of(file), _records(file, _SPIKES[file.suffix.lower()])
        if not len(times := records["time"] / _MICROSECONDS):
            continue
        for cell in np.unique(records["cell"]).tolist():
            cells.setdefault((source, cell), []).append(times[records["cell"] == cell])
        # A long session goes on in a second file. One of the same time is another sorting.
        for first, last, other in covered[source]:
            if times.min() <= last and first <= times.max():
                raise InputError(
                    f"{other} and {file.name} hold the same electrode at the same time. Move one "
                    "of them to another folder."
                )
        covered[source].append((times.min(), times.max(), file.name))
    trains = [np.concatenate(parts) for parts in cells.values()]
    ends = [end for spans in covered.values() for span in spans for end in span[:2]] or [0.0]
    starts, stops = _events(folder, b"Starting Recording"), _events(folder, b"Stopping Recording")
    recorded = between(starts, stops, max(ends))
    # Events of another session would leave out every spike.
    if len(recorded) and not recorded[0, 0] - 1 <= min(ends) <= max(ends) <= recorded[-1, 1] + 1:
        recorded = recorded[:0]
    note = f"Left out {counted(len(beside) - 1, 'other file')}. To read all, give the folder."
    return Sorting(
        [f"{source}#{cell}" for source, cell in cells],
        trains,
        [min(cell, 1) for _, cell in cells],
        recorded,
        others=[],
        notes=[note] * (len(beside) > len(files)),
        origin=recorded[0, 0] if len(recorded) else min(ends),
    )


def _source_of(file: Path) -> str:
    """The electrode's name and its first channel, as neo writes them."""
    with file.open("rb") as stream:
        header = stream.read(_HEADER).decode("latin-1")
    name, channel = (
        re.search(rf"^\s*-{key}\s+([^\s\0]+)", header, re.MULTILINE)
        for key in ("AcqEntName", "ADChannel")
    )
    return f"ch{name[1] if name else file.stem}#{channel[1] if channel else 0}"


def _records(file: Path, record: np.dtype) -> NDArray[np.void]:
    count, rest = divmod(file.stat().st_size - _HEADER, record.itemsize)
    if count < 0 or rest:
        raise InputError(f"{file.name} is truncated or damaged. Copy it again.")
    return np.memmap(file, record, "r", _HEADER) if count else np.zeros(0, record)


def _events(folder: Path, text: bytes) -> NDArray[np.float64]:
    """Return the seconds of the events that start with `text`, from all files of events."""
    times = [np.empty(0)]
    for file in folder.glob("[!.]*.[nN][eE][vV]"):
        if (file.stat().st_size - _HEADER) % _EVENT.itemsize == 0:
            events = _records(file, _EVENT)
            times.append(events["time"][np.char.startswith(events["text"], text)] / _MICROSECONDS)
    return np.concatenate(times)
