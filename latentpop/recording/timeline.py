"""From spikes on a file's one clock to a recording, whose trials each count from 0.

Unobserved time is not silence. So a recording keeps only the time in which some unit was observed:
each such stretch becomes a trial, and `Recording.starts` leads back to the clock. The rest of a
unit's unobserved time becomes its `gaps`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import cropping, ids, indexing, intervals, plausibility, presence, timing
from latentpop.recording.ids import Id, Labels
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import flag
from latentpop.recording.record import Record
from latentpop.support import limits
from latentpop.support.wording import counted, listed


class Trials(NamedTuple):
    """Ids (trials,) and their starts and stops (trials, 2) on the clock, and their labels."""

    ids: Sequence[Id]
    spans: Intervals
    labels: Labels


@dataclass(frozen=True)
class Timeline:
    """What a reader found.

    Attributes:
        times: (spikes,) seconds on the file's clock, in any order.
        unit_index: (spikes,) positions in `unit_ids`.
        labels: (units,) labels of each kind. Those called "population" become the populations.
        observed: by unit id, the time in which it was observed, where the file says so.
        invalid: time to be excluded.
        origin: seconds on the clock at which the recording begins and a duration starts.
        unwanted: the qualities that are left out unless the user asks for them.
    """

    times: NDArray[np.float64]
    unit_index: NDArray[np.int64]
    unit_ids: Sequence[Id]
    labels: Labels = field(default_factory=dict)
    observed: dict[Id, Intervals] = field(default_factory=dict)
    invalid: Intervals | None = None
    origin: float = 0.0
    trials: Trials | None = None
    unwanted: tuple[str, ...] = ("noise",)
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not len(self.unit_ids):
            raise InputError("There are no spikes: the file lists no units.")
        limits.check_count(len(self.unit_ids), limits.UNITS, "units")

    @classmethod
    def from_trains(cls, trains: Sequence[Any], unit_ids: Sequence[Id], **rest: Any) -> Self:
        """From one array of seconds per unit."""
        index = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
        return cls(np.concatenate([np.empty(0), *trains]), index, unit_ids, **rest)

    def select(self, units: Sequence[Id]) -> Self:
        """These units, in this order."""
        kept, places = indexing.choose(units, self.unit_ids, "unit")
        index = places[self.unit_index]
        return replace(
            self,
            times=self.times[index >= 0],
            unit_index=index[index >= 0],
            unit_ids=[self.unit_ids[unit] for unit in kept],
            labels={name: [own[unit] for unit in kept] for name, own in self.labels.items()},
        )

    def extent(self, duration: Any, start: float | None) -> tuple[float, float, list[str]]:
        """Where the recording begins and ends if the file does not say, and notes on that."""
        times = self.times[np.isfinite(self.times)]
        first, last = (float(times.min()), float(times.max())) if times.size else (0.0, 0.0)
        if duration is not None:
            last = self.origin + float(timing.stated_durations(duration, [0])[0])
        if self.origin:
            return self.origin, last, []
        if first < -timing.ROUNDING and start is not None:
            return min(first, start), last, []
        if first < -timing.ROUNDING:
            note = f"Some times are negative, so the recording starts at {first:g} s."
            return first, last, [note]
        if duration is None and start is None and plausibility.starts_late(times):
            note = (
                f"Nothing fires before {first:.10g} s, so the recording is taken to start there. "
                f"If that was silence, give 0 as {flag('start')}."
            )
            return first, last, [note]
        return 0.0, last, []


def cut(
    source: Timeline, duration: Any = None, extent: tuple[float, float, list[str]] | None = None
) -> Record:
    """The observed part of `source`. `extent` is that of all units, where some were selected."""
    notes = list(source.notes)
    if np.isinf(source.times).any():
        unit = source.unit_ids[source.unit_index[np.isinf(source.times).argmax()]]
        raise InputError(f"Unit {unit!r} has an infinite spike time. Correct or remove it.")
    if blank := int(np.isnan(source.times).sum()):
        notes.append(f"Left out {counted(blank, 'time')} that the file gives as NaN.")

    own = _observed_by_unit(source)
    observed = intervals.covered([*own.values()] or [np.array([[-np.inf, np.inf]])], 1)
    stated = source.trials is not None or duration is not None or np.isfinite(observed[-1, 1])
    if source.trials is None:
        first, last, guesses = extent or source.extent(duration, None)
        if duration is not None:
            ends = np.full(source.times.size, last)
            timing.check_within(
                source.times, ends, lambda i: f"unit {source.unit_ids[source.unit_index[i]]!r}"
            )
        if np.isfinite(observed[0, 0]):
            first = -np.inf
        else:
            notes += guesses
        last = np.inf if stated and duration is None else last
        observed = intervals.intersection([observed, np.array([[first, max(first, last)]])])
    if source.invalid is not None and len(source.invalid):
        seconds = intervals.length(intervals.union(source.invalid))
        notes.append(f"Left out the time that the file marks as invalid ({seconds:.6g} s).")
        observed = intervals.difference(observed, source.invalid)

    trial_ids: Sequence[Id] = range(len(observed))
    parents: Sequence[Id] = [0] * len(observed)
    spans, zeros, trial_labels = observed, np.zeros(len(observed)), {}
    if source.trials is not None:
        trials = _tidy(source.trials, duration, notes)
        places, spans = intervals.parts_within(trials.spans, observed)
        notes += _on_parts(trials.spans, places, spans)
        parents, zeros = [trials.ids[place] for place in places], trials.spans[places, 0]
        trial_ids = cropping.part_names(parents)
        trial_labels = {name: [own[p] for p in places] for name, own in trials.labels.items()}
    elif len(spans) > 1:
        notes.append(f"Each of the {len(spans):,} observed stretches is a trial.")
    if not len(spans):
        raise InputError(
            "No observed time is left: there is no spike after time 0, or all of the time is "
            "marked as unobserved or invalid."
        )
    limits.check_count(len(spans), limits.TRIALS, "trials")

    trial_index = intervals.locate(source.times, spans)
    kept = trial_index >= 0
    if outside := int((~kept).sum()) - blank:
        where = "observed time" if source.trials is None else "observed trials"
        notes.append(f"Left out {counted(outside, 'spike')} outside the {where}.")
    trial_index, durations = trial_index[kept], spans[:, 1] - spans[:, 0]
    labels = dict(source.labels)
    record = Record(
        times=np.clip(source.times[kept] - spans[trial_index, 0], 0, durations[trial_index]),
        unit_index=source.unit_index[kept].astype(np.int64, copy=False),
        trial_index=trial_index,
        unit_ids=tuple(source.unit_ids),
        trial_ids=tuple(trial_ids),
        has_trials=source.trials is not None or len(spans) > 1,
        populations=tuple(labels.pop("population", [None] * len(source.unit_ids))),
        durations=durations,
        duration_stated=bool(stated),
        starts=spans[:, 0],
        _parents=parents,
        _zeros=zeros,
        labels=labels,
        trial_labels=trial_labels,
        notes=notes,
    )
    return presence.noting_gaps(record, presence.observed_only(record, own))


def _observed_by_unit(source: Timeline) -> dict[int, Intervals]:
    """The intervals of the units that have any, by their places."""
    own = {}
    for place, unit in enumerate(source.unit_ids):
        if unit in source.observed:
            own[place] = spans = source.observed[unit]
            if not (spans[:, 0] <= spans[:, 1]).all():
                raise InputError(
                    f"An observation interval of unit {unit!r} is blank or ends before it starts. "
                    f"Correct it, or select other units with {flag('units')}."
                )
    return own


def _tidy(trials: Trials, duration: Any, notes: list[str]) -> Trials:
    """The usable trials in order of time. None overlaps, or its spikes would count twice."""
    names, spans = ids.id_list(trials.ids, "trial", "The table of trials"), trials.spans.copy()
    if duration is not None:
        spans[:, 1] = spans[:, 0] + timing.stated_durations(duration, names)
    usable = np.isfinite(spans).all(axis=1) & (spans[:, 0] < spans[:, 1])
    if not usable.all():
        bad = [names[trial] for trial in np.flatnonzero(~usable)]
        notes.append(f"Left out {counted(len(bad), 'trial')} without a length: {listed(bad)}.")
    order = np.flatnonzero(usable)
    order = order[np.lexsort((spans[order, 1], spans[order, 0]))]
    spans = spans[order]
    if overlaps := int((spans[:-1, 1] > spans[1:, 0] + timing.ROUNDING).sum()):
        notes.append(f"Ended {counted(overlaps, 'overlapping trial')} where the next one starts.")
    spans[:-1, 1] = np.minimum(spans[:-1, 1], spans[1:, 0])
    labels: Labels = {name: [own[t] for t in order.tolist()] for name, own in trials.labels.items()}
    return Trials([names[trial] for trial in order], spans, labels)


def _on_parts(trials: Intervals, places: NDArray[np.int64], parts: Intervals) -> list[str]:
    """How the `trials` changed, of which the observed `parts` lie in those at these `places`."""
    counts = np.bincount(places, minlength=len(trials))
    is_shorter = (abs(parts - trials[places]) > timing.ROUNDING).any(1) & (counts[places] == 1)
    changes = {"split": counts > 1, "shortened": is_shorter, "left out": counts == 0}
    done = ", ".join(f"{n.sum():,} {change}" for change, n in changes.items() if n.any())
    return [f"Some trials were not observed throughout: {done}."] * bool(done)
