"""Folders of Phy and Kilosort, and their ALF form. params.py is read as text and never run."""

import csv
import io
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.decoding import read_beside
from latentpop.recording.formats.variables.numpy_files import load_npy
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, flag
from latentpop.recording.tables.cells import NUMBER
from latentpop.recording.tables.names import is_named, words_of
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted, listed

#: ALF allows a namespace before a name, and a clock and further parts after it.
_TIMES = re.compile(r"spike_times\.npy|(_\w+_)?spikes\.times(_\w+)?(\..+)?\.npy")
_OWN = re.compile(
    r"params\.py|spike_(clusters|templates)\.npy|(_\w+_)?spikes\.(clusters|templates).*"
)
_NUMBER = r"([0-9][0-9_]*\.?[0-9]*(?:[eE][-+]?[0-9]+)?)"
_RATE = re.compile(
    rf"(?:(?:np\.|numpy\.)?(?:float|int)[0-9]*\()?{_NUMBER}(?:\s*/\s*{_NUMBER})?\)?\s*;?"
)
_USUAL = "the usual rate for Neuropixels is 30000"
#: Phy writes this one for other programs, and never reads it. A new sorting leaves it stale.
_SUMMARY = "cluster_info.tsv"
_SPELLINGS = {"clusterid": "cluster_id", "kslabel": "kslabel"}


def times_in(folder: Path) -> list[str]:
    """The files of times. Of Kilosort's and ALF's, or of several clocks, only the first kind."""
    matches = [m for file in sorted(folder.iterdir()) if (m := _TIMES.fullmatch(file.name))]
    ranks = [(match[0] != "spike_times.npy", match[2] or "") for match in matches]
    return [match[0] for match, rank in zip(matches, ranks, strict=True) if rank == min(ranks)]


def owns(path: Path) -> bool:
    """Whether a file stands for the folder that it is in."""
    is_own = _TIMES.fullmatch(path.name) or _OWN.fullmatch(path.name)
    return bool(is_own and times_in(path.parent))


def read(path: Path, options: Options) -> Timeline:
    folder = path if path.is_dir() else path.parent
    names = times_in(folder)
    name = path.name if _TIMES.fullmatch(path.name) else names[0]
    if len(names) > 1 and name != path.name:
        raise InputError(f"The folder holds several sortings: {listed(names)}. Give one of those.")
    source = _clusters_of(folder, name)
    times, clusters = _load(folder / name), _load(folder / source)
    if len(times) != len(clusters):
        raise InputError(
            f"{name} has {len(times):,} spikes, but {source} has {len(clusters):,}. "
            "Copy both from the same sorting."
        )
    is_alf = name != "spike_times.npy"
    if is_alf:
        seconds, notes = options.with_unit("s", name).seconds(times), list[str]()
    else:
        seconds, notes = _seconds(times, folder, options)
    found, index, counts = np.unique(clusters, return_inverse=True, return_counts=True)
    limits.check_count(len(found), limits.UNITS, "units")
    unit_ids = ids.id_list(found, "unit", source)
    if "templates" in source:
        notes.append("There is no file of clusters, so the units are the sorter's templates.")
    # Sorters place a few spikes just before the first sample, where nothing was observed. The
    # clock of ALF is that of a session, which may begin after the probe's.
    early, earliest = seconds < 0, np.fmin.reduce(seconds, initial=0)
    if earliest < -1 and not is_alf:
        raise InputError(
            f"{name} has times as early as {earliest:g} s, as if they had overflowed. Save them as "
            "64-bit integers."
        )
    if -1 <= earliest < 0 and not (is_alf and (options.start or 0) < 0):
        notes.append(f"Left out {counted(early.sum(), 'spike')} before the first sample.")
        seconds, index = seconds[~early], index[~early]
    sizes = dict(zip(unit_ids, counts.tolist(), strict=True))
    labels = _read_labels(folder, sizes, options.population_label, notes)
    return Timeline(seconds, index, unit_ids, labels=labels, notes=notes)


def _clusters_of(folder: Path, times: str) -> str:
    """The file with the same further parts in its name, or else the only one, as with UUIDs."""
    match = _TIMES.fullmatch(times)
    assert match is not None
    for kind in ("clusters", "templates"):
        if times == "spike_times.npy":
            names = [file.name for file in folder.glob(f"spike_{kind}.npy")]
        else:
            pattern = re.compile(rf"(_\w+_)?spikes\.{kind}(\..+)?\.npy")
            found = [m for file in sorted(folder.iterdir()) if (m := pattern.fullmatch(file.name))]
            alike = [m for m in found if m[2] == match[3]] or found * (len(times_in(folder)) == 1)
            names = [m[0] for m in [m for m in alike if m[1] == match[1]] or alike]
        if len(names) > 1:
            raise InputError(f"The clusters of {times} could be in {listed(names)}. Keep one.")
        if names:
            return names[0]
    raise InputError(
        f"The folder has {times}, but no {times.replace('times', 'clusters')}. Copy that too."
    )


def _load(path: Path) -> NDArray[Any]:
    """Load a file that has one number for each spike, as a vector (spikes,)."""
    values = load_npy(path)
    if values.dtype.kind not in "iuf" or values.size != max(values.shape, default=1):
        raise InputError(
            f"{path.name} must hold one number per spike, but holds {values.dtype} of shape "
            f"{values.shape}."
        )
    limits.check_spikes(values.size)
    return values.ravel()


