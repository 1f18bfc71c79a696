"""Spikes in a MATLAB file: trains in cells or structs, or columns of times and units."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.columns import TIME_UNITS, Column, recognise
from latentpop.recording.container import Recording
from latentpop.recording.formats.matlab_search import Fields, Found, Leaf, leaves, locate, role_of
from latentpop.recording.formats.matlab_values import Value, opened
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, counted, flag
from latentpop.recording.record import revise
from latentpop.recording.tables import Table, build
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

_ID_FIELDS = ("UID", "unit_id", "unit_ids", "unit", "id", "ids", "cluster_id", "name", "label")
#: Fields with a word for each unit, and the label that each becomes.
_LABEL_FIELDS = {"putativeCellType": "cell_type", "brainRegion": "location", "region": "location"}
_LABEL_FIELDS |= {name: name for name in ("quality", "population", "cell_type", "location")}


def read(path: Path, options: Options) -> Timeline | Recording:
    with opened(path) as variables:
        found, roles = locate(variables, options.variable)
        notes = [f"Read the variable {found.path}"]
        options = _with_named_unit(found.path.rpartition(".")[2], options)
        notes[0] += "." if options.states_unit else ", and took its times as seconds."
        if found.value.kind == "numbers":
            return _from_columns(_columns(found, roles, notes), options, notes)
        trains = leaves(found.value)
        if not trains:
            raise InputError(
                f"{found.path} holds something other than vectors of spike times. Save a cell "
                f"array with one vector per unit, or name another as {flag('variable')}."
            )
        limits.check_spikes(sum(leaf.times.size for leaf in trains))
        return _from_leaves(found, trains, roles, options, notes)


def _with_named_unit(name: str, options: Options) -> Options:
    """A name such as spike_times_ms states a unit, as a column's does."""
    unit = (recognise(name) or (None, None))[1]
    if unit is None or (unit not in TIME_UNITS and options.sample_rate):
        return options
    if unit not in TIME_UNITS:
        raise InputError(f"{name} is in {unit}. Give their rate in Hz as {flag('sample_rate')}.")
    if options.sample_rate or options.time_unit not in (None, unit):
        raise InputError(f"{name} is in {unit}. Give no time unit and no sample rate.")
    return replace(options, time_unit=unit)


def _columns(found: Found, roles: list[str], notes: list[str]) -> dict[str, NDArray[Any]]:
    """Vectors (spikes,) by role, from a vector and those beside it or from a narrow matrix."""
    value = found.value
    limits.check_spikes(value.size)
    if value.is_vector and not roles:
        columns = {"time": value.load()}
        for role in ("unit", "trial"):
            names = [name for name in found.around[0] if role_of(name) == role]
            vectors = {name: found.around[0][name] for name in names}
            names = [
                name for name, v in vectors.items() if (v.kind, v.size) == ("numbers", value.size)
            ]
            if len(names) > 1 or (not names and any(v.size > 1 for v in vectors.values())):
                raise InputError(
                    f"Cannot tell the {role} of each time in {found.path} from "
                    f"{' and '.join(vectors)}. Save exactly one such vector, of the same length."
                )
            if names:
                columns[role] = vectors[names[0]].load()
        return columns
    grid = value.load().reshape(value.shape[0], -1, order="F") if value.size else np.empty((0, 0))
    width = len(roles) or 2
    grid = grid.T if grid.shape[1] == width else grid
    if not roles and len(grid) == 2:
        whole = (grid == np.floor(grid)).all(axis=1)
        if whole.sum() == 1:
            roles = ["unit", "time"] if whole[0] else ["time", "unit"]
            notes.append(f"Took its columns as {' and '.join(roles)}.")
    known = [role for role in roles if role != "_"]
    valid = {"time"} <= set(known) <= {"unit", "time", "trial"} and len(set(known)) == len(known)
    if len(grid) != len(roles) or not valid:
        raise InputError(
            f"{found.path} is a {' by '.join(map(str, value.shape))} matrix. If it has a row for "
            f"each spike, name all columns in {flag('variable')}, as in "
            f"'{found.path}(unit,time,trial)', with _ for one to skip. Binned counts are not read."
        )
    return {role: column for role, column in zip(roles, grid, strict=True) if role != "_"}


def _from_columns(
    columns: dict[str, NDArray[Any]], options: Options, notes: list[str]
) -> Timeline | Recording:
    cells = {role: own.astype(own.dtype.newbyteorder("=")) for role, own in columns.items()}
    cells.setdefault("unit", np.ones(len(cells["time"]), np.int64))
    if "trial" in cells:
        named = {role: Column(0, role, None) for role in cells}
        table = Table(named, cells, lambda row: f"entry {row + 1}")
        return revise(build(Recording, table, options), notes=notes)
    found, index = np.unique(cells["unit"], return_inverse=True)
    limits.check_count(len(found), limits.UNITS, "units")
    unit_ids = ids.id_list(found, "unit", "The vector of units")
    return Timeline(options.seconds(cells["time"]), index, unit_ids, notes=notes)


