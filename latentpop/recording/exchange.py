"""Recordings from and to the objects of neo and pynapple."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, intervals
from latentpop.recording.cropping import joint_clock
from latentpop.recording.joining import join
from latentpop.recording.options import require
from latentpop.recording.presence import spikes_by_unit
from latentpop.recording.record import Record, all_labels, revise
from latentpop.recording.timeline import Timeline, Trials, cut


def comes_from(value: Any, package: str) -> bool:
    """Whether `value` is of a class in `package`, which need not be imported to tell."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def from_neo(source: Any) -> Record:
    """See `Recording.from_neo`."""
    segments = _segments(source)
    parts = [_from_trains(getattr(segment, "spiketrains", segment)) for segment in segments]
    names = [getattr(segment, "annotations", {}).get("trial") for segment in segments]
    if len(parts) == 1 and names[0] is None:
        return parts[0]
    for number, part in enumerate(parts):
        if part.num_trials > 1:
            raise InputError(
                f"The trains of segment {number} do not overlap in time. Give each stretch a "
                "segment of its own."
            )
    # Segments with one start are aligned to an event, as the trials of a table are.
    is_aligned = len({part.starts[0] for part in parts}) == 1 and parts[0].starts[0] < 0
    for number, part in enumerate(parts):
        notes = [f"Segment {number}: {note}" for note in part.notes]
        parts[number] = revise(part, _zeros=part.starts * (not is_aligned), notes=notes)
    trial_ids = ids.first_distinct([names], "trial")
    known = pd.DataFrame([getattr(each, "annotations", {}) for each in segments], dtype=object)
    labels = _trial_labels(known.drop(columns="trial", errors="ignore"))
    return revise(join(parts, trial_ids, trial_ids), trial_labels=labels)


def _segments(source: Any) -> list[Any]:
    """Segments, or lists of trains that stand for them."""
    if hasattr(source, "t_stop") and hasattr(source, "rescale"):
        return [[source]]
    if hasattr(source, "spiketrains"):
        return [source]
    entries = getattr(source, "segments", source)
    entries = list(entries) if np.iterable(entries) and not isinstance(entries, str) else []
    if entries and all(hasattr(entry, "segments") for entry in entries):  # as an IO's read gives
        return [segment for block in entries for segment in block.segments] or [[]]
    return [entries] if not entries or hasattr(entries[0], "rescale") else entries


def _from_trains(given: Any) -> Record:
    trains = list(given) if np.iterable(given) else []
    if not trains or not all(hasattr(t, "t_stop") and hasattr(t, "rescale") for t in trains):
        raise InputError(
            "Expected a neo Block or Segment with spike trains, or a list of SpikeTrains. "
            "For plain arrays, use Recording.from_trains."
        )

    def seconds(quantity: Any) -> NDArray[np.float64]:
        # Rescaled as a whole, a float32 train would lose digits.
        return np.asarray(quantity.magnitude, np.float64) * float(quantity.units.rescale("s"))

    table = pd.DataFrame([train.annotations for train in trains], dtype=object)
    keys = [key for key in ("unit_id", "id") if key in table]
    unit_ids = ids.first_distinct([*(table[key] for key in keys), [t.name for t in trains]], "unit")
    spans = [np.array([[seconds(train.t_start), seconds(train.t_stop)]]) for train in trains]
    source = Timeline.from_trains(
        [seconds(train) for train in trains],
        unit_ids,
        labels=_labels(table.drop(columns=keys)),
        observed=dict(zip(unit_ids, spans, strict=True)),
    )
    return cut(source)


def _labels(table: pd.DataFrame) -> ids.Labels:
    """The populations, and the other columns of a table (units, columns) that hold words."""
    return {
        str(name): [ids.as_label(value) for value in column]
        for name, column in table.items()
        if name == "population" or pd.api.types.infer_dtype(column.astype(object)) == "string"
    }


def _trial_labels(table: pd.DataFrame) -> ids.Labels:
    """The columns of a table (trials, columns) that hold one value in each row."""
    single = [name for name in table if all(map(pd.api.types.is_scalar, table[name]))]
    return {str(name): [ids.as_text(value) for value in table[name]] for name in single}


