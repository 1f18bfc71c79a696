"""Trains in cells or structs, with what lies beside them: ids, labels, trials and sorted units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.assembly import check_layout, record_of
from latentpop.recording.coded import Coded
from latentpop.recording.formats.variables.search import Found, Leaf, leaves, role_of
from latentpop.recording.formats.variables.values import Fields, Value
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record, with_labels_by_id
from latentpop.recording.tables.columns import name_columns
from latentpop.recording.tables.identity import identify
from latentpop.recording.tables.spikes import read_columns
from latentpop.recording.tables.table import Arrays
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted, listed

_ID_FIELDS = ("UID", "unit_id", "unit_ids", "unit", "id", "ids", "cluster_id", "name", "label")
#: Fields with a word for each unit, and the label that each becomes.
_LABEL_FIELDS = {"putativeCellType": "cell_type", "brainRegion": "location", "region": "location"}
_LABEL_FIELDS |= {name: name for name in ("quality", "population", "cell_type", "location")}
#: A matrix with a row per spike and more columns than this holds waveforms or features.
_NARROW = 4


def columns_of(name: str, value: Value, size: int) -> list[tuple[str, NDArray[Any]]]:
    """Make columns of a value with `size` entries or rows. Spike2's first code is the unit."""
    if value.kind in ("words", "cell") and value.size == size:
        return [(name, np.array(value.words(), object))]
    if value.kind != "numbers" or len(value.shape) > 2 or value.size > _NARROW * size:
        return []
    matrix = value.array() if value.shape[0] == size else value.array().T
    if matrix.shape[0] != size:
        return []
    return [(name + f"_{j + 1}" * (j > 0), column) for j, column in enumerate(matrix.T)]


def read(
    found: Found, trains: list[Leaf], axes: list[str], options: Options, notes: list[str]
) -> Timeline | Record:
    limits.check_spikes(sum(leaf.times.size for leaf in trains))
    trains, units, trials = _arrange(found, trains, axes, notes)
    around = found.around[:2] if trials is None and isinstance(units.values[0], int) else ()
    beside = _per_spike(found, trains, notes)
    for name in _ID_FIELDS if trials is None else ():
        own = [] if name in beside.names else _per_unit(name, trains, around)
        if own and None not in own and len(set(own)) == len(own):
            units = Coded(units.codes, own)
            break
    asked = options.population_label or ""
    labels: ids.Labels = {}
    for name, label in [*_LABEL_FIELDS.items(), (asked, asked)] if trials is None else ():
        if any(words := [ids.as_label(word) for word in _per_unit(name, trains, around)]):
            labels[label] = words

    sizes = [leaf.times.size for leaf in trains]
    times = options.seconds(np.concatenate([np.empty(0), *(_times(leaf) for leaf in trains)]))
    outer = Coded(units.codes.repeat(sizes), units.values)
    trials = trials and Coded(trials.codes.repeat(sizes), trials.values)
    columns = name_columns(beside, replace(options, time_column=None))
    _, others, unread = read_columns(beside, columns, {}, options)
    own_units, own_trials, more, remarks, has_doubts, by_trial = identify(
        beside, times, others, options, outer, trials
    )
    # The train from which each unit comes.
    places = list(range(len(units.values)))
    if own_units is not outer:
        places = Coded(outer.codes, places).by(own_units) or []
    labels = {name: [own[place] for place in places] for name, own in labels.items()} | more
    notes = [*notes, *remarks, *unread]
    if options.layout is None and not axes:
        check_layout(times, own_units, own_trials, is_in_order=not has_doubts)
    if own_trials is not None:
        own_trials, spans = _trial_spans(found, own_trials)
        record = record_of(times, own_units, own_trials, options, labels, notes, spans=spans)
        return with_labels_by_id(record, by_trial)
    observed = {}
    for unit, place in zip(own_units.values, places, strict=True):
        span = trains[place].fields.get("timerange")
        if span and span.kind == "numbers" and span.size and 2 in (span.size, span.shape[-1]):
            observed[unit] = options.seconds(span.load().reshape(-1, 2, order="F"))
    index = own_units.codes.astype(np.int64)
    return Timeline(times, index, own_units.values, labels=labels, observed=observed, notes=notes)