def _from_leaves(
    found: Found, trains: list[Leaf], roles: list[str], options: Options, notes: list[str]
) -> Timeline | Recording:
    depth = max(len(leaf.subscripts) for leaf in trains)
    # An empty cell above the level of the trains only holds a place.
    trains = [leaf for leaf in trains if leaf.times.size or len(leaf.subscripts) == depth]
    if any(len(leaf.subscripts) != depth for leaf in trains):
        raise InputError(f"{found.path} has trains at several depths. Save one vector per unit.")
    index = np.array([leaf.subscripts for leaf in trains]).reshape(len(trains), depth)
    index = index[:, (index != index[0]).any(axis=0)]
    axes = index.shape[1]
    # Cells of cells of structs are tetrodes and their clusters; other grids are ambiguous.
    by_tetrode = axes > 1 and depth >= 6 and all(leaf.fields for leaf in trains)
    if roles or (axes > 1 and not by_tetrode):
        if len(roles) != axes or not {"unit"} <= set(roles) <= {"unit", "trial"}:
            raise InputError(
                f"{found.path} has {counted(axes, 'dimension')} of trains. Say what each is in "
                f"{flag('variable')}, as in '{found.path}(unit,trial)', '{found.path}(trial,unit)' "
                f"or, if every entry is a unit, '{found.path}(unit,unit)'."
            )
        if "trial" in roles:
            return _with_trials(trains, index, np.array(roles), options, notes)
    names = _names(index)
    if axes > 1:
        if empty := sum(not leaf.times.size for leaf in trains):
            notes.append(f"Left out {counted(empty, 'cluster')} without spikes.")
        names = [name for name, leaf in zip(names, trains, strict=True) if leaf.times.size]
        trains = [leaf for leaf in trains if leaf.times.size]
    around = found.around[:2] if axes < 2 else ()
    for name in _ID_FIELDS:
        own = _per_unit(name, trains, around)
        if own and None not in own and len(set(own)) == len(own):
            names = [unit for unit in own if unit is not None]
            break
    labels: dict[str, Sequence[str | None]] = {}
    for name, label in _LABEL_FIELDS.items():
        if any(words := [ids.as_label(word) for word in _per_unit(name, trains, around)]):
            labels[label] = words
    observed = {
        unit: options.seconds(span.load().reshape(-1, 2, order="F"))
        for unit, span in zip(names, (leaf.fields.get("timerange") for leaf in trains), strict=True)
        if span and span.kind == "numbers" and span.size and 2 in (span.size, span.shape[-1])
    }
    times = [options.seconds(_times(leaf)) for leaf in trains]
    return Timeline.from_trains(times, names, labels=labels, observed=observed, notes=notes)


def _times(leaf: Leaf) -> NDArray[Any]:
    return leaf.times.load() if leaf.times.size else np.empty(0)


def _names(index: NDArray[np.int64]) -> list[Id]:
    """Ids from subscripts (trains, axes): a number for one axis, or such as c4_2 for more."""
    if index.shape[1] < 2:
        return index[:, 0].tolist() if index.size else [1] * len(index)
    return ["c" + "_".join(map(str, row)) for row in index.tolist()]


def _with_trials(
    trains: list[Leaf],
    index: NDArray[np.int64],
    roles: NDArray[np.str_],
    options: Options,
    notes: list[str],
) -> Recording:
    units, trials = (_names(index[:, roles == role]) for role in ("unit", "trial"))
    sizes = [leaf.times.size for leaf in trains]
    recording = Recording(
        options.seconds(np.concatenate([_times(leaf) for leaf in trains])),
        np.repeat(np.array(units, dtype=object), sizes),
        trials=np.repeat(np.array(trials, dtype=object), sizes),
        duration=options.duration,
        unit_ids=list(dict.fromkeys(units)),
        trial_ids=list(dict.fromkeys(trials)),
    )
    return revise(recording, notes=notes)


def _per_unit(name: str, trains: list[Leaf], around: Sequence[Fields]) -> list[Id | None]:
    """A field of each train's struct, or else an array beside the trains with an entry each."""
    if any(name in leaf.fields for leaf in trains):
        return [_word(leaf.fields.get(name)) for leaf in trains]
    for fields in around:
        if (value := fields.get(name)) and value.size == len(trains):
            if value.kind == "cell":
                return [_word(entry) for entry in value.load()]
            if value.kind == "numbers":
                return [_whole(number) for number in value.load().tolist()]
    return []


def _word(value: Value | None) -> Id | None:
    if value and value.kind == "text" and value.size and value.is_vector:
        return ids.as_id(value.load(), "unit")
    if value and value.kind == "numbers" and value.size == 1:
        return _whole(value.load()[0].item())
    return None


def _whole(number: float) -> int | None:
    return int(number) if float(number).is_integer() else None
