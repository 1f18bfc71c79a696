"""The user's own statement of when each unit was observed."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.recording import ids, intervals, presence
from latentpop.recording.cropping import joint_clock
from latentpop.recording.formats import open_table
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import Options
from latentpop.recording.record import Kind, with_notes
from latentpop.recording.tables.names import recognise, unit_in, words_of
from latentpop.recording.tables.table import Request, Table, from_frame
from latentpop.support.wording import listed

_COLUMNS = ("unit", "start", "stop", "trial")
#: By unit id and by trial id as text, or None for the file's clock.
Stated = dict[str, dict[str | None, Intervals]]


def with_observed(recording: Kind, observed: Any) -> Kind:
    """See `Recording.with_observed`."""
    try:
        stated, unused = _parse(observed)
        if not stated:
            raise InputError("It lists no unit. Give a start and a stop for at least one.")
    except InputError as error:
        source = os.fspath(observed) if isinstance(observed, str | os.PathLike) else "observed"
        raise InputError(f"{source}: {error}") from None
    places = {str(unit): place for place, unit in enumerate(recording.unit_ids)}
    if not stated.keys() & places.keys():
        raise InputError(
            f"The observed times are those of the units {listed(stated)}, but the recording has "
            f"{listed(places)}. Use the same ids."
        )
    firsts, unobserved = joint_clock(recording)[1][:, 0], {}
    parents = np.array([*map(str, recording._parents)])
    for unit in stated.keys() & places.keys():
        seen = [np.zeros((0, 2))]
        for parent, spans in stated[unit].items():
            trials = np.flatnonzero((parents == parent) | (parent is None))
            starts = (recording.starts - recording._zeros * (parent is not None))[trials]
            whole = np.column_stack([starts, starts + recording.durations[trials]])
            owner, parts = intervals.parts_within(whole, intervals.union(spans))
            seen.append(parts + (firsts[trials] - starts)[owner, None])
        if not len(spans := np.vstack(seen)) and len(recording.durations) == 1:
            raise InputError(
                f"Unit {unit} is observed at no time of the recording. Give seconds on the file's "
                "clock, or leave the unit out."
            )
        unobserved[places[unit]] = intervals.complement(spans)
    result = presence.noting_gaps(recording, presence.with_gaps(recording, unobserved))
    if not result.observed.any():
        raise InputError("No unit is observed at any time. Check the observed times and trials.")
    strangers = listed(sorted(stated.keys() - places.keys()))
    notes = [f"The observed times of {strangers} are of no unit here."] * bool(strangers)
    notes += [f"Of the observed times, the columns {listed(unused)} are not used."] * bool(unused)
    return with_notes(result, *notes)


def _parse(observed: Any) -> tuple[Stated, list[str]]:
    """The stated times, and the names of the columns that have no role."""
    if isinstance(observed, Mapping):
        pairs = ids.keyed_by_id(observed, "unit", "observed").items()
        return {str(u): {None: intervals.parse(own, f"Unit {u!r}")} for u, own in pairs}, []
    if isinstance(observed, str | os.PathLike):
        return _from_table(open_table(Path(observed).expanduser(), _header_score))
    if isinstance(observed, pd.DataFrame):
        return _from_table(from_frame(observed))
    raise InputError("Give a dict from unit id to (start, stop), or a table unit,start,stop.")


def role_of(name: str) -> str | None:
    """The role of a column in a table of stretches of time."""
    first = next(iter(words_of(name)), "")
    return {"start": "start", "stop": "stop", "end": "stop"}.get(first) or recognise(name).role


def _header_score(cells: Sequence[str]) -> float:
    return float({"start", "stop"} <= {*map(role_of, cells)})


def _from_table(table: Table) -> tuple[Stated, list[str]]:
    places: dict[str, int] = {}
    unused = []
    for place, name in enumerate(map(str.strip, table.names)):
        if (role := role_of(name)) in _COLUMNS and role not in places:
            places[str(role)] = place
        elif role in _COLUMNS or get_close_matches(name.casefold(), _COLUMNS):
            raise InputError(f"There is an extra column {name!r}. {suggest(name, _COLUMNS)}")
        elif name and not name.startswith("Unnamed: "):  # the index of pandas or R
            unused.append(name)
    if missing := [role for role in _COLUMNS[:3] if role not in places]:
        raise InputError(f"There is no column {missing[0]}. Give unit,start,stop[,trial].")
    ends = {
        place: Options().with_unit(unit_in(table.names[place]), table.names[place])
        for place in (places["start"], places["stop"])
    }
    kinds = [kind for kind in ("unit", "trial") if kind in places]
    cells = table.read(Request(ends, [places[kind] for kind in kinds]))
    spans = np.column_stack([cells.numbers[place] for place in ends]).astype(float)
    if not (is_sound := spans[:, 0] < spans[:, 1]).all():
        where = table.locate(int(is_sound.argmin()))
        raise InputError(f"The row at {where} needs a start, and a stop after it.")
    named = [table.required_ids(cells.coded[places[kind]], kind) for kind in kinds]
    rows: dict[str, dict[str | None, list[Intervals]]] = {}
    for row, span in enumerate(spans):
        unit, *trial = (str(each.values[each.codes[row]]) for each in named)
        rows.setdefault(unit, {}).setdefault(trial[0] if trial else None, []).append(span)
    return {unit: {k: np.array(v) for k, v in own.items()} for unit, own in rows.items()}, unused
