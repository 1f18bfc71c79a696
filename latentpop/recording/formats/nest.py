"""The spike files of NEST 2 (.gdf) and NEST 3 (.dat), of which each thread writes its own."""

import glob
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.assembly import record_of
from latentpop.recording.coded import Coded
from latentpop.recording.decoding import Text, read_beside
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.recording.tables.cells import parse_numbers
from latentpop.support import limits
from latentpop.support.wording import counted

#: The recorder, as label-node; the thread; and the suffix, which the user of NEST may choose.
_NAME = re.compile(r"([^.].*-[0-9]+)-([0-9]{1,9})(\.\w+)")
_USUAL = (".dat", ".gdf")
_HEADER = re.compile(r"^[# \t]*sender[ \t]+time_(ms|step)\b.*", re.MULTILINE)
_PLAIN, _IN_STEPS = ["sender", "time_ms"], ["sender", "time_step", "time_offset"]
#: So many gaps between senders share a factor by chance once in 50 times.
_FEWEST_STEPS = 6


class NotSpikesError(InputError):
    """The file is that of a multimeter or a weight recorder."""


def files_at(path: Path) -> list[Path]:
    """NEST's files in a folder, or those that match a name with * in it."""
    pattern = "*".join(map(glob.escape, filter(None, f"/{path.name}/".split("*")))).strip("/")
    files = path.iterdir() if path.is_dir() else path.parent.glob(pattern)
    return sorted(filter(_is_own, files))


def _is_own(file: Path) -> bool:
    """Whether NEST wrote it. With an unusual suffix, its first line must say so."""
    if not _NAME.fullmatch(file.name) or not file.is_file():
        return False
    with file.open("rb") as stream:
        return file.suffix in _USUAL or stream.read(6) == b"# NEST"


def recognises(path: Path, text: Text) -> bool:
    """Whether a file is NEST's own, rather than a table that borrows its column names."""
    start = "\n".join(text.start[:20])[:2000].lstrip()
    header = _HEADER.search(start)
    if path.suffix.lower() == ".gdf":
        return bool(header or re.search(r"^\s*[0-9]", start, re.MULTILINE))
    own = start.startswith("# NEST") or _is_own(path)
    return bool(header and (own or header[1] == "step"))


class _Part(NamedTuple):
    """The spikes of one file, and whose they are."""

    path: Path
    recorder: str
    thread: int
    senders: NDArray[np.int64]
    times: NDArray[np.float64]


def read_one(path: Path, text: Text, options: Options) -> Record:
    return _join([_parse(path, text, options)], options, [])


def read_many(paths: Sequence[Path], options: Options) -> Record:
    """The files of one simulation. With several recorders, each unit is labelled by its own."""
    limits.check_size(sum(path.stat().st_size for path in paths), limits.FILE_BYTES, "The folder")
    parts, suffixes = [], set()
    for path in paths:
        text = Text.of(read_beside(path, limits.FILE_BYTES))
        try:
            parts.append(_parse(path, text, options))
        except NotSpikesError:
            continue
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        suffixes |= {path.suffix == ".gdf"} if len(parts[-1].times) else set()
    if len(suffixes) > 1:
        raise InputError(
            "The folder holds spikes of both NEST 2 and NEST 3. Give one file, or a pattern such "
            "as 'label-12-*.dat'."
        )
    notes = [f"Merged {counted(len(parts), 'NEST file')}."]
    if others := len(paths) - len(parts):
        notes.append(f"Left out {counted(others, 'file')} of other quantities than spikes.")
    return _join(parts, options, notes)


def _on_threads(parts: Sequence[_Part]) -> Iterator[str]:
    """Yield notes on missing files. Each of n threads writes one, with every nth neuron."""
    for recorder in dict.fromkeys(part.recorder for part in parts):
        own = [part for part in parts if part.recorder == recorder]
        steps = np.concatenate([np.diff(np.unique(part.senders)) for part in own])
        stride = int(np.gcd.reduce(steps)) if len(steps) >= _FEWEST_STEPS else 1
        beside = {part.thread for part in own} | {
            int(match[2])
            for file in own[0].path.parent.iterdir()
            if (match := _NAME.fullmatch(file.name)) and match[1] == recorder and _is_own(file)
        }
        if others := len(beside) - len(own):
            yield (
                f"Left out {counted(others, 'other file')} of the same recorder, and so their "
                f"neurons. To merge them, give the folder or the pattern '{recorder}-*'."
            )
        elif (threads := max(stride, max(beside) + 1)) > len(own):
            yield (
                f"The simulation seems to have had {threads} threads or more, each with a file of "
                f"its own neurons, but only {len(own)} of those is here. The others' are missing."
            )


