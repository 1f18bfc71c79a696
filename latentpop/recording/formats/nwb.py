"""NWB 2: the table of units, their observation intervals, trials and invalid times."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError, suggest
from latentpop.recording import ids
from latentpop.recording.formats.hdf5 import Store, opened
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import Options, counted, flag, listed
from latentpop.recording.timeline import Timeline, Trials
from latentpop.support import limits

_QUALITY_COLUMNS = ("quality", "cluster_quality", "group", "label", "KSLabel", "ks_label")


def read(path: Path, options: Options) -> Timeline:
    with opened(path, "HDF5 or NWB") as store:
        table = store.find(store.root, "units")
        if table is None or store.find(table, "spike_times") is None:
            if "nwb_version" in store.root.attrs:
                raise InputError("This NWB file has no sorted spikes: it lacks units/spike_times.")
            raise InputError(
                f"This HDF5 file is not NWB 2; it holds {listed(store.root) or 'nothing'}. "
                "Export the spikes as CSV, or load them and use Recording.from_trains."
            )
        names = _numbers(store, table, "id", limits.UNITS)
        unit_ids = ids.id_list(names, "unit", "units/id")
        limits.check_spikes(getattr(store.find(table, "spike_times"), "size", 0) or 0)
        times, counts = _ragged(store, table, "spike_times", len(unit_ids), ())
        observed = {}
        notes: list[str] = []
        if store.find(table, "obs_intervals") is not None:
            spans, sizes = _ragged(store, table, "obs_intervals", len(unit_ids), (2,))
            parts = np.split(spans.astype(np.float64), np.cumsum(sizes))[:-1]
            observed = {unit: own for unit, own in zip(unit_ids, parts, strict=True) if len(own)}
            if observed and (unstated := len(unit_ids) - len(observed)):
                notes.append(
                    f"Took {counted(unstated, 'unit')} without observation intervals as observed "
                    "whenever the others were."
                )
        invalid = store.find(store.root, "intervals/invalid_times")
        return Timeline(
            options.seconds(times),
            np.repeat(np.arange(len(unit_ids)), counts),
            unit_ids,
            labels=_labels(store, table, len(unit_ids)),
            observed=observed,
            invalid=None if invalid is None else _invalid(store, invalid),
            trials=_trials(store, options.intervals, notes),
            notes=notes,
        )


def _numbers(store: Store, table: Any, name: str, most: int = limits.SPIKES) -> NDArray[Any]:
    column = store.find(table, name)
    if not store.is_dataset(column) or not column.shape or column.dtype.kind not in "iuf":
        raise InputError(f"{table.name}/{name} is missing or holds no numbers. Export it again.")
    limits.check_count(column.shape[0], most, f"rows in {column.name}")
    return store.array(column)


def _ragged(
    store: Store, table: Any, name: str, rows: int, shape: tuple[int, ...]
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """A column's flat values (values, *shape), and how many (rows,) belong to each row."""
    values = _numbers(store, table, name)
    values = values if values.size else values.reshape(0, *shape)
    counts = np.diff(_numbers(store, table, f"{name}_index").astype(np.int64), prepend=0)
    fits = counts.shape == (rows,) and values.shape[1:] == shape
    if not fits or (counts < 0).any() or counts.sum() != len(values):
        raise InputError(
            f"units/{name}_index does not divide the {len(values):,} values of units/{name} among "
            f"{counted(rows, 'unit')}. The file is damaged: export it again."
        )
    return values, counts.astype(np.int64)


def _words(store: Store, table: Any, name: str, rows: int | None) -> list[str | None] | None:
    """A column with one text per row, or None if it is of another kind."""
    column = store.find(table, name)
    if not store.is_dataset(column) or column.ndim != 1 or rows not in (None, len(column)):
        return None
    is_text = column.dtype.kind == "S" or (column.dtype.metadata or {}).get("vlen") in (str, bytes)
    if not (is_text or name == "population") or store.find(table, f"{name}_index") is not None:
        return None
    return [ids.as_label(word) for word in store.array(column)]


def _labels(store: Store, table: Any, rows: int) -> dict[str, Sequence[str | None]]:
    columns = {name: _words(store, table, name, rows) for name in table}
    labels: dict[str, Sequence[str | None]] = {
        name: words for name, words in columns.items() if words and any(words)
    }
    for name in _QUALITY_COLUMNS:
        grades = {str(word).casefold() for word in labels.get(name, ())}
        if "quality" not in labels and grades & {"good", "mua", "noise"}:
            labels["quality"] = labels.pop(name)
    electrodes = store.find(store.root, "general/extracellular_ephys/electrodes")
    if "location" not in labels and (places := _places(store, table, electrodes, rows)):
        labels["location"] = places
    return labels


def _places(store: Store, table: Any, electrodes: Any, rows: int) -> list[str | None]:
    """The location of each unit's first electrode, if every unit has one."""
    places = _words(store, electrodes, "location", None)
    if not places or not any(places) or store.find(table, "electrodes") is None:
        return []
    used = _numbers(store, table, "electrodes").astype(np.int64)
    ends = np.arange(1, len(used) + 1)
    if store.find(table, "electrodes_index") is not None:
        ends = _numbers(store, table, "electrodes_index").astype(np.int64)
    counts = np.diff(ends, prepend=0)
    if ends.shape != (rows,) or (counts < 1).any() or used.shape != (counts.sum(),):
        return []
    return [places[row] if 0 <= row < len(places) else None for row in used[ends - counts]]


def _spans(store: Store, table: Any) -> Intervals:
    ends = [_numbers(store, table, name, limits.TRIALS) for name in ("start_time", "stop_time")]
    if ends[0].ndim != 1 or ends[0].shape != ends[1].shape:
        raise InputError(f"{table.name} needs one stop_time for each start_time. Export it again.")
    return np.column_stack(ends).astype(np.float64)


def _invalid(store: Store, table: Any) -> Intervals:
    spans = _spans(store, table)
    if not (spans[:, 0] <= spans[:, 1]).all():
        raise InputError(f"A row of {table.name} is blank or ends before it starts. Correct it.")
    return spans


def _trials(store: Store, wanted: str | None, notes: list[str]) -> Trials | None:
    group = store.find(store.root, "intervals")
    names = [name for name in group if name != "invalid_times"] if store.is_group(group) else []
    if wanted == "none":
        return None
    if wanted is not None and wanted not in names:
        raise InputError(f"There are no intervals {wanted!r}. {suggest(wanted, [*names, 'none'])}")
    name = wanted or "trials"
    table = store.find(group, name)
    spans = np.empty((0, 2)) if table is None else _spans(store, table)
    if not len(spans):
        if wanted:
            raise InputError(f"The table of intervals {wanted!r} is empty. Choose another.")
        if others := [other for other in names if other != "trials"]:
            notes.append(f"To cut trials by {listed(others)}, give a name as {flag('intervals')}.")
        return None
    if not wanted:
        notes.append(
            f"Cut into the file's {counted(len(spans), 'trial')}. To keep the time between them, "
            f"give none as {flag('intervals')}."
        )
    trial_ids = _numbers(store, table, "id")
    if trial_ids.shape != (len(spans),):
        raise InputError(f"{table.name} needs one id for each start_time. Export it again.")
    return Trials(trial_ids.tolist(), spans)
