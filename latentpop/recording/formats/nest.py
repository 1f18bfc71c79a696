"""The spike files of NEST 2 (.gdf) and NEST 3 (.dat), of which each thread writes its own."""

import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import timing
from latentpop.recording.cells import as_text, parse_numbers
from latentpop.recording.columns import TIME_UNITS
from latentpop.recording.container import Recording
from latentpop.recording.decoding import lines_of, read_beside
from latentpop.recording.options import Options, counted, flag
from latentpop.recording.record import revise
from latentpop.support import limits

#: The recorder, as label-node, and the suffix.
NAME = re.compile(r"([^.].*-[0-9]+)-[0-9]+(\.dat|\.gdf)")
_HEADER = re.compile(r"^[# \t]*sender[ \t]+time_(ms|step)\b.*", re.MULTILINE)
_PLAIN, _IN_STEPS = ["sender", "time_ms"], ["sender", "time_step", "time_offset"]


class NotSpikesError(InputError):
    """The file is that of a multimeter or a weight recorder."""


def recognises(path: Path, text: str) -> bool:
    """Whether a file is NEST's own, rather than a table that borrows its column names."""
    start = text[:2000].lstrip()
    header = _HEADER.search(start)
    if path.suffix.lower() == ".gdf":
        return bool(header or re.search(r"^\s*[0-9]", start, re.MULTILINE))
    own = start.startswith("# NEST") or NAME.fullmatch(path.name)
    return bool(header and (own or header[1] == "step"))


def read_one(path: Path, text: str, options: Options) -> Recording:
    """One file, with a note if its recorder wrote others."""
    notes = []
    if own := NAME.fullmatch(path.name):
        matches = (NAME.fullmatch(file.name) for file in path.parent.iterdir())
        if others := sum(bool(match and match.groups() == own.groups()) for match in matches) - 1:
            notes.append(
                f"Left out {counted(others, 'other file')} of the same recorder, and so their "
                f"neurons. To merge them, give the folder or the pattern '{own[1]}-*{own[2]}'."
            )
    return _join([("", *_parse(text, options))], options, notes)


def read_many(paths: Sequence[Path], options: Options) -> Recording:
    """The files of one simulation. With several recorders, each unit is labelled by its own."""
    if len({path.suffix for path in paths}) > 1:
        raise InputError(
            "The folder holds files of both NEST 2 and NEST 3. Give one file, or a pattern such "
            "as 'label-12-*.dat'."
        )
    limits.check_size(sum(path.stat().st_size for path in paths), limits.FILE_BYTES, "The folder")
    parts = []
    for path in paths:
        text, match = read_beside(path, limits.FILE_BYTES), NAME.fullmatch(path.name)
        try:
            parts.append((match[1] if match else "", *_parse(text, options)))
        except NotSpikesError:
            continue
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
    notes = [f"Merged {counted(len(parts), 'NEST file')}."]
    if others := len(paths) - len(parts):
        notes.append(f"Left out {counted(others, 'file')} of other quantities than spikes.")
    return _join(parts, options, notes)


def _join(
    parts: Sequence[tuple[str, NDArray[np.int64], NDArray[np.float64]]],
    options: Options,
    notes: list[str],
) -> Recording:
    recorders: dict[int, str] = {}
    for name, senders, _ in parts:
        for sender in np.unique(senders).tolist():
            if recorders.setdefault(sender, name) != name:
                raise InputError(
                    f"Both {recorders[sender]} and {name} recorded neuron {sender}. Give the "
                    f"files of one recorder, with a pattern such as '{name}-*'."
                )
    if not recorders:
        raise InputError("There are no spikes: NEST recorded none here.")
    times, units = (np.concatenate([part[column] for part in parts]) for column in (2, 1))
    recording = Recording(times, units, duration=options.duration)
    labels = {"recorder": [recorders[int(unit)] for unit in recording.unit_ids]}
    notes.append("NEST lists only neurons that fired, so silent ones are missing.")
    return revise(recording, labels=labels if len(set(labels["recorder"])) > 1 else {}, notes=notes)


def _parse(text: str, options: Options) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Senders (spikes,) and seconds (spikes,)."""
    header = _HEADER.search(text[:2000])
    names = header[0].replace("#", " ").split() if header else _PLAIN
    if names not in (_PLAIN, _IN_STEPS):
        raise NotSpikesError(
            f"This NEST file has the columns {', '.join(names)}, so it holds no spikes. "
            "Give the file of a spike recorder."
        )
    limits.check_spikes(text.count("\n"))
    lines = array("q")

    def locate(row: int) -> str:
        return f"line {lines[row]}"

    def split() -> Iterator[str]:
        for number, line in enumerate(lines_of(text), start=1):
            row = line.split()
            if not row or row[0].startswith(("#", "sender")):
                continue
            if len(row) != len(names):
                raise InputError(
                    f"Expected {' and '.join(names)} at line {number}, but found "
                    f"{line.strip()[:40]!r}. The file is truncated, or not from a spike recorder."
                )
            lines.append(number)
            yield from row

    cells = as_text(split())

    def column(place: int, shift: int = 0) -> NDArray[np.float64]:
        own = cells[place :: len(names)]
        return parse_numbers(own, names[place], locate, shift=shift, comma_is_decimal=False)

    senders = column(0)
    if (bad := ~((senders == np.floor(senders)) & (np.abs(senders) < 2**53))).any():
        raise InputError(
            f"The sender at {locate(int(bad.argmax()))} is not a whole number. NEST writes the "
            "sender, then the time; for another order, add a header and name the file .tsv."
        )
    if names == _IN_STEPS:
        if options.sample_rate is None:
            raise InputError(
                "The times are in steps, whose length NEST does not save. Give the steps per "
                f"second as {flag('sample_rate')}: 10000 for the usual resolution of 0.1 ms."
            )
        times = column(1) / options.sample_rate - column(2, TIME_UNITS["ms"])
    elif options.sample_rate or options.time_unit not in (None, "ms"):
        raise InputError("NEST's times are in ms. Give no time unit and no sample rate.")
    else:
        times = column(1, TIME_UNITS["ms"])
    timing.check_times(times, locate)
    return senders.astype(np.int64), times
