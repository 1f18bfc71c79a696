"""The qualities and other labels that Kilosort and Phy keep beside the spikes."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.decoding import read_beside
from latentpop.recording.ids import Id
from latentpop.recording.tables.cells import NUMBER
from latentpop.recording.tables.names import is_named, words_of
from latentpop.support.wording import counted

#: Phy writes this one for other programs, and never reads it. A new sorting leaves it stale.
_SUMMARY = "cluster_info.tsv"
_SPELLINGS = {"clusterid": "cluster_id", "kslabel": "kslabel"}


def read_labels(
    folder: Path, sizes: dict[Id, int], asked: str | None, notes: list[str]
) -> dict[str, Sequence[str | None]]:
    """From the tables cluster_NAME.tsv, in which Phy keeps each label. `sizes` count the spikes."""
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
        covered = {
            *found,
            *["group"] * any(path.stem.startswith("cluster_group") for path in paths),
        }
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