def _seconds(
    times: NDArray[Any], folder: Path, options: Options
) -> tuple[NDArray[np.float64], list[str]]:
    if options.time_unit and times.dtype.kind == "f":
        return options.seconds(times), []
    if times.dtype.kind == "f" and (times > np.floor(times)).any():
        if not options.states_unit:
            raise InputError(
                "spike_times.npy should hold sample numbers, but has fractions. State their unit "
                f"with {flag('time_unit')}, or their rate with {flag('sample_rate')}."
            )
        return options.seconds(times), []
    rate, notes = options.amplifier_rate(*_find_rate(folder), _USUAL)
    # The cast also restores a negative sample that was saved as unsigned.
    return (times.astype(np.int64) if times.dtype.kind == "u" else times) / np.float64(rate), notes


def _find_rate(folder: Path) -> tuple[float | None, str]:
    """The sample rate that the sorter or SpikeGLX wrote down, and where."""
    if (folder / "params.py").is_file():
        text = read_beside(folder / "params.py")
        values = re.findall(r"^[ \t]*sample_rate[ \t]*=([^#\n]*)", text, re.MULTILINE)
        if rate := _parse_rate(values[-1] if values else ""):
            return rate, "params.py"
    rates = {
        _parse_rate(value): path.name
        for path in sorted(folder.glob("*.ap.meta"))
        for value in re.findall(r"^imSampRate=(.*)", read_beside(path), re.MULTILINE)
    }
    if len(rates) == 1 and None not in rates:
        return rates.popitem()
    return None, "sample_rate line in a params.py"


def _parse_rate(text: str) -> float | None:
    match = _RATE.fullmatch(text.strip()[:200])
    try:
        return float(match[1]) / float(match[2] or 1) if match else None
    except (ValueError, ZeroDivisionError):
        return None


def _read_labels(
    folder: Path, sizes: dict[Id, int], asked: str | None, notes: list[str]
) -> ids.Labels:
    """Read the tables cluster_NAME.tsv, where Phy keeps labels. `sizes` count the spikes."""
    unit_ids, found = list(sizes), defaultdict[str, dict[Id, str]](dict)
    paths = sorted(
        folder.glob("cluster_*.[ct]sv"), key=lambda p: (p.name == "cluster_group.tsv", p)
    )
    for path in paths:
        if path.name != _SUMMARY:
            try:
                rows = _rows(path)
            except InputError:
                if path.stem in ("cluster_group", "cluster_groups", "cluster_KSLabel"):
                    raise
                notes.append(f"Did not use {path.name}, which is no table of Phy's.")
                continue
            for unit, row in rows:
                for column, word in row.items():
                    found[column] |= {unit: word} if word else {}
    if (folder / _SUMMARY).is_file():
        rows = _rows(folder / _SUMMARY)
        if any(row.get("n_spikes", "") not in ("", str(sizes.get(unit, 0))) for unit, row in rows):
            notes.append(f"Did not use {_SUMMARY}, whose counts are those of another sorting.")
            rows = []
        # Saving in Phy writes the groups to their own table too, so none there means none at all.
        has_groups = any(path.stem.startswith("cluster_group") for path in paths)
        covered = {*found, "group"} if has_groups else {*found}
        for unit, row in rows:
            for column in row.keys() - covered:
                found[column] |= {unit: row[column]} if row[column] else {}
    sorter, curator = found.pop("kslabel", {}), found.pop("group", {})
    curator = {unit: word for unit, word in curator.items() if word.casefold() != "unsorted"}
    if curator and (borrowed := len((sorter.keys() - curator.keys()) & set(unit_ids))):
        notes.append(f"Took Kilosort's quality for {counted(borrowed, 'unit')} without a group.")
    grades = {unit: word.casefold() for unit, word in (sorter | curator).items()}
    if empty := len(grades.keys() - set(unit_ids)):
        notes.append(f"Left out {counted(empty, 'listed cluster')} without spikes.")
    labels = {"quality": grades} | {
        name: own
        for name, own in found.items()
        if name == "population"
        or is_named(name, asked or "")
        or not all(NUMBER.fullmatch(word) or word == "nan" for word in own.values())
    }
    return {name: [own.get(unit) for unit in unit_ids] for name, own in labels.items() if own}


def _rows(path: Path) -> list[tuple[Id, dict[str, str]]]:
    """Each cluster's id and its cells, by lower-case column name."""
    lines = io.StringIO(read_beside(path)).readlines()
    if not "".join(lines).strip():
        return []
    pattern = re.compile(r"(?:^|[\t,;])\W*?(?:cluster[ _]?)?id[\" ]*([\t,;]|$)", re.IGNORECASE)
    header = next((n for n, line in enumerate(lines[:200]) if pattern.search(line[:2000])), None)
    if header is None:
        raise InputError(f"{path.name} has no header with a cluster_id. Save it again from Phy.")
    separator = max("\t,;", key=lines[header].count)
    rows = csv.reader(lines[header:], delimiter=separator, skipinitialspace=True, strict=True)
    found: list[tuple[Id, dict[str, str]]] = []
    try:
        names = ["_".join(words_of(name)) for name in next(rows)]
        names = [_SPELLINGS.get(name.replace("_", ""), name) for name in names]
        for cells in rows:
            if not "".join(cells).strip():
                continue
            row = dict(zip(names, map(str.strip, cells), strict=False))
            unit = ids.as_id(row.pop("cluster_id", row.pop("id", "")).replace(",", "."), "unit")
            if not isinstance(unit, int):
                raise csv.Error("it has no whole number as its cluster id")
            found.append((unit, row))
    except csv.Error as error:
        raise InputError(
            f"Line {header + rows.line_num} of {path.name} cannot be read: {error}. Correct it."
        ) from None
    return found
