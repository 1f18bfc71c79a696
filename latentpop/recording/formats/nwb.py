"""NWB 2: the table of units, their observation intervals, trials and invalid times."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError, suggest
from latentpop.recording import ids
from latentpop.recording.formats.hdf5 import Store
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import Options, flag
from latentpop.recording.tables.names import words_of
from latentpop.recording.timeline import Timeline, Trials
from latentpop.support import limits
from latentpop.support.wording import counted, listed

_QUALITY_COLUMN = re.compile("(cluster|unit)?quality|group|label|(ks[0-9]*|phy)(label|group)")


def read(store: Store, options: Options) -> Timeline:
    notes: list[str] = []
    table = _find_units(store, options.variable, notes)
    unit_ids = _unit_ids(_numbers(store, table, "id", limits.UNITS), notes)
    limits.check_spikes(getattr(store.find(table, "spike_times"), "size", 0) or 0)
    times, counts = _ragged(store, table, "spike_times", len(unit_ids), ())
    observed = {}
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
    trials = _trials(store, options, notes)
    times = options.seconds(times)
    stated = [*observed.values(), *([trials.spans] if trials else [])]
    scale = _interval_unit(stated, times, options, notes)
    return Timeline(
        times,
        np.repeat(np.arange(len(unit_ids)), counts),
        unit_ids,
        labels=_labels(store, table, len(unit_ids), options.population_label),
        observed={unit: scale.seconds(own) for unit, own in observed.items()},
        invalid=None if invalid is None else scale.seconds(_invalid(store, invalid)),
        trials=trials and trials._replace(spans=scale.seconds(trials.spans)),
        notes=notes,
    )


def _members(store: Store, path: str) -> list[str]:
    group = store.find(store.root, path)
    return [f"{path}/{name}" for name in group] if store.is_group(group) else []


def _in_modules(store: Store, column: str) -> list[str]:
    """The paths of the tables under analysis and processing that have this `column`."""

    def has_column(path: str) -> bool:
        try:
            return store.find(store.root, f"{path}/{column}") is not None
        except InputError:  # a link to another file, which may hold anything
            return False

    modules = ["analysis", *_members(store, "processing")]
    return [path for module in modules for path in _members(store, module) if has_column(path)]


def _find_units(store: Store, wanted: str | None, notes: list[str]) -> Any:
    """The table at the top, or else the one in a module under processing."""
    paths = ["units"] * (store.find(store.root, "units/spike_times") is not None)
    paths += _in_modules(store, "spike_times")
    if wanted is not None and wanted.strip("/") not in paths:
        raise InputError(f"There is no table of units at {wanted!r}. {suggest(wanted, paths)}")
    if not paths and "nwb_version" in store.root.attrs:
        raise InputError("This NWB file has no sorted spikes: no table in it has spike_times.")
    if not paths:
        raise InputError(
            f"This HDF5 file is not NWB 2; it holds {listed(store.root) or 'nothing'}. "
            "Export the spikes as CSV, or load them and use Recording.from_trains."
        )
    if wanted is None and len(paths) > 1:
        choice = f"{listed(paths)}. Name one as {flag('variable')}."
        if paths[0] != "units":
            raise InputError(f"The file has several tables of units: {choice}")
        notes.append(f"Read the first of the tables {choice}")
    return store.find(store.root, wanted or paths[0])


def _unit_ids(names: NDArray[Any], notes: list[str]) -> tuple[ids.Id, ...]:
    """Each row is a unit, even where a writer gave two of them one id."""
    if names.ndim == 1 and len(np.unique(names)) < len(names):
        notes.append("The units' ids repeat, so each was joined with its row, as in 1_row0.")
        return tuple(f"{name}_row{row}" for row, name in enumerate(names.tolist()))
    return ids.id_list(names, "unit", "units/id")


def _interval_unit(
    spans: list[Intervals], times: NDArray[np.float64], options: Options, notes: list[str]
) -> Options:
    """Return the intervals' unit: that of the spikes, unless they match those as seconds."""
    end = np.fmax.reduce(np.concatenate([np.zeros((1, 2)), *spans]), axis=None)
    last = np.fmax.reduce(times, initial=0)
    if options.seconds(np.array(30)) > 1 or not last / 3 < end < 3 * last:
        return options
    notes.append("The file's intervals match its spikes as seconds, so they were not rescaled.")
    return Options()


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


def _is_vector(store: Store, column: Any, kinds: str) -> bool:
    return store.is_dataset(column) and column.ndim == 1 and column.dtype.kind in kinds


def _is_text(store: Store, column: Any) -> bool:
    if not _is_vector(store, column, "SO"):
        return False
    return column.dtype.kind == "S" or (column.dtype.metadata or {}).get("vlen") in (str, bytes)


