"""A study's table, and the recordings of each preparation that it lists."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.recording import Recording, read
from latentpop.recording.formats import open_table
from latentpop.recording.ids import as_text
from latentpop.recording.options import Options
from latentpop.recording.tables.names import recognise, words_of
from latentpop.recording.tables.table import Request, Table, from_frame
from latentpop.recording.trial_labels import check_spellings
from latentpop.support.outputs import STUDY
from latentpop.support.wording import listed

_REQUIRED = ("preparation", "condition", "path")
_COLUMNS = (*_REQUIRED, "well", "duration")
#: By condition, a preparation's spikes. In their place may stand why they cannot be read.
Preparation = dict[str, Recording] | str


def read_study(study: Any) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows, with all the columns and paths that exist, and the columns left unused."""
    if not isinstance(study, str | os.PathLike):
        return _rows_of(from_frame(study), Path())
    path = Path(study).expanduser()
    try:
        return _rows_of(open_table(path, _header_score), path.parent)
    except InputError as error:
        raise InputError(f"{os.fspath(study)}: {error}") from None


def _role_of(name: str) -> str:
    return "duration" if recognise(name).role == "duration" else "".join(words_of(name))


def _header_score(cells: Sequence[str]) -> float:
    return len({*map(_role_of, cells)} & {*_REQUIRED}) / len(_REQUIRED)


def _rows_of(table: Table, folder: Path) -> tuple[pd.DataFrame, list[str]]:
    roles = [*map(_role_of, table.names)]
    for name in _COLUMNS:
        if roles.count(name) > 1 or (name in _REQUIRED and name not in roles):
            raise InputError(
                f"A study needs one column {name}, but its columns are {listed(table.names)}. Give "
                "it the columns preparation,condition,path[,duration][,well]."
            )
    places = {name: roles.index(name) for name in _COLUMNS if name in roles}
    lengths = {}
    if (place := places.pop("duration", None)) is not None:
        name = table.names[place]
        lengths[place] = Options().with_unit(recognise(name).time_unit, f"The column {name!r}")
    cells = table.read(Request(lengths, list(places.values())))
    columns = {name: cells.coded[place] for name, place in places.items()}
    rows = pd.DataFrame(
        {name: [as_text(own.values[c]) for c in own.codes] for name, own in columns.items()},
        columns=_COLUMNS,
        dtype=object,
    ).assign(duration=next(iter(cells.numbers.values()), np.nan))
    if rows.empty:
        raise InputError("The study lists no recording. Give a row for each.")
    for name in _REQUIRED:
        if rows[name].isna().any():
            raise InputError(f"The {name} is blank at {table.locate(rows[name].isna().argmax())}.")
        if name != "path":
            check_spellings(rows[name], name)
    # A table that was typed on Windows has its separators.
    rows["path"] = [folder / Path(path.replace("\\", "/")).expanduser() for path in rows["path"]]
    absent = [f"{p} ({table.locate(row)})" for row, p in enumerate(rows["path"]) if not p.exists()]
    if absent:
        raise InputError(f"There is no file {listed(absent)}. Paths count from the table's folder.")
    if (twice := rows.duplicated(["preparation", "path", "well"])).any():
        raise InputError(
            f"The row at {table.locate(twice.argmax())} lists {rows['path'][twice.argmax()]} again "
            "for the same preparation. Give each condition its own file."
        )
    unused = [name for name, role in zip(table.names, roles, strict=True) if role not in _COLUMNS]
    return rows, [name for name in unused if name.strip() and "Unnamed: " not in name]


def read_preparations(rows: pd.DataFrame, reading: Mapping[str, Any]) -> dict[str, Preparation]:
    """Read each preparation's files, with the arguments `reading`. Each well is a preparation."""

    @cache
    def spikes_in(path: Path, duration: float | None) -> Recording:
        return read(path, **{**reading, **({} if duration is None else {"duration": duration})})

    found: list[tuple[str, Preparation]] = []
    for name, own in rows.groupby("preparation", sort=False):
        wells: dict[str | None, dict[str, list[Recording]]] = {}
        try:
            for row in own.astype(object).where(own.notna(), None).itertuples():
                for well, spikes in _wells_of(spikes_in(row.path, row.duration), row.well).items():
                    wells.setdefault(well, {}).setdefault(row.condition, []).append(spikes)
        except InputError as error:
            found.append((name, str(error)))
            continue
        for well, files in wells.items():
            joined = {key: Recording.join(its) if its[1:] else its[0] for key, its in files.items()}
            found.append((f"{name}_{well}" if len(wells) > 1 else name, joined))
    _check_names([name for name, _ in found])
    return dict(found)


def _wells_of(recording: Recording, wanted: str | None) -> dict[str | None, Recording]:
    """Divide a plate's units among its wells, and keep the `wanted` ones, as in "A1 A2"."""
    labels = recording.labels.get("well", (None,) * recording.num_units)
    known = list(dict.fromkeys(labels))
    chosen = known if wanted is None else re.split(r"[\s,;]+", wanted)
    for well in (well for well in chosen if well not in known):
        raise InputError(
            f"No unit is in the well {well!r}. {suggest(str(well), filter(None, known))}"
        )
    units = pd.Index(recording.unit_ids)
    return {well: recording.select(units[[own == well for own in labels]]) for well in chosen}


def _check_names(names: Sequence[str]) -> None:
    """Refuse a name that cannot be that of a preparation's own folder, on any system."""
    taken = set(STUDY.names)
    for name in names:
        if re.search(r'^\.|[<>:"/\\|?*\x00-\x1f]|\.$|.{120}', name) or name.casefold() in taken:
            raise InputError(
                f"The preparation {name!r} cannot have a folder of that name. Give it a short one "
                "of letters, digits, - and _, which differs from the others by more than case."
            )
        taken.add(name.casefold())
