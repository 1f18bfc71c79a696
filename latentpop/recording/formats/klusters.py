"""Klusters and NeuroScope: base.res.N and base.clu.N for each electrode group, and base.xml."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.cells import as_text, parse_numbers
from latentpop.recording.decoding import lines_of, read_beside
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, counted, listed
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

#: The base name and the group. Backups, which end in ~ or a date, do not match.
NAME = re.compile(r"([^.].*)\.(?:res|clu)(?:\.([0-9]{1,4}))?")
_QUALITY = {0: "noise", 1: "mua"}


def read(path: Path, options: Options) -> Timeline:
    """All groups of a folder or an .xml file, or the one group of a .res or .clu file."""
    folder = path if path.is_dir() else path.parent
    base, groups, notes = _find_groups(path, folder)
    rate, more = options.amplifier_rate(
        _find_rate(folder / f"{base}.xml"), f"{base}.xml", "20000 and 30000 are usual"
    )
    times, index, clusters = [], [], []
    unit_ids: list[Id] = []
    for group in groups:
        res, clu = (f"{base}.{kind}{'.' * bool(group)}{group}" for kind in ("res", "clu"))
        samples, members = _integers(folder / res), _integers(folder / clu)
        # The first line is a number of clusters, on which programs disagree.
        if len(members[1:]) != len(samples):
            raise InputError(
                f"{clu} must have one line more than {res}, but they have {len(members):,} and "
                f"{len(samples):,}. One is truncated, or they are from different sortings."
            )
        found, own = np.unique(members[1:], return_inverse=True)
        times.append(samples / rate)
        index.append(own + len(unit_ids))
        limits.check_spikes(sum(map(len, times)))
        clusters += found.tolist()
        unit_ids += [f"g{group}c{cluster}" if group else cluster for cluster in found.tolist()]
    return Timeline(
        np.concatenate(times),
        np.concatenate(index),
        unit_ids,
        labels={"quality": [_QUALITY.get(cluster, "good") for cluster in clusters]},
        unwanted=tuple(_QUALITY.values()),
        notes=notes + more,
    )


def _find_groups(path: Path, folder: Path) -> tuple[str, list[str], list[str]]:
    sessions: dict[str, set[str]] = {}
    for file in folder.iterdir():
        if match := NAME.fullmatch(file.name):
            sessions.setdefault(match[1], set()).add(match[2] or "")
    if not path.is_dir() and (match := NAME.fullmatch(path.name)):
        others = counted(len(sessions[match[1]]) - 1, "other electrode group")
        note = f"Left out {others}. To read all, give the folder or {match[1]}.xml."
        return match[1], [match[2] or ""], [note] * (len(sessions[match[1]]) > 1)
    if path.is_dir() and len(sessions) > 1:
        raise InputError(
            f"The folder holds several recordings: {listed(sorted(sessions))}. "
            "Give the .xml file of one."
        )
    base = next(iter(sessions)) if path.is_dir() else path.stem
    if base not in sessions:
        raise InputError(f"This is an XML file, with no Klusters file {base}.res.1 beside it.")
    groups = sorted(sessions[base] - {""}, key=int)
    # A pair without a number, beside numbered ones, is a merged copy of them.
    note = f"Left out {base}.res and {base}.clu, and read the numbered groups."
    return base, groups or [""], [note] * (bool(groups) and "" in sessions[base])


def _integers(path: Path) -> NDArray[np.int64]:
    if not path.is_file():
        raise InputError(f"There is no {path.name}. Each group needs a .res and a .clu file.")
    text = read_beside(path, limits.FILE_BYTES).rstrip()
    lines = as_text(map(str.strip, lines_of(text)))
    numbers = parse_numbers(
        lines, path.name, lambda row: f"line {row + 1}", shift=0, comma_is_decimal=False
    )
    filled = lines != ""
    bad = filled & ~((numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers)))
    if bad.any():
        raise InputError(
            f"{path.name} has {lines[bad.argmax()][:40]!r} at line {bad.argmax() + 1}, but needs "
            "a whole number, 0 or more. Correct it."
        )
    return numbers[filled].astype(np.int64)


def _find_rate(path: Path) -> float | None:
    if not path.is_file():
        return None
    text = read_beside(path).strip()
    if "<!ENTITY" in text:
        raise InputError(f"{path.name} declares XML entities, which are not expanded. Remove them.")
    try:
        rate = ElementTree.fromstring(text).findtext("{*}acquisitionSystem/{*}samplingRate")
    except ElementTree.ParseError as error:
        raise InputError(f"{path.name} is not valid XML ({error}). Copy it again.") from None
    try:
        return float(rate or "")
    except ValueError:
        return None
