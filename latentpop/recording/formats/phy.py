"""Folders of Phy and Kilosort, and their ALF form. params.py is read as text and never run."""

import csv
import io
import re
import tokenize
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.decoding import read_beside
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, counted, flag
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

#: For each file of times, the files that can give its clusters, the best first.
CLUSTERS = {
    "spike_times.npy": ("spike_clusters.npy", "spike_templates.npy"),
    "spikes.times.npy": ("spikes.clusters.npy", "spikes.templates.npy"),
}
#: Tables of labels. Later ones overrule earlier ones, so a curator overrules the sorter.
_TABLES = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")
_NUMBER = r"([0-9][0-9_]*\.?[0-9]*(?:[eE][-+]?[0-9]+)?)"
_RATE = re.compile(
    rf"(?:(?:np\.|numpy\.)?(?:float|int)[0-9]*\()?{_NUMBER}(?:\s*/\s*{_NUMBER})?\)?\s*;?"
)
_USUAL = "the usual rate for Neuropixels is 30000"


def read(folder: Path, options: Options) -> Timeline:
    name = next(name for name in CLUSTERS if (folder / name).exists())
    sources = [source for source in CLUSTERS[name] if (folder / source).exists()]
    if not sources:
        raise InputError(f"The folder has {name}, but no {CLUSTERS[name][0]}. Copy that too.")
    times, clusters = _load(folder / name), _load(folder / sources[0])
    if len(times) != len(clusters):
        raise InputError(
            f"{name} has {len(times):,} spikes, but {sources[0]} has {len(clusters):,}. "
            "Copy both from the same sorting."
        )
    if name == "spikes.times.npy":
        if options.sample_rate or options.time_unit not in (None, "s"):
            raise InputError(f"{name} is in seconds. Give no time unit and no sample rate.")
        seconds, notes = times.astype(np.float64), list[str]()
    else:
        seconds, notes = _seconds(times, folder, options)
    found, index = np.unique(clusters, return_inverse=True)
    limits.check_count(len(found), limits.UNITS, "units")
    unit_ids = ids.id_list(found, "unit", sources[0])
    if sources[0] != CLUSTERS[name][0]:
        notes.append(f"There is no {CLUSTERS[name][0]}, so the units are the sorter's templates.")
    # Sorters place a few spikes just before the first sample, where nothing was observed.
    early = seconds < 0
    if early.any():
        if seconds[early].min() < -1:
            raise InputError(
                f"{name} has times as early as {seconds[early].min():g} s, as if they had "
                "overflowed. Save them as 64-bit integers."
            )
        notes.append(f"Left out {counted(early.sum(), 'spike')} before the first sample.")
        seconds, index = seconds[~early], index[~early]
    labels = _labels(folder, unit_ids, notes)
    return Timeline(seconds, index, unit_ids, labels=labels, notes=notes)


def _load(path: Path) -> NDArray[Any]:
    """A vector (spikes,). Mapping it compares its header with its size before allocating."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the style of an old or damaged header
            values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(
            f"{path.name} is truncated, damaged or not an array of numbers ({error}). "
            "Copy it again."
        ) from None
    if values.dtype.kind not in "iuf" or values.size != max(values.shape, default=1):
        raise InputError(
            f"{path.name} must hold one number per spike, but holds {values.dtype} of shape "
            f"{values.shape}."
        )
    limits.check_spikes(values.size)
    return np.array(values).ravel()


def _seconds(
    times: NDArray[Any], folder: Path, options: Options
) -> tuple[NDArray[np.float64], list[str]]:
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


def _labels(
    folder: Path, unit_ids: Sequence[Id], notes: list[str]
) -> dict[str, Sequence[str | None]]:
    found: dict[str, dict[Id, str]] = {"kslabel": {}, "group": {}, "population": {}}
    for name in (*_TABLES, "cluster_population.tsv"):
        if (folder / name).is_file():
            for unit, row in _rows(folder / name):
                for column, values in found.items():
                    if word := row.get(column, "").strip():
                        values[unit] = word
    sorter, curator = found["kslabel"], found["group"]
    curator = {unit: word for unit, word in curator.items() if word.casefold() != "unsorted"}
    if curator and (borrowed := len((sorter.keys() - curator.keys()) & set(unit_ids))):
        notes.append(f"Took Kilosort's quality for {counted(borrowed, 'unit')} without a group.")
    grades = {unit: word.casefold() for unit, word in (sorter | curator).items()}
    if empty := len(grades.keys() - set(unit_ids)):
        notes.append(f"Left out {counted(empty, 'listed cluster')} without spikes.")
    labels = {"quality": grades, "population": found["population"]}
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
        names = [re.sub(r"[\W_]", "", name.casefold()) for name in next(rows)]
        for cells in rows:
            if not "".join(cells).strip():
                continue
            row = dict(zip(names, cells, strict=False))
            unit = ids.as_id(row.get("clusterid", row.get("id", "")).replace(",", "."), "unit")
            if not isinstance(unit, int):
                raise csv.Error("it has no whole number as its cluster id")
            found.append((unit, row))
    except csv.Error as error:
        raise InputError(
            f"Line {header + rows.line_num} of {path.name} cannot be read: {error}. Correct it."
        ) from None
    return found
