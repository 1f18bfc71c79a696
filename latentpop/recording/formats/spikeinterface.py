"""SpikeInterface's sortings: its folders, its npz file and its objects. Segments are trials."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.assembly import record_of
from latentpop.recording.coded import Coded
from latentpop.recording.decoding import read_beside
from latentpop.recording.formats.variables import numpy_files
from latentpop.recording.formats.variables.values import Fields
from latentpop.recording.options import Options
from latentpop.recording.record import Record
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

_INFO, _CACHED = "numpysorting_info.json", "sorting_cached.npz"
FILES = (_INFO, "spikes.npy", "si_folder.json")
_VECTOR = ("sample_index", "unit_index", "segment_index")
_DAMAGE = (LookupError, ValueError, TypeError, RecursionError)


def folder_of(path: Path) -> Path | None:
    """The sorting in a folder, which for an analyzer lies one level down."""
    for folder in (path, path / "sorting"):
        if (folder / _INFO).is_file() or (folder / _CACHED).is_file():
            return folder
    return None


def is_npz(variables: Fields) -> bool:
    return "spike_indexes_seg0" in variables


def read_folder(folder: Path, options: Options) -> Timeline | Record:
    properties = {}
    for path in sorted(folder.glob("properties/*.npy")):
        try:
            properties[path.stem] = numpy_files.load_npy(path)
        except InputError:  # a pickle, which holds no label that could be read
            continue
    if (folder / _CACHED).is_file():
        with numpy_files.opened(folder / _CACHED) as variables:
            return read_npz(variables, options, properties)
    spikes = numpy_files.load_npy(folder / "spikes.npy")
    try:
        info = json.loads(read_beside(folder / _INFO))
        about = (info["unit_ids"], int(info["num_segments"]), float(info["sampling_frequency"]))
        vector = [spikes[name] for name in _VECTOR]
    except _DAMAGE as error:
        raise InputError(f"{_INFO} or spikes.npy is damaged ({error}). Save them again.") from None
    return _from_vector(vector, *about, properties, options)


def read_npz(
    variables: Fields, options: Options, properties: Mapping[str, Any] | None = None
) -> Timeline | Record:
    try:
        names, count = (
            variables["unit_ids"].load().tolist(),
            int(variables["num_segment"].load()[0]),
        )
        rate, places = (
            float(variables["sampling_frequency"].load()[0]),
            {n: p for p, n in enumerate(names)},
        )
        samples, units = (
            [variables[f"spike_{kind}_seg{segment}"].load() for segment in range(count)]
            for kind in ("indexes", "labels")
        )
        own = Coded.of(np.concatenate([each for each in units if each.size] or units))
        index = np.array([places[name] for name in own.values], np.int64)[own.codes]
        segments = np.arange(count).repeat([len(each) for each in samples])
    except _DAMAGE as error:
        raise InputError(f"This sorting of SpikeInterface lacks {error}. Save it again.") from None
    vector = [np.concatenate(samples), index, segments]
    return _from_vector(vector, names, count, rate, properties or {}, options)


def from_object(sorting: Any, duration: Any) -> Timeline | Record:
    """A sorting, or an analyzer's. Its recording, if it has one, gives the segments' lengths."""
    analyzer, sorting = sorting, getattr(sorting, "sorting", sorting)
    if not hasattr(sorting, "to_spike_vector"):
        raise InputError(f"Expected a SpikeInterface sorting, but got {type(analyzer).__name__}.")
    rate, count = sorting.get_sampling_frequency(), sorting.get_num_segments()
    if duration is None and (analyzer is not sorting or sorting.has_recording()):
        lengths = [analyzer.get_num_samples(segment) / rate for segment in range(count)]
        duration = lengths[0] if count == 1 else lengths
    spikes = sorting.to_spike_vector()
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    vector, names = [spikes[name] for name in _VECTOR], sorting.get_unit_ids()
    return _from_vector(vector, names, count, rate, properties, Options(duration), is_object=True)


def _from_vector(
    vector: Sequence[NDArray[Any]],
    names: Any,
    segments: int,
    rate: float,
    properties: Mapping[str, Any],
    options: Options,
    *,
    is_object: bool = False,
) -> Timeline | Record:
    (samples, unit, segment), unit_ids = vector, ids.id_list(names, "unit", "The sorting")
    limits.check_spikes(len(samples))
    limits.check_count(segments, limits.TRIALS, "segments")
    for index, count in ((unit, len(unit_ids)), (segment, segments)):
        is_sound = index.dtype.kind in "iu" and index.shape == samples.shape
        if not is_sound or not ((index >= 0) & (index < count)).all():
            raise InputError("The sorting has spikes of no unit or segment. Save it again.")
    rate, notes = options.amplifier_rate(rate, "the sorting", "30000 is usual")
    labels: dict[str, Sequence[str | None]] = {}
    for name, values in properties.items():
        is_wanted = name == options.population_label and values.dtype.kind in "iu"
        if values.shape == (len(unit_ids),) and (values.dtype.kind in "US" or is_wanted):
            labels[name] = [ids.as_label(value) for value in values.tolist()]
    if "quality" not in labels and "KSLabel" in labels:
        labels["quality"] = labels.pop("KSLabel")
    if segments == 1 and not is_object:
        return Timeline(samples / rate, unit.astype(np.int64), unit_ids, labels=labels, notes=notes)
    trials = Coded(segment, range(segments)) if segments > 1 else None
    return record_of(samples / rate, Coded(unit, unit_ids), trials, options, labels, notes)