def to_neo(recording: Record) -> Any:
    """See `Recording.to_neo`."""
    neo = require("neo", "neo", "Converting to neo")
    block, labels = neo.Block(), all_labels(recording)
    times = recording.times + recording.starts[recording.trial_index]
    firsts = np.searchsorted(recording.trial_index, range(1, recording.num_trials))
    cuts = [np.split(times[one], np.searchsorted(one, firsts)) for one in spikes_by_unit(recording)]
    for trial, start in enumerate(recording.starts):
        segment = neo.Segment(index=trial)
        if recording.has_trials:
            own = {name: values[trial] for name, values in recording.trial_labels.items()}
            segment.annotations.update(own, trial=recording.trial_ids[trial])
        stop = start + recording.durations[trial]
        trains = []
        for unit, name in enumerate(recording.unit_ids):
            trains.append(
                neo.SpikeTrain(cuts[unit][trial], stop, "s", t_start=start, name=str(name))
            )
            known = {kind: values[unit] for kind, values in labels.items() if values[unit]}
            trains[-1].annotations.update(known, unit_id=name)
        segment.spiketrains = trains
        block.segments.append(segment)
    return block


def from_pynapple(group: Any, trials: Any) -> Record:
    """See `Recording.from_pynapple`."""
    if not comes_from(group, "pynapple") or type(group).__name__ not in ("TsGroup", "Ts"):
        raise InputError(
            f"Expected a pynapple TsGroup or Ts, but got {type(group).__name__}. "
            "For a Tsd whose values are unit ids, call its to_tsgroup first."
        )
    if hasattr(group, "t"):
        trains, table = [group.t], pd.DataFrame(index=[0])
    else:
        trains, table = [train.t for train in group.values()], pd.DataFrame(group.metadata)
    unit_ids = ids.first_distinct([table.get("unit_id", table.index), table.index], "unit")
    support = np.asarray(group.time_support.values, np.float64)
    source = Timeline.from_trains(
        trains,
        unit_ids,
        labels=_labels(table.drop(columns="unit_id", errors="ignore")),
        observed=dict.fromkeys(unit_ids, support),
    )
    if source.times.size and np.isin(support, source.times).all():
        note = (
            "The time support runs from spike to spike, as pynapple makes it by default, so any "
            "silence at its ends is missing. Set time_support to the time that was observed."
        )
        source = replace(source, notes=[note])
    if trials is None and ("trial" in group.time_support.metadata or len(support) > 1):
        trials = group.time_support
    if trials is not None:
        if type(trials).__name__ != "IntervalSet":
            raise InputError(f"trials must be an IntervalSet, but got {type(trials).__name__}.")
        given = trials.metadata.get("trial", trials.index)
        names = ids.first_distinct([given, trials.index], "trial")
        spans, known = np.asarray(trials.values, np.float64), pd.DataFrame(trials.metadata)
        labels = _trial_labels(known.drop(columns="trial", errors="ignore"))
        source = replace(source, trials=Trials(names, spans, labels))
    return cut(source)


def starts_on_one_clock(recording: Record) -> NDArray[np.float64]:
    """The trials' starts (trials,) on the file's clock, or end to end if they overlap on that."""
    starts = recording.starts
    overlaps = (starts[1:] < (starts + recording.durations)[:-1] - 1e-9).any()
    return joint_clock(recording)[1][:, 0] if overlaps else starts


def time_support(recording: Record) -> Any:
    """The trials as a pynapple IntervalSet, with their ids and labels unless some touch."""
    nap = require("pynapple", "pynapple", "Converting to pynapple")
    starts = starts_on_one_clock(recording)
    # pynapple would take a microsecond, and any spike in it, from between touching intervals.
    spans = intervals.union(np.column_stack([starts, starts + recording.durations]).round(9))
    if not recording.has_trials or len(spans) != recording.num_trials:
        return nap.IntervalSet(*spans.T)
    known = recording.trial_labels | {"trial": recording.trial_ids}
    names = {f"{n}_label" if n in ("start", "end") else n: list(own) for n, own in known.items()}
    return nap.IntervalSet(*spans.T, metadata=names)


def to_pynapple(recording: Record) -> Any:
    """See `Recording.to_pynapple`."""
    nap = require("pynapple", "pynapple", "Converting to pynapple")
    starts, support = starts_on_one_clock(recording), time_support(recording)
    times = recording.times + starts[recording.trial_index]
    trains = [times[own] for own in spikes_by_unit(recording)]
    metadata: dict[str, Any] = all_labels(recording)
    keys: Sequence[Any] = recording.unit_ids
    if not all(isinstance(key, int) for key in keys) or list(keys) != sorted(keys):
        keys, metadata["unit_id"] = range(len(keys)), keys
    metadata = {"rate_label" if name == "rate" else name: list(v) for name, v in metadata.items()}
    members = {key: nap.Ts(trains[unit], time_support=support) for unit, key in enumerate(keys)}
    return nap.TsGroup(members, time_support=support, metadata=metadata or None)