def _arrange(
    found: Found, trains: list[Leaf], axes: list[str], notes: list[str]
) -> tuple[list[Leaf], Coded, Coded | None]:
    """The trains, and the unit and the trial of each, from their subscripts."""
    depth = max(len(leaf.subscripts) for leaf in trains)
    if "UID" in found.around[0] and found.around[0]["UID"].kind == "words":
        trains, depth = [leaf._replace(subscripts=leaf.subscripts[:2]) for leaf in trains], 2
        if len(trains) != found.value.size:
            raise InputError(f"Each of {found.path} must hold one train. Name them one by one.")
    # An empty cell above the level of the trains only holds a place.
    trains = [leaf for leaf in trains if leaf.times.size or len(leaf.subscripts) == depth]
    if any(len(leaf.subscripts) != depth for leaf in trains):
        raise InputError(f"{found.path} has trains at several depths. Save one vector per unit.")
    index = np.array([leaf.subscripts for leaf in trains]).reshape(len(trains), depth)
    index = index[:, (index != index[0]).any(axis=0)]
    count = index.shape[1]
    # Cells of cells of structs are tetrodes and their clusters; other grids are ambiguous.
    by_tetrode = count > 1 and depth >= 6 and all(leaf.fields for leaf in trains)
    if axes or (count > 1 and not by_tetrode):
        if len(axes) != count or not set(axes) <= {"unit", "trial"}:
            where = "" if axes else f" in {flag('variable')}"
            raise InputError(
                f"{found.path} has {counted(count, 'dimension')} of trains. Say what each is"
                f"{where}, as in '{found.path}(unit,trial)', "
                f"'{found.path}(trial,unit)' or, if every entry is a unit, "
                f"'{found.path}(unit,unit)'."
            )
        if "trial" in axes:
            is_trial = np.array(axes) == "trial"
            return trains, _names(index[:, ~is_trial]), _names(index[:, is_trial])
    if count > 1:
        is_full = np.array([leaf.times.size > 0 for leaf in trains])
        if not is_full.any():
            raise InputError(f"There are no spikes: every train in {found.path} is empty.")
        if not is_full.all():
            notes.append(f"Left out {counted((~is_full).sum(), 'cluster')} without spikes.")
        trains, index = [leaf for leaf in trains if leaf.times.size], index[is_full]
    # Each struct may name its own trial, and its unit.
    trials, units = (_per_unit(name, trains, ()) for name in ("trial", "unit"))
    if len(set(trials)) > 1 and None not in (*trials, *units):
        return trains, _coded(units or [1] * len(trains)), _coded(trials)
    return trains, _names(index), None


def _times(leaf: Leaf) -> NDArray[Any]:
    return leaf.times.load() if leaf.times.size else np.empty(0)


def _names(index: NDArray[np.int64]) -> Coded:
    """Ids from subscripts (trains, axes): a number for one axis, or such as c4_2 for more."""
    if index.shape[1] < 2:
        names: list[Id] = index[:, 0].tolist() if index.size else [1] * len(index)
    else:
        names = ["c" + "_".join(map(str, row)) for row in index.tolist()]
    return _coded(names)


def _coded(names: Sequence[Id | None]) -> Coded:
    return Coded.of(np.array(names, object))


def _per_spike(found: Found, trains: list[Leaf], notes: list[str]) -> Arrays:
    """The fields of the trains' structs, or the cells beside theirs, with an entry per spike."""
    filled = [place for place, leaf in enumerate(trains) if leaf.times.size]
    beside: dict[str, Sequence[Value | None]] = {
        name: [leaf.fields.get(name) for leaf in trains]
        for name in (trains[filled[0]].fields if filled else ())
    }
    for name, value in found.around[0].items():
        is_alike = value.kind == "cell" and value.shape == found.value.shape
        if value is found.value or role_of(name) in ("time", "harmless"):
            continue
        if is_alike and len(own := leaves(value, are_counts=True) or ()) == len(trains):
            beside[name] = [leaf.times for leaf in own]
    columns, others = [], []
    for name, values in beside.items() if any(leaf.times.size > 1 for leaf in trains) else ():
        pairs = [(values[place], trains[place].times.size) for place in filled]
        if role_of(name) in ("time", "harmless") or not all(v and n in v.shape for v, n in pairs):
            continue
        parts = [columns_of(name, value, size) for value, size in pairs if value]
        if len({len(part) for part in parts}) > 1 or not parts[0]:
            others.append(name)
            continue
        for pieces in zip(*parts, strict=True):
            columns.append((pieces[0][0], np.concatenate([piece for _, piece in pieces])))
    if others:
        notes.append(f"Did not use {listed(others)}.")
    return Arrays(columns)


def _trial_spans(found: Found, trials: Coded) -> tuple[Coded, NDArray[np.float64] | None]:
    """FieldTrip has each trial's start and end, in seconds, as a row of `trialtime`."""
    value = found.around[0].get("trialtime")
    if not value or value.kind != "numbers" or value.shape[1:] != (2,) or found.name != "time":
        return trials, None
    spans, every = value.array().astype(np.float64), range(1, value.shape[0] + 1)
    if not set(trials.values) <= set(every) or not (spans[:, 0] < spans[:, 1]).all():
        raise InputError("trialtime must have a start and a later end for every trial. Correct it.")
    return trials.renamed(trials.values, every), spans


def _per_unit(name: str, trains: list[Leaf], around: Sequence[Fields]) -> list[Id | None]:
    """A field of each train's struct, or else an array beside the trains with an entry each."""
    if any(name in leaf.fields for leaf in trains):
        return [leaf.fields[name].word() if name in leaf.fields else None for leaf in trains]
    for fields in around:
        if (value := fields.get(name)) and value.size == len(trains):
            return list(value.words())
    return []
