"""SpikeInterface's sortings: its folders, its npz file and its objects. Segments are trials."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, timing
from latentpop.recording.assembly import record_of
from latentpop.recording.coded import Coded
from latentpop.recording.cropping import part_names
from latentpop.recording.decoding import read_beside, refusing_damage
from latentpop.recording.formats.variables import numpy_files
from latentpop.recording.formats.variables.values import Fields
from latentpop.recording.intervals import Intervals
from latentpop.recording.joining import join
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record, revise
from latentpop.recording.timeline import Timeline, cut
from latentpop.support import limits
from latentpop.support.notes import Note
from latentpop.support.wording import listed

_INFO, _CACHED = "numpysorting_info.json", "sorting_cached.npz"
FILES = (_INFO, "spikes.npy", "si_folder.json")
_VECTOR = ("sample_index", "unit_index", "segment_index")
#: Seconds by which two samples must lie too far apart for a pause, and not a clock's jitter.
_PAUSE = 0.01


def folder_of(path: Path) -> Path | None:
    """The sorting in a folder, which for an analyzer lies one level down."""
    for folder in (path, path / "sorting"):
        if (folder / _INFO).is_file() or (folder / _CACHED).is_file():
            return folder
    return None


def is_npz(variables: Fields) -> bool:
    return "spike_indexes_seg0" in variables


def read(path: Path, options: Options) -> Timeline | Record:
    folder = folder_of(path if path.is_dir() else path.parent) or path
    properties: dict[str, Any] = {}
    for path in sorted(folder.glob("properties/*.npy")):
        try:
            properties[path.stem] = numpy_files.load_npy(path)
        except InputError:  # a pickle
            properties[path.stem] = None
    if (folder / _CACHED).is_file():
        with numpy_files.opened(folder / _CACHED) as variables:
            return read_npz(variables, options, properties)
    spikes = numpy_files.load_npy(folder / "spikes.npy")
    with refusing_damage(f"{_INFO} or spikes.npy"):
        info = json.loads(read_beside(folder / _INFO))
        about = (info["unit_ids"], int(info["num_segments"]), float(info["sampling_frequency"]))
        vector = [spikes[name] for name in _VECTOR]
    return _from_vector(vector, *about, properties, options)


def read_npz(
    variables: Fields, options: Options, properties: Mapping[str, Any] | None = None
) -> Timeline | Record:
    with refusing_damage("This sorting of SpikeInterface"):
        names = variables["unit_ids"].load().tolist()
        count = int(variables["num_segment"].load()[0])
        rate = float(variables["sampling_frequency"].load()[0])
        places = {name: place for place, name in enumerate(names)}
        samples, units = (
            [variables[f"spike_{kind}_seg{segment}"].load() for segment in range(count)]
            for kind in ("indexes", "labels")
        )
        own = Coded.of(np.concatenate([each for each in units if each.size] or units))
        index = np.array([places[name] for name in own.values], np.int64)[own.codes]
        segments = np.arange(count).repeat([len(each) for each in samples])
    vector = [np.concatenate(samples), index, segments]
    return _from_vector(vector, names, count, rate, properties or {}, options)


def from_object(sorting: Any, duration: Any) -> Record:
    """A sorting, or an analyzer's, on the clock of its recording if it has one."""
    analyzer, sorting = sorting, getattr(sorting, "sorting", sorting)
    if not hasattr(sorting, "to_spike_vector"):
        raise InputError(f"Expected a SpikeInterface sorting, but got {type(analyzer).__name__}.")
    rate, count = sorting.get_sampling_frequency(), sorting.get_num_segments()
    spikes, names = sorting.to_spike_vector(), sorting.get_unit_ids()
    unit_ids = ids.id_list(names, "unit", "The sorting")
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    labels = _labels(properties, len(unit_ids), None)
    has_length = analyzer is not sorting or sorting.has_recording()
    clock = analyzer.recording if analyzer is not sorting and analyzer.has_recording() else sorting
    lengths: Any = [None] * count
    if duration is not None:
        lengths = timing.stated_durations(timing.by_trial_id(duration), range(count)).tolist()
    parts = []
    for segment, length in enumerate(lengths):
        own = spikes[spikes["segment_index"] == segment]
        origin, times = (
            np.asarray(clock.sample_index_to_time(samples, segment_index=segment), np.float64)
            for samples in (0, own["sample_index"])
        )
        spans = None
        if has_length and clock.has_time_vector(segment_index=segment):
            spans = _stretches(clock.get_times(segment_index=segment), 1 / rate)
        elif has_length and length is None:
            spans = origin + np.array([[0, analyzer.get_num_samples(segment) / rate]])
        observed = {} if spans is None else dict.fromkeys(unit_ids, spans)
        index = own["unit_index"].astype(np.int64)
        source = Timeline(times, index, unit_ids, labels, observed, origin=float(origin))
        part = cut(source, length, source.extent(length, float(origin)))
        parts.append(revise(part, _zeros=np.full(part.num_trials, origin * (count > 1))))
    if count == 1:
        return parts[0]
    parents = [segment for segment, part in enumerate(parts) for _ in part.trial_ids]
    return join(parts, part_names(parents), parents)


def _stretches(times: NDArray[np.float64], sample: float) -> Intervals:
    """The runs of a recording's sample `times` that no pause interrupts."""
    pauses = np.flatnonzero(np.diff(times) > sample + _PAUSE)
    return np.column_stack([times[np.append(0, pauses + 1)], times[np.append(pauses, -1)] + sample])


def _labels(properties: Mapping[str, Any], units: int, asked: str | None) -> ids.Labels:
    """The properties with a word for each unit, and the one `asked` for if it has numbers."""
    labels: ids.Labels = {}
    for name, values in properties.items():
        if values is None or values.shape != (units,):
            continue
        is_text = values.dtype.kind in "US" or any(isinstance(value, str) for value in values)
        if is_text or (name == asked and values.dtype.kind in "iu"):
            labels[name] = [ids.as_label(value) for value in values.tolist()]
    if "quality" not in labels and "KSLabel" in labels:
        labels["quality"] = labels.pop("KSLabel")
    return labels


def _from_vector(
    vector: Sequence[NDArray[Any]],
    names: Any,
    segments: int,
    rate: float,
    properties: Mapping[str, Any],
    options: Options,
) -> Timeline | Record:
    (samples, unit, segment), unit_ids = vector, ids.id_list(names, "unit", "The sorting")
    limits.check_spikes(len(samples))
    limits.check_count(segments, limits.TRIALS, "segments")
    for index, count in ((unit, len(unit_ids)), (segment, segments)):
        is_sound = index.dtype.kind in "iu" and index.shape == samples.shape
        if not is_sound or not ((index >= 0) & (index < count)).all():
            raise InputError("The sorting has spikes of no unit or segment. Save it again.")
    rate, notes = options.amplifier_rate(rate, "the sorting", "30000 is usual")
    labels = _labels(properties, len(unit_ids), options.population_label)
    if unread := [name for name, values in properties.items() if values is None]:
        text = (
            f"The properties {listed(unread)} were saved as pickles, which are never opened, so "
            "any noise that they mark is kept. Set them with .astype(str) and save again, or "
            f"select the units with {flag('units')}."
        )
        notes.append(Note(text, "unread_labels", "warning"))
    if segments == 1:
        return Timeline(samples / rate, unit.astype(np.int64), unit_ids, labels=labels, notes=notes)
    trials = Coded(segment, range(segments)) if segments > 1 else None
    return record_of(samples / rate, Coded(unit, unit_ids), trials, options, labels, notes)
