"""From spikes on a file's one clock to a recording, whose trials each count from 0.

Unobserved time is not silence. So a recording keeps only the time in which all of its units were
observed: each such stretch becomes a trial, and `Recording.starts` leads back to the clock.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, indexing, intervals, plausibility, timing
from latentpop.recording.ids import Id
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import counted, flag, listed
from latentpop.recording.record import Record
from latentpop.support import limits


class Trials(NamedTuple):
    """Ids (trials,) and their starts and stops (trials, 2) on the clock."""

    ids: Sequence[Id]
    spans: Intervals


@dataclass(frozen=True)
class Timeline:
    """What a reader found.

    Attributes:
        times: (spikes,) seconds on the file's clock, in any order.
        unit_index: (spikes,) positions in `unit_ids`.
        labels: (units,) labels of each kind. Those called "population" become the populations.
        observed: by unit id, the time in which it was observed, where the file says so.
        invalid: time to be excluded.
        unwanted: the qualities that are left out unless the user asks for them.
    """

    times: NDArray[np.float64]
    unit_index: NDArray[np.int64]
    unit_ids: Sequence[Id]
    labels: dict[str, Sequence[str | None]] = field(default_factory=dict)
    observed: dict[Id, Intervals] = field(default_factory=dict)
    invalid: Intervals | None = None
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
        kept, index = indexing.choose(units, self.unit_ids, self.unit_index, "unit")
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
            last = float(timing.stated_durations(duration, [0])[0])
        if first < -timing.ROUNDING and start is not None:
            return min(first, start), last, []
        if first < -timing.ROUNDING:
            return (
                first,
                last,
                [f"Some times are negative, so the recording starts at {first:g} s."],
            )
        if duration is None and start is None and plausibility.starts_late(times):
            note = (
                f"Nothing fires before {first:.10g} s, so the recording is taken to start there. "
                f"If that was silence, give 0 as {flag('start')}."
            )
            return first, last, [note]
        return 0.0, last, []


def cut(
    source: Timeline,
    duration: Any = None,
    extent: tuple[float, float, list[str]] | None = None,
) -> Record:
    """The observed part of `source`. `extent` is that of all units, where some were selected."""
    notes = list(source.notes)
    if np.isinf(source.times).any():
        unit = source.unit_ids[source.unit_index[np.isinf(source.times).argmax()]]
        raise InputError(f"Unit {unit!r} has an infinite spike time. Correct or remove it.")
    if blank := int(np.isnan(source.times).sum()):
        notes.append(f"Left out {counted(blank, 'time')} that the file gives as NaN.")

    observed = _observed_by_all(source, notes)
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
        observed = intervals.intersection([observed, intervals.complement(source.invalid)])

    if source.trials is None:
        trial_ids: Sequence[Id] = range(len(observed))
        spans = observed
        if len(spans) > 1:
            notes.append(f"Each of the {len(spans):,} observed stretches is a trial.")
    else:
        trial_ids, spans = _observed_trials(_tidy(source.trials, duration, notes), observed, notes)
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
    return Record(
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
        labels=labels,
        notes=notes,
    )


def _observed_by_all(source: Timeline, notes: list[str]) -> Intervals:
    own = {unit: source.observed[unit] for unit in source.unit_ids if unit in source.observed}
    distinct: dict[bytes, Id] = {}
    for unit, spans in own.items():
        if not (spans[:, 0] <= spans[:, 1]).all():
            raise InputError(
                f"An observation interval of unit {unit!r} is blank or ends before it starts. "
                f"Correct it, or select other units with {flag('units')}."
            )
        distinct.setdefault(spans.tobytes(), unit)
    if not own:
        return np.array([[-np.inf, np.inf]])
    sets = [own[unit] for unit in distinct.values()]
    common = intervals.intersection(sets)
    lengths = {unit: intervals.length(intervals.union(own[unit])) for unit in distinct.values()}
    briefest = min(lengths, key=lengths.__getitem__)
    if not len(common):
        raise InputError(
            f"There is no time in which all units were observed; unit {briefest!r} has the least, "
            f"{lengths[briefest]:.6g} s. Select units that were recorded together with "
            f"{flag('units')}."
        )
    lost = intervals.covered([intervals.covered(sets, 1), intervals.complement(common)], 2)
    if len(lost):
        notes.append(
            f"Left out {intervals.length(lost):.6g} s in which only some units were observed. Unit "
            f"{briefest!r} was observed least; leaving such units out keeps more time."
        )
    return common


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
    return Trials([names[trial] for trial in order], spans)


def _observed_trials(trials: Trials, observed: Intervals, notes: list[str]) -> Trials:
    """The observed parts of each trial. A trial with a gap becomes several."""
    firsts = np.searchsorted(observed[:, 1], trials.spans[:, 0], side="right")
    lasts = np.searchsorted(observed[:, 0], trials.spans[:, 1], side="left")
    names: list[Id] = []
    spans, changes = [np.empty((0, 2))], Counter[str]()
    for name, span, first, last in zip(trials.ids, trials.spans, firsts, lasts, strict=True):
        parts = np.clip(observed[first:last], *span)
        parts = parts[parts[:, 1] > parts[:, 0] + timing.ROUNDING]
        spans.append(parts)
        names += [name] if len(parts) == 1 else [f"{name}_part{n + 1}" for n in range(len(parts))]
        if len(parts) != 1:
            changes["split" if len(parts) else "left out"] += 1
        elif not np.allclose(parts[0], span, rtol=0, atol=timing.ROUNDING):
            changes["shortened"] += 1
    if changes:
        done = ", ".join(f"{count:,} {change}" for change, count in changes.items())
        notes.append(f"Some trials were not observed throughout: {done}.")
    return Trials(ids.id_list(names, "trial", "The table of trials"), np.concatenate(spans))