def _join(parts: Sequence[_Part], options: Options, notes: list[str]) -> Record:
    recorders: dict[int, str] = {}
    for part in parts:
        for sender in np.unique(part.senders).tolist():
            if recorders.setdefault(sender, part.recorder) != part.recorder:
                raise InputError(
                    f"Both {recorders[sender]} and {part.recorder} recorded neuron {sender}. Give "
                    f"the files of one recorder, with a pattern such as '{part.recorder}-*'."
                )
    if not recorders:
        raise InputError("There are no spikes: NEST recorded none here.")
    units = Coded.of(np.concatenate([part.senders for part in parts]))
    is_mixed = len({*recorders.values()}) > 1
    labels = {"recorder": [recorders[unit] for unit in units.values]} if is_mixed else {}
    notes += _on_threads(parts)
    notes.append("NEST lists only neurons that fired, so silent ones are missing.")
    times = np.concatenate([part.times for part in parts])
    return record_of(times, units, None, options, labels, notes)


def _parse(path: Path, text: Text, options: Options) -> _Part:
    header = _HEADER.search("\n".join(text.start)[:2000])
    first = next((line.split() for line in text.lines() if line.strip()[:1].isdigit()), [])
    if header:
        names = header[0].replace("#", " ").split()
    elif path.suffix == ".dat" and len(first) > 2:  # NEST 2 has no header, and so saves voltages
        names = [*_PLAIN, "a value"]
    else:
        # It writes ms with decimals, and steps without.
        is_whole = len(first) > 1 and first[1].isdecimal() and options.time_unit is None
        is_whole = is_whole and (len(first) > 2 or not any("." in line for line in text.lines()))
        names = _IN_STEPS[: len(first)] if is_whole else _PLAIN
    if names not in (_PLAIN, _IN_STEPS, _IN_STEPS[:2]):
        raise NotSpikesError(
            f"This NEST file has the columns {', '.join(names)}, so it holds no spikes. "
            "Give the file of a spike recorder."
        )
    limits.check_spikes(text.line_count)
    lines = array("q")

    def cells(place: int) -> Iterator[str]:
        del lines[:]
        for number, line in enumerate(text.lines(), start=1):
            row = line.split()
            if not row or row[0].startswith(("#", "sender")):
                continue
            if len(row) != len(names):
                raise InputError(
                    f"Expected {' and '.join(names)} at line {number}, but found "
                    f"{line.strip()[:40]!r}. The file is truncated, or not from a spike recorder."
                )
            lines.append(number)
            yield row[place]

    def column(place: int, shift: int = 0) -> NDArray[np.float64]:
        return parse_numbers(cells(place), names[place], lambda row: f"line {lines[row]}", shift)

    senders = column(0)
    if (bad := ~((senders == np.floor(senders)) & (np.abs(senders) < 2**53))).any():
        raise InputError(
            f"The sender at line {lines[int(bad.argmax())]} is not a whole number. NEST writes the "
            f"sender, then the time; for another order, give {flag('layout', 'time,unit')}."
        )
    if names == _PLAIN:
        times = column(1, options.with_unit("ms", "NEST's time").shift if senders.size else 0)
    elif options.sample_rate is None:
        raise InputError(
            "The times are in steps, whose length NEST does not save. Give the steps per "
            f"second as {flag('sample_rate')}: 10000 for the usual resolution of 0.1 ms."
            + f" If they are whole ms, give {flag('time_unit', 'ms')}."
            * (not header)
        )
    else:
        times = column(1) / options.sample_rate - (column(2, 3) if len(names) > 2 else 0)
    match = _NAME.fullmatch(path.name)
    recorder, thread = (match[1], int(match[2])) if match else (path.stem, 0)
    return _Part(path, recorder, thread, senders.astype(np.int64), times)