def _words(
    store: Store, table: Any, name: str, rows: int | None, asked: str | None = None
) -> list[str | None] | None:
    """A column with one text per row, or None if it is of another kind and was not `asked` for."""
    column = store.find(table, name)
    if not store.is_dataset(column) or column.ndim != 1 or rows not in (None, len(column)):
        return None
    is_wanted = _is_text(store, column) or name in ("population", asked)
    if not is_wanted or store.find(table, f"{name}_index") is not None:
        return None
    return [ids.as_label(word) for word in store.array(column)]


def _labels(store: Store, table: Any, rows: int, asked: str | None) -> ids.Labels:
    columns = {name: _words(store, table, name, rows, asked) for name in table}
    labels: ids.Labels = {name: words for name, words in columns.items() if words and any(words)}
    # A curator overrules the sorter.
    for name in sorted(labels, key=lambda name: name.casefold().startswith("ks")):
        grades = {str(word).casefold() for word in labels[name]}
        if not _QUALITY_COLUMN.fullmatch("".join(words_of(name))):
            continue
        if "quality" not in labels and grades & {"good", "mua", "noise"}:
            labels["quality"] = labels.pop(name)
    electrodes = store.find(store.root, "general/extracellular_ephys/electrodes")
    if "location" not in labels and (places := _places(store, table, electrodes, rows)):
        labels["location"] = places
    return labels


def _places(store: Store, table: Any, electrodes: Any, rows: int) -> list[str | None]:
    """The location of each unit's first electrode, if every unit has one."""
    places = _words(store, electrodes, "location", None)
    if not places or not any(places):
        return []
    if store.find(table, "electrodes") is None:
        if store.find(table, "peak_channel_id") is None:  # as the Allen Institute ties them
            return []
        by_id = dict(zip(_numbers(store, electrodes, "id").tolist(), places, strict=False))
        channels = _numbers(store, table, "peak_channel_id")
        return [by_id.get(own) for own in channels.tolist()] if channels.shape == (rows,) else []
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


def _trials(store: Store, options: Options, notes: list[str]) -> Trials | None:
    wanted = options.intervals
    # A table at the top has its name before one in a module.
    tables = [*_in_modules(store, "stop_time"), *_members(store, "intervals")]
    paths = {path.rpartition("/")[2]: path for path in tables}
    names = [name for name in paths if name != "invalid_times"]
    if wanted == "none":
        return None
    if wanted is not None and wanted not in names:
        raise InputError(f"There are no intervals {wanted!r}. {suggest(wanted, [*names, 'none'])}")
    table = store.find(store.root, paths[wanted] if wanted else "intervals/trials")
    spans = np.empty((0, 2)) if table is None else _spans(store, table)
    if not len(spans):
        if wanted:
            raise InputError(f"The table of intervals {wanted!r} is empty. Choose another.")
        if others := [other for other in names if other != "trials"]:
            notes.append(f"To cut trials by {listed(others)}, give a name as {flag('intervals')}.")
        return None
    if options.duration is None and not (spans[:, 0] < spans[:, 1]).any():
        whole = "none as the intervals" if wanted else flag("intervals", "none")
        raise InputError(
            f"No row of {table.name} has a stop after its start. Give their length as "
            f"{flag('duration')}, or read the whole recording with {whole}."
        )
    if not wanted:
        notes.append(
            f"Cut into the file's {counted(len(spans), 'trial')}. To keep the time between them, "
            f"give none as {flag('intervals')}."
        )
    trial_ids = _numbers(store, table, "id")
    if trial_ids.shape != (len(spans),):
        raise InputError(f"{table.name} needs one id for each start_time. Export it again.")
    return Trials(trial_ids.tolist(), spans, _trial_labels(store, table, len(spans)))


def _trial_labels(store: Store, table: Any, rows: int) -> ids.Labels:
    """The further columns that hold one text or number for each trial, or a list of tags."""
    labels: ids.Labels = {}
    for name in (name for name in table if name not in ("id", "start_time", "stop_time")):
        column, index = store.find(table, name), store.find(table, f"{name}_index")
        if name.endswith("_index") and name.removesuffix("_index") in table:
            continue
        if _is_text(store, column) and index is not None:
            ends = _numbers(store, table, f"{name}_index").astype(np.int64)
            tags = np.split(store.array(column), ends)[:-1]
            values = [" ".join(filter(None, map(ids.as_text, own))) for own in tags]
        elif _is_text(store, column) or (_is_vector(store, column, "biuf") and index is None):
            values = list(store.array(column))
        else:
            continue
        if len(values) == rows:
            labels[name] = [ids.as_text(value) for value in values]
    return labels
