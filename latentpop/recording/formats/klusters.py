"""Klusters and NeuroScope: base.res.N and base.clu.N, or base.N.res and so on, and base.xml."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.decoding import Text, read_beside
from latentpop.recording.ids import Id
from latentpop.recording.options import Options
from latentpop.recording.tables.cells import parse_numbers
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted, listed

#: Backups, which end in ~ or a date, do not match.
_NAMES = (
    re.compile(r"(?P<base>[^.].*)\.(?P<group>[0-9]{1,4})\.(?:res|clu)"),
    re.compile(r"(?P<base>[^.].*)\.(?:res|clu)(?:\.(?P<group>[0-9]{1,4}))?"),
)
_QUALITY = {0: "noise", 1: "mua"}


def name_of(file: str) -> tuple[str, str] | None:
    """The base name and the group of one of the spike files."""
    match = _NAMES[0].fullmatch(file) or _NAMES[1].fullmatch(file)
    return (match["base"], match["group"] or "") if match else None


def read(path: Path, options: Options) -> Timeline:
    """All groups of a folder or an .xml file, or the one group of a .res or .clu file."""
    folder = path if path.is_dir() else path.parent
    base, groups, notes = _find_groups(path, folder)
    about = folder / f"{base}.xml"
    rate, more = options.amplifier_rate(_find_rate(about), about.name, "20000 and 30000 are usual")
    times, index, clusters = [], [], []
    unit_ids: list[Id] = []
    for group in groups:
        res, clu = (f"{base}.{kind}{'.' * bool(group)}{group}" for kind in ("res", "clu"))
        if not (folder / res).exists() and not (folder / clu).exists():
            res, clu = (f"{base}.{group}.{kind}" for kind in ("res", "clu"))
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
        if own := name_of(file.name):
            sessions.setdefault(own[0], set()).add(own[1])
    if not path.is_dir() and (own := name_of(path.name)):
        others = counted(len(sessions[own[0]]) - 1, "other electrode group")
        note = f"Left out {others}. To read all, give the folder or {own[0]}.xml."
        return own[0], [own[1]], [note] * (len(sessions[own[0]]) > 1)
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
    numbers = parse_numbers(Text.of(text).lines(), path.name, lambda row: f"line {row + 1}")
    filled = ~np.isnan(numbers) | ("n" in text.casefold())  # a blank line, but no NaN, is skipped
    bad = filled & ~((numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers)))
    if bad.any():
        raise InputError(
            f"{path.name} has {f'{numbers[bad][0]:g}'!r} at line {bad.argmax() + 1}, but needs "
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
