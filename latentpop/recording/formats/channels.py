"""Text that lists one channel after another, as Spike2 and Multi Channel Systems export it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.decoding import Text
from latentpop.recording.options import Options
from latentpop.recording.tables.cells import NUMBER
from latentpop.recording.tables.names import unit_in
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted, listed

Rows = list[tuple[int, list[str]]]
#: Seconds. Rows as close as this are the samples of one spike's waveform.
_SAMPLE = 0.00021


def reader_of(text: Text) -> Callable[[Text, Options], Timeline] | None:
    lines = [line.strip() for line in text.start if line.strip()]
    if lines[:1] and lines[0].startswith("MC_DataTool"):
        return _from_data_tool
    if any(re.fullmatch(r'"CHANNEL"\W+"[0-9a-z]+"', line) for line in lines):
        return _from_spike2
    return None


def _sections(
    text: Text, split: Callable[[str], list[str]], opens: Callable[[list[str]], bool]
) -> Iterator[Rows]:
    """Each channel's lines that are not blank, with their numbers."""
    limits.check_spikes(text.line_count)
    rows: Rows = []
    for number, line in enumerate(text.lines(), start=1):
        cells = split(line)
        if cells and rows and opens(cells):
            yield rows
            rows = []
        if cells and (rows or opens(cells)):
            rows.append((number, cells))
    yield from [rows] * bool(rows)


def _column(rows: Rows, place: int) -> NDArray[np.float64]:
    for number, cells in rows:
        if len(cells) <= place or not NUMBER.fullmatch(cells[place]):
            raise InputError(
                f"Line {number} lacks a number in column {place + 1}. Export it again."
            )
    return np.array([float(cells[place].replace(",", ".")) for _, cells in rows])


def _trains(found: dict[str, list[NDArray[np.float64]]], notes: list[str]) -> Timeline:
    trains = [np.concatenate(parts) for parts in found.values()]
    return Timeline.from_trains(trains, ids.id_list(list(found), "unit", "The file"), notes=notes)


def _from_data_tool(text: Text, options: Options) -> Timeline:
    """Each channel has a line such as "t  Spikes 1 12  Unit", one of units, and then its rows."""
    found, notes = defaultdict(list), []
    for (_, names), *rows in _sections(text, str.split, lambda cells: cells[0] == "t"):
        if "Spikes" not in names or not rows:
            raise InputError(
                "This file of MC_DataTool holds a raw signal. Export the stream of spikes instead."
            )
        channel = " ".join(name for name in names[3:] if name != "Unit") or names[-1]
        stated = options.with_unit(unit_in(f"t {rows.pop(0)[1][0]}") or "ms", "The column 't'")
        times = stated.seconds(_column(rows, 0))
        units = _column(rows, -1) if "Unit" in names else np.zeros(len(rows))
        firsts = np.flatnonzero(abs(np.diff(times, prepend=-np.inf)) > _SAMPLE)
        if len(firsts) < len(times) / 3:
            notes = ["The file has each spike's waveform. Its time is that of the largest voltage."]
            sizes = np.split(abs(_column(rows, 1)), firsts[1:])
            peaks = [first + int(size.argmax()) for first, size in zip(firsts, sizes, strict=True)]
            times, units = times[peaks], units[peaks]
        for unit in np.unique(units) if len(units) else [0]:
            found[channel + f"_{unit:g}" * ("Unit" in names)].append(times[units == unit])
    return _trains(found, notes)


def _from_spike2(text: Text, options: Options) -> Timeline:
    """A channel has its kind, a comment and a title, and rows that start with a time in seconds."""

    def split(line: str) -> list[str]:
        return re.findall(r'"[^"]*"|[^\s,;"]+', line)

    options = options.with_unit("s", "Spike2's text")
    channels = []
    for rows in _sections(text, split, lambda cells: cells[0] == '"CHANNEL"'):
        head = [rows[0][1][-1], *(cells[0] for _, cells in rows[1:4])]
        channels.append(([cell.strip('"') for cell in head], rows))
    kinds = {head[1] for head, _ in channels if len(head) == 4}
    wanted = {"WaveMark"} & kinds or {"Evt+", "Evt-"} & kinds
    titles = [head[-1] for head, _ in channels]
    found, others = defaultdict(list), []
    for head, rows in channels:
        name = head[-1] if head[-1] and titles.count(head[-1]) == 1 else f"{head[0]} {head[-1]}"
        if len(head) < 4 or head[1] not in wanted:
            others.append(name)
            continue
        rows = [(number, cells) for number, cells in rows[4:] if not cells[0].startswith('"')]
        if head[1] != "WaveMark":
            found[name].append(_column(rows, 0))
            continue
        # A mark has its four codes as letters and then as numbers. The first is the unit.
        marks = [(n, cells) for n, cells in rows if len(cells) > 5 and cells[1].startswith('"')]
        if rows and not marks:
            raise InputError(f"The WaveMark channel {name!r} has no codes. Export it as .mat.")
        times, codes = _column(marks, 0), _column(marks, 2)
        for code in np.unique(codes):
            found[f"{name}_{code:g}"].append(times[codes == code])
    notes = [f"Left out {counted(len(others), 'other channel')}: {listed(others)}."] * bool(others)
    if "WaveMark" not in wanted:
        notes.append(f"Took each channel of events as a unit: {listed(found)}.")
    return _trains(found, notes)
